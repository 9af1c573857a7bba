"""One large fit on several cores. The work is cut by its size alone, so the number of threads changes no result."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from paneldpd.core.arrays import Array

Result = TypeVar("Result")
LARGE = 100_000  # Cells. Below this, starting threads costs more than they gain.
_MOST_PARTS = 8


def allowed_threads() -> int:
    """OMP_NUM_THREADS, which Snakemake sets to a job's threads, or else the cores that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit() and int(setting):
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each(work: Callable[[Any], Result], items: Iterable[Any], cells: int) -> list[Result]:
    """`work` on every item, in threads if it covers many cells. NumPy and the kernels release the GIL."""
    if cells < LARGE or (threads := allowed_threads()) == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(np.errstate(**np.geterr())(work), items))


def in_parts(work: Callable[[int, int], Result], first_cell: Array) -> list[Result]:
    """`work(first, last)` on ranges of the runs of cells that begin at `first_cell` (runs + 1,)."""
    cells = int(first_cell[-1])
    parts = min(2 ** (cells // LARGE).bit_length(), _MOST_PARTS)
    edges = np.unique(np.searchsorted(first_cell, np.linspace(0, cells, parts + 1))).tolist()
    return each(lambda place: work(*edges[place : place + 2]), range(len(edges) - 1), cells)


def added(parts: Sequence[Any], fields: int) -> Any:
    """The first tuple of arrays, with the leading fields of the others added to it."""
    for part in parts[1:]:
        for total, own in zip(parts[0][:fields], part, strict=False):
            total += own
    return parts[0]
