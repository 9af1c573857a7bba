"""One large fit on several cores. The work is cut by its size alone, so the number of threads changes no result."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from paneldpd.core.arrays import Array

Result = TypeVar("Result")
LARGE = 100_000  # Cells. Below this, starting threads costs more than they gain.
BLOCK = 2**17  # Shorter blocks would keep threads waiting for the GIL.
_MOST_PARTS = 8
_worker = threading.local()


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
    # Calls within calls share the cores, and a thread that waits lends out its own.
    held = getattr(_worker, "cores", None)
    cores, errors = held or threading.Semaphore(threads), np.geterr()

    def run(item: Any) -> Result:
        _worker.cores = cores
        with cores, np.errstate(**errors):
            return work(item)

    if held:
        held.release()
    try:
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(run, items))
    finally:
        if held:
            held.acquire()


def in_blocks(work: Callable[[slice], Sequence[Array] | None], length: int) -> list[Array]:
    """`work` on slices of range(length), in threads if it is long. The arrays that it returns are added up."""
    found = each(work, (slice(first, min(first + BLOCK, length)) for first in range(0, length, BLOCK)), length)
    return [sum(parts[1:], parts[0]) for parts in zip(*(own or () for own in found), strict=True)]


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
