"""Stacks of operators, contracted with the state on one side of a cut, and the two-point functions that they give.

    [ ]-- bra
    [ ]-- operator
    [ ]-- ket

A stack on the left of a cut meets one on the right in `Transfer.overlaps`.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from math import sqrt
from typing import NamedTuple, TypeAlias

from ..devices.backend import Array, namespace, transposed
from ..kernels import Block, Charge, Product, Recorder, Role, Size, recorded, total
from ..tensors.chain import Carried, Mode, parities, slabs
from ..tensors.spin_coupling import twice_spin
from ..tensors.state import MPS, site_tensor


class Link(NamedTuple):
    """One of the ways in which the parts of an operator on the two sides of a cut are joined."""

    charge: Charge
    """What the part on the left adds to the ket."""
    label: int = 0
    """It tells links of equal charge apart."""


Links: TypeAlias = tuple[Link, ...]
NEUTRAL = Link(0)


class Element(NamedTuple):
    """Of a site's operator, between the links on its `left` and its `right`."""

    left: Link
    right: Link
    bra: int
    ket: int
    factor: int | tuple[float, ...] = 1
    """A sign, or on a spin-adapted chain a number for each 2S of the ket on the right, from -1 on."""


SiteOperator: TypeAlias = tuple[Element, ...]


class String(NamedTuple):
    """What lies between the two sites of a two-point function."""

    links: Links
    passing: Callable[[Carried], SiteOperator]


@cache
def jordan_wigner(charge: Charge) -> String:
    return String((Link(charge),), partial(_signs, charge))


def _signs(charge: Charge, carried: Carried) -> SiteOperator:
    link = Link(charge)
    return tuple(Element(link, link, state, state, sign) for state, sign in enumerate(parities(carried, charge)))


NO_STRING = jordan_wigner(0)


class Stack(NamedTuple):
    buffer: Array
    depth: int
    links: Links


class Transfer:
    """Carries stacks along a batch of states, to the right (`direction` +1) or to the left (-1)."""

    def __init__(self, state: MPS) -> None:
        self.state, self.packing = state, state.packing()
        self._tensors, self._one = state.tensors(self.packing), self.packing.constants(1)
        self._nothing, self._factors = self.packing.constants(), dict[_StepPattern, Array]()

    @cached_property
    def left_norms(self) -> list[Stack]:
        """The reduced density matrix at each cut, since the states are right-canonical."""
        return self._norms(range(len(self.state.chain)), 1)

    @cached_property
    def right_norms(self) -> list[Stack]:
        return self._norms(range(len(self.state.chain))[::-1], -1)[::-1]

    def empty(self, links: Links) -> Stack:
        return Stack(self._nothing, 0, links)

    def step(self, site: int, direction: int, links: Links, *parts: tuple[Stack, Sequence[SiteOperator]]) -> Stack:
        """Carry stacks past a site, each once with each of its operators. They come out as one, with these `links`."""
        parts = tuple((stack, operators) for stack, operators in parts if stack.depth and operators)
        if not parts:
            return self.empty(links)
        bonds = self.state.bonds[site : site + 2]
        sources = tuple((stack.links, tuple(operators)) for stack, operators in parts)
        step = _StepPattern(self.state.chain.carried[site], direction, links, sources)
        if step not in self._factors:
            self._factors[step] = self.packing.constants(*(factor for table in step.tables() for factor in table))
        spins = {charge: abs(twice_spin(charge)) for charge in bonds[direction > 0]}
        inputs = self._tensors[site], *(stack.buffer for stack, _ in parts), self._factors[step]
        (buffer,) = self.packing.run(_carry(step), (*bonds, spins), [stack.depth for stack, _ in parts], *inputs)
        return Stack(buffer, sum(stack.depth * len(operators) for stack, operators in parts), links)

    def overlaps(self, cut: int, left: Stack, right: Stack) -> Array:
        """The expectation value of each operator on the left times each on the right, as (batch, left, right)."""
        program, depths = _overlaps(left.links), [left.depth, right.depth]
        (values,) = self.packing.run(program, [self.state.bonds[cut]], depths, left.buffer, right.buffer, self._one)
        return self.packing.unpack(values).reshape(len(self.state), *depths)

    def _norms(self, sites: Sequence[int], direction: int) -> list[Stack]:
        norms = [Stack(self._one, 1, NO_STRING.links)]
        for site in sites:
            identity = NO_STRING.passing(self.state.chain.carried[site])
            norms.append(self.step(site, direction, NO_STRING.links, (norms[-1], [identity])))
        return norms


class _StepPattern(NamedTuple):
    """All that the program of a step depends on."""

    carried: Carried
    direction: int
    links: Links
    sources: tuple[tuple[Links, tuple[SiteOperator, ...]], ...]

    def tables(self) -> list[tuple[float, ...]]:
        factors = (element.factor for _, operators in self.sources for operator in operators for element in operator)
        return list(dict.fromkeys(factor for factor in factors if isinstance(factor, tuple)))


def _stack(r: Recorder, role: Role, bond: Size, depth: Size, links: Links) -> dict[Link, Block]:
    return r.families(role, {link: (bond.at(link.charge), depth, bond) for link in links})


@recorded
def _carry(r: Recorder, step: _StepPattern) -> None:
    carried, goes_right = step.carried, step.direction > 0
    left, right, spins = r.bond(), r.bond(), r.bond()
    behind, ahead = (left, right)[:: step.direction]
    depths = [r.number() for _ in step.sources]
    matrices = site_tensor(r, "input", carried, -1, right, left).split(0, slabs(right, carried, -1))
    stacks = [_stack(r, "input", behind, depth, links) for depth, (links, _) in zip(depths, step.sources, strict=True)]
    tables = r.families("input", {table: (r.constant(len(table)),) for table in step.tables()})

    @cache
    def half(source: int, link: Link, ket: int) -> Block:
        if goes_right:
            return r.result(Product("xwy,ly->xwl", stacks[source][link], matrices[ket])).at(-carried[ket])
        return r.result(Product("xwy,yl->xwl", stacks[source][link].at(carried[ket]), matrices[ket]))

    def term(source: int, element: Element) -> Product:
        on_the_left, on_the_right, bra, ket, factor = element
        matrix = matrices[bra].at(on_the_left.charge - carried[ket] if goes_right else on_the_left.charge)
        if isinstance(factor, tuple):
            row = spins + r.constant(1 if goes_right else 1 + twice_spin(carried[ket]))
            matrix, factor = r.result(Product(",kx->kx", tables[factor].row(row), matrix)), 1
        if goes_right:
            return Product("kx,xwl->kwl", matrix, half(source, on_the_left, ket), factor)
        return Product("xk,xwl->kwl", matrix, half(source, on_the_right, ket), factor)

    parts = [(source, operator) for source, (_, operators) in enumerate(step.sources) for operator in operators]
    part_depths = [depths[source] for source, _ in parts]
    for link, block in _stack(r, "output", ahead, total(part_depths), step.links).items():
        for out, (source, operator) in zip(block.split(1, part_depths), parts, strict=True):
            leading_here = (each for each in operator if link == (each.right if goes_right else each.left))
            r.sum(out, *(term(source, element) for element in leading_here))


@recorded
def _overlaps(r: Recorder, links: Links) -> None:
    bond, depths = r.bond(), [r.number(), r.number()]
    left, right = (_stack(r, "input", bond, depth, links) for depth in depths)
    one, out, terms = r.tensor("input", r.one), r.tensor("output", depths[1] * depths[0]), []
    for link in links:
        by_state = r.result(Product("xwy,xvy->xwv", left[link], right[link]))
        rows = Block.contiguous(by_state.tensor, by_state.offset, [bond.at(link.charge), *out.shape]).stacked
        terms.append(Product("x,xw->w", one.repeated(0, rows.shape[0]), rows))
    r.sum(out, *terms)


class ModeOperators(NamedTuple):
    """An operator for each mode of some `spins`. `operator` gives it, from the mode's site and its spin."""

    spins: Sequence[int]
    operator: Callable[[Carried, int], SiteOperator]

    def on_site(self, state: MPS, site: int) -> dict[Mode, SiteOperator]:
        modes = (mode for mode in state.chain.sites[site] if mode.spin in self.spins)
        return {mode: self.operator(state.chain.carried[site], mode.spin) for mode in modes}


def two_point_function(transfer: Transfer, string: String, left: ModeOperators, right: ModeOperators) -> Array:
    """⟨A_a B_b⟩ as (batch, 2n, 2n), with the modes a and b numbered as spin · n + orbital.

    It is zero unless a lies on a site to the left of b. One stack grows from each end, and they meet in the middle,
    which takes half the steps of one that grows all the way.
    """
    state, xp = transfer.state, namespace(transfer.state.values)
    sites, n = range(len(state.chain)), state.chain.orbitals
    middle = round(len(sites) / (1 + sqrt(len(left.spins) / len(right.spins))))
    values = xp.zeros((len(state), 2 * n, 2 * n))
    from_left, rows = _grow(transfer, string, sites[:middle], 1, left, right, values)
    from_right, columns = _grow(transfer, string, sites[middle:][::-1], -1, right, left, transposed(values))
    _put(values, rows, columns, transfer.overlaps(middle, from_left, from_right))
    return values


def _grow(
    transfer: Transfer,
    string: String,
    sites: range,
    direction: int,
    own: ModeOperators,
    other: ModeOperators,
    values: Array,
) -> tuple[Stack, list[Mode]]:
    """The stack of `own` operators over the `sites`, and their modes. On the way, each meets the `other` ones."""
    state, stack, stacked = transfer.state, transfer.empty(string.links), list[Mode]()
    norms_behind, norms_ahead = (transfer.left_norms, transfer.right_norms)[::direction]
    for site in sites:
        behind, ahead = (site, site + 1)[::direction]
        if stacked and (partners := other.on_site(state, site)):
            closing = transfer.step(site, -direction, string.links, (norms_ahead[ahead], [*partners.values()]))
            _put(values, stacked, [*partners], transfer.overlaps(behind, stack, closing))
        added, passing = own.on_site(state, site), string.passing(state.chain.carried[site])
        stack = transfer.step(
            site, direction, string.links, (stack, [passing]), (norms_behind[behind], [*added.values()])
        )
        stacked += added
    return stack, stacked


def _put(values: Array, rows: list[Mode], columns: list[Mode], block: Array) -> None:
    if rows and columns:
        xp, n = namespace(values), values.shape[1] // 2
        row, column = (xp.asarray([mode.spin * n + mode.orbital for mode in modes]) for modes in (rows, columns))
        values[:, row[:, None], column] = block
