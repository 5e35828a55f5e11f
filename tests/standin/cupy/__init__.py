"""A strict stand-in for CuPy that computes with NumPy and counts what a GPU would be asked to do.

It has only what the project uses, and test_gpu.py checks that the real CuPy has all of it.
It shows no device until STANDIN_GPUS or `_meter.meter.devices` says so. It says nothing about time.
STANDIN_VENDOR=amd makes it a build for ROCm, and STANDIN_COMPILER_MESSAGE makes the compiler refuse our kernels.
"""

import operator as _operator

import numpy as _np

from . import _array, cuda, lib, linalg  # noqa: F401
from ._array import ndarray
from ._meter import Allocation as _Allocation
from ._meter import meter as _meter
from ._raw import RawModule  # noqa: F401

sqrt, exp, log, sin, cos, tan = map(_array.elementwise, (_np.sqrt, _np.exp, _np.log, _np.sin, _np.cos, _np.tan))
sign, isfinite, maximum, minimum = map(_array.elementwise, (_np.sign, _np.isfinite, _np.maximum, _np.minimum))
multiply, matmul = _array.elementwise(_np.multiply), _operator.matmul


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a if dtype in (None, a.dtype) else _array.launch(_np.array, _array.operand(a), dtype=dtype)
    result = _array.launch(_np.array, a, dtype=dtype)
    if result.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {result.dtype}")
    _meter.bytes_to_device += result._data.nbytes
    return result


def ascontiguousarray(a):
    return a if _array.matrix_operand(a).flags.c_contiguous else a.copy()


def broadcast_to(array, shape):
    return ndarray(_np.broadcast_to(_array.matrix_operand(array), shape), array._memory)


def full(shape, fill_value, dtype=None):
    return _array.launch(_np.full, shape, _array.operand(fill_value), dtype)


def empty(shape, dtype=float):
    """Poisoned, so that reading before writing shows."""
    data = _meter.compute(_np.full, shape, _array.UNWRITTEN if _np.dtype(dtype) == float else 1, dtype)
    return ndarray(data, _Allocation(data.nbytes))


def zeros(shape, dtype=float):
    return full(shape, 0, dtype)


def ones(shape):
    return full(shape, 1.0)


def full_like(a, fill_value):
    return full(_array.matrix_operand(a).shape, fill_value, a.dtype)


def zeros_like(a):
    return full_like(a, 0)


def ones_like(a):
    return full_like(a, 1)


def eye(N):
    return _array.launch(_np.eye, N)


def arange(start, stop=None):
    return _array.launch(_np.arange, start, stop)


def linspace(start, stop, num):
    return _array.launch(_np.linspace, start, stop, num)


def concatenate(tup, axis=0):
    """CuPy copies the pieces one by one, unless they are many."""
    pieces = [_array.matrix_operand(array) for array in tup]
    _meter.device_calls += len(pieces) - 1 if len(pieces) <= 8 else 0
    _meter.routines["concatenate"] += 1
    for piece in pieces:
        _meter.bytes_read += piece.nbytes
    return _array.launch(_np.concatenate, pieces, axis)


def stack(tup, axis=0):
    return concatenate([ndarray(_np.expand_dims(_array.matrix_operand(a), axis), a._memory) for a in tup], axis)


def where(condition, x, y):
    _array.matrix_operand(condition)
    return _array.elementwise(_np.where)(condition, x, y)


def clip(a, a_min, a_max):
    _array.matrix_operand(a)
    return _array.elementwise(_np.clip)(a, a_min, a_max)


def sum(a, axis=None):
    return a.sum(axis)


def transpose(a, axes):
    return a.transpose(axes)


def reshape(a, shape):
    return a.reshape(shape)


def sort(a, axis=-1):
    return _array.launch(_np.sort, _array.matrix_operand(a), axis)


def argsort(a, axis=-1):
    return _array.launch(_np.argsort, _array.matrix_operand(a), axis, kind="stable")


def cumsum(a, axis=None):
    return _array.launch(_np.cumsum, _array.matrix_operand(a), axis)


def cumprod(a, axis=None):
    return _array.launch(_np.cumprod, _array.matrix_operand(a), axis)


def take_along_axis(a, indices, axis):
    return _array.launch(_np.take_along_axis, _array.matrix_operand(a), _array.matrix_operand(indices), axis)


class _MemoryPool:
    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        """The stand-in keeps no freed blocks."""


def get_default_memory_pool():
    return _MemoryPool()
