"""Running an elementwise function on placeholders, to learn its instructions. Their meaning is in source/formula.h."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

MOST_REGISTERS = 96
_INSTRUCTION = np.dtype([("function", "i8"), ("out", "i8"), ("in", "i8", 3), ("literal", "f8")])
_LARGEST_UNROLLED_POWER = 16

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
        return 1 / self**-power if power < 0 else self ** (power - 1) * self if power > 1 else self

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
        rows, registers, free = [], dict[int, int](), list(range(MOST_REGISTERS))[::-1]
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
