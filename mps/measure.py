"""Expectation values of a batch of states."""

from collections import deque
from typing import NamedTuple

import numpy as np

from .backend import Array, namespace
from .chain import SPIN_CHARGE, Charge, entries, site_operators
from .contraction import Contraction
from .environment import Environment, from_the_right
from .interrupt import checkpoint
from .mpo import MPO, squared
from .state import MPS, SiteTensor

_carry = Contraction("bwxy,bly,bkx->bwkl", b=64, w=6, x=16, y=16, k=16, l=15)
_close = Contraction("bwxy,bkx,bky->bw", b=64, w=6, x=16, y=16, k=16)


class Densities(NamedTuple):
    one_body: Array
    """⟨c†_iσ c_jσ⟩, of shape (batch, spin, n, n)."""
    double_occupation: Array
    """⟨n_i↑ n_i↓⟩, of shape (batch, n)."""


def expectation(state: MPS, operator: MPO) -> Array:
    """⟨H⟩ for each member."""
    return deque(from_the_right(state, operator), maxlen=1)[0][1][0, 0][:, 0, 0, 0]


def variance(state: MPS, operator: MPO) -> Array:
    """⟨H²⟩ - ⟨H⟩² for each member."""
    return expectation(state, squared(operator)) - expectation(state, operator) ** 2


def densities(state: MPS) -> Densities:
    """The one-body density matrix and the double occupations."""
    return banded_densities(state, state.chain.orbitals)


def banded_densities(state: MPS, band: int) -> Densities:
    """The same in one pass from left to right, with zeros for orbitals more than `band` apart in the chain's order.

    The pass carries stacks of operators that wait for a partner: the identity and
    each n_i in one stack, and each c†_i in a stack per spin.
    """
    xp, chain, batch = namespace(state._sample), state.chain, len(state)
    one_body = xp.zeros((batch, 2, chain.orbitals, chain.orbitals))
    double = xp.zeros((batch, chain.orbitals))
    neutral: Environment = {(0, 0): xp.ones((batch, 1, 1, 1))}
    waiting: list[int] = []
    strings: list[Environment] = [{}, {}]
    passed: list[list[int]] = [[], []]
    to_come = [chain.orbitals] * 2

    for site, tensor, carried in zip(chain.sites, state._tensors, chain._charges, strict=True):
        checkpoint()
        step = _Transfer(tensor, carried)
        identity = np.eye(len(carried))
        norm = {key: block[:, :1] for key, block in neutral.items()}
        operators = {mode.spin: site_operators(site, index) for index, mode in enumerate(site)}
        orbital = site[0].orbital

        for spin in range(len(SPIN_CHARGE)):
            if spin not in operators:
                strings[spin] = step.carry(strings[spin], identity)
                continue
            create, number, parity = operators[spin]
            numbers = step.close(neutral, number, 1 + len(waiting))
            one_body[:, spin, orbital, orbital] = numbers[:, 0]
            if orbital in waiting:
                double[:, orbital] = numbers[:, 1 + waiting.index(orbital)]
            if earlier := passed[spin]:
                hops = step.close(strings[spin], create.T, len(earlier))
                one_body[:, spin, orbital, earlier] = one_body[:, spin, earlier, orbital] = hops
            to_come[spin] -= 1
            if to_come[spin]:
                if len(earlier) == band:
                    strings[spin] = {key: block[:, 1:] for key, block in strings[spin].items() if band > 1}
                    del earlier[0]
                strings[spin] = _stack(step.carry(strings[spin], parity), len(earlier), step.carry(norm, create))
            else:
                strings[spin] = {}
            earlier.append(orbital)

        if len(site) == 2:
            double[:, orbital] = step.close(norm, operators[0][1] @ operators[1][1], 1)[:, 0]
            neutral = step.carry(neutral, identity)
        elif orbital in waiting:
            still = [0] + [1 + i for i, other in enumerate(waiting) if other != orbital]
            neutral = step.carry({key: block[:, still] for key, block in neutral.items()}, identity)
            waiting.remove(orbital)
        else:
            neutral = _stack(step.carry(neutral, identity), 1 + len(waiting), step.carry(norm, number))
            waiting.append(orbital)
    return Densities(one_body, double)


class _Transfer:
    """Applies a site operator to a stack of left operators, then carries it past the site or closes it."""

    def __init__(self, tensor: SiteTensor, carried: list[Charge]) -> None:
        self._xp = namespace(sample := next(iter(tensor.blocks.values())))
        self._batch = len(sample)
        self._carried = carried
        self._slabs = {
            (found[0], state): self._xp.ascontiguousarray(found[1])
            for bond, state in tensor.fusion.slots
            if (found := tensor.slab(bond, state))
        }

    def _terms(self, stack: Environment, local: np.ndarray) -> list[tuple[Charge, Charge, float, Array, Array, Array]]:
        return [
            (bra + self._carried[s], ket + self._carried[t], value, block, self._slabs[bra, s], self._slabs[ket, t])
            for s, t, value in entries(local)
            for (bra, ket), block in stack.items()
            if (bra, s) in self._slabs and (ket, t) in self._slabs
        ]

    def carry(self, stack: Environment, local: np.ndarray) -> Environment:
        result: Environment = {}
        for bra, ket, value, block, bra_slab, ket_slab in self._terms(stack, local):
            term = _carry(block, ket_slab, bra_slab if value == 1 else value * bra_slab)
            result[bra, ket] = result[bra, ket] + term if (bra, ket) in result else term
        return result

    def close(self, stack: Environment, local: np.ndarray, depth: int) -> Array:
        total = self._xp.zeros((self._batch, depth))
        for _, _, value, block, bra_slab, ket_slab in self._terms(stack, local):
            total += value * _close(block, bra_slab, ket_slab)
        return total


def _stack(old: Environment, depth: int, new: Environment) -> Environment:
    """Put the single operator `new` after the `depth` operators of `old`."""
    result = {}
    for key, sample in (old | new).items():
        result[key] = namespace(sample).zeros((len(sample), depth + 1, *sample.shape[2:]))
        if key in old:
            result[key][:, :depth] = old[key]
        if key in new:
            result[key][:, depth:] = new[key]
    return result
