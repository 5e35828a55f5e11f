"""Forward-mode differentiation on arrays: exact derivatives from the formula for the value."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from mps.devices.backend import Array, namespace

_Operand: TypeAlias = "Dual | float"


@dataclass(frozen=True, eq=False)
class Dual:
    """A value with its derivatives. One that is known to vanish is the number 0, which no infinite slope can spoil."""

    value: Array
    d_dn: Any = 0
    d_dU: Any = 0
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below

    def chain(self, value: Array, slope: Array) -> "Dual":
        """A function of this number, given its value and slope here."""
        return Dual(value, _times(self.d_dn, slope), _times(self.d_dU, slope))

    def __add__(self, other: _Operand) -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.d_dn, self.d_dU)
        return Dual(self.value + other.value, _plus(self.d_dn, other.d_dn), _plus(self.d_dU, other.d_dU))

    def __mul__(self, other: _Operand) -> "Dual":
        if not isinstance(other, Dual):
            return self.chain(self.value * other, other)
        return self.chain(self.value * other.value, other.value) + other.chain(0, self.value)

    def __truediv__(self, other: _Operand) -> "Dual":
        return self * other**-1

    def __rtruediv__(self, other: float) -> "Dual":
        return self**-1 * other

    def __pow__(self, power: float) -> "Dual":
        return self.chain(self.value**power, power * self.value ** (power - 1) if power else 0)

    def __neg__(self) -> "Dual":
        return self * -1

    def __sub__(self, other: _Operand) -> "Dual":
        return self + -other

    def __rsub__(self, other: float) -> "Dual":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def _is_number(x: Any, number: int) -> bool:
    return isinstance(x, int) and x == number


def _times(derivative: Any, factor: Array) -> Array:
    if _is_number(derivative, 0):
        return 0
    return factor if _is_number(derivative, 1) else derivative * factor


def _plus(first: Any, second: Any) -> Array:
    if _is_number(first, 0):
        return second
    return first if _is_number(second, 0) else first + second


def sqrt(x: Dual) -> Dual:
    """The square root, with slope 0 at 0: right wherever the root is multiplied by something that vanishes there."""
    root = namespace(x.value).sqrt(x.value)
    return x.chain(root, (root > 0) / (2 * root + (root == 0)))


def sin(x: Dual) -> Dual:
    xp = namespace(x.value)
    return x.chain(xp.sin(x.value), xp.cos(x.value))


def tan(x: Dual) -> Dual:
    value = namespace(x.value).tan(x.value)
    return x.chain(value, 1 + value * value)
