"""The one-body matrix of a folded lattice, and all of its orbitals."""

from typing import NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace, to_host
from mps.kernels.linalg import eigh, eigh_tridiagonal, tridiagonal

from .folding import Folding

BANDWIDTH = 4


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
