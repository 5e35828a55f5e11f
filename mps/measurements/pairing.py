"""Correlations between pairs of electrons, as overlaps ⟨P_a ψ|P_b ψ⟩ of states that have each lost one pair.

P takes an electron of each spin from two sites of the chain, or from one. It is an MPO whose channel at a cut is the
charge taken so far. It is a scalar in spin, so a spin-adapted state needs only its segment values.

To the left of where the later of two pairs begins, only the earlier one acts. Those contractions are made first.
One pass from the right then makes all others, and shares them among the pairs that agree on that side of a cut.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise, product
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..devices.backend import Array, namespace, transposed
from ..kernels import SPIN_CHARGE, Charge
from ..tensors.arguments import wholes
from ..tensors.chain import Carried, Chain, Mode, parities
from ..tensors.spin_coupling import pair_segment_values, twice_spin
from ..tensors.state import MPS, as_state
from .transfer import Element, Link, Links, SiteOperator, Stack, Transfer

_Sites: TypeAlias = tuple[int, ...]
"""The sites from which a P takes its electrons, ascending: both, or those on one side of a cut."""
_Taken: TypeAlias = tuple[int, int]
"""How many electrons the bra and the ket have lost to the left of a cut."""

_CHANNELS = (0,), tuple(-charge for charge in SPIN_CHARGE), (-sum(SPIN_CHARGE),)
"""Of a P that has taken none, one or both of its electrons."""


class _Both(NamedTuple):
    """The P on the bra and that on the ket, or their parts on one side of a cut."""

    bra: _Sites
    ket: _Sites

    def beside(self, cut: int, direction: int) -> "_Both":
        """The parts that a pass in this `direction` has behind it at the `cut`."""
        return _Both(*(tuple(site for site in sites if (site < cut) == (direction > 0)) for sites in self))

    def taken(self, direction: int) -> _Taken:
        """If these are such parts."""
        bra, ket = len(self.bra), len(self.ket)
        return (bra, ket) if direction > 0 else (2 - bra, 2 - ket)


_NEITHER = _Both((), ())
_Wanted: TypeAlias = defaultdict[int, set[_Both]]
"""By cut."""


class _Entry(NamedTuple):
    """Of P on one site: its channels, and the states of the site."""

    left: Charge
    right: Charge
    after: int
    before: int


class PairCorrelations(NamedTuple):
    """What `pair_correlations` returns.

    >>> state = mps.first_guess(mps.Chain.paired(range(3), (1, 1)), [[0.3] * 3])
    >>> [each.shape for each in mps.pair_correlations(state, [(0, 1), (1, 2)])]
    [(1, 2, 2), (1, 3, 3)]
    """

    singlet: Array
    """⟨Δ†_a Δ_b⟩, of shape (batch, bonds, bonds)."""
    onsite: Array
    """⟨c†_i↓ c†_i↑ c_j↑ c_j↓⟩, of shape (batch, n, n). Its diagonal is the double occupation."""


def pair_correlations(state: MPS, bonds: Iterable[Sequence[int]]) -> PairCorrelations:
    """Between singlets Δ = (c_i↑ c_j↓ - c_i↓ c_j↑)/√2 on the `bonds` (i, j), and between pairs on single orbitals.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> pairs = mps.pair_correlations(mps.ground_state(H).state, [(0, 1)])
    >>> pairs.singlet.round(6).tolist(), pairs.onsite.round(6).tolist()
    ([[[0.8]]], [[[0.1, 0.1], [0.1, 0.1]]])
    """
    state = as_state("state", state)
    transfer, n = Transfer(state), state.chain.orbitals
    singlet = _between_bonds(transfer, _checked(bonds, n)) / 2
    return PairCorrelations(singlet, _between_bonds(transfer, [(i, i) for i in range(n)]))


def _checked(bonds: Iterable[Sequence[int]], n: int) -> list[tuple[int, ...]]:
    if not np.iterable(bonds):
        raise ValueError(f"bonds must list pairs of orbitals, not {bonds!r}")
    checked = [wholes("a bond", bond) for bond in bonds]
    for bond in checked:
        if len(bond) != 2 or bond[0] == bond[1] or not all(0 <= orbital < n for orbital in bond):
            raise ValueError(f"a bond must join two different orbitals from 0 to {n - 1}, not {bond}")
    return checked


def _between_bonds(transfer: Transfer, bonds: Sequence[tuple[int, ...]]) -> Array:
    """For c_i↑ c_j↓ + c_j↑ c_i↓ on each bond, or one of the two if i = j. Only on a split chain are those two P."""
    chain, xp = transfer.state.chain, namespace(transfer.state.values)
    if not bonds:
        return xp.zeros((len(transfer.state), 0, 0))
    site_of = {mode: site for site, modes in enumerate(chain.sites) for mode in modes}
    summands = [
        {tuple(sorted((site_of[Mode(up, 0)], site_of[Mode(down, 1)]))) for up, down in (bond, bond[::-1])}
        for bond in bonds
    ]
    pairs = sorted(set().union(*summands))
    weights = xp.asarray(np.array([[pair in each for pair in pairs] for each in summands], dtype=float))
    return weights @ _gram_matrix(transfer, pairs) @ transposed(weights)


def _gram_matrix(transfer: Transfer, pairs: Sequence[_Sites]) -> Array:
    """⟨P_a ψ|P_b ψ⟩ for `pairs` in ascending order."""
    place = {pair: place for place, pair in enumerate(pairs)}
    sources, values, count = np.zeros((len(pairs), len(pairs)), dtype=int), [], 0
    for bra, kets, overlaps in _all_overlaps(transfer, pairs):
        row, columns = place[bra], [place[ket] for ket in kets]
        sources[row, columns] = sources[columns, row] = count + np.arange(len(kets))
        values.append(overlaps[:, 0])
        count += len(kets)
    xp = namespace(values[0])
    return xp.concatenate(values, axis=1)[:, xp.asarray(sources)]


def _all_overlaps(transfer: Transfer, pairs: Sequence[_Sites]) -> Iterator[tuple[_Sites, list[_Sites], Array]]:
    """Each bra with some kets that begin no earlier, and their overlaps.

    A ket that begins before the bra has ended is contracted on its own. All others wait in one stack.
    """
    chain = transfer.state.chain
    starting, ending, interlocked = defaultdict(list), defaultdict(list), defaultdict(list)
    on_the_left, on_the_right = _Wanted(set), _Wanted(set)
    for place, bra in enumerate(pairs):
        first, last = bra
        starting[first].append(bra)
        ending[last + 1].append(bra)
        on_the_left[last + 1].add(_Both(bra, ()))
        on_the_right[first + 1].add(_Both((), bra).beside(first + 1, -1))
        for ket in pairs[place : bisect_left(pairs, (last + 1,))]:
            both, cut = _Both(bra, ket), ket[0]
            interlocked[cut].append(both)
            on_the_left[cut].add(both.beside(cut, 1))
            on_the_right[cut].add(both.beside(cut, -1))

    left = dict(_contractions(transfer, on_the_left, 1))
    later, kets = transfer.empty(_links((2, 0))), list[_Sites]()
    for cut, right in _contractions(transfer, on_the_right, -1):
        for both in interlocked[cut]:
            yield (
                both.bra,
                [both.ket],
                transfer.overlaps(cut, left[cut][both.beside(cut, 1)], right[both.beside(cut, -1)]),
            )
        for bra in ending[cut] if kets else ():
            yield bra, kets, transfer.overlaps(cut, left[cut][_Both(bra, ())], later)
        del left[cut]
        if (site := cut - 1) >= 0:
            joining = [_part(chain, site, -1, right, _Both((), ket)) for ket in starting[site]]
            passing = _site_operator(chain.carried[site], (2, 0), (2, 0), _table_size(chain))
            later = transfer.step(site, -1, later.links, (later, [passing]), *joining)
            kets = kets + starting[site]


def _contractions(transfer: Transfer, wanted: _Wanted, direction: int) -> Iterator[tuple[int, dict[_Both, Stack]]]:
    """Each cut in turn, with what is `wanted` on the side from which the pass comes, and what leads to that."""
    chain, stacks = transfer.state.chain, dict[_Both, Stack]()
    cuts = range(len(chain) + 1)[::direction]
    for cut, before in pairwise(cuts[::-1]):
        wanted[before] |= {both.beside(before, direction) for both in wanted[cut]}
    norms = transfer.left_norms if direction > 0 else transfer.right_norms
    for cut in cuts:
        site, behind = min(cut, cut - direction), stacks
        stacks = {_NEITHER: norms[cut]}
        for both in wanted[cut] - {_NEITHER}:
            part = _part(chain, site, direction, behind, both)
            stacks[both] = transfer.step(site, direction, _links(both.taken(direction)), part)
        yield cut, stacks


def _part(
    chain: Chain, site: int, direction: int, behind: dict[_Both, Stack], both: _Both
) -> tuple[Stack, list[SiteOperator]]:
    """The stack `behind` a site, and the operator on the site that makes `both` of it."""
    earlier = both.beside(site if direction > 0 else site + 1, direction)
    left, right = (earlier.taken(direction), both.taken(direction))[::direction]
    return behind[earlier], [_site_operator(chain.carried[site], left, right, _table_size(chain))]


def _table_size(chain: Chain) -> int:
    return chain.segment_count if chain.is_spin_adapted else 0


@cache
def _links(taken: _Taken) -> Links:
    return tuple(_link(*channels) for channels in product(*(_CHANNELS[count] for count in taken)))


def _link(bra: Charge, ket: Charge) -> Link:
    are_both_open = bra in _CHANNELS[1] and ket in _CHANNELS[1]
    return Link(ket - bra, label=ket if are_both_open else 0)


@cache
def _site_operator(carried: Carried, left: _Taken, right: _Taken, table_size: int) -> SiteOperator:
    """Of P†_a P_b. On a spin-adapted chain its factors are tables of this size."""
    of_bra, of_ket = (_of_one_pair(carried, *taken, table_size) for taken in zip(left, right, strict=True))
    elements = []
    for (bra, bra_factor), (ket, ket_factor) in product(of_bra.items(), of_ket.items()):
        if bra.after != ket.after:
            continue
        links = _link(bra.left, ket.left), _link(bra.right, ket.right)
        if not table_size:
            elements.append(Element(*links, bra.before, ket.before, bra_factor * ket_factor))
        elif (table := _shifted(bra_factor, twice_spin(links[1].charge)) * ket_factor).any():
            elements.append(Element(*links, bra.before, ket.before, tuple(table.tolist())))
    return tuple(elements)


def _shifted(table: np.ndarray, rise: int) -> np.ndarray:
    """By the ket's 2S, where the bra's is higher by `rise`."""
    return np.pad(table, 2)[2 + rise :][: len(table)]


def _of_one_pair(carried: Carried, left: int, right: int, table_size: int) -> dict[_Entry, Any]:
    """The signs or the tables of a P that has taken `left` electrons before a site, and `right` after it."""
    entries: dict[_Entry, Any] = {}
    for left_channel, right_channel, before in product(_CHANNELS[left], _CHANNELS[right], range(len(carried))):
        if (charge := carried[before] + right_channel - left_channel) not in carried:
            continue
        entry = _Entry(left_channel, right_channel, carried.index(charge), before)
        if table_size:
            entries[entry] = pair_segment_values(entry, table_size)
        elif left != right or left_channel == right_channel:
            # An electron passes those of its spin on the sites between the left end and its own.
            waiting = (spin for spin in SPIN_CHARGE if right_channel not in (-spin, *_CHANNELS[2]))
            entries[entry] = prod(parities(carried, spin)[before] for spin in waiting)
    return entries
