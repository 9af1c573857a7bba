"""One large fit on several cores. The work is cut by its size alone, so the number of threads changes no result."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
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
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def each(work: Callable[[Any], Result], items: Iterable[Any], cells: int) -> list[Result]:
    """`work` on every item, in threads if it covers many cells. NumPy and the kernels release the GIL."""
    if cells < LARGE or allowed_threads() == 1:
        return [work(item) for item in items]

    cores = getattr(_worker, "cores", None)
    if cores is None:
        return _in_threads(work, items, threading.Semaphore(allowed_threads()))
    # A call within a call shares the outer one's cores, and lends out its own while it waits.
    cores.release()
    try:
        return _in_threads(work, items, cores)
    finally:
        cores.acquire()


def _in_threads(work: Callable[[Any], Result], items: Iterable[Any], cores: threading.Semaphore) -> list[Result]:
    error_handling = np.geterr()  # A new thread would not inherit it.

    def run(item: Any) -> Result:
        _worker.cores = cores
        with cores, np.errstate(**error_handling):
            return work(item)

    with ThreadPoolExecutor(allowed_threads()) as pool:
        return list(pool.map(run, items))


def in_blocks(work: Callable[[slice], Sequence[Array] | None], length: int) -> list[Array]:
    """`work` on slices of range(length), in threads if it is long. The arrays that it returns are added up."""
    blocks = [slice(first, min(first + BLOCK, length)) for first in range(0, length, BLOCK)]
    results = [arrays for arrays in each(work, blocks, length) if arrays is not None]
    return [sum(terms[1:], start=terms[0]) for terms in zip(*results, strict=True)]


def in_parts(work: Callable[[int, int], Result], first_cell: Array) -> list[Result]:
    """`work(first, last)` on ranges of the runs of cells that begin at `first_cell` (runs + 1,)."""
    cells = int(first_cell[-1])
    parts = min(2 ** (cells // LARGE).bit_length(), _MOST_PARTS)  # A power of 2 divides evenly among cores.
    edges = np.unique(np.searchsorted(first_cell, np.linspace(0, cells, parts + 1)))
    return each(lambda bounds: work(*bounds), pairwise(edges.tolist()), cells)
