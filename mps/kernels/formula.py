"""Elementwise functions as one launch each, whatever their length.

A function is run once on placeholders, to learn its instructions. Their meaning is in source/formula.h.
"""

from array import array
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache, wraps
from math import prod
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from ..devices.backend import Array, namespace
from . import gpu
from .choice import are_compiled, cpu_library

_MOST_REGISTERS = 96
_INSTRUCTION = np.dtype([("function", "i8"), ("out", "i8"), ("in", "i8", 3), ("literal", "f8")])
_LARGEST_UNROLLED_POWER = 16
_MOST_OPERANDS, _AXES = 16, 3
_THREADS_IN_BLOCK = 128
_ARRAY_KINDS = {np.dtype(float): False, np.dtype(bool): True}

Elementwise = TypeVar("Elementwise", bound=Callable[..., Any])
_Operand: TypeAlias = "Traced | float"


class Function(IntEnum):
    LOAD, STORE, LITERAL, PLUS, MINUS, TIMES, OVER, BELOW, AT_MOST, EQUAL, MAXIMUM, MINIMUM, WHERE = range(13)
    ABSOLUTE, SIGN, SQRT, EXP, LOG, SIN, COS, TAN, POWER = range(13, 22)


def _method(function: Function, is_truth: bool = False) -> Callable[..., "Traced"]:
    return lambda tape, *operands: tape.apply(function, *operands, is_truth=is_truth)


def _operators(function: Function, is_truth: bool = False) -> tuple[Any, Any]:
    """An operator, and its reflection."""
    return (
        lambda self, other: self.tape.apply(function, self, other, is_truth=is_truth),
        lambda self, other: self.tape.apply(function, other, self, is_truth=is_truth),
    )


class Traced:
    """Stands for one element of an array."""

    __array_ufunc__ = None

    def __init__(self, tape: "Tape", step: int, is_truth: bool) -> None:
        self.tape, self.step, self.is_truth = tape, step, is_truth

    __add__, __radd__ = _operators(Function.PLUS)
    __sub__, __rsub__ = _operators(Function.MINUS)
    __mul__, __rmul__ = _operators(Function.TIMES)
    __truediv__, __rtruediv__ = _operators(Function.OVER)
    __lt__, __gt__ = _operators(Function.BELOW, is_truth=True)
    __le__, __ge__ = _operators(Function.AT_MOST, is_truth=True)
    __and__, __rand__ = _operators(Function.MINIMUM, is_truth=True)
    __or__, __ror__ = _operators(Function.MAXIMUM, is_truth=True)
    __eq__ = _operators(Function.EQUAL, is_truth=True)[0]

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __invert__(self) -> "Traced":
        return self == 0

    def __neg__(self) -> "Traced":
        return self * -1

    def __abs__(self) -> "Traced":
        return self.tape.apply(Function.ABSOLUTE, self)

    def __pow__(self, power: _Operand) -> "Traced":
        if isinstance(power, Traced) or power % 1 or not 0 < abs(power) <= _LARGEST_UNROLLED_POWER:
            return self.tape.apply(Function.POWER, self, power)
        if power < 0:
            return 1 / self**-power
        return self if power == 1 else self ** (power - 1) * self

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on an element; use where")


class Tape:
    """The steps so far. It is also the namespace of their results, with the functions that NumPy has by these names."""

    def __init__(self) -> None:
        self._steps: dict[tuple[Function, tuple[int, ...], float], int] = {}

    sign, sqrt, exp, log = map(_method, (Function.SIGN, Function.SQRT, Function.EXP, Function.LOG))
    sin, cos, tan = map(_method, (Function.SIN, Function.COS, Function.TAN))
    maximum, minimum, where = map(_method, (Function.MAXIMUM, Function.MINIMUM, Function.WHERE))

    def clip(self, x: Traced, lowest: _Operand, highest: _Operand) -> Traced:
        return self.minimum(self.maximum(x, lowest), highest)

    def isfinite(self, x: Traced) -> Traced:
        return x - x == 0

    def load(self, operand: int, is_truth: bool) -> Traced:
        return Traced(self, self._step(Function.LOAD, (), operand), is_truth)

    def apply(self, function: Function, *operands: _Operand, is_truth: bool = False) -> Traced:
        return Traced(self, self._step(function, tuple(map(self._place, operands))), is_truth)

    def code(self, results: Sequence[_Operand], first_output: int) -> bytes | None:
        """The instructions that `results` need, or None if they take too many registers."""
        for output, result in enumerate(results, first_output):
            self._step(Function.STORE, (self._place(result),), output)
        last_use: dict[int, int] = {}
        for (function, operands, _), step in reversed(self._steps.items()):
            if function is Function.STORE or step in last_use:
                last_use = dict.fromkeys((step, *operands), step) | last_use
        rows, free = [], list(reversed(range(_MOST_REGISTERS)))
        registers: dict[int, int] = {}
        for (function, operands, number), step in self._steps.items():
            if step not in last_use:
                continue
            if not free:
                return None
            read = [int(number)] if function is Function.LOAD else [registers[operand] for operand in operands]
            out = int(number) if function is Function.STORE else registers.setdefault(step, free.pop())
            rows.append((function, out, [*read, 0, 0, 0][:3], number))
            free += (registers[operand] for operand in set(operands) if last_use[operand] == step)
        return np.int64(len(rows)).tobytes() + np.array(rows, dtype=_INSTRUCTION).tobytes()

    def _place(self, operand: _Operand) -> int:
        return operand.step if isinstance(operand, Traced) else self._step(Function.LITERAL, (), float(operand))

    def _step(self, function: Function, operands: tuple[int, ...], number: float = 0) -> int:
        return self._steps.setdefault((function, operands, number), len(self._steps))


class _Placeholder(NamedTuple):
    is_truth: bool


class _Formula(NamedTuple):
    code: bytes | None
    are_truths: list[bool]
    is_tuple: bool


def fused(function: Elementwise) -> Elementwise:
    """Run a function of broadcast float or truth arrays as one kernel. It returns an array, or a tuple of them.

    It is written for plain arrays, with operators and the functions of `Tape`. Other arguments are constants:
    each new value traces it again. All results have the shape of the broadcast, and none warns of a NaN.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if Traced in map(type, arguments):
            return function(*arguments)
        arrays = [argument for argument in arguments if _is_array(argument)]
        xp, shape = namespace(arrays[0]), _broadcast(*[x.shape for x in arrays])
        if are_compiled() and _suit_the_kernel(xp, arrays, shape):
            kinds = (_Placeholder(_ARRAY_KINDS[x.dtype]) if _is_array(x) else x for x in arguments)
            formula = _traced(function, *kinds)
            if formula.code:
                results = [xp.empty(shape, bool if is_truth else float) for is_truth in formula.are_truths]
                _launch(xp, formula.code, arrays + results, shape)
                return tuple(results) if formula.is_tuple else results[0]
        with np.errstate(all="ignore"):
            found = function(*arguments)
        return tuple(_filled(xp, x, shape) for x in found) if isinstance(found, tuple) else _filled(xp, found, shape)

    return cast(Elementwise, call)


_broadcast = lru_cache(maxsize=512)(np.broadcast_shapes)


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
    results = found if isinstance(found, tuple) else (found,)
    inputs = sum(isinstance(x, _Placeholder) for x in kinds)
    code = tape.code(results, inputs) if inputs + len(results) <= _MOST_OPERANDS else None
    return _Formula(code, [getattr(result, "is_truth", False) for result in results], isinstance(found, tuple))


def _launch(xp: ModuleType, code: bytes, arrays: Sequence[Array], shape: tuple[int, ...]) -> None:
    if library := xp is np and cpu_library():
        library.evaluate(code, arrays)
        return
    words = array("q", (1,) * (_AXES - len(shape)) + shape)
    for x in arrays:
        strides = [stride if size > 1 else 0 for size, stride in zip(x.shape, x.strides, strict=True)]
        words.extend([x.data.ptr, _ARRAY_KINDS[x.dtype], *[0] * (_AXES - x.ndim), *strides])
    operands = words.tobytes().ljust(8 * (_AXES + _MOST_OPERANDS * (2 + _AXES)), b"\0")
    device = gpu.current_device(xp, arrays)
    by_value = np.frombuffer(operands, np.dtype([("words", "i8", len(operands) // 8)]))
    blocks = -(-prod(shape) // _THREADS_IN_BLOCK)
    gpu.function(xp, "evaluate", device)((blocks,), (_THREADS_IN_BLOCK,), (_uploaded(xp, device, code), by_value))


@lru_cache(maxsize=512)
def _uploaded(xp: ModuleType, device: int, code: bytes) -> Array:
    return xp.asarray(np.frombuffer(code, np.int64))
