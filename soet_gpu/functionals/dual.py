"""Forward-mode differentiation on arrays: exact derivatives from the formula for the value."""

from dataclasses import dataclass
from typing import TypeAlias

from mps.backend import Array, namespace

_Operand: TypeAlias = "Dual | float"


@dataclass(frozen=True)
class Dual:
    """A value with its `gradient`, whose extra first axis runs over the variables."""

    value: Array
    gradient: Array

    def chain(self, value: Array, slope: Array) -> "Dual":
        """A function of this number, given its value and slope here."""
        return Dual(value, slope * self.gradient)

    def __add__(self, other: _Operand) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.gradient + other.gradient)
        return Dual(self.value + other, self.gradient)

    def __mul__(self, other: _Operand) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.gradient * other.value + self.value * other.gradient)
        return self.chain(self.value * other, other)

    def __truediv__(self, other: _Operand) -> "Dual":
        return self * other**-1

    def __pow__(self, power: int) -> "Dual":
        lower = self.value ** (power - 1)
        return self.chain(lower * self.value, power * lower)

    def __neg__(self) -> "Dual":
        return self * -1

    def __sub__(self, other: _Operand) -> "Dual":
        return self + -other

    def __rsub__(self, other: float) -> "Dual":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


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
