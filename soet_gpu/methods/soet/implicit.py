"""The `Response` of a long lattice, which is never formed. A step then costs a few dozen products with vectors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mps.devices.backend import Array, namespace, solve, transposed

from ...impurity.semiseparable import Semiseparable
from . import krylov
from .matrices import RELATIVE_FLOOR

_USELESS_RESIDUAL = 0.1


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

    @cached_property
    def blocks(self) -> Array:
        """Along the diagonal, without the floor."""
        return self.free.blocks + transposed(self.free.by_piece(self.left)) @ self.free.by_piece(self.right)

    def solve(self, right: Array) -> Array:
        return _Mixed(self, 0.0, 1.0).solve(right[:, None])[:, 0]

    def softest(self, curvature: Array) -> Array:
        xp = namespace(curvature)
        uneven = 2 + xp.cos(xp.arange(curvature.shape[1]) ** 2.0)  # no mode is orthogonal to it by symmetry
        return krylov.lowest_of_product(self.times, curvature, uneven * (curvature < 0))

    def screened(self, curvature: Array, damping: Array) -> "ImplicitScreened":
        return ImplicitScreened(self, curvature[:, None], damping[:, None, None])


class _Mixed:
    """The map z → plain · z + weight · χ z, for factors that vary by coordinate. Its diagonal blocks precondition."""

    def __init__(self, response: Implicit, plain: Array | float, weight: Array | float) -> None:
        self._response, self._size = response, abs(plain) + abs(weight) * response.diagonal
        self._plain, self._weight = plain / self._size, weight / self._size
        xp, by_piece, (batch, pieces, width, _) = namespace(self._size), response.free.by_piece, response.blocks.shape
        on_diagonal = by_piece(self._plain + self._weight * response.floor) + (by_piece(self._size) == 0)
        blocks = (response.blocks * by_piece(self._weight) + on_diagonal * xp.eye(width)).reshape(-1, width, width)
        self._inverses = solve(blocks, xp.eye(width) + 0 * blocks).reshape(batch, pieces, width, width)

    def solve(self, rows: Array) -> Array:
        """A row that stays far from its solution is NaN, since a step that is too short would pass for convergence."""
        found, residual = self.attempt(rows)
        return namespace(rows).where(residual <= _USELESS_RESIDUAL, found, np.nan)

    def attempt(self, rows: Array) -> tuple[Array, Array]:
        return krylov.solve_by_residuals(self._times, self._roughly_solved, rows / self._size)

    def _times(self, z: Array) -> Array:
        return self._plain * z + self._weight * self._response.times(z)

    def _roughly_solved(self, rows: Array) -> Array:
        return self._response.free.joined(self._response.free.by_piece(rows) @ self._inverses)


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

    @cached_property
    def _mixed(self) -> _Mixed:
        return _Mixed(self.response, self.damping, self.curvature)

    def times(self, rows: Array) -> Array:
        return self.response.times(self._mixed.solve(rows))

    def solve_within(self, is_free: Array, right: Array) -> Array:
        """One system in z holds both conditions, so no iteration is nested in another."""
        is_free, xp = is_free[:, None], namespace(right)
        weight = xp.where(is_free, 1.0, self.curvature)
        z, _ = _Mixed(self.response, self.damping * ~is_free, weight).attempt(right[:, None] * is_free)
        return ((self.damping * z + self.curvature * right[:, None]) * is_free)[:, 0]
