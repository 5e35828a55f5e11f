"""An array that holds NumPy data but behaves like device memory."""

import operator
from types import SimpleNamespace

import numpy as np

from ._meter import Allocation, meter

UNWRITTEN = np.uint64(0x7FF8DEAD0000BEEF).view(float)
"""A NaN that no arithmetic makes. A kernel that reads it fails; see checked.h."""
_SCALARS = (bool, int, float, np.generic)


def operand(value):
    """The data of a kernel's operand. Host arrays and arrays of another device are refused."""
    if type(value) is ndarray:
        if value._memory.device != meter.current:
            raise ValueError(f"the array is on device {value._memory.device}, but device {meter.current} is current")
        return value._data
    if isinstance(value, _SCALARS):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def matrix_operand(value):
    if type(value) is not ndarray:
        raise TypeError(f"expected a device array, got {type(value)}")
    return operand(value)


def launch(function, *arguments, **keywords):
    """One kernel. Its result is C-contiguous."""
    data = meter.compute(lambda: np.asarray(function(*arguments, **keywords), order="C"))
    # A gather reads no more than it writes.
    _count(data, [data] if function in (operator.getitem, np.take) else arguments)
    return ndarray(data, Allocation(data.nbytes))


def _count(written, read):
    meter.device_calls += 1
    meter.bytes_written += written.nbytes
    meter.bytes_read += sum(x.nbytes for x in read if type(x) is np.ndarray)


def elementwise(function):
    def kernel(*operands):
        result = launch(function, *map(operand, operands))
        meter.flops += result.size
        return result

    return kernel


def _reflected(function):
    kernel = elementwise(function)
    return kernel, lambda self, other: kernel(other, self)


def _in_place(function):
    def update(self, other):
        meter.flops += self.size
        meter.compute(function, operand(self), operand(other))
        _count(self._data, [self._data, operand(other)])
        return self

    return update


def _reduction(function):
    def reduce(self, axis=None, keepdims=False):
        meter.flops += self.size
        return launch(function, operand(self), axis=axis, keepdims=keepdims)

    return reduce


def _hidden_copy(array):
    meter.hidden_copies += 1
    return launch(np.array, array._data, order="C")


def _index(key):
    """A NumPy key, and whether it gathers. Host index arrays are uploaded, and a mask makes the host wait."""
    parts, gathers = [], False
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, ndarray | np.ndarray | list):
            gathers, on_device = True, isinstance(part, ndarray)
            part = operand(part) if on_device else np.asarray(part)
            meter.bytes_to_device += 0 if on_device else part.nbytes
            meter.host_syncs += part.dtype == bool
        parts.append(part)
    return tuple(parts), gathers


class ndarray:
    __slots__ = ("_data", "_memory")
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data, memory):
        self._data, self._memory = data, memory

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    dtype = property(lambda self: self._data.dtype)
    strides = property(lambda self: self._data.strides)
    data = property(lambda self: SimpleNamespace(ptr=self._data.ctypes.data))
    real = property(lambda self: ndarray(self._data.real, self._memory))
    imag = property(lambda self: ndarray(self._data.imag, self._memory))
    device = property(lambda self: SimpleNamespace(id=self._memory.device))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def get(self):
        meter.host_syncs += 1
        meter.bytes_to_host += self._data.nbytes
        return self._data.copy()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        key, gathers = _index(key)
        if gathers:
            return launch(operator.getitem, operand(self), key)
        return ndarray(self._data[key if Ellipsis in key else (*key, ...)], self._memory)

    def __setitem__(self, key, value):
        key, value = _index(key)[0], operand(value)
        meter.compute(operator.setitem, operand(self), key, value)
        _count(np.asarray(value), [value])

    def astype(self, dtype):
        return launch(self._data.astype, dtype)

    def reshape(self, *shape):
        data = meter.compute(self._data.reshape, *shape)
        if not data.size or np.may_share_memory(data, self._data):
            return ndarray(data, self._memory)
        return _hidden_copy(self).reshape(*shape)

    def transpose(self, *axes):
        return ndarray(self._data.transpose(*axes), self._memory)

    def swapaxes(self, axis1, axis2):
        return ndarray(self._data.swapaxes(axis1, axis2), self._memory)

    def diagonal(self, offset=0, axis1=0, axis2=1):
        return ndarray(self._data.diagonal(offset, axis1, axis2), self._memory)

    def take(self, indices, axis=None):
        return launch(np.take, operand(self), matrix_operand(indices), axis)

    def copy(self):
        return launch(np.array, operand(self))

    def __matmul__(self, other):
        matrix_operand(other)
        left, right = (x if x._data.flags.c_contiguous else _hidden_copy(x) for x in (self, other))
        result = launch(np.matmul, operand(left), operand(right))
        meter.routines["matmul"] += 1
        meter.flops += 2 * result.size * self.shape[-1]
        return result

    sum, mean, max, min = map(_reduction, (np.sum, np.mean, np.max, np.min))
    any, all, argmin = map(_reduction, (np.any, np.all, np.argmin))

    __add__, __radd__ = _reflected(np.add)
    __sub__, __rsub__ = _reflected(np.subtract)
    __mul__, __rmul__ = _reflected(np.multiply)
    __truediv__, __rtruediv__ = _reflected(np.true_divide)
    __floordiv__, __rfloordiv__ = _reflected(np.floor_divide)
    __mod__, __rmod__ = _reflected(np.remainder)
    __pow__, __rpow__ = _reflected(np.power)
    __and__, __rand__ = _reflected(np.bitwise_and)
    __or__, __ror__ = _reflected(np.bitwise_or)
    __lt__, __le__, __gt__, __ge__ = map(elementwise, (np.less, np.less_equal, np.greater, np.greater_equal))
    __eq__, __ne__ = map(elementwise, (np.equal, np.not_equal))
    __neg__, __abs__, __invert__ = map(elementwise, (np.negative, np.absolute, np.invert))
    __iadd__, __isub__, __imul__ = map(_in_place, (operator.iadd, operator.isub, operator.imul))
