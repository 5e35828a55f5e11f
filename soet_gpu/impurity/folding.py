"""Coordinates in which the hopping is tridiagonal, and which a mirror halves, and the orbitals in them.

Sites count from the first impurity, round the ring. If the reflection that maps the impurities on themselves leaves
the lattice unchanged, a site and its image share a coordinate, and orbitals are even or odd: two `strips`.

    axis                axis
      0 - 1 - 2 - ... -  L/2          coordinates, for one impurity on a ring of even length
        ╲ L-1 - L-2 - ... ╱

Otherwise each site has its own coordinate, in one strip, which the closing bond of a ring leaves not quite tridiagonal.
"""

from collections.abc import Sequence
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace, to_host
from mps.kernels.linalg import eigh, eigh_tridiagonal, tridiagonal

from ..lattice.geometry import CLOSING_BOND
from .members import distinct

BANDWIDTH = 4


class Geometry(NamedTuple):
    """All that decides the folding of one lattice."""

    L: int
    boundary: str
    first_impurity: int
    M: int
    has_mirror: bool

    @classmethod
    def of(cls, boundary: str, first_impurity: int, M: int, potential: np.ndarray) -> "Geometry":
        """The sites of `potential` count from the first impurity."""
        columns = np.array([len(potential)]), np.array([boundary]), np.array([first_impurity])
        return Geometries.of(*columns, M, potential[None]).kinds[0]


class Geometries(NamedTuple):
    """The few geometries of a batch, and the place of each member's among them."""

    kinds: list[Geometry]
    places: np.ndarray

    @classmethod
    def of(
        cls, L: np.ndarray, boundary: np.ndarray, first_impurity: np.ndarray, M: int, potentials: np.ndarray
    ) -> "Geometries":
        """The sites of the `potentials` count from the first impurity."""
        is_open = boundary == "open"
        has_mirror = ~is_open | ((2 * first_impurity + M) % L == 0)
        if potentials.any():
            sites = np.arange(potentials.shape[1])
            images = np.where(sites < L[:, None], (M - 1 - sites) % L[:, None], sites)
            has_mirror &= np.isclose(_gathered(potentials, images), potentials, rtol=1e-14, atol=1e-14).all(axis=1)
        columns = L, boundary, first_impurity * is_open, np.full(len(L), M), has_mirror
        rows, places = distinct(*columns)
        return cls(list(map(Geometry, *(column[rows].tolist() for column in columns))), places)


class Folding(NamedTuple):
    """Per member. Short lattices are padded with zeros: spare coordinates have no weight, and spare sites no share."""

    sites: Array
    images: Array
    weight: Array
    """The square root of the number of sites that share a coordinate."""
    coordinate_of_site: Array
    share: Array
    """Per site, 1 over the weight of its coordinate."""
    exists: Array
    """(strip, coordinate). An odd orbital has no amplitude on the axis."""
    levels: Array
    """(strip, coordinate): the hopping between a site and its own image."""
    hops: Array
    """(strip, coordinate), to the next coordinate."""
    closing: Array
    """(strip, coordinate): the hopping to the first coordinate that `hops` leaves out."""
    impurities: Array
    """(strip, coordinate, M): the amplitudes on the impurities."""
    boundary_sign: Array
    """In a column of its own: 1 if periodic, -1 if antiperiodic, and 0 if open."""

    @classmethod
    def of(cls, geometries: Sequence[Geometry], xp: ModuleType) -> "Folding":
        return cls(*(xp.asarray(_padded(parts)) for parts in zip(*map(_folded, geometries), strict=True)))

    def take(self, index: Array) -> "Folding":
        return Folding(*(array[index] for array in self))

    def fold(self, values: Array) -> Array:
        """The orthonormal coordinates of the even part of `values`."""
        return (_gathered(values, self.sites) + _gathered(values, self.images)) * (self.weight / 2)

    def unfold(self, coordinates: Array) -> Array:
        return self.spread(coordinates) * self.share

    def pick(self, values: Array) -> Array:
        """Per coordinate, the value that its sites share."""
        return _gathered(values, self.sites) * (self.weight > 0)

    def spread(self, values: Array) -> Array:
        """Per site, the value of its coordinate."""
        return _gathered(values, self.coordinate_of_site)

    def per_site(self, totals: Array) -> Array:
        """Divide the `totals` of each coordinate among its sites."""
        return self.spread(totals) * self.share**2


def _gathered(values: Array, index: Array) -> Array:
    return namespace(values).take_along_axis(values, index, 1)


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), arrays[0].dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stack


@lru_cache(maxsize=256)
def _folded(geometry: Geometry) -> Folding:
    L, boundary, first_impurity, M, has_mirror = geometry
    count = (L + M % 2 + 1) // 2 if has_mirror else L
    sites = (np.arange(count) + (M // 2 if has_mirror else -first_impurity)) % L
    images = (M - 1 - sites) % L if has_mirror else sites
    weight, coordinate = np.sqrt(1 + (sites != images)), np.zeros(L, dtype=int)
    coordinate[sites] = coordinate[images] = np.arange(count)

    parities = np.array([1, -1] if has_mirror else [1])
    exists, (levels, closing) = np.ones((len(parities), count), dtype=bool), np.zeros((2, len(parities), count))
    if has_mirror:
        # The closing bond is put on the far side of the ring, which changes only the signs of amplitudes.
        bonds = (1, CLOSING_BOND[boundary]) if M or boundary != "open" else (0, 1)
        for end, bond in zip((0, -1), bonds, strict=True):
            if sites[end] == images[end]:
                exists[:, end] &= parities * bond > 0
            else:
                levels[:, end] -= parities * bond
    else:
        closing[0, -1] = -CLOSING_BOND[boundary]
    hops = -((weight[:-1] * weight[1:]) ** -1) * (1 + has_mirror) * (exists[:, :-1] & exists[:, 1:])

    impurities = np.zeros((len(parities), count, M))
    signs = np.where(sites[coordinate[:M]] == np.arange(M), 1, parities[:, None])
    impurities[:, coordinate[:M], np.arange(M)] = signs * (exists / weight)[:, coordinate[:M]]
    share, sign = 1 / weight[coordinate], np.array([CLOSING_BOND[boundary]])
    return Folding(sites, images, weight, coordinate, share, exists, levels, hops, closing, impurities, sign)


class Strips(NamedTuple):
    """The one-body matrices, as (batch, strip, coordinate). `hops` lead to the next one, and `closing` to the first."""

    levels: Array
    hops: Array
    closing: Array

    @classmethod
    def of(cls, folding: Folding, potential: Array, headroom: Array) -> Self:
        """The levels that padding adds lie at least `headroom` above the band."""
        xp, on_site = namespace(potential), folding.pick(potential)
        above_all = xp.where(folding.weight > 0, on_site, -np.inf).max(axis=1) + headroom + BANDWIDTH
        levels = xp.where(folding.exists, on_site[:, None] + folding.levels, above_all[:, None, None])
        return cls(levels, folding.hops, folding.closing)


class Orbitals(NamedTuple):
    """Orbitals of each strip, and what the electrons outside them add to the density and the energy."""

    energies: Array
    """(batch, strip, orbital)."""
    vectors: Array
    """(batch, strip, orbital, coordinate)."""
    filled: Array
    """How many of a member's orbitals lie below the Fermi level."""
    frozen_density: Array
    """(batch, coordinate)."""
    frozen_energy: Array


def all_orbitals(strips: Strips, pairs: Array) -> Orbitals:
    xp, (batch, count, size) = namespace(pairs), strips.levels.shape
    bands = strips.levels.reshape(batch * count, size), strips.hops.reshape(batch * count, size - 1)
    if to_host(strips.closing.any()):
        matrices, closing = tridiagonal(*bands), strips.closing.reshape(batch * count, size)
        matrices[:, 0] += closing
        matrices[:, :, 0] += closing
        values, vectors = eigh(matrices)
    else:
        values, vectors = eigh_tridiagonal(*bands)
    values, vectors = values.reshape(batch, count, size), vectors.reshape(batch, count, size, size)
    return Orbitals(values, vectors, pairs, xp.zeros((batch, size)), xp.zeros(batch))


def frontier(energies: Array, filled: Array) -> Array:
    """The highest filled and the lowest empty of ascending `energies`. One that is missing lies 1 beyond the other."""
    xp = namespace(energies)
    bounded = xp.concatenate([energies[:, :1] - 1, energies, energies[:, -1:] + 1], axis=1)
    return xp.take_along_axis(bounded, xp.clip(filled[:, None] + xp.arange(2), 0, energies.shape[1] + 1), 1)
