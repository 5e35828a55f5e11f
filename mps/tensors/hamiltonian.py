"""The MPO of a Hamiltonian with hops, on-site repulsion and repulsion between orbitals.

Each of its entries is a small factor times 1 or one of the given numbers. Which one depends only on the chain and on
where the numbers are zero, so that is worked out once, and building a batch is one gather.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, diagonal, namespace, to_host, transposed
from ..kernels import SPIN_CHARGE
from .arguments import instance, reals
from .chain import Chain, parities, transitions
from .mpo import DONE, FIRST_DENSITY, MPO, START, Channels, Key, Layout
from .spin_coupling import segment_values
from .terms import Terms

_NEGLIGIBLE_COUPLING = 1e-13
_CHANNELS = Channels((0, *SPIN_CHARGE, *(-charge for charge in SPIN_CHARGE)), are_paired=True)
_DENSITIES = slice(FIRST_DENSITY, None)


def hamiltonian(chain: Chain, one_body: Array, repulsion: Array, density_density: Array | None = None) -> MPO:
    """H = Σ h_ij c†_iσ c_jσ + Σ U_i n_i↑ n_i↓ + Σ_{i<j} V_ij n_i n_j, with n_i = n_i↑ + n_i↓.

    `one_body` is real symmetric: (batch, n, n), or (batch, 2, n, n) with a matrix for each spin.
    `repulsion` is (batch, n). `density_density` is V: symmetric and (batch, n, n). Its diagonal is not used.

    >>> chain = mps.Chain.paired([0, 1], (1, 1))
    >>> H = mps.hamiltonian(chain, [[[0, -1], [-1, 0]]], [[5, 5]], density_density=[[[0, 2], [2, 0]]])
    >>> mps.ground_state(H).energy.round(6).tolist()
    [1.0]
    """
    xp, n = namespace(one_body), instance("chain", chain, Chain).orbitals
    one_body, repulsion = reals("one_body", one_body, xp), reals("repulsion", repulsion, xp)
    fits = one_body.shape[1:] in ((n, n), (2, n, n)) and repulsion.shape == (len(one_body), n)
    if not fits or not len(one_body):
        raise ValueError(
            f"expected one_body of shape (batch, {n}, {n}) or (batch, 2, {n}, {n}) and repulsion of shape "
            f"(batch, {n}), got {one_body.shape} and {repulsion.shape}"
        )
    _check_symmetry("one_body", one_body)
    if density_density is not None:
        density_density = _checked_density_density(reals("density_density", density_density, xp), len(one_body), n)
    return assembled(chain, Terms(one_body, repulsion, density_density))


def _check_symmetry(name: str, matrices: Array) -> None:
    with np.errstate(invalid="ignore"):
        asymmetry = abs(matrices - transposed(matrices))
    if to_host((asymmetry > 1e-10 * abs(matrices).max(axis=(-2, -1), keepdims=True)).any()):
        raise ValueError(f"{name} must be symmetric")


def _checked_density_density(matrices: Array, batch: int, n: int) -> Array | None:
    """Without its diagonal, which may be infinite as that of 1/r is. Zeros are as good as no term."""
    if matrices.shape != (batch, n, n):
        raise ValueError(f"expected density_density of shape ({batch}, {n}, {n}), got {matrices.shape}")
    xp = namespace(matrices)
    matrices = xp.where(xp.eye(n) == 1, 0.0, matrices)
    _check_symmetry("density_density", matrices)
    return matrices if to_host((matrices != 0).any()) else None


def assembled(chain: Chain, terms: Terms, all_to_all: Array | None = None) -> MPO:
    """The same from sound terms. `all_to_all` b adds b_i b_j to each h_ij off the diagonal, in one more channel."""
    if chain.is_spin_adapted and not terms.is_spin_symmetric:
        raise ValueError("a spin-adapted chain takes one matrix for both spins")
    xp, batch, n = namespace(terms.one_body), len(terms), chain.orbitals
    matrices = terms.one_body.reshape(batch, -1, n, n)
    numbering = _Numbering(n, matrices.shape[1], terms.density_density is not None, all_to_all is not None)
    layout, sources, factors = _plan(chain, numbering, _packed(_hops(matrices)), _packed(_interactions(terms)))
    full_sites = diagonal(matrices[:, 0]) + diagonal(matrices[:, -1]) + terms.repulsion
    parts = xp.ones((batch, 1)), terms.repulsion, full_sites, terms.density_density, matrices, all_to_all
    numbers = xp.concatenate([part.reshape(batch, -1) for part in parts if part is not None], axis=1)
    with np.errstate(invalid="ignore"):
        return MPO(layout, numbers.take(xp.asarray(sources), axis=1) * xp.asarray(factors), terms)


def _hops(matrices: Array) -> np.ndarray:
    """(n, n): between which orbitals an electron of any member hops."""
    magnitudes = abs(matrices)
    negligible = magnitudes <= _NEGLIGIBLE_COUPLING * magnitudes.max(axis=(1, 2, 3), keepdims=True)
    hops = ~to_host(negligible.all(axis=(0, 1)))
    return hops | hops.T


def _interactions(terms: Terms) -> np.ndarray:
    """(n, n): which orbitals interact in any member, each with itself too."""
    interacts = np.diag(to_host((terms.repulsion != 0).any(axis=0)))
    if terms.density_density is not None:
        interacts |= to_host((terms.density_density != 0).any(axis=0))
    return interacts | interacts.T


def _packed(pattern: np.ndarray) -> bytes:
    return np.packbits(pattern).tobytes()


def _unpacked(pattern: bytes, n: int) -> np.ndarray:
    return np.unpackbits(np.frombuffer(pattern, np.uint8), count=n * n).reshape(n, n).astype(bool)


class _Numbering(NamedTuple):
    """Where `assembled` puts each number. The all-to-all hop counts as one more orbital, the last."""

    n: int
    spins: int
    has_density_density: bool
    has_all_to_all: bool
    one: int = 0

    def full_site(self, orbital: int) -> int:
        return 1 + self.n + orbital

    def interaction(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """U within an orbital, and V between two."""
        return np.where(first == second, 1 + first, 1 + (2 + first) * self.n + second)

    def one_body(self, spin: int, first: Array, second: Array) -> Array:
        row, column = np.maximum(first, second), np.minimum(first, second)
        matrices_before = np.where(row == self.n, self.spins - 1, spin % self.spins) + self.has_density_density
        return 1 + (2 + matrices_before * self.n + row) * self.n + column


class _Crossing(NamedTuple):
    """The terms of one kind that cross a cut, with a channel for each of the `ends` on one side of it."""

    ends: np.ndarray
    """Orbitals for hops, and sites of the chain for interactions."""
    are_on_the_left: bool

    def meets(self, following: "_Crossing") -> bool:
        """A term takes its amplitude where its left end meets its right one, and elsewhere stays in its channel."""
        return self.are_on_the_left and not following.are_on_the_left


@lru_cache(maxsize=32)
def _plan(chain: Chain, numbers: _Numbering, hops: bytes, interactions: bytes) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The layout, and for each of its entries a place among the numbers and its factor."""
    is_hop, interacts = _unpacked(hops, numbers.n), _unpacked(interactions, numbers.n)
    orbitals = np.array([site[0].orbital for site in chain.sites])
    densities = _crossings(interacts[np.ix_(orbitals, orbitals)], switch_late=True)
    electrons = {charge: _hop_crossings(chain, is_hop, spin, numbers) for spin, charge in enumerate(SPIN_CHARGE)}
    widths = []
    for cut in range(len(chain) + 1):
        neutral = FIRST_DENSITY + len(densities[cut].ends) if 0 < cut < len(chain) else 1
        widths.append({c: len(electrons[abs(c)][cut].ends) if c else neutral for c in _CHANNELS.charges})
    layout = Layout(chain, _CHANNELS, widths)
    entries = np.zeros((2, layout.places[-1].stop), dtype=int)
    for site in range(len(chain)):
        writer = _SiteWriter(chain, site, numbers, layout.blocks(entries, site))
        writer.write_local_terms()
        writer.write_interactions(densities[site], densities[site + 1], orbitals, interacts)
        for charge, crossings in electrons.items():
            writer.write_hops(charge, crossings[site], crossings[site + 1])
    if chain.is_spin_adapted:
        return _spin_adapted(layout, entries)
    return layout, entries[0], entries[1].astype(float)


def _spin_adapted(plain: Layout, entries: np.ndarray) -> tuple[Layout, np.ndarray, np.ndarray]:
    """The same numbers, with the segment values in place of the fermion signs. A density is a scalar in spin."""
    spins = plain.chain.segment_count
    layout = Layout(plain.chain, _CHANNELS._replace(spins=spins), plain.widths)
    sources, factors = [], []
    for site, shapes in enumerate(layout.shapes):
        blocks = plain.blocks(entries, site)
        for key in (key for key, shape in shapes.items() if all(shape)):
            source, factor = blocks[key] if key in blocks else blocks[key[1], key[1], 0, 0]
            sources.append(np.tile(source.ravel(), spins))
            factors.append(np.outer(segment_values(key, spins), abs(factor)).ravel())
    return layout, np.concatenate(sources), np.concatenate(factors)


def _crossings(is_coupled: np.ndarray, switch_late: bool = False) -> list[_Crossing]:
    """For each cut in a row of positions: left ends up to some cut and right ends after it, for the fewest in all."""
    position = np.arange(len(is_coupled))
    partners = np.where(is_coupled, position, position[:, None])
    cuts = np.arange(len(is_coupled) + 1)
    is_left = position < cuts[:, None]
    left_ends = is_left & (partners.max(axis=1) >= cuts[:, None])
    right_ends = ~is_left & (partners.min(axis=1) < cuts[:, None])
    excess = np.cumsum(left_ends.sum(axis=1) - right_ends.sum(axis=1))
    switch = cuts[excess == excess.min()][-1 if switch_late else 0]
    return [
        _Crossing(position[left_ends[cut]], True) if cut <= switch else _Crossing(position[right_ends[cut]], False)
        for cut in cuts.tolist()
    ]


def _hop_crossings(chain: Chain, is_hop: np.ndarray, spin: int, numbers: _Numbering) -> list[_Crossing]:
    """For the electrons of one spin, at each cut of the chain."""
    order, crossings = np.array(chain.order(spin)), []
    for passed, (positions, are_on_the_left) in enumerate(_crossings(is_hop[np.ix_(order, order)])):
        orbitals = order[positions]
        if numbers.has_all_to_all and 0 < passed < numbers.n:
            orbitals = np.append(orbitals, numbers.n)
        crossings.append(_Crossing(orbitals, are_on_the_left))
    return [crossings[passed] for passed in chain.passed(spin)]


class _SiteWriter:
    """Fills one site's `blocks`: (the place of a number and its factor, right channel, left channel)."""

    def __init__(self, chain: Chain, site: int, numbers: _Numbering, blocks: dict[Key, np.ndarray]) -> None:
        self._site, self._numbers, self._blocks = site, numbers, blocks
        self._carried, self._orbital = chain.carried[site], chain.sites[site][0].orbital
        self._spins = [mode.spin for mode in chain.sites[site]]
        self._is_first, self._is_last = site == 0, site == len(chain) - 1
        self._done = 0 if self._is_last else DONE  # the only channel at the end of the chain

    def write_local_terms(self) -> None:
        orbital, numbers = self._orbital, self._numbers
        for state in range(len(self._carried)):
            block = self._blocks[0, 0, state, state]
            if not self._is_last:
                block[:, START, START] = numbers.one, 1
            if not self._is_first:
                block[:, self._done, DONE] = numbers.one, 1
            if state == 0b11:
                block[:, self._done, START] = numbers.full_site(orbital), 1
            elif state:
                block[:, self._done, START] = numbers.one_body(self._spins[state - 1], orbital, orbital), 1

    def write_interactions(
        self, before: _Crossing, after: _Crossing, orbitals: np.ndarray, interacts: np.ndarray
    ) -> None:
        """Between the electrons of two sites, each of which holds one of the `orbitals`."""
        if not before.ends.size and not after.ends.size:
            return

        def links(before: _Crossing, after: _Crossing) -> np.ndarray:
            left, right = np.broadcast_arrays(before.ends, after.ends[:, None])
            if not before.meets(after):
                return np.array([np.full(left.shape, self._numbers.one), left == right])
            is_term = interacts[orbitals[left], orbitals[right]]
            places = self._numbers.interaction(orbitals[left], orbitals[right])
            return np.array([np.where(is_term, places, self._numbers.one), is_term])

        here = np.array([self._site])
        passing = links(before, after)
        opening, closing = links(_Crossing(here, True), after), links(before, _Crossing(here, False))
        for state in range(len(self._carried)):
            block, electrons = self._blocks[0, 0, state, state], [[1], [state.bit_count()]]
            block[:, _DENSITIES, _DENSITIES] = passing
            block[:, _DENSITIES, START] = opening[:, :, 0] * electrons
            block[:, self._done, _DENSITIES] = closing[:, 0] * electrons

    def write_hops(self, charge: int, before: _Crossing, after: _Crossing) -> None:
        here, spin = np.array([self._orbital]), SPIN_CHARGE.index(charge)
        passing = self._hop_links(spin, before, after, at_site=False)
        opening = self._hop_links(spin, _Crossing(here, True), after)
        closing = self._hop_links(spin, before, _Crossing(here, False))
        for carries in (charge, -charge):
            for state, parity in enumerate(parities(self._carried, charge) if passing.size else ()):
                self._blocks[carries, carries, state, state][...] = passing * [[[1]], [[parity]]]
            for bra, ket in transitions(self._carried, carries):
                if opening.size:
                    self._blocks[0, carries, bra, ket][:, :, START] = opening[:, :, 0]
                if closing.size:
                    self._blocks[carries, 0, ket, bra][:, self._done] = closing[:, 0]

    def _hop_links(self, spin: int, before: _Crossing, after: _Crossing, at_site: bool = True) -> np.ndarray:
        """An all-to-all hop takes a factor at each of its two sites."""
        left, right = np.meshgrid(before.ends, after.ends)
        is_all_to_all = np.maximum(left, right) == self._numbers.n
        meets = np.where(is_all_to_all, at_site, before.meets(after))
        places = np.where(meets, self._numbers.one_body(spin, left, right), self._numbers.one)
        return np.array([places, meets | (left == right)])
