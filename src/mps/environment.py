"""The MPO contracted with the state over all sites on one side of a cut.

    [ ]-- bra
    [ ]-- channel
    [ ]-- ket

Left and right environments have the same form, so one code serves both directions.
"""

from typing import TypeAlias

from .backend import Array, namespace, transposed
from .chain import Charge, Fusion
from .contraction import Contraction
from .mpo import MPO
from .state import MPS, SiteTensor

Environment: TypeAlias = dict[tuple[Charge, Charge], Array]
"""`[bra charge, ket charge]` -> (batch, channel, bra, ket)."""

_project = Contraction("bxwy,byl,bxk->bwkl", b=64, w=4, x=32, y=32, k=16, l=15)


def boundary(operator: MPO, direction: int) -> Environment:
    """The environment beyond the end from which a sweep in `direction` starts."""
    charge = 0 if direction > 0 else operator.chain._total
    return {(charge, charge): namespace(operator._sample).ones((len(operator), 1, 1, 1))}


def enlarge(
    environment: Environment, operator: MPO, site: int, direction: int, fusion: Fusion, *, ahead: bool = False
) -> Environment:
    """Take in `site`, whose states join the bond as in `fusion`.

    In memory the blocks run (bra, channel, ket), or (channel, ket, bra) for the environment `ahead` of
    the sweep. Those are the orders in which H·θ needs no transposes.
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
            if (bra, ket) not in enlarged:
                w, x, y = weights.shape[1], fusion.sectors[bra], fusion.sectors[ket]
                enlarged[bra, ket] = (
                    transposed(xp.zeros((batch, w, y, x))) if ahead else xp.zeros((batch, x, w, y)).swapaxes(1, 2)
                )
            enlarged[bra, ket][:, :, rows, columns] = (weights @ flat).reshape(batch, -1, height, width)
    return enlarged


def project(enlarged: Environment, tensor: SiteTensor) -> Environment:
    """Express an enlarged environment in the states that `tensor` keeps."""
    basis = tensor.blocks
    return {
        (bra, ket): namespace(block).ascontiguousarray(_project(block.swapaxes(1, 2), basis[ket], basis[bra]))
        for (bra, ket), block in enlarged.items()
        if bra in basis and ket in basis
    }


def right_environments(state: MPS, operator: MPO) -> list[Environment]:
    """The environment to the right of each cut. The first one is the expectation value."""
    environments = [boundary(operator, -1)]
    for site, tensor in reversed(list(enumerate(state._tensors))):
        environments.append(project(enlarge(environments[-1], operator, site, -1, tensor.fusion), tensor))
    return environments[::-1]
