"""Between states of definite total spin, which keep multiplets, and states of definite Sz."""

from itertools import product

from ..devices.backend import namespace
from ..kernels import unpack
from .chain import Chain
from .spin_coupling import SPIN_FLIP, members, twice_spin
from .state import MPS, Piece, from_pieces, pieces_of


def expanded(state: MPS, particles: tuple[int, int] | None = None) -> MPS:
    """The member of each multiplet that has these `particles`, or else the highest. Other states stay as they are."""
    if not state.chain.is_spin_adapted:
        return state
    chain = Chain(state.chain.sites, particles or state.chain.particles)
    pieces = [
        [
            Piece((left, piece.left), local, (right, piece.right), amplitude * piece.matrices)
            for piece in multiplets
            for left, local, right, amplitude in members(piece.left[0], piece.state)
            if chain.allows(site, left)
        ]
        for site, multiplets in enumerate(pieces_of(state))
    ]
    return from_pieces(chain, pieces, [(chain.charge, (state.chain.charge, None))], namespace(state.values))


def projected(state: MPS, chain: Chain) -> MPS:
    """The normalised part of `state` with the total spin of the spin-adapted `chain`, on wider bonds."""
    pieces = []
    for site, plain in enumerate(pieces_of(state)):
        by_step = {(piece.left[0], piece.state): piece for piece in plain}
        multiplets = sorted({q - flips * SPIN_FLIP for q in state.bonds[site] for flips in range(unpack(q)[1] + 1)})
        pieces.append(list[Piece]())
        for multiplet, (step, carried) in product(multiplets, enumerate(chain.carried[site])):
            if not chain.allows(site, multiplet) or twice_spin(multiplet + carried) < 0:
                continue
            for left, local, right, amplitude in members(multiplet, step):
                if piece := by_step.get((left, local)):
                    pieces[-1].append(
                        Piece((multiplet, left), step, (multiplet + carried, right), amplitude * piece.matrices)
                    )
    return from_pieces(chain, pieces, [(chain.charge, state.chain.charge)], namespace(state.values))
