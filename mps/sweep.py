"""One pass of updates along the chain."""

from typing import NamedTuple

from . import davidson
from .backend import Array, namespace, transposed
from .chain import Fusion, fuse
from .environment import Environment, boundary, enlarge, from_the_right, project
from .interrupt import checkpoint
from .local_problem import LocalProblem
from .mpo import MPO
from .state import MPS, Blocks, SiteTensor
from .truncation import Truncation, split

_MOST_REMEMBERED = 20_000
"""Numbers per member and site."""


class Pass(NamedTuple):
    """What each bond saw, as arrays of shape (bond, batch) from left to right."""

    energy: Array
    gain: Array
    discarded_weight: Array
    purity: Array


class Sweeper:
    """A state and its environments during DMRG. Passes alternate, starting rightwards."""

    def __init__(self, operator: MPO, state: MPS) -> None:
        self._operator = operator
        self._tensors = list(state._tensors)
        self._environments = [boundary(operator, -1)]
        self._enlarged: dict[int, Environment] = {}
        for site, (enlarged, environment) in zip(
            range(len(state.chain))[::-1], from_the_right(state, operator), strict=True
        ):
            self._environments.insert(0, environment)
            self._remember(site, enlarged)
        self._direction = 1

    @property
    def state(self) -> MPS:
        """The state after an even number of passes."""
        return MPS(self._operator.chain, tuple(self._tensors))

    def _remember(self, site: int, enlarged: Environment) -> None:
        """The pass back needs this again. It is kept while it is small, and else rebuilt."""
        self._enlarged.pop(site, None)
        if sum(block.size for block in enlarged.values()) <= _MOST_REMEMBERED * len(self._operator):
            self._enlarged[site] = enlarged

    def run_pass(self, rule: Truncation, steps: int, two_site: bool = True) -> Pass:
        operator, tensors, environments, direction = self._operator, self._tensors, self._environments, self._direction
        sites = range(len(tensors))[::direction]
        back, front = (0, 1)[::direction]  # added to a site, these give the cuts behind and before it
        environments[sites[0] + back] = boundary(operator, direction)
        centre = {charge: transposed(block) for charge, block in tensors[sites[0]].blocks.items()}
        bond, records = tensors[sites[0]].sectors, []

        for site in sites:
            checkpoint()
            fusion = fuse(operator.chain, bond, site, direction)
            centre = _move_site_to_rows(centre, tensors[site].fusion, fusion)
            if site == sites[-1]:
                tensors[site] = SiteTensor(fusion, centre)
                break
            neighbour = site + direction
            far = tensors[neighbour]
            behind = enlarge(environments[site + back], operator, site, direction, fusion)
            if two_site:
                ahead = self._enlarged.pop(neighbour, None) or enlarge(
                    environments[neighbour + front], operator, neighbour, -direction, far.fusion
                )
                problem = LocalProblem(behind, ahead, fusion.sectors, far.fusion.sectors)
                centre = _absorb(centre, far)
            else:
                problem = LocalProblem(behind, environments[site + front], fusion.sectors, far.sectors)

            energy, vector, gain = davidson.lowest(problem.apply, problem.diagonal(), problem.pack(centre), steps)
            theta = problem.unpack(vector)
            basis, centre, lost, purity = split(theta, problem.perturbation(theta) if rule.perturbation else {}, rule)
            centre = centre if two_site else _absorb(centre, far)

            tensors[site] = SiteTensor(fusion, basis)
            environments[site + front] = project(behind, tensors[site])
            self._remember(site, behind)
            bond = tensors[site].sectors
            records.append((energy, gain, lost, purity))

        self._direction = -direction
        return Pass(*(namespace(operator._sample).stack(column[::direction]) for column in zip(*records, strict=True)))


def _absorb(centre: Blocks, neighbour: SiteTensor) -> Blocks:
    return {charge: block @ transposed(neighbour.blocks[charge]) for charge, block in centre.items()}


def _move_site_to_rows(centre: Blocks, columns: Fusion, rows: Fusion) -> Blocks:
    """Regroup (bond) x (far bond, site) as (bond, site) x (far bond)."""
    moved: Blocks = {}
    for (far, state), (charge, source) in columns.slots.items():
        if charge in centre:
            block = centre[charge]
            if far not in moved:
                moved[far] = namespace(block).zeros((len(block), rows.sectors[far], columns.bond[far]))
            moved[far][:, rows.slots[charge, state][1]] = block[:, :, source]
    return moved
