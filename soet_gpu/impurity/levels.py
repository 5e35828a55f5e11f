"""The few lowest levels of an impurity system, from which a mixture can be made."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, dot, namespace, transposed
from mps.tensors.roots import combined

from .reference import Reference

LEAST_WEIGHT = 1e-7
"""A state with less is not reported as part of a mixture."""


class Levels(NamedTuple):
    """Matrix elements between K states, as (batch, K, K, ...).

    A mixture is a symmetric K × K matrix with eigenvalues between 0 and 1, whose trace is `filled`. For many-body
    states that is 1. Without impurities the states are orbitals, `filled` of which hold two electrons.
    """

    energy: Array
    occupations: Array
    double_occupation: Array
    filled: Array

    def mean(self, elements: Array, mixture: Array) -> Array:
        """Of (batch, K, K, any) `elements`."""
        batch, count, _, width = elements.shape
        return (mixture.reshape(batch, 1, -1) @ elements.reshape(batch, count**2, width))[:, 0]

    def in_potential(self, change: Array) -> Array:
        """The energy matrix after a `change` of the potential."""
        return self.energy + dot(self.occupations, change[:, None, None])


def orbital_levels(reference: Reference, count: int) -> Levels:
    """The `count` orbitals round the Fermi level. The electrons below them are shared out along the diagonal."""
    xp, (batch, orbitals) = namespace(reference.pairs), reference.energies.shape
    count, folding = min(count, orbitals), reference.folding
    first = xp.clip(reference.orbitals.filled - count // 2, 0, orbitals - count)[:, None]
    filled, is_below = reference.orbitals.filled - first[:, 0], xp.arange(orbitals) < first
    chosen = (xp.arange(orbitals)[:, None] == (first + xp.arange(count))[:, None]) * 1.0
    vectors = transposed(reference.by_strip(chosen)) @ reference.orbitals.vectors
    products = 2 * (vectors[:, :, :, None] * vectors[:, :, None]).sum(axis=1)
    on_sites = folding.take(xp.arange(batch * count**2) // count**2).per_site(products.reshape(batch * count**2, -1))

    share = xp.eye(count) / filled[:, None, None]
    energy = 2 * xp.eye(count) * (reference.energies[:, None] @ chosen)
    energy += share * reference.energy_of(is_below)[:, None, None]
    occupations = on_sites.reshape(batch, count, count, -1)
    occupations += share[..., None] * reference.density_of(is_below)[:, None, None]
    return Levels(energy, occupations, occupations[..., :0], filled * 1.0)


def matrix_elements(state: mps.MPS, measure: Callable[[mps.MPS], Array]) -> Array:
    """(batch, K, K, value) between the roots of `state`, from the values that `measure` gives in ordinary states."""
    count, basis = state.roots, np.eye(state.roots)

    def measured(coefficients: np.ndarray) -> Array:
        return measure(combined(state, np.tile(coefficients, (len(state), 1))))

    own = [measured(row) for row in basis]
    elements = namespace(state.values).empty((len(state), count, count, own[0].shape[1]))
    for a in range(count):
        elements[:, a, a] = own[a]
        for b in range(a):
            elements[:, a, b] = elements[:, b, a] = measured((basis[a] + basis[b]) / 2**0.5) - (own[a] + own[b]) / 2
    return elements


def weights_of(fillings: np.ndarray) -> np.ndarray:
    """The weights, largest first, of states that fill each level or not, and on average give these `fillings`.

    Lay the fillings end to end, and fill the levels under a comb with teeth 1 apart. Each shift gives one state.
    """
    ends = np.sort(np.cumsum(-np.sort(-fillings, axis=1), axis=1) % 1, axis=1)
    weights = -np.sort(-np.diff(ends, axis=1, append=ends[:, :1] + 1), axis=1)
    weights = np.where(weights < LEAST_WEIGHT, 0, weights)
    return weights / weights.sum(axis=1, keepdims=True)
