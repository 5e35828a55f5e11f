"""The MPO of a one-body matrix plus on-site repulsion.

Each of its entries is ± one of the given numbers, or 1. Which one depends only on the chain and on where the numbers
are zero, so that is worked out once, and building a batch is one gather.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, diagonal, namespace, to_host, transposed
from ..kernels import SPIN_CHARGE
from .arguments import instance, reals
from .chain import Chain, parities, transitions
from .mpo import MPO, Channels, Key, Layout
from .spin_coupling import segment_values

_NEGLIGIBLE_COUPLING = 1e-13
_CHANNELS = Channels((0, *SPIN_CHARGE, *(-charge for charge in SPIN_CHARGE)), are_paired=True)
_START, _DONE = -1, -2
"""Channels without charge. The others are named by the orbital whose n_i waits for its other spin."""


def hamiltonian(chain: Chain, one_body: Array, repulsion: Array) -> MPO:
    """H = Σ h_ij c†_iσ c_jσ + Σ U_i n_i↑ n_i↓, with a channel for each orbital that hops across a cut.

    `one_body` is real symmetric: (batch, n, n), or (batch, 2, n, n) with a matrix for each spin.
    `repulsion` is (batch, n).

    >>> chain = mps.Chain.paired([0, 1], (1, 1))
    >>> len(mps.hamiltonian(chain, [[[0, -1], [-1, 0]]], [[4, 4]]))
    1
    """
    xp, size = namespace(one_body), instance("chain", chain, Chain).orbitals
    one_body, repulsion = reals("one_body", one_body, xp), reals("repulsion", repulsion, xp)
    fits = one_body.shape[1:] in ((size, size), (2, size, size)) and repulsion.shape == (len(one_body), size)
    if not fits or not len(one_body):
        raise ValueError(
            f"expected one_body of shape (batch, {size}, {size}) or (batch, 2, {size}, {size}) and repulsion of shape "
            f"(batch, {size}), got {one_body.shape} and {repulsion.shape}"
        )
    with np.errstate(invalid="ignore"):
        asymmetry = abs(one_body - transposed(one_body))
    if to_host((asymmetry > 1e-10 * abs(one_body).max(axis=(-2, -1), keepdims=True)).any()):
        raise ValueError("one_body must be symmetric")
    return assembled(chain, one_body, repulsion)


def assembled(chain: Chain, one_body: Array, repulsion: Array, all_to_all: Array | None = None) -> MPO:
    """The same from sound arrays. `all_to_all` b adds b_i b_j to each h_ij off the diagonal, in one more channel."""
    xp, batch = namespace(one_body), len(one_body)
    matrices = one_body.reshape(batch, -1, chain.orbitals, chain.orbitals)
    magnitudes, spins = abs(matrices), matrices.shape[1]
    if spins > 1 and chain.is_spin_adapted:
        raise ValueError("a spin-adapted chain takes one matrix for both spins")
    negligible = magnitudes <= _NEGLIGIBLE_COUPLING * magnitudes.max(axis=(1, 2, 3), keepdims=True)
    couples, interacts = ~to_host(negligible.all(axis=(0, 1))), to_host((repulsion != 0).any(axis=0))
    pattern = np.packbits(couples | couples.T).tobytes(), interacts.tobytes()
    layout, sources, signs = _plan(chain, *pattern, _Numbering(chain.orbitals, spins), all_to_all is not None)
    full_sites = diagonal(matrices[:, 0]) + diagonal(matrices[:, -1]) + repulsion
    numbers = [xp.ones((batch, 1)), repulsion, full_sites, one_body.reshape(batch, -1)]
    joined = xp.concatenate(numbers if all_to_all is None else [*numbers, all_to_all], axis=1)
    with np.errstate(invalid="ignore"):
        return MPO(layout, joined.take(xp.asarray(sources), axis=1) * xp.asarray(signs), (one_body, repulsion))


class _Numbering(NamedTuple):
    """Where `assembled` puts each number. The all-to-all hop counts as one more orbital, the last."""

    size: int
    spins: int
    one: int = 0

    def repulsion(self, orbital: int) -> int:
        return 1 + orbital

    def full_site(self, orbital: int) -> int:
        return 1 + self.size + orbital

    def one_body(self, spin: int, first: Array, second: Array) -> Array:
        row, column = np.maximum(first, second), np.minimum(first, second)
        matrices_before = np.where(row == self.size, self.spins - 1, spin % self.spins)
        return 1 + (2 + matrices_before * self.size + row) * self.size + column


class _Hops(NamedTuple):
    """The channels of one spin on a bond: either the `orbitals` that electrons have left, or those they go to."""

    orbitals: np.ndarray
    are_sources: bool


@lru_cache(maxsize=32)
def _plan(
    chain: Chain, couples: bytes, interacts: bytes, numbers: _Numbering, has_all_to_all: bool
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout, and for each of its entries a place among the numbers and its factor."""
    size = chain.orbitals
    is_coupled = np.unpackbits(np.frombuffer(couples, np.uint8), count=size**2).reshape(size, size)
    neutral = _neutral_channels(chain, np.frombuffer(interacts, bool))
    hops = {charge: _hop_channels(chain, is_coupled, spin, has_all_to_all) for spin, charge in enumerate(SPIN_CHARGE)}
    widths = [
        {charge: len(hops[abs(charge)][cut].orbitals if charge else names) for charge in _CHANNELS.charges}
        for cut, names in enumerate(neutral)
    ]
    layout = Layout(chain, _CHANNELS, widths)
    entries = np.zeros((2, layout.places[-1].stop), dtype=int)
    for site in range(len(chain)):
        writer = _SiteWriter(chain, site, numbers, layout.blocks(entries, site), neutral[site : site + 2])
        writer.write_local_terms()
        for charge, channels in hops.items():
            writer.write_hops(charge, channels[site], channels[site + 1])
    if chain.is_spin_adapted:
        return _spin_adapted(layout, entries)
    return layout, entries[0], entries[1].astype(float)


def _spin_adapted(plain: Layout, entries: np.ndarray) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The same numbers, with the segment values in place of the fermion signs."""
    spins = plain.chain.largest_twice_spin + 3
    layout = Layout(plain.chain, _CHANNELS._replace(spins=spins), plain.widths)
    sources, factors = [], []
    for site, shapes in enumerate(layout.shapes):
        blocks = plain.blocks(entries, site)
        for key in (key for key, shape in shapes.items() if all(shape)):
            source, sign = blocks[key] if key in blocks else blocks[key[1], key[1], 0, 0]
            sources.append(np.tile(source.ravel(), spins))
            factors.append(np.outer(segment_values(key, spins), abs(sign)).ravel())
    return layout, np.concatenate(sources), np.concatenate(factors)


def _neutral_channels(chain: Chain, interacts: np.ndarray) -> list[list[int]]:
    channels, waiting = [[_START]], list[int]()
    for site in chain.sites[:-1]:
        seen = waiting + [mode.orbital for mode in site]
        waiting = [orbital for orbital in seen if interacts[orbital] and seen.count(orbital) == 1]
        channels.append([_START, _DONE, *waiting])
    return [*channels, [_DONE]]


def _hop_channels(chain: Chain, is_coupled: np.ndarray, spin: int, has_all_to_all: bool) -> list[_Hops]:
    """Sources up to some cut and destinations after it, which makes the fewest channels in all."""
    order = np.array(chain.order(spin))
    position = np.arange(len(order))
    partners = np.where(is_coupled[np.ix_(order, order)], position, position[:, None])
    earliest, latest, cuts = partners.min(axis=1), partners.max(axis=1), np.arange(len(order) + 1)[:, None]
    sources, destinations = (position < cuts) & (latest >= cuts), (position >= cuts) & (earliest < cuts)
    switch = int(np.cumsum(sources.sum(axis=1) - destinations.sum(axis=1)).argmin())
    extra = np.full(int(has_all_to_all), len(order))
    return [
        _Hops(
            np.append(order[(sources if cut <= switch else destinations)[cut]], extra[: cut % len(order)]),
            cut <= switch,
        )
        for cut in chain.passed(spin)
    ]


class _SiteWriter:
    """Fills one site's `blocks`, whose first axis holds the place of a number and its factor."""

    def __init__(
        self, chain: Chain, site: int, numbers: _Numbering, blocks: dict[Key, np.ndarray], neutral: list[list[int]]
    ) -> None:
        self._blocks, (self._before, self._after) = blocks, neutral
        self._carried, self._orbital = chain.carried[site], chain.sites[site][0].orbital
        self._numbers, self._spins = numbers, [mode.spin for mode in chain.sites[site]]

    def write_local_terms(self) -> None:
        orbital, numbers = self._orbital, self._numbers
        for state in range(len(self._carried)):
            links = [(name, name, numbers.one) for name in self._before]
            if state:
                is_full = state == 0b11
                energy = (
                    numbers.full_site(orbital)
                    if is_full
                    else numbers.one_body(self._spins[state - 1], orbital, orbital)
                )
                links += (_START, _DONE, energy), (_START, orbital, numbers.one)
                links.append((orbital, _DONE, numbers.repulsion(orbital)))
            for left, right, number in links:
                if left in self._before and right in self._after:
                    self._blocks[0, 0, state, state][:, self._after.index(right), self._before.index(left)] = number, 1

    def write_hops(self, charge: int, before: _Hops, after: _Hops) -> None:
        here, spin = np.array([self._orbital]), SPIN_CHARGE.index(charge)
        passing = self._links(spin, before, after, at_site=False)
        opening, closing = self._links(spin, _Hops(here, True), after), self._links(spin, before, _Hops(here, False))
        for carries in (charge, -charge):
            for state, parity in enumerate(parities(self._carried, charge) if passing.size else ()):
                self._blocks[carries, carries, state, state][...] = passing * [[[1]], [[parity]]]
            for bra, ket in transitions(self._carried, carries):
                if opening.size:
                    self._blocks[0, carries, bra, ket][:, :, self._before.index(_START)] = opening[:, :, 0]
                if closing.size:
                    self._blocks[carries, 0, ket, bra][:, self._after.index(_DONE)] = closing[:, 0]

    def _links(self, spin: int, before: _Hops, after: _Hops, at_site: bool = True) -> np.ndarray:
        """A hop takes its amplitude where its source meets its destination, and elsewhere stays in its channel."""
        left, right = np.meshgrid(before.orbitals, after.orbitals)
        is_all_to_all = np.maximum(left, right) == self._numbers.size
        meets = np.where(is_all_to_all, at_site, before.are_sources and not after.are_sources)
        return np.array(
            [np.where(meets, self._numbers.one_body(spin, left, right), self._numbers.one), meets | (left == right)]
        )
