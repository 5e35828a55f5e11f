"""The kernels as array operations, one block at a time: the reference, and the fallback.

The headers in source/ say what each one does.
"""

from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from ..devices.backend import Array, apply, dot, library_eigh, transposed
from ..devices.interrupt import checkpoint
from .packing import Packing
from .program import Kernel, Program
from .sizes import Sectors
from .table import Table, resolve

_SMALLEST_NEW_FRACTION = 1e-3
_DENOMINATOR_FLOOR = 0.1


class ArrayPacking(Packing):
    def __init__(self, xp: ModuleType, batch: int) -> None:
        super().__init__(xp, batch, lanes=1)

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> Table:
        return resolve(program, bonds, numbers)

    def _execute(self, table: Table, scratch_elements: int, buffers: list[Array]) -> None:
        launches, tasks, terms = (records.tolist() for records in table.records())
        memory = [self.xp.ascontiguousarray(buffer[:, :, 0]) for buffer in (self._empty(scratch_elements), *buffers)]
        with np.errstate(all="ignore"):  # a failed member is NaN throughout
            for kernel, first, end, _ in launches:
                checkpoint()
                for task in tasks[first:end]:
                    _KERNELS[kernel](_Work(self.xp, memory, task, terms[task[9] : task[10]]))


class _Work:
    """One task. A term is (inner, sign, left, right), with five numbers for each of those places."""

    def __init__(self, xp: ModuleType, memory: list[Array], task: list[int], terms: list[list[int]]) -> None:
        self.xp, self._memory, self.terms = xp, memory, terms
        self.layers, self.rows, self.columns, *self.out, self.option = task[:9]

    def matrices(self, place: list[int], rows: int, columns: int) -> Array:
        """A view of shape (batch, layers, rows, columns)."""
        buffer, offset, layer, row, column = place
        memory = self._memory[buffer]
        shape, strides = (len(memory), self.layers, rows, columns), (memory.strides[0], 8 * layer, 8 * row, 8 * column)
        if self.xp is np:
            return np.ndarray(shape, float, memory, 8 * offset, strides)
        return self.xp.lib.stride_tricks.as_strided(memory[:, offset:], shape, strides)

    def vector(self, place: list[int], size: int) -> Array:
        return self._memory[place[0]][:, place[1] : place[1] + size]


def _products(work: _Work) -> None:
    out, is_started = work.matrices(work.out, work.rows, work.columns), work.option
    for inner, sign, *places in work.terms:
        product = work.matrices(places[:5], work.rows, inner) @ work.matrices(places[5:], inner, work.columns)
        if is_started:
            out += product if sign > 0 else -product
        else:
            out[...], is_started = product if sign > 0 else -product, True
    if not is_started:
        out[...] = 0


def _copy(work: _Work) -> None:
    work.matrices(work.out, work.rows, work.columns)[...] = work.matrices(work.terms[0][2:7], work.rows, work.columns)


def _normalise(work: _Work) -> None:
    x = work.vector(work.out, work.columns)
    x *= work.xp.sqrt(work.vector(work.terms[0][2:7], 1) / (dot(x, x)[:, None] + 1e-290))


def _eigh(work: _Work) -> None:
    matrices = work.matrices(work.out, work.rows, work.rows)[:, 0]
    values, vectors = library_eigh(matrices)
    poison = (0 * matrices).sum(axis=(1, 2))[:, None]
    work.vector(work.terms[0][2:7], work.rows)[...] = values + poison
    matrices[...] = transposed(vectors) + poison[:, None]


def _select(work: _Work) -> None:
    xp, weights = work.xp, work.vector(work.terms[0][2:7], work.columns)
    weights = xp.where(weights > 0, weights, 0)
    ascending, cutoff = xp.sort(weights, axis=1), work.vector(work.terms[0][7:], 1)
    smallest_kept = xp.where(xp.cumsum(ascending, axis=1) > cutoff, ascending, np.inf).min(axis=1)
    work.vector(work.out, work.columns)[...] = xp.where(weights >= smallest_kept[:, None], weights, 0)


def _davidson(work: _Work) -> None:
    xp, (first, second), size, step = work.xp, work.terms, work.columns, work.option
    steps, count = first[0], step + 1
    vector, image, diagonal = (work.vector(place, size) for place in (work.out, first[2:7], first[7:]))
    workspace = work.vector(second[2:7], steps * (2 * size + steps) + 2)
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
        work.vector(second[7:], 2)[...] = xp.concatenate([initial + value, -value], axis=1)
        return
    direction = (_combine(weights, images[:, :count]) - value * vector) * diagonal
    before = dot(direction, direction)
    direction -= _combine(apply(basis[:, :count], direction), basis[:, :count])
    after = dot(direction, direction)
    is_new = after > _SMALLEST_NEW_FRACTION**2 * before + 1e-150
    basis[:, count] = vector[...] = direction * (is_new / xp.sqrt(after + 1e-300))[:, None]
    projected[:, count, count] = ~is_new * spread[:, 0]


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
