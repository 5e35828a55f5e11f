"""The compiled kernels on a CPU: finding the best library, and calling it."""

import ctypes
from array import array
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..devices.backend import Array
from ..devices.interrupt import checkpoint
from . import blas, threads
from .build import ACCOUNT, BUILT, TARGETS, Target, source_digest
from .packing import Packing
from .program import Program
from .sizes import Sectors
from .table import Shapes, Table

_SCRATCH_WORTH_BLAS = 30_000
"""Elements. Smaller steps do without BLAS, which spares small jobs the time and memory of loading SciPy."""
_SCRATCH_BETWEEN_CHECKPOINTS = 2_000_000
"""Elements, over all members: some tens of milliseconds of work."""


class Unavailable(Exception):
    """Why there are no compiled kernels."""


class Library(NamedTuple):
    target: Target
    functions: ctypes.CDLL


@cache
def libraries(folder: Path = BUILT) -> list[Library]:
    """Those that this processor can run, the fastest last."""
    found = [_load(folder, TARGETS[0])]
    for target in TARGETS[1 : 1 + found[0].functions.mps_instruction_level()]:
        if (folder / target.file_name).exists():
            found.append(_load(folder, target))
    return found


def account(folder: Path = BUILT) -> str:
    return (folder / ACCOUNT).read_text() if (folder / ACCOUNT).exists() else "they were not built; run pip install"


def _load(folder: Path, target: Target) -> Library:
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
        self._table = Table(np.empty(length, dtype=np.int64))

    def __call__(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> Table:
        arguments = array("q", program.arguments(bonds, numbers)).tobytes()
        while True:
            length = len(self._table.words)
            if (needed := self._resolve(program.code, arguments, self._table.address, length)) <= length:
                return self._table
            self._allocate(2 * needed)


class CpuPacking(Packing):
    """With one lane, large blocks go to BLAS and LAPACK. With more, an element of a pack is one SIMD vector."""

    def __init__(self, library: Library, batch: int, in_lanes: bool) -> None:
        super().__init__(np, batch, library.target.lanes if in_lanes else 1)
        self._functions, self._resolver = library.functions, Resolver(library)
        self._scratch = np.empty(0)

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> Table:
        return self._resolver(program, bonds, numbers)

    def _empty(self, elements: int) -> Array:
        if self.lanes == 1:
            return np.empty((self.packs, elements, 1))
        return self._aligned(self.packs * elements).reshape(self.packs, elements, self.lanes)

    def _aligned(self, elements: int) -> np.ndarray:
        memory = np.empty((elements + 1) * self.lanes)
        skip = -memory.ctypes.data // 8 % self.lanes
        return memory[skip : skip + elements * self.lanes]

    def _execute(self, table: Table, scratch_elements: int, buffers: list[Array]) -> None:
        if len(self._scratch) < scratch_elements * self.lanes:
            self._scratch = np.empty(0)  # freed first
            self._scratch = self._aligned(scratch_elements)
        places, width = [self._scratch.ctypes.data, 0], 8 * self.lanes
        for buffer in buffers:
            address, pack_bytes = buffer.ctypes.data, buffer.strides[0]
            if (address | (pack_bytes if self.packs > 1 else 0)) % width and buffer.size:
                raise ValueError(f"the packs of a buffer must be aligned to {width} bytes")
            places += address, pack_bytes
        arguments = table.address, array("q", places).tobytes(), 1 + len(buffers)
        if self.lanes > 1 or scratch_elements <= _SCRATCH_WORTH_BLAS:
            self._run_alone(arguments, scratch_elements, None)
            return
        with threads.taken_from_blas() as count:
            if count > 1 and (useful := threads.worthwhile(shapes := Shapes.of(table))) > 1:
                self._run_on_threads(arguments, threads.queue(shapes), min(count, useful))
            else:
                self._run_alone(arguments, scratch_elements, blas.routines())

    def _run_alone(self, arguments: tuple[Any, ...], scratch_elements: int, routines: bytes | None) -> None:
        stride = 1 + _SCRATCH_BETWEEN_CHECKPOINTS // (1 + scratch_elements * self.lanes)
        for first in range(0, self.packs, stride):
            checkpoint()
            self._functions.mps_run(*arguments, routines, first, min(first + stride, self.packs), self.lanes)

    def _run_on_threads(self, arguments: tuple[Any, ...], entries: np.ndarray, count: int) -> None:
        for member in range(self.batch):
            checkpoint()
            queue = np.concatenate([[0, 0], entries.ravel()], dtype=np.int64)
            share = partial(self._functions.mps_share, *arguments, blas.routines(), member, queue.ctypes.data)
            threads.run_on(count, share)
