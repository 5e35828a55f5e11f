"""The one-body density matrix and the double occupations."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array
from ..kernels import SPIN_CHARGE, Block, Charge, Product, Recorder, Size, recorded, total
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
    depths, one_body, double = _itinerary(chain, band, frozenset(doubles))
    one = packing.constants(1)
    stacks, found = one, [packing.constants(0)]
    for site, tensor in enumerate(state.tensors(packing)):
        program = _measure_site(chain.carried[site])
        stacks, values = packing.run(program, state.bonds[site : site + 2], depths[site], tensor, stacks, one)
        found.append(values)
    values = packing.unpack(*found)
    return Densities(values[:, one_body], values[:, double])


class _Depths(NamedTuple):
    """Of a stack of waiting operators at a site: those `before` and `after` the ones that end here, and a new one."""

    before: int
    ended: int = 0
    after: int = 0
    opened: int = 0


@lru_cache(maxsize=64)
def _itinerary(chain: Chain, band: int, doubles: frozenset[int]) -> tuple[list[list[int]], np.ndarray, np.ndarray]:
    """The depths that `_measure_site` takes at each site, and where each density comes among its values, from 1."""
    one_body, double = np.zeros((2, chain.orbitals, chain.orbitals), dtype=int), np.zeros(chain.orbitals, dtype=int)
    strings, waiting = (list[int](), list[int]()), list[int]()
    to_come, places, depths = [chain.orbitals] * 2, count(1), []
    for site in chain.sites:
        orbital, spins, stacks = site[0].orbital, [mode.spin for mode in site], []
        for spin in spins:
            one_body[spin, orbital, orbital] = next(places)
        if len(site) == 2:
            double[orbital] = next(places)
        for spin, string in enumerate(strings):
            if spin not in spins:
                stacks.append(_Depths(len(string)))
                continue
            for partner in string:
                one_body[spin, orbital, partner] = one_body[spin, partner, orbital] = next(places)
            to_come[spin] -= 1
            ended = max(0, len(string) + 1 - band) if to_come[spin] else len(string)
            stacks.append(_Depths(0, ended, len(string) - ended, opened=min(to_come[spin], 1)))
            del string[:ended]
            if to_come[spin]:
                string.append(orbital)
        if orbital in waiting:
            before = waiting.index(orbital)
            stacks.append(_Depths(before, ended=1, after=len(waiting) - before - 1))
            double[orbital] = next(places)
            waiting.remove(orbital)
        elif len(site) == 1 and orbital in doubles:
            stacks.append(_Depths(len(waiting), opened=1))
            waiting.append(orbital)
        else:
            stacks.append(_Depths(len(waiting)))
        depths.append([depth for stack in stacks for depth in stack])
    return depths, one_body, double


@recorded
def _measure_site(r: Recorder, carried: Carried) -> None:
    """Carry the norm and the stacks of waiting operators past a site, and close them with that site's operators."""
    left, right = r.bond(), r.bond()
    depths = {charge: [r.number() for _ in _Depths._fields] for charge in _STACKS}
    site = _Site(r, carried, site_tensor(r, "input", carried, -1, right, left).split(0, slabs(right, carried, -1)))
    old_shapes: dict[Charge | None, tuple[Size, ...]] = {None: (left, r.one, left)}  # the norm
    new_shapes: dict[Charge | None, tuple[Size, ...]] = {None: (right, r.one, right)}
    for charge, (before, ended, after, opened) in depths.items():
        old_shapes[charge] = left.at(charge), total([before, ended, after]), left
        new_shapes[charge] = right.at(charge), before + after + opened, right
    old, new = r.families("input", old_shapes), r.families("output", new_shapes)
    norm = site.halves(old[None])
    r.sum(new[None], *site.carry(norm, 0, transitions(carried, 0)))
    states = range(len(carried))
    numbers = [[(state, state) for state in states if state & modes == modes] for modes in states]  # 1, n↑, n↓, n↑n↓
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

    one = r.tensor("input", r.one)
    values = r.families("output", {place: block.shape[1:] for place, block in enumerate(closed)})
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
