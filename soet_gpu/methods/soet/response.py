"""The density response χ = -∂n/∂w as a matrix, and the algebra that a Newton step asks of it.

A short lattice has a `Dense` one. That of a long lattice is `Implicit`: it is never formed, and a step costs a few
dozen products with vectors. All are in folded coordinates, and vectors are rows: (batch, any, size).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from mps.devices.backend import Array, cholesky, diagonal, dot, namespace, solve, to_host, transposed
from mps.devices.interrupt import checkpoint
from mps.kernels import fused
from mps.kernels.linalg import lowest_eigenvalue, tridiagonal

from ...impurity.reference import with_diagonal
from ...impurity.resolvent import Semiseparable

_FEWEST_ROWS_WORTH_A_TRIAL = 100
_RELATIVE_FLOOR = 1e-10
_GMRES_ACCURACY, _USELESS_RESIDUAL = 1e-6, 0.1
_MOST_GMRES_STEPS = 120
_PROGRESS = 0.9
_STEPS_BETWEEN_CHECKS, _MOST_LANCZOS_STEPS = 4, 60
_SETTLED_EIGENVALUE = 1e-4
_EXHAUSTED = 1e-20
"""A squared norm, below which a new direction is rounding."""

Product = Callable[[Array], Array]


class Screened(Protocol):
    """S = (damping · χ⁻¹ + curvature)⁻¹."""

    @property
    def accuracy(self) -> float:
        """Of a product, relative to its size, beyond rounding."""

    @property
    def rows_at_once(self) -> int:
        """How many vectors cost little more to multiply than one."""

    @property
    def diagonal(self) -> Array:
        """At least roughly."""

    def times(self, rows: Array) -> Array: ...

    def solve_within(self, is_free: Array, right: Array) -> Array:
        """The x that vanishes unless free, and for which S x is `right` where free.

        It only sets the direction of a line search, and may be rough where sites are empty or full.
        """


class Response(Protocol):
    def times(self, rows: Array) -> Array: ...

    def plus(self, left: Array, right: Array) -> Self:
        """χ + leftᵀ right."""

    def plus_dyads(self, a: Array, x: Array, b: Array, y: Array) -> Self:
        """χ + a x xᵀ + b y yᵀ."""

    def regularised(self) -> Self:
        """Made positive definite: χ vanishes for a constant potential and on empty sites."""

    def solve(self, right: Array) -> Array: ...

    def softest(self, curvature: Array) -> Array:
        """The lowest eigenvalue of χ · curvature. Where that is above -1/2, any such number."""

    def screened(self, curvature: Array, damping: Array) -> Screened: ...


def times_one(matrix: Response | Screened, vector: Array) -> Array:
    return matrix.times(vector[:, None])[:, 0]


@dataclass(frozen=True)
class Dense:
    entries: Array

    accuracy, rows_at_once = 0.0, 64

    @property
    def diagonal(self) -> Array:
        return diagonal(self.entries)

    def times(self, rows: Array) -> Array:
        return rows @ self.entries

    def plus(self, left: Array, right: Array) -> "Dense":
        return Dense(self.entries + transposed(left) @ right)

    def plus_dyads(self, a: Array, x: Array, b: Array, y: Array) -> "Dense":
        weights, columns = (a[:, None, None], b[:, None, None]), (x[:, :, None], y[:, :, None])
        return Dense(_with_two_dyads(self.entries, *weights, *columns, x[:, None], y[:, None]))

    def regularised(self) -> "Dense":
        xp, entries = namespace(self.entries), self.entries
        is_sound = xp.isfinite(entries).all(axis=(1, 2))
        entries = xp.where(is_sound[:, None, None], entries + transposed(entries), 0) / 2
        floor = _RELATIVE_FLOOR * (1 + diagonal(entries).max(axis=1))
        return Dense(with_diagonal(entries, floor[:, None] * xp.ones(entries.shape[1])))

    def solve(self, right: Array) -> Array:
        return solve(self.entries, right[:, :, None])[:, :, 0]

    def softest(self, curvature: Array) -> Array:
        xp, root = namespace(curvature), cholesky(self.entries)
        product, size = transposed(root) @ (curvature[:, :, None] * root), curvature.shape[1]
        if size < _FEWEST_ROWS_WORTH_A_TRIAL:
            return lowest_eigenvalue(product)
        # Few members are soft, and a factorisation shows which at a tenth of the cost.
        is_stiff = xp.isfinite(cholesky(product + xp.eye(size) / 2)).all(axis=(1, 2))
        softest, soft = xp.zeros(len(product)), np.flatnonzero(~to_host(is_stiff))
        if len(soft):
            softest[xp.asarray(soft)] = lowest_eigenvalue(product[xp.asarray(soft)])
        return softest

    def screened(self, curvature: Array, damping: Array) -> "Dense":
        damped = self.entries / damping[:, None, None]
        identity = namespace(damped).eye(damped.shape[1])
        return Dense(solve(identity + damped * curvature[:, None], damped))

    def solve_within(self, is_free: Array, right: Array) -> Array:
        xp = namespace(right)
        restricted = xp.where(is_free[:, :, None] & is_free[:, None], self.entries, xp.eye(right.shape[1]))
        return Dense(restricted).solve(right * is_free)


@fused
def _with_two_dyads(matrix: Array, a: Array, b: Array, x_column: Array, y_column: Array, x: Array, y: Array) -> Array:
    return matrix + a * (x_column * x) + b * (y_column * y)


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
        return replace(self, floor=_RELATIVE_FLOOR * (1 + self.diagonal.max(axis=2, keepdims=True)))

    @cached_property
    def blocks(self) -> Array:
        """Along the diagonal, without the floor."""
        return self.free.blocks + transposed(self.free.by_piece(self.left)) @ self.free.by_piece(self.right)

    def solve(self, right: Array) -> Array:
        return _WeightedSum(self, 0.0, 1.0).solve(right[:, None]).if_useful()[:, 0]

    def softest(self, curvature: Array) -> Array:
        return lowest_of_product(self.times, lambda rows: curvature[:, None] * rows, curvature < 0)

    def screened(self, curvature: Array, damping: Array) -> "ImplicitScreened":
        return ImplicitScreened(self, curvature[:, None], damping[:, None, None])


class _WeightedSum:
    """The map z → plain · z + weight · χ z, for factors that vary by coordinate. Its diagonal blocks precondition."""

    def __init__(self, response: Implicit, plain: Array | float, weight: Array | float) -> None:
        self._response, self._size = response, abs(plain) + abs(weight) * response.diagonal
        self._plain, self._weight = plain / self._size, weight / self._size
        xp, by_piece = namespace(self._size), response.free.by_piece
        batch, pieces, width, _ = response.blocks.shape
        on_diagonal = by_piece(self._plain + self._weight * response.floor) + (by_piece(self._size) == 0)
        blocks = (response.blocks * by_piece(self._weight) + on_diagonal * xp.eye(width)).reshape(-1, width, width)
        self._inverses = solve(blocks, xp.eye(width) + 0 * blocks).reshape(batch, pieces, width, width)

    def solve(self, rows: Array) -> "Approximation":
        return solve_by_residuals(self._times, self._roughly_solved, rows / self._size)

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

    accuracy, rows_at_once = _GMRES_ACCURACY, 4

    @property
    def diagonal(self) -> Array:
        return (1 / (self.damping / self.response.diagonal + abs(self.curvature)))[:, 0]

    @cached_property
    def _sum(self) -> _WeightedSum:
        return _WeightedSum(self.response, self.damping, self.curvature)

    def times(self, rows: Array) -> Array:
        return self.response.times(self._sum.solve(rows).if_useful())

    def solve_within(self, is_free: Array, right: Array) -> Array:
        """One system in z holds both conditions, so no iteration is nested in another."""
        is_free, xp = is_free[:, None], namespace(right)
        weight = xp.where(is_free, 1.0, self.curvature)
        z, _ = _WeightedSum(self.response, self.damping * ~is_free, weight).solve(right[:, None] * is_free)
        return ((self.damping * z + self.curvature * right[:, None]) * is_free)[:, 0]


class Approximation(NamedTuple):
    rows: Array
    residual: Array
    """The share of the right side that each row leaves."""

    def if_useful(self) -> Array:
        """A row that is far from its solution is NaN, since a step that is too short would pass for convergence."""
        return namespace(self.rows).where(self.residual <= _USELESS_RESIDUAL, self.rows, np.nan)


def solve_by_residuals(
    times: Product, precondition: Product, right: Array, accuracy: float = _GMRES_ACCURACY
) -> Approximation:
    """The x with `times(x)` = `right`, for each row.

    This is the adaptive simpler GMRES of Jiránek and Rozložník. Its next direction is the residual, or the last
    image if the residual has hardly moved.
    """
    xp, (batch, count, size) = namespace(right), right.shape
    directions, images = xp.empty((2, batch, count, _MOST_GMRES_STEPS, size))
    found, residual, direction = 0 * right, right, right
    left = at_first = _norm(right)
    for step in range(_MOST_GMRES_STEPS):
        checkpoint()
        is_open = left > accuracy * at_first
        if not to_host(is_open.any()):
            break
        direction = precondition(direction)
        image = times(direction)
        overlaps = transposed(images[:, :, :step] @ image[..., None])
        image = image - (overlaps @ images[:, :, :step])[:, :, 0]
        direction = direction - (overlaps @ directions[:, :, :step])[:, :, 0]
        scale = is_open / (_norm(image) + 1e-100)
        image, direction = image * scale, direction * scale
        images[:, :, step], directions[:, :, step] = image, direction
        length = dot(image, residual)[..., None]
        found, residual = found + length * direction, residual - length * image
        before, left = left, _norm(residual)
        direction = xp.where(left < _PROGRESS * before, residual, image)
    return Approximation(found, left / (at_first + 1e-100))


def lowest_of_product(times: Product, other: Product, support: Array) -> Array:
    """The lowest eigenvalue of a positive matrix times an `other`, by Lanczos steps in the metric of the first.

    They start on the coordinates of the `support`.
    """
    xp = namespace(support)
    start = (2 + xp.cos(xp.arange(support.shape[1]) ** 2.0)) * support  # no mode is orthogonal to it by symmetry
    vector = start[:, None]
    vectors, images = xp.empty((2, len(start), _MOST_LANCZOS_STEPS, start.shape[1]))
    levels, couplings = xp.empty((2, len(start), _MOST_LANCZOS_STEPS))
    lowest = xp.full(len(start), np.inf)
    for count in range(1, _MOST_LANCZOS_STEPS + 1):
        checkpoint()
        image, last = times(vector), slice(count - 1, count)
        square = dot(vector, image)
        couplings[:, last] = norm = xp.sqrt(xp.where(square > _EXHAUSTED, square, 0))
        scale = ((norm > 0) / (norm + 1e-100))[..., None]
        vectors[:, last], images[:, last] = vector * scale, image * scale
        vector = other(images[:, last])
        levels[:, last] = dot(vector, images[:, last])
        for _ in range(2):
            vector = vector - vector @ transposed(images[:, :count]) @ vectors[:, :count]
        if count % _STEPS_BETWEEN_CHECKS == 0:
            before, lowest = lowest, lowest_eigenvalue(tridiagonal(levels[:, :count], couplings[:, 1:count]))
            if not to_host((before - lowest > _SETTLED_EIGENVALUE).any()):
                break
    return lowest


def _norm(rows: Array) -> Array:
    return namespace(rows).sqrt(dot(rows, rows))[..., None]
