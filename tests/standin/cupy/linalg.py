"""cuSOLVER as CuPy shows it: a failure raises nothing and leaves finite garbage, and large stacks are slow."""

import numpy as _np

from . import _array
from ._meter import meter as _meter

_LARGEST_FAST_JACOBI, _LARGEST_BATCHED_SOLVE = 32, 256


def _silently(function, shapes, *stacks):
    try:
        return function(*stacks)
    except _np.linalg.LinAlgError:
        if stacks[0].ndim == 2:
            return [_np.full(shape, 0.5) for shape in shapes(*stacks)]
        return [
            _np.stack(part)
            for part in zip(*(_silently(function, shapes, *one) for one in zip(*stacks, strict=True)), strict=True)
        ]


def _call(name, function, shapes, flops_per_element, *arrays):
    _meter.survive_one_call()
    stacks = [_array.matrix_operand(array) for array in arrays]
    _meter.flops += int(flops_per_element * stacks[0].size)
    _meter.routines[name] += 1
    return tuple(_array.launch(_np.asarray, part) for part in _meter.compute(_silently, function, shapes, *stacks))


def _in_a_loop(name, stack):
    """Count all but the first of the calls that CuPy makes, one for each matrix."""
    further = stack.size // (stack.shape[-1] * stack.shape[-2]) - 1
    _meter.device_calls += further
    _meter.routines[name] += further


def eigh(a):
    if _meter.is_hip:
        raise NotImplementedError("CuPy does not support eigh on ROCm")
    if a.ndim > 2 and a.shape[-1] > _LARGEST_FAST_JACOBI:
        _meter.slow_jacobi_matrices += a.size // a.shape[-1] ** 2
    return _call("eigh", _np.linalg.eigh, lambda one: [one.shape[:1], one.shape], 9 * a.shape[-1], a)


def cholesky(a):
    return _call("cholesky", lambda x: [_np.linalg.cholesky(x)], lambda one: [one.shape], a.shape[-1] / 3, a)[0]


def qr(a):
    _in_a_loop("qr", a)
    return _call("qr", _np.linalg.qr, None, 4 * a.shape[-1], a)


def solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    if a.shape[-1] > _LARGEST_BATCHED_SOLVE:
        _in_a_loop("solve", a)
    return _call(
        "solve",
        lambda x, y: [_np.linalg.solve(x, y)],
        lambda _, y: [y.shape],
        2 * a.shape[-1] / 3 + 2 * b.shape[-1],
        a,
        b,
    )[0]
