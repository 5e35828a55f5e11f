"""The `Response` of a long lattice, which is never formed. A step then costs a few dozen products with vectors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mps.backend import Array, namespace, transposed

from ..impurity.semiseparable import Semiseparable
from . import krylov
from .matrices import RELATIVE_FLOOR


@dataclass(frozen=True)
class Implicit:
    """free + leftᵀ right + floor."""

    free: Semiseparable
    left: Array
    right: Array
    floor: Array | float = 0.0

    @classmethod
    def of(cls, free: Semiseparable) -> Self:
        no_rows = free.diagonal[:, None][:, :0]
        return cls(free, no_rows, no_rows)

    @cached_property
    def diagonal(self) -> Array:
        """As a row."""
        return abs(self.free.diagonal + (self.left * self.right).sum(axis=1))[:, None] + self.floor

    def times(self, rows: Array) -> Array:
        return self.free.times(rows) + rows @ transposed(self.left) @ self.right + self.floor * rows

    def plus(self, left: Array, right: Array) -> Self:
        xp = namespace(left)
        return replace(self, left=xp.concatenate([self.left, left], 1), right=xp.concatenate([self.right, right], 1))

    def plus_dyads(self, a: Array, x: Array, b: Array, y: Array) -> Self:
        xp = namespace(x)
        return self.plus(xp.stack([a[:, None] * x, b[:, None] * y], 1), xp.stack([x, y], 1))

    def regularised(self) -> Self:
        return replace(self, floor=RELATIVE_FLOOR * (1 + self.diagonal.max(axis=2, keepdims=True)))

    def solve(self, right: Array) -> Array:
        return self.solve_mixed(0.0, 1.0, right[:, None])[:, 0]

    def solve_mixed(self, plain: Array | float, weight: Array | float, rows: Array) -> Array:
        """The z with plain · z + weight · χ z = `rows`, for factors that vary by coordinate."""
        size = abs(plain) + abs(weight) * self.diagonal
        plain, weight = plain / size, weight / size
        return krylov.solve_by_residuals(lambda z: plain * z + weight * self.times(z), rows / size)

    def softest(self, curvature: Array) -> Array:
        xp = namespace(curvature)
        uneven = 2 + xp.cos(xp.arange(curvature.shape[1]) ** 2.0)  # no mode is orthogonal to it by symmetry
        return krylov.lowest_of_product(self.times, curvature, uneven * (curvature < 0))

    def screened(self, curvature: Array, damping: Array) -> "ImplicitScreened":
        return ImplicitScreened(self, curvature[:, None], damping[:, None, None])


@dataclass(frozen=True)
class ImplicitScreened:
    """S x = χ z, for the z with damping · z + curvature · χ z = x."""

    response: Implicit
    curvature: Array
    damping: Array

    accuracy, rows_at_once = krylov.ACCURACY, 4

    @property
    def diagonal(self) -> Array:
        return (1 / (self.damping / self.response.diagonal + abs(self.curvature)))[:, 0]

    def times(self, rows: Array) -> Array:
        return self.response.times(self.response.solve_mixed(self.damping, self.curvature, rows))

    def solve_within(self, is_free: Array, right: Array) -> Array:
        """One system in z holds both conditions, so no iteration is nested in another."""
        is_free, xp = is_free[:, None], namespace(right)
        weight = xp.where(is_free, 1.0, self.curvature)
        z = self.response.solve_mixed(self.damping * ~is_free, weight, right[:, None] * is_free)
        return ((self.damping * z + self.curvature * right[:, None]) * is_free)[:, 0]
