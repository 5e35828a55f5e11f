"""cuSOLVER as CuPy shows it: a failure raises nothing and leaves NaN."""

import numpy as _np

from . import _array
from ._meter import meter as _meter


def _silently(function, shapes, *stacks):
    try:
        return function(*stacks)
    except _np.linalg.LinAlgError:
        if stacks[0].ndim == 2:
            return [_np.full(shape, _np.nan) for shape in shapes(*stacks)]
        return [
            _np.stack(part)
            for part in zip(*(_silently(function, shapes, *one) for one in zip(*stacks, strict=True)), strict=True)
        ]


def _call(function, shapes, flops_per_element, *arrays):
    stacks = [_array.matrix_operand(array) for array in arrays]
    _meter.flops += int(flops_per_element * stacks[0].size)
    with _np.errstate(all="ignore"):
        return tuple(_array.launch(_np.asarray, part) for part in _silently(function, shapes, *stacks))


def eigh(a):
    return _call(_np.linalg.eigh, lambda one: [one.shape[:1], one.shape], 9 * a.shape[-1], a)


def cholesky(a):
    return _call(lambda x: [_np.linalg.cholesky(x)], lambda one: [one.shape], a.shape[-1] / 3, a)[0]


def solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    return _call(
        lambda x, y: [_np.linalg.solve(x, y)], lambda _, y: [y.shape], 2 * a.shape[-1] / 3 + 2 * b.shape[-1], a, b
    )[0]
