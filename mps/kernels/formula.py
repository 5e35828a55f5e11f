"""Elementwise functions as one launch each, whatever their length."""

from array import array
from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from math import prod
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..devices.backend import Array, namespace
from . import cuda
from .selection import are_wanted, cpu_library
from .tracing import Tape, Traced

_MOST_OPERANDS, _AXES = 16, 3
_THREADS_IN_BLOCK = 128
_ARRAY_KINDS = {np.dtype(float): False, np.dtype(bool): True}

Elementwise = TypeVar("Elementwise", bound=Callable[..., Any])


class _Placeholder(NamedTuple):
    is_truth: bool


class _Formula(NamedTuple):
    code: bytes | None
    are_truths: list[bool]
    is_tuple: bool


def fused(function: Elementwise) -> Elementwise:
    """Run a function of broadcast float or truth arrays as one kernel. It returns an array, or a tuple of them.

    It is written for plain arrays, with operators and the functions of `tracing.Tape`. Other arguments are constants:
    each new value traces it again. All results have the shape of the broadcast, and none warns of a NaN.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if any(isinstance(argument, Traced) for argument in arguments):
            return function(*arguments)
        arrays = [argument for argument in arguments if _is_array(argument)]
        xp, shape = namespace(arrays[0]), np.broadcast_shapes(*(x.shape for x in arrays))
        if (cpu_library() if xp is np else are_wanted()) and _suit_the_kernel(xp, arrays, shape):
            kinds = (_Placeholder(_ARRAY_KINDS[x.dtype]) if _is_array(x) else x for x in arguments)
            if (formula := _traced(function, *kinds)).code:
                results = [xp.empty(shape, bool if is_truth else float) for is_truth in formula.are_truths]
                _launch(xp, formula.code, arrays + results, shape)
                return tuple(results) if formula.is_tuple else results[0]
        with np.errstate(all="ignore"):
            found = function(*arguments)
        return tuple(_filled(xp, x, shape) for x in found) if isinstance(found, tuple) else _filled(xp, found, shape)

    return cast(Elementwise, call)


def _is_array(argument: Any) -> bool:
    return hasattr(argument, "strides") and not isinstance(argument, np.generic)


def _suit_the_kernel(xp: ModuleType, arrays: Sequence[Array], shape: tuple[int, ...]) -> bool:
    return (
        len(shape) <= _AXES
        and 0 not in shape
        and all(type(x) is xp.ndarray and x.dtype in _ARRAY_KINDS for x in arrays)
    )


def _filled(xp: ModuleType, values: Any, shape: tuple[int, ...]) -> Array:
    if not _is_array(values):
        return xp.full(shape, values)
    return values if values.shape == shape else xp.broadcast_to(values, shape).copy()


@lru_cache(maxsize=512)
def _traced(function: Callable[..., Any], *kinds: Any) -> _Formula:
    tape, operands = Tape(), iter(range(len(kinds)))
    found = function(*(tape.load(next(operands), x.is_truth) if isinstance(x, _Placeholder) else x for x in kinds))
    results, inputs = found if isinstance(found, tuple) else (found,), sum(isinstance(x, _Placeholder) for x in kinds)
    code = tape.code(results, inputs) if inputs + len(results) <= _MOST_OPERANDS else None
    return _Formula(code, [getattr(result, "is_truth", False) for result in results], isinstance(found, tuple))


def _launch(xp: ModuleType, code: bytes, arrays: Sequence[Array], shape: tuple[int, ...]) -> None:
    words = array("q", (1,) * (_AXES - len(shape)) + shape)
    for x in arrays:
        strides = [stride * (size > 1) for size, stride in zip(x.shape, x.strides, strict=True)]
        address = x.ctypes.data if xp is np else x.data.ptr
        words.extend([address, _ARRAY_KINDS[x.dtype], *[0] * (_AXES - x.ndim), *strides])
    operands = words.tobytes().ljust(8 * (_AXES + _MOST_OPERANDS * (2 + _AXES)), b"\0")
    if library := xp is np and cpu_library():
        library.functions.mps_evaluate(code, operands)
        return
    device = cuda.current_device(xp, arrays)
    by_value = np.frombuffer(operands, np.dtype([("words", "i8", len(operands) // 8)]))
    blocks = -(-prod(shape) // _THREADS_IN_BLOCK)
    cuda.function(xp, "evaluate", device)((blocks,), (_THREADS_IN_BLOCK,), (_uploaded(xp, device, code), by_value))


@lru_cache(maxsize=512)
def _uploaded(xp: ModuleType, device: int, code: bytes) -> Array:
    return xp.asarray(np.frombuffer(code, np.int64))
