"""Which sites of a batch of chains and rings are neighbours, and banded matrices between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace

_WIDEST_DENSE_BAND = 192
"""Sites. Up to here one matrix product is faster than a gather for each diagonal."""


class Sites(NamedTuple):
    """Host arrays with an entry for each member. Its sites count from its first impurity, and are padded to `width`.

    A position counts from the left end of a chain.
    """

    lengths: np.ndarray
    is_ring: np.ndarray
    first_impurity: np.ndarray
    width: int

    @property
    def is_site(self) -> np.ndarray:
        return np.arange(self.width) < self.lengths[:, None]

    @property
    def positions(self) -> np.ndarray:
        """(member, site)."""
        return (np.arange(self.width) + self.first_impurity[:, None]) % self.lengths[:, None]

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites at (member, any, any) `positions`, which wrap round a ring, and whether there is one."""
        lengths, is_ring, first = (column[:, None, None] for column in self[:3])
        return (positions - first) % lengths, is_ring | ((positions >= 0) & (positions < lengths))

    def neighbours(self, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """As `at`, for (member, offset from -reach to reach, site)."""
        sites, exists = self.at(self.positions[:, None] + np.arange(-reach, reach + 1)[:, None])
        return sites, exists & self.is_site[:, None]

    def distinct(self) -> tuple[Self, np.ndarray]:
        """The members that differ, and where each member is among them."""
        keys = 2 * (self.lengths * self.width + self.first_impurity) + self.is_ring
        _, rows, places = np.unique(keys, return_index=True, return_inverse=True)
        return type(self)(self.lengths[rows], self.is_ring[rows], self.first_impurity[rows], self.width), places


@dataclass(frozen=True)
class Band:
    """A symmetric matrix for each member, as its `entries` and their `columns`: (member, offset, site)."""

    entries: Array
    columns: Array

    @property
    def diagonal(self) -> Array:
        return self.entries[:, self.entries.shape[1] // 2]

    def times(self, rows: Array) -> Array:
        """Of (member, any, site)."""
        xp, (_, offsets, width) = namespace(rows), self.entries.shape
        if width <= _WIDEST_DENSE_BAND:
            return rows @ self.dense()
        product = xp.zeros(rows.shape)
        for offset in range(offsets):
            product += self.entries[:, offset, None] * xp.take_along_axis(rows, self.columns[:, offset, None], axis=2)
        return product

    def dense(self) -> Array:
        return self._dense

    @cached_property
    def _dense(self) -> Array:
        xp, (batch, offsets, width) = namespace(self.entries), self.entries.shape
        matrices, members, rows = xp.zeros((batch, width, width)), xp.arange(batch)[:, None], xp.arange(width)
        for offset in range(offsets):
            matrices[members, rows, self.columns[:, offset]] += self.entries[:, offset]
        return matrices
