"""Coordinates for what a mirror leaves unchanged. They halve the size of the Newton step's matrices."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from mps.backend import Array, namespace, transposed


class Folding(NamedTuple):
    """An orthonormal coordinate for each site and its image. Spare coordinates have no `weight`, and stay zero."""

    sites: Array
    images: Array
    weight: Array
    """The square root of the number of sites that share a coordinate."""
    coordinate_of_site: Array

    @classmethod
    def of(cls, mirror: np.ndarray, xp: ModuleType) -> "Folding":
        """`mirror` gives the image of each site, per member."""
        is_first = mirror >= np.arange(mirror.shape[1])
        sites = np.argsort(~is_first, axis=1, kind="stable")[:, : is_first.sum(axis=1).max()]
        images = np.take_along_axis(mirror, sites, axis=1)
        weight = np.sqrt(1 + np.sign(images - sites))
        firsts = np.minimum(mirror, np.arange(mirror.shape[1]))
        coordinate_of_site = np.take_along_axis(is_first.cumsum(axis=1) - 1, firsts, axis=1)
        return cls(*map(xp.asarray, (sites, images, weight, coordinate_of_site)))

    def take(self, index: Array) -> "Folding":
        return Folding(*(array[index] for array in self))

    def fold(self, vectors: Array) -> Array:
        """The coordinates of the even part of one vector per member, or of several."""
        weight = self.weight if vectors.ndim == 2 else self.weight[:, None]
        return (_gathered(vectors, self.sites) + _gathered(vectors, self.images)) * (weight / 2)

    def fold_matrix(self, matrices: Array) -> Array:
        return self.fold(transposed(self.fold(matrices)))

    def unfold(self, coordinates: Array) -> Array:
        return self.spread(coordinates) / self.spread(self.weight)

    def pick(self, values: Array) -> Array:
        """Per coordinate, the value that its sites share."""
        return _gathered(values, self.sites) * (self.weight > 0)

    def spread(self, values: Array) -> Array:
        """Per site, the value of its coordinate."""
        return _gathered(values, self.coordinate_of_site)


def _gathered(values: Array, index: Array) -> Array:
    return namespace(values).take_along_axis(values, index if values.ndim == 2 else index[:, None], -1)
