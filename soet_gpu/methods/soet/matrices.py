"""What a Newton step asks of a symmetric matrix, and the plain way to do it. Vectors are rows: (batch, any, size)."""

from dataclasses import dataclass
from typing import Protocol, Self

from mps.devices.backend import Array, cholesky, diagonal, namespace, solve, transposed
from mps.kernels import fused
from mps.kernels.linalg import lowest_eigenvalue

from ...impurity.reference import with_diagonal

RELATIVE_FLOOR = 1e-10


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
    """χ = -∂n/∂w, in folded coordinates."""

    def times(self, rows: Array) -> Array: ...

    def plus(self, left: Array, right: Array) -> Self:
        """χ + leftᵀ right."""

    def plus_dyads(self, a: Array, x: Array, b: Array, y: Array) -> Self:
        """χ + a x xᵀ + b y yᵀ."""

    def regularised(self) -> Self:
        """Made positive definite: χ vanishes for a constant potential and on empty sites."""

    def solve(self, right: Array) -> Array: ...

    def softest(self, curvature: Array) -> Array:
        """The lowest eigenvalue of χ · curvature. Where that is not negative, any such number."""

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
        entries = xp.where(xp.isfinite(entries).all(axis=(1, 2))[:, None, None], entries + transposed(entries), 0) / 2
        floor = RELATIVE_FLOOR * (1 + diagonal(entries).max(axis=1))
        return Dense(with_diagonal(entries, floor[:, None] * xp.ones(entries.shape[1])))

    def solve(self, right: Array) -> Array:
        return solve(self.entries, right[:, :, None])[:, :, 0]

    def softest(self, curvature: Array) -> Array:
        root = cholesky(self.entries)
        return lowest_eigenvalue(transposed(root) @ (curvature[:, :, None] * root))

    def screened(self, curvature: Array, damping: Array) -> "Dense":
        damped = self.entries / damping[:, None, None]
        return Dense(solve(namespace(damped).eye(damped.shape[1]) + damped * curvature[:, None], damped))

    def solve_within(self, is_free: Array, right: Array) -> Array:
        xp = namespace(right)
        restricted = xp.where(is_free[:, :, None] & is_free[:, None], self.entries, xp.eye(right.shape[1]))
        return Dense(restricted).solve(right * is_free)


@fused
def _with_two_dyads(matrix: Array, a: Array, b: Array, x_column: Array, y_column: Array, x: Array, y: Array) -> Array:
    return matrix + a * (x_column * x) + b * (y_column * y)
