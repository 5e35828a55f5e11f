"""The compiled kernels on a CPU: finding the best library, and calling it with BLAS and threads.

The kernels take as many threads as BLAS has, so OMP_NUM_THREADS and threadpoolctl govern both. Each task is done
by one thread, so the results do not depend on how many there are.
"""

import ctypes
import os
import sys
from array import array
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..devices.backend import Array
from ..devices.interrupt import checkpoint
from .build import ACCOUNT, BUILT, INSTRUCTION_SETS, InstructionSet, source_digest
from .packing import Packing
from .program import MOST_BUFFERS, Program, TaskList, TaskShapes
from .sizes import Sectors

_FLOPS_WORTH_A_THREAD = 2e6
"""About 0.2 ms of work, which is a few times what it takes to wake one."""
_SCRATCH_WORTH_BLAS = 30_000
"""Elements. Smaller steps do without BLAS, which spares small jobs the time and memory of loading SciPy."""
_WORDS_OF_A_SMALL_STEP, _ELEMENTS_OF_A_SMALL_STEP = 1 << 17, 30_000
"""In its task list, and in all its buffers together. It is too short for BLAS, or to release the interpreter's lock."""
_SCRATCH_BETWEEN_CHECKPOINTS = 2_000_000
"""Elements, over all members: some tens of milliseconds of work."""

_PYTHON_FUNCTIONS = (
    "PyTuple_Size PyTuple_GetItem PyDict_Size PyDict_Next PyLong_AsLongLong PyObject_GetBuffer PyBuffer_Release "
    "PyErr_Clear PyObject_CallFunction PyList_Append Py_DecRef"
)
_PYTHON = b"".join(bytes(ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p)) for name in _PYTHON_FUNCTIONS.split())
"""Their addresses, as source/objects.h wants them."""
_REFUSED = -1
_SCRATCH_ADDRESS = 3


class Unavailable(Exception):
    """Why there are no compiled kernels."""


class Library(NamedTuple):
    instruction_set: InstructionSet
    functions: ctypes.CDLL
    readers: ctypes.PyDLL
    """The same library, for the functions that read Python's objects and so keep the interpreter's lock."""

    def evaluate(self, formula: bytes, arrays: Sequence[np.ndarray]) -> None:
        """An elementwise formula, whose results are the last of the `arrays`."""
        self.readers.mps_evaluate(_PYTHON, formula, tuple(arrays))


@cache
def libraries(folder: Path = BUILT) -> list[Library]:
    """Those that this processor can run, the fastest last."""
    portable = _load(folder, INSTRUCTION_SETS[0])
    wider = INSTRUCTION_SETS[1 : 1 + portable.functions.mps_instruction_level()]
    return [portable, *(_load(folder, each) for each in wider if (folder / each.file_name).exists())]


def account(folder: Path = BUILT) -> str:
    return (folder / ACCOUNT).read_text() if (folder / ACCOUNT).exists() else "they were not built; run pip install"


def _load(folder: Path, instruction_set: InstructionSet) -> Library:
    path = folder / instruction_set.file_name
    if not path.exists():
        raise Unavailable(account(folder))
    try:
        functions, readers = ctypes.CDLL(str(path)), ctypes.PyDLL(str(path))
    except OSError as error:
        raise Unavailable(f"they do not load here: {error}") from error
    pointer, index, python_object = ctypes.c_void_p, ctypes.c_longlong, ctypes.py_object
    functions.mps_source_digest.restype = functions.mps_instruction_level.restype = index
    if functions.mps_source_digest() != source_digest():
        raise Unavailable("they were built from another source; run pip install again")
    signatures: list[tuple[Any, Any, list[Any]]] = [
        (readers.mps_resolve, index, [pointer, pointer, python_object, python_object, pointer, index]),
        (readers.mps_locate, index, [pointer, pointer, python_object, pointer]),
        (readers.mps_launch, index, [pointer, pointer, python_object]),
        (readers.mps_evaluate, None, [pointer, pointer, python_object]),
        (functions.mps_run, None, [pointer, pointer, pointer, index, index]),
        (functions.mps_share, None, [pointer, pointer, pointer, index, pointer]),
        (functions.mps_cut, index, [pointer, index, index, pointer, pointer, index]),
    ]
    for function, result, arguments in signatures:
        function.restype, function.argtypes = result, arguments
    return Library(instruction_set, functions, readers)


class Resolver:
    """Writes task lists with the compiled `resolve`. Each one replaces the last."""

    def __init__(self, library: Library) -> None:
        self._resolve = library.readers.mps_resolve
        self._allocate(1 << 15)

    def _allocate(self, length: int) -> None:
        self._task_list, self._length = TaskList(np.empty(length, dtype=np.int64)), length

    def __call__(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        while True:
            address, length = self._task_list.address, self._length
            needed = self._resolve(_PYTHON, program.code, tuple(bonds), tuple(numbers), address, length)
            if needed == _REFUSED:
                program.check(bonds, numbers)
            if needed <= length:
                return self._task_list
            self._allocate(2 * needed)


class CpuPacking(Packing):
    """With one lane, large blocks go to BLAS and LAPACK. With more, an element of a pack is one SIMD vector."""

    def __init__(self, library: Library, batch: int, in_lanes: bool) -> None:
        super().__init__(np, batch, library.instruction_set.lanes if in_lanes else 1)
        self._library = library
        self._scratch = np.empty(0)
        self._places = np.zeros(_SCRATCH_ADDRESS + 2 * MOST_BUFFERS, dtype=np.int64)  # a `Batch` of source/tasks.h
        self._places[:2] = self.packs, self.lanes
        self._memory = np.empty(_WORDS_OF_A_SMALL_STEP + _ELEMENTS_OF_A_SMALL_STEP + self.lanes)
        limits = _WORDS_OF_A_SMALL_STEP, _ELEMENTS_OF_A_SMALL_STEP
        self._launcher = _PYTHON + array("q", (self.packs, self.lanes, *limits, self._memory.ctypes.data)).tobytes()

    def run(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int], *inputs: Array) -> list[Array]:
        """A small step takes less time than the calls that lead up to it, so compiled code makes those too."""
        checkpoint()
        outputs: list[Array] = []
        arguments = tuple(bonds), tuple(numbers), inputs, np.empty if self.lanes == 1 else _aligned, outputs
        if self._library.readers.mps_launch(self._launcher, program.code, arguments):
            return outputs
        return super().run(program, bonds, numbers, *inputs)

    @cached_property
    def _resolver(self) -> Resolver:
        return Resolver(self._library)

    @cached_property
    def _places_at(self) -> int:
        return self._places.ctypes.data

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        return self._resolver(program, bonds, numbers)

    def _empty(self, elements: int) -> Array:
        shape = self.packs, elements, self.lanes
        return np.empty(shape) if self.lanes == 1 else _aligned(shape)

    def _execute(self, task_list: TaskList, buffers: tuple[Array, ...]) -> None:
        if not self._library.readers.mps_locate(_PYTHON, task_list.address, buffers, self._places_at):
            self._check(task_list, buffers)
            raise ValueError(f"the packs of a buffer must be aligned to {8 * self.lanes} bytes")
        scratch_elements = task_list.scratch_elements
        if self._scratch.size < scratch_elements * self.lanes:
            self._scratch = np.empty(0)  # freed first
            self._scratch = _aligned((1, scratch_elements, self.lanes))
            self._places[_SCRATCH_ADDRESS] = self._scratch.ctypes.data
        if self.lanes > 1 or scratch_elements <= _SCRATCH_WORTH_BLAS:
            self._run_alone(task_list, scratch_elements, None)
            return
        with _threads_taken_from_blas() as count:
            if count > 1:
                shapes = TaskShapes.of(task_list)
                count = min(count, _useful_threads(shapes))
            if count > 1:
                self._run_on_threads(task_list, _queue(shapes), count)
            else:
                self._run_alone(task_list, scratch_elements, blas_routines())

    def _run_alone(self, task_list: TaskList, scratch_elements: int, routines: bytes | None) -> None:
        stride = 1 + _SCRATCH_BETWEEN_CHECKPOINTS // (1 + scratch_elements * self.lanes)
        for first in range(0, self.packs, stride):
            checkpoint()
            end = min(first + stride, self.packs)
            self._library.functions.mps_run(task_list.address, self._places_at, routines, first, end)

    def _run_on_threads(self, task_list: TaskList, items: np.ndarray, count: int) -> None:
        share = partial(self._library.functions.mps_share, task_list.address, self._places_at, blas_routines())
        for member in range(self.batch):
            checkpoint()
            queue = np.concatenate([[0, 0], items.ravel()], dtype=np.int64)
            _on_threads(count, partial(share, member, queue.ctypes.data))


def _aligned(shape: tuple[int, int, int]) -> np.ndarray:
    """An empty buffer that starts on a whole vector of its lanes."""
    packs, elements, lanes = shape
    size = packs * elements * lanes
    memory = np.empty(size + lanes)
    skip = -memory.ctypes.data // 8 % lanes
    return memory[skip : skip + size].reshape(shape)


@cache
def blas_routines() -> bytes | None:
    """The addresses of dgemm and dsyevd, which SciPy publishes for compiled code.

    Their integers may have 32 or 64 bits. source/blas.h serves both, but only on a little-endian processor.
    """
    if sys.byteorder != "little":
        return None
    before = _loaded_blas()
    from scipy.linalg import cython_blas, cython_lapack

    # SciPy may bring a BLAS of its own, which must not escape a limit set on NumPy's.
    known_paths = [known.filepath for known in before]
    for library in _loaded_blas():
        if before and library.filepath not in known_paths:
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
    tasks_in_widest_stage = np.bincount(shapes.stage, minlength=1).max()
    return int(min(shapes.flops.sum() / _FLOPS_WORTH_A_THREAD, tasks_in_widest_stage))


def _queue(shapes: TaskShapes) -> np.ndarray:
    """The items of a `Queue` in source/cpu.cpp. The largest task of a stage goes first, so all end together."""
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
