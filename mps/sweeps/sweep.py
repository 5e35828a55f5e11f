"""One pass of updates along the chain."""

import math
import os
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, to_host, transposed
from ..kernels import suits_lanes
from ..tensors.chain import fuse
from ..tensors.environment import absorb
from ..tensors.mpo import MPO
from ..tensors.state import MPS, largest_block
from .eigensolver import ritz_pairs
from .environments import Environments
from .truncation import Truncation, kept_sectors
from .update import Method, optimise, split, turn

_LEAST_PENALTY = 0.5
"""In units of the largest hop. It covers what truncation adds to the spread of the roots' energies within a sweep."""


class Pass(NamedTuple):
    """What each bond saw, as host arrays of shape (bond, batch) from left to right."""

    energy: np.ndarray
    gain: np.ndarray
    purity: np.ndarray
    discarded_weight: np.ndarray


class Sweeper:
    """A state and its environments during DMRG, packed for the kernels. Passes alternate, starting rightwards."""

    def __init__(
        self, operator: MPO, state: MPS, memory: float = math.inf, scratch: str | os.PathLike | None = None
    ) -> None:
        self._packing = packing = state.packing()
        self._layout, self._operators = operator.layout, operator.tensors(packing)
        self._bonds, self._tensors = list(state.bonds), state.tensors(packing)
        self._roots, self._direction = state.roots, 1
        self._norm = self._penalty = packing.constants(state.roots)
        self._began_in_lanes = self._suits_lanes()
        # Members that share SIMD lanes have small blocks, and buffers whose alignment a file would lose.
        self._environments = Environments(packing.xp, memory if packing.lanes == 1 else math.inf, scratch)
        self._environments[0] = self._environments[len(state.chain)] = packing.constants(1)
        for site in reversed(range(1, len(state.chain))):
            self._environments[site] = self._absorbed(site)
        if state.roots > 1:
            self._least_penalty = _LEAST_PENALTY * np.where(operator.largest_hop > 0, operator.largest_hop, 1)
            self.levels()

    @property
    def state(self) -> MPS:
        """The state after an even number of passes."""
        return MPS(self._layout.chain, tuple(self._bonds), self._packing.unpack(*self._tensors))

    def levels(self) -> np.ndarray:
        """⟨H⟩ in each root of that state, once they have been turned into the eigenstates within their span."""
        packing, roots = self._packing, self._roots
        hamiltonian = to_host(packing.unpack(self._absorbed(0)))
        if roots == 1:
            return hamiltonian
        first = to_host(packing.unpack(self._tensors[0])).reshape(packing.batch, -1, roots)
        levels, rotation = ritz_pairs(hamiltonian.reshape(-1, roots, roots), transposed(first) @ first)
        self._tensors[0] = packing.pack(packing.xp.asarray(first @ rotation))
        self._penalty = packing.pack(packing.xp.asarray(2 * np.ptp(levels, axis=1) + self._least_penalty))
        return levels

    @property
    def bond_dimension(self) -> int:
        return max(map(self._layout.chain.dimension, self._bonds))

    @property
    def has_outgrown_its_packing(self) -> bool:
        return self._began_in_lanes and not self._suits_lanes()

    def run_pass(self, rule: Truncation, steps: int, two_site: bool = True) -> Pass:
        packing, direction, tensors, bonds = self._packing, self._direction, self._tensors, self._bonds
        operators, environments = self._operators, self._environments
        chain, channels, widths = self._layout.chain, self._layout.channels, self._layout.numbers
        method = Method(channels, direction, steps, rule.perturbation > 0, two_site, self._roots)
        constants = packing.constants(rule.cutoff, rule.perturbation, 1)
        sites, cuts = range(len(chain))[::direction], range(len(chain) + 1)[::direction]
        if direction > 0:
            tensors[0], bonds[0] = self._transposed(tensors[0], columns=self._roots), {0: 1}
        centre, reports = tensors[sites[0]], list[Array]()

        for site, neighbour, near, middle, far in zip(sites, sites[1:], cuts, cuts[1:], cuts[2:], strict=False):
            ahead = (environments[far], operators[neighbour]) if two_site else (environments[middle],)
            spins = self._layout.spins_on(bonds[near], bonds[far])[: 1 + two_site]
            behind, theta, vectors, importance, report = packing.run(
                optimise(method, chain.carried[site], chain.carried[neighbour]),
                (bonds[near], bonds[middle], bonds[far], *spins),
                widths[near] + widths[middle] + widths[far],
                *(environments[near], operators[site], *ahead, centre, tensors[neighbour], constants, self._penalty),
            )
            rows = fuse(bonds[near], chain.carried[site], direction)
            columns = fuse(bonds[far], chain.carried[neighbour] * self._roots, -direction)
            sizes = [chain.multiplicity(charge) if chain.allows(middle, charge) else 0 for charge in rows]
            bonds[middle] = kept = kept_sectors(packing.largest(importance), rows, sizes, columns, rule.max_bond)
            dropped = {charge: size - kept.get(charge, 0) for charge, size in rows.items()}
            tensors[site], centre, environments[middle], lost = packing.run(
                split(channels), (kept, dropped, columns), widths[middle], behind, theta, vectors, self._norm
            )
            reports += report, lost

        program = turn(chain.carried[sites[-1]], direction, self._roots)
        (tensors[sites[-1]],) = packing.run(program, (bonds[cuts[-2]], bonds[cuts[-1]]), (), centre)
        if direction < 0:
            tensors[0] = self._transposed(tensors[0], columns=tensors[0].shape[1] // self._roots)
            bonds[0] = {0: self._roots}
        self._direction = -direction
        return Pass(*to_host(packing.unpack(*reports)).reshape(packing.batch, -1, 4)[:, ::direction].T)

    def _transposed(self, buffer: Array, columns: int) -> Array:
        """In a state the roots are the columns of the first tensor, and in a centre its rows."""
        if self._roots == 1:
            return buffer
        return self._packing.pack(transposed(self._packing.unpack(buffer).reshape(self._packing.batch, -1, columns)))

    def _absorbed(self, site: int) -> Array:
        inputs = self._environments[site + 1], self._operators[site], self._tensors[site]
        return absorb(self._packing, self._layout, self._bonds, site, *inputs)

    def _suits_lanes(self) -> bool:
        return suits_lanes(self._packing.xp, self._packing.batch, largest_block(self._layout.chain, self._bonds))
