"""Batched matrix product operators, and the one for a one-body matrix plus on-site repulsion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .backend import Array, dot, eigh, namespace, to_host, transposed
from .chain import SPIN_CHARGE, Chain, Charge, Mode, entries, site_operators

SiteOperator: TypeAlias = dict[tuple[Charge, int, int], Array]
"""`[charge carried in from the left, bra, ket]` -> (batch, right channels, left channels)."""

_NEGLIGIBLE_COUPLING = 1e-13
_START, _DONE = 0, 1


@dataclass(frozen=True)
class MPO:
    """A batch of operators on a chain. Channels on a bond are grouped by the charge that they carry."""

    chain: Chain
    _sites: tuple[SiteOperator, ...]
    _is_paired: bool = False
    """Whether each channel is the adjoint of the same channel of opposite charge."""

    def __len__(self) -> int:
        return len(self._sample)

    @property
    def _sample(self) -> Array:
        return self._sites[0][0, 0, 0]

    @property
    def bond_dimension(self) -> int:
        return max(sum({key[0]: block.shape[2] for key, block in site.items()}.values()) for site in self._sites)

    def take(self, members: Sequence[int] | np.ndarray) -> "MPO":
        """The operators at the positions `members`."""
        index = namespace(self._sample).asarray(np.asarray(members))
        return replace(self, _sites=tuple({key: block[index] for key, block in site.items()} for site in self._sites))


def hamiltonian(chain: Chain, one_body: Array, repulsion: Array) -> MPO:
    """H = Σ h_ij c†_iσ c_jσ + Σ U_i n_i↑ n_i↓, compressed to the rank of h across each cut.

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
    scale = abs(one_body).max(axis=(1, 2))
    if to_host(abs(one_body - transposed(one_body)).max(axis=(1, 2)) > 1e-10 * scale).any():
        raise ValueError("one_body must be symmetric")

    interacting = set(np.flatnonzero(to_host((repulsion != 0).any(axis=0))).tolist())
    hoppings = [_Hopping(chain, one_body, scale, spin) for spin in (0, 1)]
    waiting: list[int] = []
    sites = []
    for site in chain.sites:
        here = [mode.orbital for mode in site]
        still_waiting = [i for i in waiting + here if i in interacting and (waiting + here).count(i) == 1]
        width_in, width_out = 2 + len(waiting), 2 + len(still_waiting)
        terms = [*_neutral_terms(site, one_body, repulsion, waiting, still_waiting)]
        for hopping in hoppings:
            terms += hopping.cross(site, width_in, width_out)
        blocks: SiteOperator = {}
        for charge, coefficients, local in terms:
            for bra, ket, value in entries(local):
                term = coefficients if value == 1 else value * coefficients
                key = charge, bra, ket
                blocks[key] = blocks[key] + term if key in blocks else term
        sites.append(blocks)
        waiting = still_waiting
    sites[0] = {key: block[:, :, _START : _START + 1] for key, block in sites[0].items()}
    sites[-1] = {key: block[:, _DONE : _DONE + 1] for key, block in sites[-1].items()}
    sites = [{key: xp.ascontiguousarray(block) for key, block in site.items()} for site in sites]
    return MPO(chain, tuple(sites), _is_paired=True)


_Term: TypeAlias = tuple[Charge, Array, np.ndarray]


def _neutral_terms(
    site: Sequence[Mode], one_body: Array, repulsion: Array, before: list[int], after: list[int]
) -> Iterator[_Term]:
    """Terms between channels without charge: start, done, and each n_i that waits for its other spin."""
    xp = namespace(one_body)
    shape = (len(one_body), 2 + len(after), 2 + len(before))
    passing = np.zeros(shape[1:])
    passing[_START, _START] = passing[_DONE, _DONE] = 1
    for orbital in set(before) & set(after):
        passing[2 + after.index(orbital), 2 + before.index(orbital)] = 1
    yield 0, xp.broadcast_to(xp.asarray(passing), shape), np.eye(2 ** len(site))

    numbers = [site_operators(site, index)[1] for index in range(len(site))]
    for (orbital, _), number in zip(site, numbers, strict=True):
        coefficients = xp.zeros(shape)
        coefficients[:, _DONE, _START] = one_body[:, orbital, orbital]
        if orbital in before:
            coefficients[:, _DONE, 2 + before.index(orbital)] = repulsion[:, orbital]
        elif orbital in after:
            coefficients[:, 2 + after.index(orbital), _START] = 1
        yield 0, coefficients, number
    if len(site) == 2:
        coefficients = xp.zeros(shape)
        coefficients[:, _DONE, _START] = repulsion[:, site[0].orbital]
        yield 0, coefficients, numbers[0] @ numbers[1]


class _Hopping:
    """The hopping channels of one spin, built from left to right.

    Each channel is an orthonormal combination of the creation operators passed so far.
    `_couplings[b, channel, j]` joins it to the j-th orbital still ahead.
    """

    def __init__(self, chain: Chain, one_body: Array, scale: Array, spin: int) -> None:
        xp = namespace(one_body)
        order = xp.asarray([mode.orbital for site in chain.sites for mode in site if mode.spin == spin])
        self._spin = spin
        self._floor = (_NEGLIGIBLE_COUPLING * scale[:, None]) ** 2
        self._ahead = one_body[:, order][:, :, order]
        self._couplings = self._ahead[:, :0]

    def cross(self, site: Sequence[Mode], neutral_in: int, neutral_out: int) -> list[_Term]:
        """Move past `site` and return its terms."""
        xp, charge = namespace(self._ahead), SPIN_CHARGE[self._spin]
        batch, rank, _ = self._couplings.shape
        spins = [mode.spin for mode in site]
        if self._spin not in spins:
            if not rank:
                return []
            identity = xp.broadcast_to(xp.eye(rank), (batch, rank, rank))
            return [(sign * charge, identity, np.eye(2 ** len(site))) for sign in (1, -1)]

        create, _, parity = site_operators(site, spins.index(self._spin))
        terms = []
        if rank:
            closing = xp.zeros((batch, neutral_out, rank))
            closing[:, _DONE] = self._couplings[:, :, 0]
            terms += [(charge, closing, create.T), (-charge, closing, create)]
        candidates = xp.concatenate([self._couplings[:, :, 1:], self._ahead[:, :1, 1:]], axis=1)
        rotation, self._couplings = self._compress(candidates)
        self._ahead = self._ahead[:, 1:, 1:]
        if rotation.shape[1]:
            opening = xp.zeros((batch, rotation.shape[1], neutral_in))
            opening[:, :, _START] = rotation[:, :, rank]
            terms.append((0, opening, create + create.T))
            if rank:
                terms += [(sign * charge, rotation[:, :, :rank], parity) for sign in (1, -1)]
        return terms

    def _compress(self, couplings: Array) -> tuple[Array, Array]:
        """The left singular vectors of `couplings` that any member needs, as rows, and what they couple to."""
        xp = namespace(couplings)
        _, rank, ahead = couplings.shape
        if not ahead:
            return xp.zeros((len(couplings), 0, rank)), couplings[:, :0]
        rotation = transposed(eigh(couplings @ transposed(couplings))[1])
        rotated = rotation @ couplings
        # The Gram matrix hides singular values below 1e-8, so the rows are judged by their own norms.
        needed = np.flatnonzero(to_host((dot(rotated, rotated) > self._floor).any(axis=0)))
        first = int(needed[0]) if len(needed) else rank
        return rotation[:, first:], rotated[:, first:]


def squared(operator: MPO) -> MPO:
    """The operator times itself."""
    xp, chain = namespace(operator._sample), operator.chain
    sites = []
    left, left_widths = _paired_channels({0: 1})
    for site, carried in zip(operator._sites, chain._charges, strict=True):
        leaving = {key: key[0] + carried[key[1]] - carried[key[2]] for key in site}
        right, right_widths = _paired_channels({leaving[key]: block.shape[1] for key, block in site.items()})
        blocks: SiteOperator = {}
        for first, upper in site.items():
            for second, lower in site.items():
                if first[2] != second[1]:
                    continue
                key = first[0] + second[0], first[1], second[2]
                if key not in blocks:
                    shape = right_widths[leaving[first] + leaving[second]], left_widths[key[0]]
                    blocks[key] = xp.zeros((len(operator), *shape))
                target = blocks[key][:, right[leaving[first], leaving[second]], left[first[0], second[0]]]
                target += (upper[:, :, None, :, None] * lower[:, None, :, None, :]).reshape(target.shape)
        sites.append(blocks)
        left, left_widths = right, right_widths
    return MPO(chain, tuple(sites))


def _paired_channels(widths: dict[Charge, int]) -> tuple[dict[tuple[Charge, Charge], slice], dict[Charge, int]]:
    """Where each pair of channel groups lies among the pairs of its total charge, and those totals' widths."""
    places, totals = {}, dict[Charge, int]()
    for first, first_width in widths.items():
        for second, second_width in widths.items():
            start = totals.get(first + second, 0)
            totals[first + second] = start + first_width * second_width
            places[first, second] = slice(start, totals[first + second])
    return places, totals
