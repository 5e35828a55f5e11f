"""Large symmetric matrices that are known by running products, and that multiply vectors without being formed."""

from typing import NamedTuple

from mps.devices.backend import Array, namespace, transposed

_SMALLEST_KEPT = 1e-100


def without_denormals(values: Array) -> Array:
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
            without_denormals(first.through * second.through),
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
        self._across = without_denormals(across) * (index > index[:, None])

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
