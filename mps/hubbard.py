"""The MPO of a one-body matrix plus on-site repulsion.

Each of its entries is ± one of the given numbers, or 1. Which one depends only on the chain and on where the numbers
are zero, so that is worked out once, and building a batch is one gather.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .backend import Array, diagonal, namespace, to_host, transposed
from .chain import Chain, parities, transitions
from .kernels import SPIN_CHARGE
from .mpo import MPO, Channels, Key, Layout

_NEGLIGIBLE_COUPLING = 1e-13
_CHANNELS = Channels((0, *SPIN_CHARGE, *(-charge for charge in SPIN_CHARGE)), are_paired=True)
_START, _DONE = -1, -2
"""Channels without charge. The others are named by the orbital whose n_i waits for its other spin."""


def hamiltonian(chain: Chain, one_body: Array, repulsion: Array) -> MPO:
    """H = Σ h_ij c†_iσ c_jσ + Σ U_i n_i↑ n_i↓, with a channel for each orbital that hops across a cut.

    `one_body` is real symmetric, (batch, n, n), and `repulsion` is (batch, n).
    """
    xp, size = namespace(one_body), chain.orbitals
    if xp.asarray(one_body).dtype.kind == "c":
        raise ValueError("one_body must be real")
    one_body, repulsion = xp.asarray(one_body, dtype=float), xp.asarray(repulsion, dtype=float)
    if one_body.shape[1:] != (size, size) or repulsion.shape != one_body.shape[:2]:
        raise ValueError(
            f"expected one_body of shape (batch, {size}, {size}) and repulsion of shape (batch, {size}), "
            f"got {one_body.shape} and {repulsion.shape}"
        )
    magnitudes = abs(one_body)
    scale = magnitudes.max(axis=(1, 2), keepdims=True)
    if to_host((abs(one_body - transposed(one_body)) > 1e-10 * scale).any()):
        raise ValueError("one_body must be symmetric")

    couples = to_host((magnitudes > _NEGLIGIBLE_COUPLING * scale).any(axis=0))
    interacts = to_host((repulsion != 0).any(axis=0))
    layout, sources, signs = _plan(chain, np.packbits(couples | couples.T).tobytes(), interacts.tobytes())
    batch, full_site = len(one_body), 2 * diagonal(one_body) + repulsion
    numbers = xp.concatenate([xp.ones((batch, 1)), repulsion, full_site, one_body.reshape(batch, -1)], axis=1)
    return MPO(layout, numbers.take(xp.asarray(sources), axis=1) * xp.asarray(signs))


class _Numbering(NamedTuple):
    """Where `hamiltonian` puts each number."""

    size: int
    one: int = 0

    def repulsion(self, orbital: int) -> int:
        return 1 + orbital

    def full_site(self, orbital: int) -> int:
        return 1 + self.size + orbital

    def one_body(self, row: Array, column: Array) -> Array:
        return 1 + (2 + row) * self.size + column


class _Hops(NamedTuple):
    """The channels of one spin on a bond: either the `orbitals` that electrons have left, or those they go to."""

    orbitals: np.ndarray
    are_sources: bool


@lru_cache(maxsize=32)
def _plan(chain: Chain, couples: bytes, interacts: bytes) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout, and for each of its entries a place among the numbers and a factor of 0 or ±1."""
    size = chain.orbitals
    is_coupled = np.unpackbits(np.frombuffer(couples, np.uint8), count=size**2).reshape(size, size)
    neutral = _neutral_channels(chain, np.frombuffer(interacts, bool))
    hops = {charge: _hop_channels(chain, is_coupled, spin) for spin, charge in enumerate(SPIN_CHARGE)}
    widths = [
        {charge: len(hops[abs(charge)][cut].orbitals if charge else names) for charge in _CHANNELS.charges}
        for cut, names in enumerate(neutral)
    ]
    layout = Layout(chain, _CHANNELS, widths)
    entries = np.zeros((2, layout.places[-1].stop), dtype=int)
    for site in range(len(chain)):
        writer = _SiteWriter(chain, site, layout.blocks(entries, site), neutral[site], neutral[site + 1])
        writer.write_local_terms()
        for charge, channels in hops.items():
            writer.write_hops(charge, channels[site], channels[site + 1])
    return layout, entries[0], entries[1].astype(float)


def _neutral_channels(chain: Chain, interacts: np.ndarray) -> list[list[int]]:
    channels, waiting = [[_START]], list[int]()
    for site in chain.sites[:-1]:
        seen = waiting + [mode.orbital for mode in site]
        waiting = [orbital for orbital in seen if interacts[orbital] and seen.count(orbital) == 1]
        channels.append([_START, _DONE, *waiting])
    return [*channels, [_DONE]]


def _hop_channels(chain: Chain, is_coupled: np.ndarray, spin: int) -> list[_Hops]:
    """Sources up to some cut and destinations after it, which makes the fewest channels in all."""
    order = np.array([mode.orbital for site in chain.sites for mode in site if mode.spin == spin])
    position = np.arange(len(order))
    partners = np.where(is_coupled[np.ix_(order, order)], position, position[:, None])
    earliest, latest, cuts = partners.min(axis=1), partners.max(axis=1), np.arange(len(order) + 1)[:, None]
    sources, destinations = (position < cuts) & (latest >= cuts), (position >= cuts) & (earliest < cuts)
    switch = np.cumsum(sources.sum(axis=1) - destinations.sum(axis=1)).argmin()
    passed = np.cumsum([0, *(any(mode.spin == spin for mode in site) for site in chain.sites)])
    return [_Hops(order[(sources if cut <= switch else destinations)[cut]], cut <= switch) for cut in passed]


class _SiteWriter:
    """Fills one site's `blocks`, whose first axis holds the place of a number and its factor."""

    def __init__(
        self, chain: Chain, site: int, blocks: dict[Key, np.ndarray], before: list[int], after: list[int]
    ) -> None:
        self._blocks, self._before, self._after = blocks, before, after
        self._carried, self._orbital = chain.carried[site], chain.sites[site][0].orbital
        self._numbers = _Numbering(chain.orbitals)

    def write_local_terms(self) -> None:
        orbital, numbers = self._orbital, self._numbers
        for state in range(len(self._carried)):
            links = [(name, name, numbers.one) for name in self._before]
            if state:
                energy = numbers.full_site(orbital) if state == 0b11 else numbers.one_body(orbital, orbital)
                links += (_START, _DONE, energy), (_START, orbital, numbers.one)
                links.append((orbital, _DONE, numbers.repulsion(orbital)))
            for left, right, number in links:
                if left in self._before and right in self._after:
                    self._blocks[0, 0, state, state][:, self._after.index(right), self._before.index(left)] = number, 1

    def write_hops(self, charge: int, before: _Hops, after: _Hops) -> None:
        here = np.array([self._orbital])
        passing = self._links(before, after)
        opening, closing = self._links(_Hops(here, True), after), self._links(before, _Hops(here, False))
        for carries in (charge, -charge):
            for state, parity in enumerate(parities(self._carried, charge) if passing.size else ()):
                self._blocks[carries, carries, state, state][...] = passing * [[[1]], [[parity]]]
            for bra, ket in transitions(self._carried, carries):
                if opening.size:
                    self._blocks[0, carries, bra, ket][:, :, self._before.index(_START)] = opening[:, :, 0]
                if closing.size:
                    self._blocks[carries, 0, ket, bra][:, self._after.index(_DONE)] = closing[:, 0]

    def _links(self, before: _Hops, after: _Hops) -> np.ndarray:
        """A hop takes its amplitude where its source meets its destination, and elsewhere stays in its channel."""
        left, right = np.meshgrid(before.orbitals, after.orbitals)
        if before.are_sources and not after.are_sources:
            return np.array([self._numbers.one_body(left, right), np.ones_like(left)])
        return np.array([np.full_like(left, self._numbers.one), left == right])
