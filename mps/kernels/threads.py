"""Sharing the tasks of one large step among the cores of a CPU.

The kernels take as many threads as BLAS has, so OMP_NUM_THREADS and threadpoolctl govern both. Each task is done
by one thread, so the results do not depend on how many there are.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache

import numpy as np

from . import blas
from .table import Shapes

_FLOPS_WORTH_A_THREAD = 2e6
"""About 0.2 ms of work, which is a few times what it takes to wake one."""


@contextmanager
def taken_from_blas() -> Iterator[int]:
    """The number of threads that BLAS was given. Meanwhile it runs on one."""
    given = [library.num_threads for library in blas.libraries()]
    threaded = [(library, count) for library, count in zip(blas.libraries(), given, strict=True) if count > 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield min(given, default=1)
    finally:
        for library, count in threaded:
            library.set_num_threads(count)


def worthwhile(shapes: Shapes) -> int:
    """The most threads that a step can keep busy."""
    return int(min(shapes.flops.sum() / _FLOPS_WORTH_A_THREAD, np.bincount(shapes.stage, minlength=1).max()))


def queue(shapes: Shapes) -> np.ndarray:
    """The entries of a `Queue` in source/cpu.cpp. The largest task of a stage goes first, so all end together."""
    order = np.lexsort((-(shapes.flops + shapes.elements), shapes.stage))
    return np.column_stack([order, shapes.kernel[order], np.searchsorted(shapes.stage, shapes.stage)])


def run_on(count: int, work: Callable[[], None]) -> None:
    """Call `work` on `count` threads. This one is among them, and can finish the work alone."""
    helpers = [_pool(os.getpid()).submit(_help, work) for _ in range(count - 1)]
    try:
        work()
    finally:
        wait([helper for helper in helpers if not helper.cancel()])


def _help(work: Callable[[], None]) -> None:
    for library in blas.libraries():
        if library.num_threads > 1:  # under OpenMP, each thread has a count of its own
            library.set_num_threads(1)
    work()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mps")
