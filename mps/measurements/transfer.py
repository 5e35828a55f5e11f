"""Stacks of operators, contracted with the state on one side of a cut.

    [ ]-- bra
    [ ]-- operator
    [ ]-- ket

A stack on the left of a cut meets one on the right in `Transfer.overlaps`. The charges of both are what the operators
on the left add to the ket.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeAlias

from ..devices.backend import Array
from ..kernels import Block, Charge, Product, Recorder, Role, Size, recorded, total
from ..tensors.chain import Carried, parities, slabs
from ..tensors.spin_coupling import twice_spin
from ..tensors.state import MPS, site_tensor


class Element(NamedTuple):
    """Of a site's operator, between the charges that cross the cuts on its `left` and its `right`."""

    left: Charge
    right: Charge
    bra: int
    ket: int
    factor: int | tuple[float, ...] = 1
    """A sign, or on a spin-adapted chain a number for each 2S of the ket on the right, from -1 on."""


SiteOperator: TypeAlias = tuple[Element, ...]


class String(NamedTuple):
    """What lies between the two sites of a pair of operators."""

    charges: tuple[Charge, ...]
    passing: Callable[[Carried], SiteOperator]


@cache
def jordan_wigner(charge: Charge) -> String:
    return String((charge,), partial(_signs, charge))


def _signs(charge: Charge, carried: Carried) -> SiteOperator:
    return tuple(Element(charge, charge, state, state, sign) for state, sign in enumerate(parities(carried, charge)))


NO_STRING = jordan_wigner(0)


class Stack(NamedTuple):
    buffer: Array
    depth: int
    string: String


class Transfer:
    """Carries stacks along a batch of states, to the right (`direction` +1) or to the left (-1)."""

    def __init__(self, state: MPS) -> None:
        self.state, self.packing = state, state.packing()
        self._tensors, self._one = state.tensors(self.packing), self.packing.constants(1)
        self._nothing, self._factors = self.packing.constants(), dict[tuple[SiteOperator, ...], Array]()

    @cached_property
    def left_norms(self) -> list[Stack]:
        """The reduced density matrix at each cut, since the states are right-canonical."""
        return self._norms(range(len(self.state.chain)), 1)

    @cached_property
    def right_norms(self) -> list[Stack]:
        return self._norms(range(len(self.state.chain))[::-1], -1)[::-1]

    def empty(self, string: String) -> Stack:
        return Stack(self._nothing, 0, string)

    def grown(self, stack: Stack, site: int, direction: int, operators: Sequence[SiteOperator]) -> Stack:
        """The `stack` carried past a site, with that site's `operators` added at its end."""
        norm = self.left_norms[site] if direction > 0 else self.right_norms[site + 1]
        return self._step(stack, norm, site, direction, operators)

    def overlaps(self, cut: int, left: Stack, right: Stack) -> Array:
        """The expectation value of each operator on the left times each on the right, as (batch, left, right)."""
        program, depths = _overlaps(left.string.charges), [left.depth, right.depth]
        (values,) = self.packing.run(program, [self.state.bonds[cut]], depths, left.buffer, right.buffer, self._one)
        return self.packing.unpack(values).reshape(len(self.state), *depths)

    def _norms(self, sites: Sequence[int], direction: int) -> list[Stack]:
        norms = [Stack(self._one, 1, NO_STRING)]
        for site in sites:
            identity = NO_STRING.passing(self.state.chain.carried[site])
            norms.append(self._step(self.empty(NO_STRING), norms[-1], site, direction, [identity]))
        return norms

    def _step(self, stack: Stack, norm: Stack, site: int, direction: int, added: Sequence[SiteOperator]) -> Stack:
        carried, bonds = self.state.chain.carried[site], self.state.bonds[site : site + 2]
        operators = stack.string.passing(carried) if stack.depth else (), *added
        if operators not in self._factors:
            self._factors[operators] = self.packing.constants(*(x for table in _tables(operators) for x in table))
        spins = {charge: abs(twice_spin(charge)) for charge in bonds[direction > 0]}
        inputs = self._tensors[site], stack.buffer, norm.buffer, self._factors[operators]
        program = _step(carried, direction, stack.string.charges, operators)
        (buffer,) = self.packing.run(program, (*bonds, spins), [stack.depth], *inputs)
        return Stack(buffer, stack.depth + len(added), stack.string)


def _tables(operators: Sequence[SiteOperator]) -> list[tuple[float, ...]]:
    factors = (element.factor for operator in operators for element in operator)
    return list(dict.fromkeys(factor for factor in factors if isinstance(factor, tuple)))


def _stack(r: Recorder, role: Role, bond: Size, depth: Size, charges: Sequence[Charge]) -> dict[Charge, Block]:
    return r.families(role, {charge: (bond.at(charge), depth, bond) for charge in charges})


@recorded
def _step(
    r: Recorder, carried: Carried, direction: int, charges: tuple[Charge, ...], operators: tuple[SiteOperator, ...]
) -> None:
    """The first of the `operators` acts on the stack, and each of the others on the norm."""
    left, right, spins, depth = r.bond(), r.bond(), r.bond(), r.number()
    behind, ahead = (left, right)[::direction]
    matrices = site_tensor(r, "input", carried, -1, right, left).split(0, slabs(right, carried, -1))
    sources = _stack(r, "input", behind, depth, charges), _stack(r, "input", behind, r.one, [0])
    tables = r.families("input", {table: (r.constant(len(table)),) for table in _tables(operators)})
    depths = [depth, *[r.one] * (len(operators) - 1)]

    @cache
    def half(source: int, charge: Charge, ket: int) -> Block:
        if direction > 0:
            return r.result(Product("xwy,ly->xwl", sources[source][charge], matrices[ket])).at(-carried[ket])
        return r.result(Product("xwy,yl->xwl", sources[source][charge].at(carried[ket]), matrices[ket]))

    def term(source: int, element: Element) -> Product:
        on_the_left, on_the_right, bra, ket, factor = element
        matrix = matrices[bra].at(on_the_left - carried[ket] * (direction > 0))
        if isinstance(factor, tuple):
            row = spins + r.constant(1 + twice_spin(carried[ket]) * (direction < 0))
            matrix, factor = r.result(Product(",kx->kx", tables[factor].row(row), matrix)), 1
        if direction > 0:
            return Product("kx,xwl->kwl", matrix, half(source, on_the_left, ket), factor)
        return Product("xk,xwl->kwl", matrix, half(source, on_the_right, ket), factor)

    for charge, block in _stack(r, "output", ahead, total(depths), charges).items():
        for place, (out, operator) in enumerate(zip(block.split(1, depths), operators, strict=True)):
            leading_here = (element for element in operator if element[direction > 0] == charge)
            r.sum(out, *(term(min(place, 1), element) for element in leading_here))


@recorded
def _overlaps(r: Recorder, charges: tuple[Charge, ...]) -> None:
    bond, depths = r.bond(), [r.number(), r.number()]
    left, right = (_stack(r, "input", bond, depth, charges) for depth in depths)
    one, out, terms = r.tensor("input", r.one), r.tensor("output", depths[1] * depths[0]), []
    for charge in charges:
        by_state = r.result(Product("xwy,xvy->xwv", left[charge], right[charge]))
        rows = Block.contiguous(by_state.tensor, by_state.offset, [bond.at(charge), *out.shape]).stacked
        terms.append(Product("x,xw->w", one.repeated(0, rows.shape[0]), rows))
    r.sum(out, *terms)
