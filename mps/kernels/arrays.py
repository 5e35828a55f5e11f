"""The kernels as array operations, one block at a time: the reference, and the fallback.

The headers in source/ say what each one does.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, apply, dot, library_eigh, transposed
from ..devices.interrupt import checkpoint
from .packing import Packing
from .program import Kernel, Program, TaskList, resolve
from .sizes import Sectors

_SMALLEST_NEW_FRACTION = 1e-3
_DENOMINATOR_FLOOR = 0.1


class ArrayPacking(Packing):
    def __init__(self, xp: ModuleType, batch: int) -> None:
        super().__init__(xp, batch, lanes=1)

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        return resolve(program, bonds, numbers)

    def _execute(self, task_list: TaskList, buffers: tuple[Array, ...]) -> None:
        self._check(task_list, buffers)
        scratch = self._empty(task_list.elements[0])
        groups, tasks, terms = (records.tolist() for records in task_list.records())
        memory = [self.xp.ascontiguousarray(buffer[:, :, 0]) for buffer in (scratch, *buffers)]
        with np.errstate(all="ignore"):  # a failed member is NaN throughout
            for kernel, first, end, _ in groups:
                checkpoint()
                for task in tasks[first:end]:
                    _KERNELS[kernel](_Work(self.xp, memory, task, terms))


class _Term(NamedTuple):
    """A place is a buffer, an offset, and the strides of layers, rows and columns."""

    inner: int
    sign: int
    left: list[int]
    right: list[int]


class _Work:
    """One task, on the memory of all members."""

    def __init__(self, xp: ModuleType, memory: list[Array], task: list[int], all_terms: list[list[int]]) -> None:
        self.xp, self._memory = xp, memory
        self.layers, self.rows, self.columns, *self.out, self.option, first, end = task
        self.terms = [_Term(inner, sign, places[:5], places[5:]) for inner, sign, *places in all_terms[first:end]]

    def matrices(self, place: list[int], rows: int, columns: int) -> Array:
        """A view of shape (batch, layers, rows, columns)."""
        buffer, offset, layer, row, column = place
        memory = self._memory[buffer]
        shape = len(memory), self.layers, rows, columns
        strides = memory.strides[0], 8 * layer, 8 * row, 8 * column
        if self.xp is np:
            return np.ndarray(shape, float, memory, 8 * offset, strides)
        return self.xp.lib.stride_tricks.as_strided(memory[:, offset:], shape, strides)

    def vector(self, place: list[int], size: int) -> Array:
        buffer, offset = place[:2]
        return self._memory[buffer][:, offset : offset + size]


def _products(work: _Work) -> None:
    out, is_started = work.matrices(work.out, work.rows, work.columns), work.option
    for inner, sign, left, right in work.terms:
        product = work.matrices(left, work.rows, inner) @ work.matrices(right, inner, work.columns)
        if sign < 0:
            product = -product
        if is_started:
            out += product
        else:
            out[...] = product
        is_started = True
    if not is_started:
        out[...] = 0


def _copy(work: _Work) -> None:
    source = work.matrices(work.terms[0].left, work.rows, work.columns)
    work.matrices(work.out, work.rows, work.columns)[...] = source


def _normalise(work: _Work) -> None:
    x = work.vector(work.out, work.columns)
    x *= work.xp.sqrt(work.vector(work.terms[0].left, 1) / (dot(x, x)[:, None] + 1e-290))


def _eigh(work: _Work) -> None:
    matrices = work.matrices(work.out, work.rows, work.rows)[:, 0]
    values, vectors = library_eigh(matrices)
    poison = (0 * matrices).sum(axis=(1, 2))[:, None]
    work.vector(work.terms[0].left, work.rows)[...] = values + poison
    matrices[...] = transposed(vectors) + poison[:, None]


def _select(work: _Work) -> None:
    xp, weights = work.xp, work.vector(work.terms[0].left, work.columns)
    weights = xp.where(weights > 0, weights, 0)
    ascending, cutoff = xp.sort(weights, axis=1), work.vector(work.terms[0].right, 1)
    smallest_kept = xp.where(xp.cumsum(ascending, axis=1) > cutoff, ascending, np.inf).min(axis=1)
    work.vector(work.out, work.columns)[...] = xp.where(weights >= smallest_kept[:, None], weights, 0)


def _davidson(work: _Work) -> None:
    xp, size, step = work.xp, work.columns, work.option
    first, second = work.terms
    steps, count = first.inner, step + 1
    vector, image, diagonal = (work.vector(place, size) for place in (work.out, first.left, first.right))
    workspace = work.vector(second.left, steps * (2 * size + steps) + 2)
    history = workspace[:, : 2 * steps * size].reshape(-1, 2, steps, size)
    basis, images = history[:, 0], history[:, 1]
    projected = workspace[:, 2 * steps * size : -2].reshape(-1, steps, steps)
    initial, spread = workspace[:, -2:-1], workspace[:, -1:]

    if step == 0:
        scale = 1 / xp.sqrt(dot(vector, vector))[:, None]
        basis[:, 0], image = scale * vector, scale * image
        initial[:, 0], projected[...] = dot(basis[:, 0], image), 0
    images[:, step] = image - initial * basis[:, step]
    if step == 0:
        excess = xp.maximum(diagonal - initial, 0)
        spread[:, 0] = excess.mean(axis=1) + xp.sqrt(dot(images[:, 0], images[:, 0])) + 1e-75
        diagonal[...] = 1 / (excess + _DENOMINATOR_FLOOR * spread)
    else:
        overlaps = apply(basis[:, :count], images[:, step]) + projected[:, step, :count]
        projected[:, step, :count] = projected[:, :count, step] = overlaps
    values, rotations = library_eigh(projected[:, :count, :count])
    value, weights = values[:, :1], rotations[:, :, 0]

    vector[...] = _combine(weights, basis[:, :count])
    if count == steps:
        work.vector(second.right, 2)[...] = xp.concatenate([initial + value, -value], axis=1)
        return
    direction = (_combine(weights, images[:, :count]) - value * vector) * diagonal
    before = dot(direction, direction)
    direction -= _combine(apply(basis[:, :count], direction), basis[:, :count])
    after = dot(direction, direction)
    is_new = after > _SMALLEST_NEW_FRACTION**2 * before + 1e-150
    basis[:, count] = vector[...] = direction * (is_new / xp.sqrt(after + 1e-300))[:, None]
    projected[:, count, count] = xp.where(is_new, 0.0, spread[:, 0])


def _combine(weights: Array, vectors: Array) -> Array:
    return (weights[:, None, :] @ vectors)[:, 0]


_KERNELS: dict[int, Callable[[_Work], None]] = {
    Kernel.PRODUCTS: _products,
    Kernel.COPY: _copy,
    Kernel.NORMALISE: _normalise,
    Kernel.EIGH: _eigh,
    Kernel.DAVIDSON: _davidson,
    Kernel.SELECT: _select,
}
