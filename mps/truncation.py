"""Choosing the states that a bond keeps."""

from typing import NamedTuple

import numpy as np

from .backend import Array, diagonal, dot, eigh, namespace, to_host, transposed
from .state import Blocks


class Truncation(NamedTuple):
    cutoff: float
    max_bond: int
    perturbation: float


class Split(NamedTuple):
    basis: Blocks
    centre: Blocks
    discarded_weight: Array
    purity: Array
    """Tr ρ² before truncation. Unlike the energy, it changes to first order with the state."""


def split(theta: Blocks, reached: Blocks, rule: Truncation) -> Split:
    """Cut θ into an orthonormal `basis` for its rows and a normalised `centre`.

        --[ θ ]--   ->   --[basis]--[centre]--

    The density matrix `reached` is mixed in with the weight `rule.perturbation`.
    All members of the batch keep the same number of states in a sector.
    """
    densities = {charge: block @ transposed(block) for charge, block in theta.items()}
    xp = namespace(next(iter(theta.values())))
    purity = sum(_squared_norm(density) for density in densities.values())
    if reached:
        weight: Array = rule.perturbation / (sum(diagonal(d).sum(axis=1) for d in reached.values()) + 1e-100)
        for charge, density in reached.items():
            densities[charge] = densities.get(charge, 0) + weight[:, None, None] * density

    spectra = {charge: eigh(density) for charge, density in densities.items()}
    counts = _kept_counts([weights for weights, _ in spectra.values()], rule)
    basis, centre, lost = {}, {}, xp.zeros_like(purity)
    for (charge, (weights, vectors)), count in zip(spectra.items(), counts, strict=True):
        if count:
            basis[charge] = xp.ascontiguousarray(vectors[:, :, -count:])
        if charge in theta:
            rotated = transposed(vectors) @ theta[charge]
            dropped = weights.shape[1] - count
            if dropped:
                lost = lost + _squared_norm(rotated[:, :dropped])
            if count:
                centre[charge] = rotated[:, dropped:]
    scale = (1 / xp.sqrt(xp.maximum(1 - lost, 1e-100)))[:, None, None]
    return Split(basis, {charge: block * scale for charge, block in centre.items()}, lost, purity)


def _squared_norm(matrices: Array) -> Array:
    flat = matrices.reshape(len(matrices), -1)
    return dot(flat, flat)


def _kept_counts(spectra: list[Array], rule: Truncation) -> list[int]:
    """States to keep in each sector so that no member discards more than the cutoff, within the bond limit."""
    xp = namespace(spectra[0])
    weights = xp.concatenate(spectra, axis=1)
    weights = xp.where(weights > 0, weights, 0)  # also silences a member that has turned to NaN
    ascending = xp.sort(weights, axis=1)
    smallest_kept = xp.where(xp.cumsum(ascending, axis=1) > rule.cutoff, ascending, np.inf).min(axis=1)
    importance = to_host((weights * (weights >= smallest_kept[:, None])).max(axis=0))
    kept = np.argsort(-importance, kind="stable")[: np.clip(np.count_nonzero(importance), 1, rule.max_bond)]
    sector = np.repeat(np.arange(len(spectra)), [spectrum.shape[1] for spectrum in spectra])
    return np.bincount(sector[kept], minlength=len(spectra)).tolist()
