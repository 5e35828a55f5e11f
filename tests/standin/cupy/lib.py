"""Views with any strides."""

import numpy as _np

from . import _array


class stride_tricks:
    @staticmethod
    def as_strided(x, shape=None, strides=None):
        return _array.ndarray(_np.lib.stride_tricks.as_strided(_array.matrix_operand(x), shape, strides), x._memory)
