"""The learned DFA: the Bethe ansatz's local energy, and a neural network for all that depends on other sites.

    E_c[n; U] = Σ_i [e_c(n_i, U_i) - Δ(U_i) |n_i - 1| / 2 + network_i(n, U)]

Δ is the Mott gap. The network is averaged over the mirror and particle-hole images, and run on stretches of a bounded
length, so its cost is linear in L.
"""

import hashlib
from functools import cache, cached_property, lru_cache
from math import ceil
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace

from . import bethe_table, network, spline
from .correlation import Derivatives
from .network import KINK_REACH, MARGIN, REACH
from .non_local import KinkedEnergy, NonLocalBath
from .sites import Band, Sites

WEIGHTS = spline.FOLDER / "learned.npz"
_LARGEST_U, _SHORTEST_RING = 16, 12
_MOST_ROUGHNESS, _MOST_SPREAD = 2.0, 9.0
"""U/t times the root mean square step of the density, and times its range away from the ends."""
PAST_ITS_U = f"learned was fitted only up to about U/t = {_LARGEST_U}; see docs/functionals.md"
SHORT_RING = f"learned was not fitted to short rings, and below {_SHORTEST_RING} sites soet hubbard is exact and quick"
LOCALISED = (
    "learned is less reliable where the density varies this much at strong coupling: it may misplace an electron; "
    "see docs/functionals.md"
)
_LONGEST_STRETCH = 128
_SITES_AT_A_TIME = {"numpy": 1024, "cupy": 2**16}
"""Over all images. On a CPU the layers should stay in the cache; on a card they take 10 kB a site."""
_IMAGES = (1, 1), (-1, 1), (1, -1), (-1, -1)
"""The sign of n - 1, and the direction of the sites."""


@cache
def weights() -> network.Weights:
    # Once a large block has been freed, glibc stops returning smaller ones to the system. That halves the time.
    np.empty(2**21)
    with np.load(WEIGHTS) as arrays:
        return {name: arrays[name].astype(float) for name in network.SHAPES}


def digest(M: int) -> str:
    parts = [spline.digest(bethe_table.TABLE).encode(), *(values.tobytes() for values in weights().values())]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def warnings(U: np.ndarray, occupations: np.ndarray, sites: Sites, is_uniform: np.ndarray) -> np.ndarray:
    """Where it was not fitted, and where scripts/compare_functionals.py finds it poor."""
    neighbours, exists = sites.neighbours(1)
    following = np.take_along_axis(occupations, neighbours[:, 2], axis=1)
    roughness = np.sqrt(((following - occupations) ** 2 * exists[:, 2]).sum(axis=1) / sites.lengths)
    is_inner = exists.all(axis=1)
    spread = np.where(is_inner, occupations, 0).max(axis=1) - np.where(is_inner, occupations, 2).min(axis=1)
    is_localised = (U * roughness > _MOST_ROUGHNESS) | (U * spread > _MOST_SPREAD)
    is_short_ring = sites.is_ring & (sites.lengths < _SHORTEST_RING) & (U > 0)
    return np.select([U > _LARGEST_U, is_localised, is_short_ring], [PAST_ITS_U, LOCALISED, SHORT_RING], "")


class LearnedBath(NonLocalBath):
    def __init__(self, U: Array, M: int, sites: Sites) -> None:
        super().__init__(U, M, sites)
        self._bethe = bethe_table.Bethe(self.U)
        self._half_gap, self._half_gap_slope = self._bethe.half_gap()
        self._has_a_bath = self.is_bath.any(axis=1)[:, None]
        self._terms = [(1, _Covering.of(sites, None, namespace(U)))]
        if M:
            self._terms.append((-1, _Covering.of(sites, M, namespace(U))))

    def correlation(self, n: Array, is_rough: bool = False) -> KinkedEnergy:
        """The local parts cancel on the impurities."""
        xp, local, excess = namespace(n), self._bethe(n), n - 1
        total = self.is_bath * xp.stack(
            [
                local.energy - self._half_gap * abs(excess),
                local.d_dn - self._half_gap * xp.sign(excess),
                local.d_dU - self._half_gap_slope * abs(excess),
                xp.zeros(n.shape),
            ]
        )
        images = _IMAGES[:1] if is_rough else _IMAGES
        for sign, covering in self._terms:
            total += sign * covering.evaluate(excess, self.U, self._half_gap, self._half_gap_slope, images)
        return KinkedEnergy(*(total * self._has_a_bath))  # without one, exactly nothing

    def per_site_correlation(self, n: Array) -> Derivatives:
        return self._bethe(n)

    def smoothed(self, rows: Array) -> Array:
        return self._kink_mean.times(rows)

    @cached_property
    def _kink_mean(self) -> Band:
        xp, (columns, exists) = namespace(self.U), self.sites.neighbours(KINK_REACH)
        entries = network.kink_weights(np.arange(-KINK_REACH, KINK_REACH + 1))[:, None] * exists
        return Band(xp.asarray(entries), xp.asarray(columns))


class _Covering(NamedTuple):
    """Stretches that hold the interacting sites of each member. Tables are (lattice, stretch, place in the stretch)."""

    weights: network.Weights
    maps: network.Convolutions
    lattices: Array
    """Of each member."""
    sites: Array
    exists: Array
    interacts: Array
    counted: Array
    """Each interacting site counts in one stretch. This table leaves out the halo and the margins."""
    places: Array
    """(lattice, any, site): where a site stands in the joined stretches. The others point just past their end."""

    @classmethod
    def of(cls, sites: Sites, M: int | None, xp: ModuleType) -> "_Covering":
        """With U on the first `M` sites, or on all."""
        lattices, members = sites.distinct()
        if M is None:
            counts, starts = lattices.lengths, 0 * lattices.lengths
        else:
            counts, starts = np.full(len(lattices.lengths), M), lattices.first_impurity
        stretches = ceil(counts.max() / _LONGEST_STRETCH)
        length = ceil(counts.max() / stretches)
        # The second convolution needs the interacting sites within reach, and the first needs all sites.
        is_cut = stretches > 1 or (lattices.is_ring & (lattices.lengths - counts < REACH)).any()
        overlap = REACH if is_cut else 0
        halo = REACH if is_cut or M else 0

        outside = overlap + halo + MARGIN
        within = np.arange(-outside, length + outside)
        offsets = length * np.arange(stretches)[:, None] + within
        site, exists = lattices.at(starts[:, None, None] + offsets)
        interacts = exists & (site < counts[:, None, None])
        counted = (within >= 0) & (within < length) & (offsets < counts[:, None, None])
        inner = slice(halo + MARGIN, -halo - MARGIN)
        places = _places(np.where(exists, site, sites.width).reshape(len(site), -1), sites.width)
        masks = [mask.astype(float) for mask in (exists, interacts, counted[:, :, inner])]
        tables = members, site, *masks, places

        maps = _convolutions(length + 2 * overlap, halo)
        on_device = {name: xp.asarray(values) for name, values in weights().items()}
        return cls(on_device, network.Convolutions(halo, *map(xp.asarray, maps[1:])), *map(xp.asarray, tables))

    def evaluate(self, excess: Array, U: Array, half_gap: Array, half_gap_slope: Array, images: tuple) -> Array:
        """The network's share of each field of `KinkedEnergy`, as (field, member, site)."""
        xp, (batch, _) = namespace(excess), excess.shape
        members = xp.arange(batch)[:, None, None]
        exists, interacts = self.exists[self.lattices], self.interacts[self.lattices]
        inner = slice(self.maps.halo + MARGIN, -self.maps.halo - MARGIN)
        by_member = (
            excess[members, self.sites[self.lattices]] * exists,
            U[:, None] * interacts,
            exists,
            half_gap[:, None] * interacts[:, :, inner],
            half_gap_slope[:, None] * interacts[:, :, inner],
            self.counted[self.lattices],
        )
        rows = [array.reshape(-1, array.shape[2]) for array in by_member]
        found = xp.zeros((4, *rows[0].shape))
        at_a_time = max(_SITES_AT_A_TIME[xp.__name__] // (len(images) * self.counted.shape[2]), 1)
        for first in range(0, len(rows[0]), at_a_time):
            piece = slice(first, first + at_a_time)
            self._add_images(found[:, piece], images, *(array[piece] for array in rows))
        found[2] *= interacts.reshape(found[2].shape)
        joined = xp.concatenate([found.reshape(4, batch, -1), xp.zeros((4, batch, 1))], axis=2)
        return joined[:, members, self.places[self.lattices]].sum(axis=2) / len(images)

    def _add_images(self, total: Array, images: tuple, excess: Array, *others: Array) -> None:
        xp, inner = namespace(excess), slice(self.maps.halo + MARGIN, -self.maps.halo - MARGIN)
        excess = xp.concatenate([sign * excess[:, ::direction] for sign, direction in images])
        U, exists, half_gap, half_gap_slope, counted = (
            xp.concatenate([array[:, ::direction] for _, direction in images]) for array in others
        )
        found = network.Evaluation(xp, self.weights, self.maps, network.Stretches(excess, U, exists), half_gap)
        gradient, energy, jump = found.gradient(counted, half_gap_slope), found.energy * counted, found.jump * counted
        for image, (sign, direction) in enumerate(images):
            rows = slice(image * total.shape[1], (image + 1) * total.shape[1])
            total[0, :, inner] += energy[rows, ::direction]
            total[1] += sign * gradient.d_dn[rows, ::direction]
            total[2] += gradient.d_dU[rows, ::direction]
            total[3, :, inner] += jump[rows, ::direction]


@lru_cache(maxsize=8)
def _convolutions(sites: int, halo: int) -> network.Convolutions:
    maps = network.Convolutions.of(np, weights(), sites, halo)
    return network.Convolutions(halo, *map(np.ascontiguousarray, maps[1:]))


def _places(sites: np.ndarray, width: int) -> np.ndarray:
    """The inverse of the (lattice, place) table `sites`, in which `width` stands for no site."""
    lattices, count = sites.shape
    order = sites.argsort(axis=1, kind="stable")
    ascending = np.take_along_axis(sites, order, axis=1)
    is_first = np.diff(ascending, axis=1, prepend=-1) > 0
    run_starts = np.maximum.accumulate(np.where(is_first, np.arange(count), 0), axis=1)
    repeat = np.arange(count) - run_starts
    lattice, rank = np.nonzero(ascending < width)
    places = np.full((lattices, repeat[lattice, rank].max() + 1, width), count)
    places[lattice, repeat[lattice, rank], ascending[lattice, rank]] = order[lattice, rank]
    return places
