"""Taking states apart into small matrices on the host, and building new states from such pieces."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from ..devices.backend import to_host
from ..kernels import Charge
from .chain import Chain
from .state import MPS, slab_places

Group: TypeAlias = tuple[Charge, Hashable]
"""Some states of a bond: their charge, and a label that tells them from others of that charge."""


class Piece(NamedTuple):
    """The part of a site's tensor that leads from one group to another through one `state` of the site."""

    left: Group
    state: int
    right: Group
    matrices: np.ndarray
    """(batch, right, left)."""


def pieces_of(state: MPS, label: Hashable = None) -> list[list[Piece]]:
    """For each site. The states of a sector form one group."""
    values, pieces = to_host(state.values), [list[Piece]() for _ in state.chain.sites]
    for (site, charge, local), start, rows, columns in slab_places(state.chain, state.bonds):
        if rows and columns:
            matrices = values[:, start : start + rows * columns].reshape(-1, rows, columns)
            following = charge + state.chain.carried[site][local]
            pieces[site].append(Piece((charge, label), local, (following, label), matrices))
    return pieces


def from_pieces(chain: Chain, pieces: Sequence[Sequence[Piece]], end: Sequence[Group], xp: ModuleType) -> MPS:
    """The sum of all paths to the groups at the `end`, made right-canonical by a QR decomposition in each sector.

    The states of the first bond come out orthonormal, in the order in which their groups first appear.
    """
    batch = len(pieces[0][0].matrices)
    bonds, tensors = [{chain.charge: 1}], []
    factors = dict.fromkeys(end, np.ones((batch, 1, 1)))
    for site in reversed(range(len(chain))):
        reaching = [piece for piece in pieces[site] if piece.right in factors]
        bond, blocks, right_factors, factors = {}, [], factors, {}
        for charge, groups in sorted(_by_sector(reaching).items()):
            heights = [bonds[-1].get(charge + step, 0) for step in chain.carried[site]]
            columns = [_column(group, heights, right_factors) for group in groups.values()]
            basis, triangle = _qr(np.concatenate(columns, axis=2))
            ends = np.cumsum([column.shape[2] for column in columns])
            factors.update(zip(groups, np.split(triangle, ends[:-1], axis=2), strict=True))
            bond[charge] = basis.shape[2]
            blocks.append(basis.reshape(batch, -1))
        bonds.append(bond)
        tensors.append(np.concatenate(blocks, axis=1))
    return MPS(chain, tuple(bonds[::-1]), xp.asarray(np.concatenate(tensors[::-1], axis=1)))


def _by_sector(pieces: Sequence[Piece]) -> dict[Charge, dict[Group, list[Piece]]]:
    sectors: dict[Charge, dict[Group, list[Piece]]] = defaultdict(dict)
    for piece in pieces:
        sectors[piece.left[0]].setdefault(piece.left, []).append(piece)
    return sectors


def _column(pieces: Sequence[Piece], heights: list[int], factors: dict[Group, np.ndarray]) -> np.ndarray:
    """What one group leads to among the new states on the right, with a slab for each state of the site."""
    batch, _, width = pieces[0].matrices.shape
    slabs = [np.zeros((batch, height, width)) for height in heights]
    for piece in pieces:
        slabs[piece.state] += factors[piece.right] @ piece.matrices
    return np.concatenate(slabs, axis=1)


def _qr(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no negative number on the diagonal of R, so that orthonormal columns keep their signs."""
    basis, triangle = np.linalg.qr(matrices)
    signs = np.where(triangle.diagonal(0, 1, 2) < 0, -1.0, 1.0)
    return basis * signs[:, None], triangle * signs[:, :, None]
