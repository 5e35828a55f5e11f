"""Stacks of operators, contracted with the state on one side of a cut.

    [ ]-- bra
    [ ]-- operator
    [ ]-- ket

A stack on the left of a cut meets one on the right in `Transfer.overlaps`. The charge of both is what the operators
on the left add to the ket.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

from ..devices.backend import Array
from ..kernels import Block, Charge, Product, Recorder, Role, Size, recorded, total
from ..tensors.chain import Carried, parities, slabs, transitions
from ..tensors.state import MPS, site_tensor

SiteOperator: TypeAlias = tuple[tuple[int, int, int], ...]
"""Its elements as (bra, ket, ±1)."""


class Stack(NamedTuple):
    buffer: Array
    depth: int
    charge: Charge


class Transfer:
    """Carries stacks along a batch of states, to the right (`direction` +1) or to the left (-1)."""

    def __init__(self, state: MPS) -> None:
        self.state, self.packing = state, state.packing()
        self._tensors, self._one = state.tensors(self.packing), self.packing.constants(1)

    @cached_property
    def left_norms(self) -> list[Stack]:
        """The reduced density matrix at each cut, since the states are right-canonical."""
        return self._norms(range(len(self.state.chain)), 1)

    @cached_property
    def right_norms(self) -> list[Stack]:
        return self._norms(range(len(self.state.chain))[::-1], -1)[::-1]

    def opened(self, site: int, direction: int, charge: Charge, operators: Sequence[SiteOperator]) -> Stack:
        """The stack of one site's `operators`, at the cut ahead of it."""
        return self.grown(Stack(self.packing.constants(), 0, charge), site, direction, operators)

    def grown(self, stack: Stack, site: int, direction: int, operators: Sequence[SiteOperator]) -> Stack:
        """The `stack` carried past a site, with that site's `operators` added at its end."""
        norm = self.left_norms[site] if direction > 0 else self.right_norms[site + 1]
        return self._step(stack, norm, site, direction, tuple(operators))

    def overlaps(self, cut: int, left: Stack, right: Stack) -> Array:
        """The expectation value of each operator on the left times each on the right, as (batch, left, right)."""
        program, depths = _overlaps(left.charge), [left.depth, right.depth]
        (values,) = self.packing.run(program, [self.state.bonds[cut]], depths, left.buffer, right.buffer, self._one)
        return self.packing.unpack(values).reshape(len(self.state), *depths)

    def _norms(self, sites: Sequence[int], direction: int) -> list[Stack]:
        norms, empty = [Stack(self._one, 1, 0)], Stack(self.packing.constants(), 0, 0)
        for site in sites:
            identity = string(self.state.chain.carried[site], 0)
            norms.append(self._step(empty, norms[-1], site, direction, (identity,)))
        return norms

    def _step(self, stack: Stack, norm: Stack, site: int, direction: int, operators: tuple[SiteOperator, ...]) -> Stack:
        program = _step(self.state.chain.carried[site], direction, stack.charge, operators)
        inputs = self._tensors[site], stack.buffer, norm.buffer
        (buffer,) = self.packing.run(program, self.state.bonds[site : site + 2], [stack.depth], *inputs)
        return Stack(buffer, stack.depth + len(operators), stack.charge)


def string(carried: Carried, charge: Charge) -> SiteOperator:
    """The Jordan-Wigner sign that a site gives to an operator of this charge that is carried past it."""
    return tuple((state, state, sign) for state, sign in enumerate(parities(carried, charge)))


def adding(carried: Carried, charge: Charge) -> SiteOperator:
    """The operator that creates an electron of this charge, or with a negative one removes it."""
    return tuple((bra, ket, 1) for bra, ket in transitions(carried, charge))


def _stack(r: Recorder, role: Role, bond: Size, depth: Size, charge: Charge) -> Block:
    return r.tensor(role, bond.at(charge), depth, bond)


@recorded
def _step(r: Recorder, carried: Carried, direction: int, charge: Charge, operators: tuple[SiteOperator, ...]) -> None:
    left, right, depth = r.bond(), r.bond(), r.number()
    behind, ahead = (left, right)[::direction]
    matrices = site_tensor(r, "input", carried, -1, right, left).split(0, slabs(right, carried, -1))
    stack, norm = _stack(r, "input", behind, depth, charge), _stack(r, "input", behind, r.one, 0)
    depths = [depth, *[r.one] * len(operators)]
    outputs = _stack(r, "output", ahead, total(depths), charge).split(1, depths)
    steps = [(stack, charge, string(carried, charge)), *((norm, 0, operator) for operator in operators)]
    for out, (source, source_charge, operator) in zip(outputs, steps, strict=True):
        terms = []
        for bra, ket, sign in operator:
            if direction > 0:
                half = r.result(Product("xwy,ly->xwl", source, matrices[ket])).at(-carried[ket])
                terms.append(Product("kx,xwl->kwl", matrices[bra].at(source_charge - carried[ket]), half, sign))
            else:
                half = r.result(Product("xwy,yl->xwl", source.at(carried[ket]), matrices[ket]))
                terms.append(Product("xk,xwl->kwl", matrices[bra].at(charge), half, sign))
        r.sum(out, *terms)


@recorded
def _overlaps(r: Recorder, charge: Charge) -> None:
    bond, depths = r.bond(), [r.number(), r.number()]
    left, right = (_stack(r, "input", bond, depth, charge) for depth in depths)
    one, out = r.tensor("input", r.one), r.tensor("output", depths[1] * depths[0])
    by_state = r.result(Product("xwy,xvy->xwv", left, right))
    rows = Block.contiguous(by_state.tensor, by_state.offset, [bond.at(charge), *out.shape]).stacked
    r.sum(out, Product("x,xw->w", one.repeated(0, rows.shape[0]), rows))
