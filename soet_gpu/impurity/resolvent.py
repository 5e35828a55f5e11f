"""Sums over all filled orbitals of a long lattice, without the orbitals.

The filling of a level at x = ε - μ is (1 - sign x)/2, and sign x = (2/π) ∫ dω Re 1/(x - iω). A few dozen poles ω give
that integral to rounding, and at each of them the inverse of a tridiagonal matrix is a continued fraction.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, transposed

from .folding import Strips

_POLE_SPACING = 1 / 3.65
"""In log ω. The error is exp(-π²/spacing), which here is rounding."""
_REFLECTIONS = np.arange(-5, 7)
"""Enough of the product for Jacobi's sc, if `furthest` is ten times `nearest`. SciPy's loses digits at our moduli."""
_SMALLEST_KEPT = 1e-100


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
    """1/(H - μ - iω) = G + wrap wrapᵀ, as (batch, strip, coordinate, pole).

    G belongs to an open chain, so away from its diagonal a row is a running product.
    """

    frequencies: Array
    weights: Array
    diagonal: Array
    onwards: Array
    """G[a, c] / G[a, c - 1], for any a < c."""
    backwards: Array
    """G[a, c] / G[a, c + 1], for any a > c."""
    wrap: Array | None = None
    """What closes the chain to a ring, if any member has such a bond."""

    @classmethod
    def of(cls, strips: Strips, nearest: np.ndarray, furthest: np.ndarray, xp: ModuleType) -> "Resolvent":
        """The `strips` are on the host, with levels that count from μ."""
        frequencies, weights = poles(nearest, furthest)
        bond, levels = strips.closing.sum(axis=2), strips.levels - strips.closing
        levels[:, :, 0] -= bond  # so that the bond becomes a term of rank one
        hops = np.pad(strips.hops, ((0, 0), (0, 0), (1, 1)))[..., None]
        shifted = levels[..., None] - 1j * frequencies[:, None, None]
        pivots = _pivots(shifted, hops[:, :, :-1]), _pivots(shifted[:, :, ::-1], hops[:, :, :0:-1])[:, :, ::-1]
        hops, from_left, from_right = map(xp.asarray, (hops, *pivots))
        onwards, backwards = -hops[:, :, :-1] / from_right, -hops[:, :, 1:] / from_left
        from_left[:, :, :-1] += (hops[:, :, :-1] * onwards)[:, :, 1:]
        chain = cls(xp.asarray(frequencies), xp.asarray(weights), 1 / from_left, onwards, backwards)
        if not bond.any():
            return chain
        return chain._closed(xp.asarray(bond), xp.asarray(abs(strips.closing).sum(axis=1).argmax(axis=1)))

    def _closed(self, bond: Array, last: Array) -> "Resolvent":
        """By the formula of Sherman and Morrison."""
        xp, bond = namespace(bond), bond[:, :, None, None]
        end = xp.arange(len(last)), slice(None), last
        rows = self.diagonal[:, :, :1] * self.tail(0 * last, 1) + self.diagonal[end][:, :, None] * self.tail(last, -1)
        return self._replace(wrap=rows * xp.sqrt(-bond / (1 + bond * (rows[:, :, :1] + rows[end][:, :, None]))))

    def filling(self, distances: Array) -> Array:
        """What the poles make of levels at ε - μ, given as (batch, strip, level)."""
        x = distances[..., None]
        return (1 - self._integral(x / (x**2 + self.frequencies[:, None, None] ** 2))) / 2

    def density_matrix(self) -> Strips:
        """For one spin, the entries where H has any. Those that close a ring hold only on its last coordinate."""
        diagonal, beside, closing = self.diagonal, self.diagonal[:, :, :-1] * self.onwards[:, :, 1:], 0.0
        if (wrap := self.wrap) is not None:
            first_row = diagonal[:, :, :1] * self.tail(namespace(wrap).zeros(len(wrap)), 1) + wrap[:, :, :1] * wrap
            diagonal, beside = diagonal + wrap**2, beside + wrap[:, :, :-1] * wrap[:, :, 1:]
            closing = -self._integral(first_row.real) / 2
        return Strips((1 - self._integral(diagonal.real)) / 2, -self._integral(beside.real) / 2, closing)

    def tail(self, start: Array, direction: int) -> Array:
        """G[start, c] / G[start, start], for the c that lie from `start` on in a `direction` of ±1. Elsewhere 0."""
        xp, ratios = namespace(start), self.onwards if direction > 0 else self.backwards
        distance = direction * (xp.arange(ratios.shape[2])[:, None] - start[:, None, None, None])
        products = xp.cumprod(xp.where(distance > 0, ratios, 1)[:, :, ::direction], axis=2)[:, :, ::direction]
        return _without_denormals(products) * (distance >= 0)

    def broadened(self, width: Array) -> "Resolvent":
        """Without the poles that resolve levels nearer than `width` to the Fermi level."""
        squares = self.frequencies**2
        return self._replace(weights=self.weights * squares / (squares + width[:, None] ** 2))

    def response(self, share: Array) -> "Semiseparable":
        """χ = -∂n/∂v, which is minus the integral of each entry squared, times the `share` of both coordinates."""
        xp, (batch, _, size, _) = namespace(share), self.diagonal.shape
        ones, share = xp.ones(self.diagonal.shape), share[:, None, :, None]
        terms = [(self.diagonal**2, self.onwards**2, ones)]
        if (wrap := self.wrap) is not None:
            terms += [(2 * self.diagonal * wrap, self.onwards, wrap), (wrap**2, ones, wrap**2)]
        starts, ratios, ends = (xp.concatenate(parts, axis=1) for parts in zip(*terms, strict=True))
        factors = -self.weights[:, None, None] * share * starts, ratios, share * ends
        return Semiseparable(*(factor.swapaxes(1, 2).reshape(batch, size, -1) for factor in factors))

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


def _without_denormals(values: Array) -> Array:
    """Decaying products end in denormal numbers, on which some processors are a hundred times slower."""
    return values * (abs(values) > _SMALLEST_KEPT)


class _Pieces(NamedTuple):
    """Equal runs of rows, as (batch, piece, row, any)."""

    block: Array
    """The entries within a piece."""
    leaving: Array
    """The products from each row to the end of its piece."""
    arriving: Array
    """Those from the start of a piece to each row."""
    through: Array
    """Those over a whole piece, as a single row."""

    def doubled(self) -> "_Pieces":
        xp = namespace(self.block)
        first, second = (_Pieces(*(array[:, start::2] for array in self)) for start in (0, 1))
        corner = (first.leaving @ transposed(second.arriving)).real
        halves = xp.concatenate([first.block, corner], 3), xp.concatenate([transposed(corner), second.block], 3)
        return _Pieces(
            xp.concatenate(halves, 2),
            xp.concatenate([first.leaving * second.through, second.leaving], 2),
            xp.concatenate([first.arriving, first.through * second.arriving], 2),
            _without_denormals(first.through * second.through),
        )


class Semiseparable:
    """A[a, b] = Re Σ starts[a] ratios[a + 1] ⋯ ratios[b] ends[b], for a ≤ b, summed over the last axis.

    It keeps about √size diagonal blocks, and between any two of them one product for each term.
    """

    def __init__(self, starts: Array, ratios: Array, ends: Array) -> None:
        xp, (batch, size, terms) = namespace(starts), starts.shape
        doublings = (2 * size).bit_length() // 2
        spare = xp.zeros((batch, -size % 2**doublings, terms))
        starts, ratios, ends = (xp.concatenate([array, spare], 1)[:, :, None] for array in (starts, ratios, ends))
        pieces = _Pieces((starts * ends).real.sum(axis=3, keepdims=True), starts, ratios * ends, ratios)
        self.diagonal = pieces.block[:, :size, 0, 0]
        for _ in range(doublings):
            pieces = pieces.doubled()
        self._pieces, index = pieces, xp.arange(pieces.block.shape[1])
        through = pieces.through.transpose(0, 3, 2, 1)
        behind = xp.concatenate([through[..., :1], through[..., :-1]], 3)
        across = xp.cumprod(xp.where(index > index[:, None] + 1, behind, 1), axis=3)
        self._across = _without_denormals(across) * (index > index[:, None])

    @property
    def blocks(self) -> Array:
        """Along the diagonal, as (batch, piece, row, column)."""
        return self._pieces.block

    def by_piece(self, rows: Array) -> Array:
        """(batch, any, size) as (batch, piece, any, column), padded with zeros."""
        (batch, count, size), (_, pieces, width, _) = rows.shape, self.blocks.shape
        padded = namespace(rows).zeros((batch, count, pieces * width))
        padded[:, :, :size] = rows
        return padded.reshape(batch, count, pieces, width).swapaxes(1, 2)

    def joined(self, by_piece: Array) -> Array:
        batch, _, count, _ = by_piece.shape
        return by_piece.swapaxes(1, 2).reshape(batch, count, -1)[:, :, : self.diagonal.shape[1]]

    def times(self, rows: Array) -> Array:
        """`rows` @ A, for (batch, any, size)."""
        by_piece, (block, leaving, arriving, _) = self.by_piece(rows), self._pieces
        found = by_piece @ block
        for source, across, sink in ((leaving, self._across, arriving), (arriving, transposed(self._across), leaving)):
            carried = (by_piece @ source).swapaxes(1, 3).copy() @ across
            found += (carried.swapaxes(1, 3).copy() @ transposed(sink)).real
        return self.joined(found)
