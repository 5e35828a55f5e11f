"""The compiled kernels on a CPU: finding the best library, and calling it with BLAS and threads.

The kernels take as many threads as BLAS has, so OMP_NUM_THREADS and threadpoolctl govern both. Each task is done
by one thread, so the results do not depend on how many there are.
"""

import ctypes
import os
from array import array
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..devices.backend import Array
from ..devices.interrupt import checkpoint
from .build import ACCOUNT, BUILT, INSTRUCTION_SETS, InstructionSet, source_digest
from .packing import Packing
from .program import Program, TaskList, TaskShapes
from .sizes import Sectors

_FLOPS_WORTH_A_THREAD = 2e6
"""About 0.2 ms of work, which is a few times what it takes to wake one."""
_SCRATCH_WORTH_BLAS = 30_000
"""Elements. Smaller steps do without BLAS, which spares small jobs the time and memory of loading SciPy."""
_SCRATCH_BETWEEN_CHECKPOINTS = 2_000_000
"""Elements, over all members: some tens of milliseconds of work."""


class Unavailable(Exception):
    """Why there are no compiled kernels."""


class Library(NamedTuple):
    target: InstructionSet
    functions: ctypes.CDLL


@cache
def libraries(folder: Path = BUILT) -> list[Library]:
    """Those that this processor can run, the fastest last."""
    found = [_load(folder, INSTRUCTION_SETS[0])]
    for target in INSTRUCTION_SETS[1 : 1 + found[0].functions.mps_instruction_level()]:
        if (folder / target.file_name).exists():
            found.append(_load(folder, target))
    return found


def account(folder: Path = BUILT) -> str:
    return (folder / ACCOUNT).read_text() if (folder / ACCOUNT).exists() else "they were not built; run pip install"


def _load(folder: Path, target: InstructionSet) -> Library:
    if not (folder / target.file_name).exists():
        raise Unavailable(account(folder))
    try:
        functions = ctypes.CDLL(str(folder / target.file_name))
    except OSError as error:
        raise Unavailable(f"they do not load here: {error}") from error
    pointer, index = ctypes.c_void_p, ctypes.c_longlong
    functions.mps_source_digest.restype = functions.mps_instruction_level.restype = index
    if functions.mps_source_digest() != source_digest():
        raise Unavailable("they were built from another source; run pip install again")
    functions.mps_resolve.argtypes, functions.mps_resolve.restype = [pointer, pointer, pointer, index], index
    functions.mps_run.argtypes, functions.mps_run.restype = [pointer, pointer, index, pointer, *[index] * 3], None
    functions.mps_share.argtypes, functions.mps_share.restype = [pointer, pointer, index, pointer, index, pointer], None
    functions.mps_evaluate.argtypes, functions.mps_evaluate.restype = [pointer, pointer], None
    return Library(target, functions)


class Resolver:
    """Writes tables with the compiled `resolve`. Each one replaces the last."""

    def __init__(self, library: Library) -> None:
        self._resolve = library.functions.mps_resolve
        self._allocate(1 << 15)

    def _allocate(self, length: int) -> None:
        self._task_list = TaskList(np.empty(length, dtype=np.int64))

    def __call__(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        arguments = array("q", program.arguments(bonds, numbers)).tobytes()
        while True:
            length = len(self._task_list.words)
            if (needed := self._resolve(program.code, arguments, self._task_list.address, length)) <= length:
                return self._task_list
            self._allocate(2 * needed)


class CpuPacking(Packing):
    """With one lane, large blocks go to BLAS and LAPACK. With more, an element of a pack is one SIMD vector."""

    def __init__(self, library: Library, batch: int, in_lanes: bool) -> None:
        super().__init__(np, batch, library.target.lanes if in_lanes else 1)
        self._functions, self._resolver = library.functions, Resolver(library)
        self._scratch = np.empty(0)

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        return self._resolver(program, bonds, numbers)

    def _empty(self, elements: int) -> Array:
        if self.lanes == 1:
            return np.empty((self.packs, elements, 1))
        return self._aligned(self.packs * elements).reshape(self.packs, elements, self.lanes)

    def _aligned(self, elements: int) -> np.ndarray:
        memory = np.empty((elements + 1) * self.lanes)
        skip = -memory.ctypes.data // 8 % self.lanes
        return memory[skip : skip + elements * self.lanes]

    def _execute(self, task_list: TaskList, scratch_elements: int, buffers: list[Array]) -> None:
        if len(self._scratch) < scratch_elements * self.lanes:
            self._scratch = np.empty(0)  # freed first
            self._scratch = self._aligned(scratch_elements)
        places, width = [self._scratch.ctypes.data, 0], 8 * self.lanes
        for buffer in buffers:
            address, pack_bytes = buffer.ctypes.data, buffer.strides[0]
            if (address | (pack_bytes if self.packs > 1 else 0)) % width and buffer.size:
                raise ValueError(f"the packs of a buffer must be aligned to {width} bytes")
            places += address, pack_bytes
        arguments = task_list.address, array("q", places).tobytes(), 1 + len(buffers)
        if self.lanes > 1 or scratch_elements <= _SCRATCH_WORTH_BLAS:
            self._run_alone(arguments, scratch_elements, None)
            return
        with _threads_taken_from_blas() as count:
            if count > 1 and (useful := _useful_threads(shapes := TaskShapes.of(task_list))) > 1:
                self._run_on_threads(arguments, _queue(shapes), min(count, useful))
            else:
                self._run_alone(arguments, scratch_elements, blas_routines())

    def _run_alone(self, arguments: tuple[Any, ...], scratch_elements: int, routines: bytes | None) -> None:
        stride = 1 + _SCRATCH_BETWEEN_CHECKPOINTS // (1 + scratch_elements * self.lanes)
        for first in range(0, self.packs, stride):
            checkpoint()
            self._functions.mps_run(*arguments, routines, first, min(first + stride, self.packs), self.lanes)

    def _run_on_threads(self, arguments: tuple[Any, ...], entries: np.ndarray, count: int) -> None:
        for member in range(self.batch):
            checkpoint()
            queue = np.concatenate([[0, 0], entries.ravel()], dtype=np.int64)
            share = partial(self._functions.mps_share, *arguments, blas_routines(), member, queue.ctypes.data)
            _on_threads(count, share)


@cache
def blas_routines() -> bytes:
    """The addresses of dgemm and dsyevd, which SciPy publishes for compiled code."""
    before = _loaded_blas()
    from scipy.linalg import cython_blas, cython_lapack

    # SciPy may bring a BLAS of its own, which must not escape a limit set on NumPy's.
    for library in _loaded_blas() if before else ():
        if library.filepath not in [known.filepath for known in before]:
            library.set_num_threads(min(known.num_threads for known in before))
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsules = cython_blas.__pyx_capi__["dgemm"], cython_lapack.__pyx_capi__["dsyevd"]
    return array("Q", [address_of(capsule, name_of(capsule)) for capsule in capsules]).tobytes()


@cache
def blas_libraries() -> list[Any]:
    """The controllers of NumPy's BLAS and SciPy's."""
    blas_routines()
    return _loaded_blas()


def _loaded_blas() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def _threads_taken_from_blas() -> Iterator[int]:
    """The number of threads that BLAS was given. Meanwhile it runs on one."""
    given = [library.num_threads for library in blas_libraries()]
    threaded = [(library, count) for library, count in zip(blas_libraries(), given, strict=True) if count > 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield min(given, default=1)
    finally:
        for library, count in threaded:
            library.set_num_threads(count)


def _useful_threads(shapes: TaskShapes) -> int:
    """The most threads that a step can keep busy."""
    return int(min(shapes.flops.sum() / _FLOPS_WORTH_A_THREAD, np.bincount(shapes.stage, minlength=1).max()))


def _queue(shapes: TaskShapes) -> np.ndarray:
    """The entries of a `Queue` in source/cpu.cpp. The largest task of a stage goes first, so all end together."""
    order = np.lexsort((-(shapes.flops + shapes.elements), shapes.stage))
    return np.column_stack([order, shapes.kernel[order], np.searchsorted(shapes.stage, shapes.stage)])


def _on_threads(count: int, work: Callable[[], None]) -> None:
    """Call `work` on `count` threads. This one is among them, and can finish the work alone."""
    helpers = [_pool(os.getpid()).submit(_help, work) for _ in range(count - 1)]
    try:
        work()
    finally:
        wait([helper for helper in helpers if not helper.cancel()])


def _help(work: Callable[[], None]) -> None:
    for library in blas_libraries():
        if library.num_threads > 1:  # under OpenMP, each thread has a count of its own
            library.set_num_threads(1)
    work()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mps")
