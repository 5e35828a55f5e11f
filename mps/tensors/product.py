"""The product of states that each live on some of the sites of a chain."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from types import ModuleType

import numpy as np

from ..kernels import Charge, unpack
from .chain import Chain
from .state import MPS, Piece, from_pieces


def product_state(chain: Chain, owners: Sequence[int], factors: Sequence[list[list[Piece]]], xp: ModuleType) -> MPS:
    """One state. Each site belongs to the factor that `owners` names, which has the pieces of its sites in order.

    Factors may interleave. A bond then holds the product of their bonds, and a subsector has a charge for each.
    """
    remaining = [iter(factor) for factor in factors]
    bonds: list[dict[Charge, int]] = [{0: 1} for _ in factors]
    pieces = []
    for owner in owners:
        own = next(remaining[owner])
        pieces.append(
            [
                _among_the_others(piece, owner, left, bonds)
                for left in product(*bonds)
                for piece in own
                if piece.left[0] == left[owner]
            ]
        )
        bonds[owner] = {piece.right[0]: piece.matrices.shape[1] for piece in own}
    (end,) = product(*bonds)
    return from_pieces(chain, pieces, [(chain.charge, end)], xp)


def _among_the_others(piece: Piece, owner: int, left: tuple[Charge, ...], bonds: list[dict[Charge, int]]) -> Piece:
    """The site's electrons pass those of their spin that the later factors have on the left."""
    right = (*left[:owner], piece.right[0], *left[owner + 1 :])
    passings = np.dot(unpack(right[owner] - left[owner]), unpack(sum(left[owner + 1 :])))
    matrices: list[np.ndarray] = [np.eye(bond.get(charge, 0)) for bond, charge in zip(bonds, left, strict=True)]
    matrices[owner] = (-1) ** passings * piece.matrices[0]
    return Piece((sum(left), left), piece.state, (sum(right), right), reduce(np.kron, matrices)[None])
