"""The one-body density matrix and the double occupations."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array
from ..kernels import SPIN_CHARGE, Block, Charge, Product, Recorder, recorded, total
from ..tensors.chain import Carried, Chain, parities, slabs, transitions
from ..tensors.state import MPS, site_tensor

_STACKS = (*SPIN_CHARGE, 0)
"""The charges of the operators that wait for a partner: c†_i of each spin, and n_i."""


class Densities(NamedTuple):
    """What `densities` returns.

    >>> mps.densities(mps.first_guess(mps.Chain.split([0, 1], (1, 0)), [[1, 0]])).one_body.shape
    (1, 2, 2, 2)
    """

    one_body: Array
    """⟨c†_iσ c_jσ⟩, of shape (batch, spin, n, n)."""
    double_occupation: Array
    """⟨n_i↑ n_i↓⟩, of shape (batch, n)."""


def banded_densities(state: MPS, band: int, doubles: Collection[int]) -> Densities:
    """In one pass, which may give zeros for orbitals more than `band` apart or not among the `doubles`."""
    chain, packing = state.chain, state.packing()
    depths, one_body, double = _itinerary(chain, band, doubles)
    one = packing.constants(1)
    stacks, found = one, [packing.constants(0)]
    for site, tensor in enumerate(state.tensors(packing)):
        program = _measure_site(chain.carried[site])
        stacks, values = packing.run(program, state.bonds[site : site + 2], depths[site], tensor, stacks, one)
        found.append(values)
    values = packing.unpack(*found)
    return Densities(values[:, one_body], values[:, double])


def _itinerary(chain: Chain, band: int, doubles: Collection[int]) -> tuple[list[list[int]], np.ndarray, np.ndarray]:
    """The depths that `_measure_site` takes at each site, and where each density comes among its values, from 1."""
    one_body, double = np.zeros((2, chain.orbitals, chain.orbitals), dtype=int), np.zeros(chain.orbitals, dtype=int)
    strings, waiting, to_come = (list[int](), list[int]()), list[int](), [chain.orbitals] * 2
    depths, count = [], 1
    for site in chain.sites:
        orbital, spins, here = site[0].orbital, [mode.spin for mode in site], list[int]()
        one_body[spins, orbital, orbital], count = count + np.arange(len(site)), count + len(site)
        if len(site) == 2:
            double[orbital], count = count, count + 1
        for spin, string in enumerate(strings):
            if spin not in spins:
                here += len(string), 0, 0, 0
                continue
            places, count = count + np.arange(len(string)), count + len(string)
            one_body[spin, orbital, string] = one_body[spin, string, orbital] = places
            to_come[spin] -= 1
            ended, opened = (max(0, len(string) + 1 - band), 1) if to_come[spin] else (len(string), 0)
            here += 0, ended, len(string) - ended, opened
            string[:] = string[ended:] + [orbital] * opened
        if orbital in waiting:
            here += waiting.index(orbital), 1, len(waiting) - waiting.index(orbital) - 1, 0
            double[orbital], count = count, count + 1
            waiting.remove(orbital)
        else:
            opened = int(len(site) == 1 and orbital in doubles)
            here += len(waiting), 0, 0, opened
            waiting += [orbital] * opened
        depths.append(here)
    return depths, one_body, double


@recorded
def _measure_site(r: Recorder, carried: Carried) -> None:
    """Carry the norm and the stacks of waiting operators past a site, and close them with that site's operators.

    In each stack some operators come before those that end here, some come after, and at most one is opened.
    """
    left, right = r.bond(), r.bond()
    depths = {charge: [r.number() for _ in range(4)] for charge in _STACKS}
    site = _Site(r, carried, site_tensor(r, "input", carried, -1, right, left).split(0, slabs(right, carried, -1)))
    old = r.families(
        "input", {None: (left, r.one, left)} | {c: (left.at(c), total(d[:3]), left) for c, d in depths.items()}
    )
    new = r.families(
        "output",
        {None: (right, r.one, right)} | {c: (right.at(c), d[0] + d[2] + d[3], right) for c, d in depths.items()},
    )
    norm = site.halves(old[None])
    r.sum(new[None], *site.carry(norm, 0, transitions(carried, 0)))
    numbers = [
        [(state, state) for state in range(len(carried)) if state & bits == bits] for bits in range(len(carried))
    ]
    closed = [site.close(norm, 0, number) for number in numbers[1:]]

    for charge, (before, ended, after, opened) in depths.items():
        halves = site.halves(old[charge])
        groups = [*zip(*(half.split(1, [before, ended, after]) for half in halves), strict=True)]
        early, late, fresh = new[charge].split(1, [before, after, opened])
        for out, group in ((early, groups[0]), (late, groups[2])):
            r.sum(out, *site.carry(group, charge, transitions(carried, 0), parities(carried, charge)))
        opening = transitions(carried, charge) if charge else numbers[1]
        r.sum(fresh, *site.carry([half.repeated(1, opened) for half in norm], 0, opening))
        if opening:
            closed.append(site.close(halves if charge else groups[1], charge, [pair[::-1] for pair in opening]))

    one, values = r.tensor("input", r.one), r.families("output", {i: block.shape[1:] for i, block in enumerate(closed)})
    for out, block in zip(values.values(), closed, strict=True):
        r.sum(out, Product("l,lw->w", one.repeated(0, block.stacked.shape[0]), block.stacked))


class _Site(NamedTuple):
    """A site's `matrices` (right, left), one for each of its states. Its operators are lists of (bra, ket)."""

    r: Recorder
    carried: Carried
    matrices: list[Block]

    def halves(self, stack: Block) -> list[Block]:
        """A stack with its ket carried past the site in each state, by the charge on the right."""
        return [
            self.r.result(Product("xwy,ly->xwl", stack, matrix)).at(-step)
            for matrix, step in zip(self.matrices, self.carried, strict=True)
        ]

    def carry(
        self, halves: Sequence[Block], charge: Charge, operator: list[tuple[int, int]], signs: Sequence[int] = (1,) * 4
    ) -> list[Product]:
        return [Product("kx,xwl->kwl", self._bra(charge, bra, ket), halves[ket], signs[ket]) for bra, ket in operator]

    def close(self, halves: Sequence[Block], charge: Charge, operator: list[tuple[int, int]]) -> Block:
        """What each state on the right adds to the expectation value of each operator in a stack."""
        terms = [Product("xwl,lx->lw", halves[ket], self._bra(charge, bra, ket)) for bra, ket in operator]
        _, depth, states = terms[0].left.shape
        return self.r.sum(self.r.tensor("scratch", states, depth), *terms)

    def _bra(self, charge: Charge, bra: int, ket: int) -> Block:
        return self.matrices[bra].at(charge - self.carried[ket])
