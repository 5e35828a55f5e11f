"""Sums over all filled orbitals of a long lattice, without the orbitals.

The filling of a level at x = ε - μ is (1 - sign x)/2, and sign x = (2/π) ∫ dω Re 1/(x - iω). A few dozen poles ω give
that integral to rounding, and at each of them the inverse of a tridiagonal matrix is a continued fraction.
"""

from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from mps.backend import Array, namespace

from .orbitals import Strips
from .semiseparable import Semiseparable, without_denormals

_POLE_SPACING = 1 / 3.65
"""In log ω. The error is exp(-π²/spacing), which here is rounding."""
_REFLECTIONS = np.arange(-5, 7)
"""Enough of the product for Jacobi's sc, if `furthest` is ten times `nearest`. SciPy's loses digits at our moduli."""


def poles(nearest: np.ndarray, furthest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights, as (batch, pole), for levels between those distances from μ.

    This is Zolotarev's choice: the midpoint rule in u, for ω = nearest · sc(u).
    """
    period = np.log(4 * furthest / nearest)[:, None]
    count = int(np.nan_to_num(period, posinf=0).max() / _POLE_SPACING) + 1
    u, signs = (np.arange(count) + 0.5) * period / count, (-1.0) ** _REFLECTIONS
    offsets = u[:, :, None] - _REFLECTIONS * period[:, :, None]
    factors = -np.expm1(-2 * abs(offsets))
    frequencies = nearest[:, None] / 2 * np.exp(u) * (factors**signs).prod(axis=2)
    growth = 1 + (2 * signs * np.sign(offsets) * (1 - factors) / factors).sum(axis=2)
    return frequencies, 2 / np.pi * frequencies * growth * period / count


class Resolvent(NamedTuple):
    """G = 1/(H - μ - iω), as (batch, strip, coordinate, pole). Away from its diagonal, a row is a running product."""

    frequencies: Array
    weights: Array
    diagonal: Array
    onwards: Array
    """G[a, c] / G[a, c - 1], for any a < c."""
    backwards: Array
    """G[a, c] / G[a, c + 1], for any a > c."""

    @classmethod
    def of(cls, strips: Strips, nearest: np.ndarray, furthest: np.ndarray, xp: ModuleType) -> Self:
        """The `strips` are on the host, with levels that count from μ."""
        frequencies, weights = poles(nearest, furthest)
        hops = np.pad(strips.hops, ((0, 0), (0, 0), (1, 1)))[..., None]
        shifted = strips.levels[..., None] - 1j * frequencies[:, None, None]
        from_left, from_right = _pivots(shifted, hops[:, :, :-1]), _pivots(shifted[:, :, ::-1], hops[:, :, :0:-1])
        hops, from_left, from_right = map(xp.asarray, (hops, from_left, from_right))
        onwards = -hops[:, :, :-1] / from_right[:, :, ::-1]
        from_left, backwards = from_left.copy(), -hops[:, :, 1:] / from_left
        from_left[:, :, :-1] += (hops[:, :, :-1] * onwards)[:, :, 1:]
        return cls(xp.asarray(frequencies), xp.asarray(weights), 1 / from_left, onwards, backwards)

    def filling(self, distances: Array) -> Array:
        """What the poles make of levels at ε - μ, given as (batch, strip, level)."""
        x = distances[..., None]
        return (1 - self._integral(x / (x**2 + self.frequencies[:, None, None] ** 2))) / 2

    def density_matrix(self) -> tuple[Array, Array]:
        """For one spin: its diagonal, and the entries beside that."""
        beside = self.diagonal[:, :, :-1] * self.onwards[:, :, 1:]
        return (1 - self._integral(self.diagonal.real)) / 2, -self._integral(beside.real) / 2

    def tail(self, is_beyond: Array, is_onwards: bool) -> Array:
        """The rows of G up to a factor, on the coordinates that lie beyond their own in that direction."""
        xp, order = namespace(is_beyond), slice(None, None, 1 if is_onwards else -1)
        factors = xp.where(is_beyond[:, None, :, None], self.onwards if is_onwards else self.backwards, 1)
        return without_denormals(xp.cumprod(factors[:, :, order], axis=2)[:, :, order]) * is_beyond[:, None, :, None]

    def response(self, share: Array) -> Semiseparable:
        """χ = -∂n/∂v, which is the integral of -G[a, b]² times the `share` of both coordinates."""
        batch, _, size, _ = self.diagonal.shape
        starts = -self.weights[:, None, None] * self.diagonal**2
        starts, ratios = (array.swapaxes(1, 2).reshape(batch, size, -1) for array in (starts, self.onwards**2))
        return Semiseparable(starts, ratios, share)

    def _integral(self, values: Array) -> Array:
        return (values @ self.weights[:, None, :, None])[..., 0]


def _pivots(diagonal: np.ndarray, from_previous: np.ndarray) -> np.ndarray:
    """Of Gaussian elimination along the coordinates. It is serial, and so stays on the host.

    Doubling would be parallel, but loses half of the digits whenever a piece of the lattice has a level near μ.
    """
    pivots, squares = np.moveaxis(diagonal, 2, 0).copy(), np.moveaxis(from_previous**2, 2, 0).astype(complex)
    for previous, pivot, square in zip(pivots[:-1], pivots[1:], squares[1:], strict=True):
        pivot -= square / previous
    return np.moveaxis(pivots, 0, 2)
