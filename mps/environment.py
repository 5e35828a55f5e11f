"""The MPO contracted with the state over all sites on one side of a cut.

    [ ]-- bra
    [ ]-- channel
    [ ]-- ket

Left and right environments have the same form, so one code serves both directions.
"""

from collections.abc import Iterator
from typing import TypeAlias

from .backend import Array, namespace, transposed
from .chain import Charge, Fusion
from .contraction import Contraction
from .mpo import MPO
from .state import MPS, SiteTensor

Environment: TypeAlias = dict[tuple[Charge, Charge], Array]
"""`[bra charge, ket charge]` -> (batch, channel, bra, ket).

For a paired operator the blocks with bra < ket are left out, as they are the transposes of the others.
"""

_project = Contraction("bxwy,byl,bxk->bwkl", b=64, w=4, x=32, y=32, k=16, l=15)


def boundary(operator: MPO, direction: int) -> Environment:
    """The environment beyond the end from which a sweep in `direction` starts."""
    charge = 0 if direction > 0 else operator.chain._total
    return {(charge, charge): namespace(operator._sample).ones((len(operator), 1, 1, 1))}


def enlarge(environment: Environment, operator: MPO, site: int, direction: int, fusion: Fusion) -> Environment:
    """Take in `site`, whose states join the bond as in `fusion`.

    In memory the blocks run (bra, channel, ket), the order in which H·θ needs no copies.
    """
    xp, carried = namespace(operator._sample), operator.chain._charges[site]
    by_charge: dict[Charge, list[tuple[int, int, Array]]] = {}
    for (charge, bra, ket), weights in operator._sites[site].items():
        if direction > 0:
            by_charge.setdefault(charge, []).append((bra, ket, weights))
        else:
            by_charge.setdefault(charge + carried[bra] - carried[ket], []).append((bra, ket, transposed(weights)))

    enlarged: Environment = {}
    for (bra_bond, ket_bond), block in environment.items():
        batch, channels, height, width = block.shape
        flat = block.reshape(batch, channels, height * width)
        for bra_state, ket_state, weights in by_charge.get(bra_bond - ket_bond, ()):
            bra_slot, ket_slot = fusion.slots.get((bra_bond, bra_state)), fusion.slots.get((ket_bond, ket_state))
            if bra_slot is None or ket_slot is None:
                continue
            (bra, rows), (ket, columns) = bra_slot, ket_slot
            if operator._is_paired and bra < ket:
                continue
            if (bra, ket) not in enlarged:
                shape = batch, fusion.sectors[bra], weights.shape[1], fusion.sectors[ket]
                enlarged[bra, ket] = xp.zeros(shape).swapaxes(1, 2)
            piece = (weights @ flat).reshape(batch, -1, height, width)
            enlarged[bra, ket][:, :, rows, columns] = piece
            if operator._is_paired and bra == ket and bra_bond != ket_bond:
                enlarged[bra, ket][:, :, columns, rows] = transposed(piece)
    return enlarged


def project(enlarged: Environment, tensor: SiteTensor) -> Environment:
    """Express an enlarged environment in the states that `tensor` keeps."""
    basis = tensor.blocks
    return {
        (bra, ket): namespace(block).ascontiguousarray(_project(block.swapaxes(1, 2), basis[ket], basis[bra]))
        for (bra, ket), block in enlarged.items()
        if bra in basis and ket in basis
    }


def from_the_right(state: MPS, operator: MPO) -> Iterator[tuple[Environment, Environment]]:
    """For each site from the last: the environment enlarged by it, and its projection. The last one is ⟨H⟩."""
    environment = boundary(operator, -1)
    for site, tensor in reversed(list(enumerate(state._tensors))):
        enlarged = enlarge(environment, operator, site, -1, tensor.fusion)
        environment = project(enlarged, tensor)
        yield enlarged, environment
