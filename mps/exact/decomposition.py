"""Cutting states of the whole space into an MPS, by splitting off one site after another from the right."""

from math import comb
from typing import TypeAlias

import numpy as np

from ..kernels import Charge, unpack
from ..tensors.chain import Chain
from ..tensors.state import MPS
from .fock import FockSpace

_Blocks: TypeAlias = dict[Charge, np.ndarray]
"""For each charge to the left of a cut: (member, root, up configuration, down configuration, state of the bond)."""


def space_of(chain: Chain) -> FockSpace:
    """With the configurations in such an order that each state of the last site is a slice of them."""
    return FockSpace.of(chain.particles, chain.order(0)[::-1], chain.order(1)[::-1])


def as_mps(chain: Chain, vectors: np.ndarray, cutoff: float, max_bond: int) -> tuple[MPS, np.ndarray]:
    """`vectors` (member, root, amplitude) of `space_of(chain)` as an MPS, and the most weight each lost at a bond."""
    batch, roots, _ = vectors.shape
    has_failed = ~np.isfinite(vectors).all(axis=(1, 2))
    shape = (comb(chain.orbitals, count) for count in chain.particles)
    blocks = {chain.charge: np.nan_to_num(vectors).reshape(batch, roots, *shape, 1)}
    modes_before = list(zip(chain.passed(0), chain.passed(1), strict=True))
    bonds, tensors, discarded = [{chain.charge: 1}], [], np.zeros(batch)
    for site in reversed(range(1, len(chain))):
        blocks = _with_site_in_the_bond(blocks, chain, site, modes_before[site])
        blocks, tensor, lost = _split(blocks, cutoff, max_bond)
        bonds.append({charge: block.shape[-1] for charge, block in blocks.items()})
        tensors.append(tensor)
        discarded = np.maximum(discarded, lost)
    (centre,) = _with_site_in_the_bond(blocks, chain, 0, modes_before[0]).values()
    left, _, right = _svd(centre)  # truncation spoilt the orthonormality of the roots
    tensors.append((left @ right).swapaxes(1, 2).reshape(batch, -1))
    values = np.where(has_failed[:, None], np.nan, np.concatenate(tensors[::-1], axis=1))
    return MPS(chain, ({0: roots}, *bonds[::-1]), values), discarded


def _with_site_in_the_bond(blocks: _Blocks, chain: Chain, site: int, modes_before: tuple[int, int]) -> _Blocks:
    """Move the last site from the configurations to the states of the bond."""
    slabs: dict[Charge, list[np.ndarray]] = {}
    for state, step in enumerate(chain.carried[site]):
        for charge, block in blocks.items():
            chosen = [slice(None), slice(None)]
            for bit, (_, spin) in enumerate(chain.sites[site]):
                count = unpack(charge)[spin]
                filled = comb(modes_before[spin], count - 1) if count else 0
                chosen[spin] = slice(filled) if state >> bit & 1 else slice(filled, None)
            if (slab := block[:, :, chosen[0], chosen[1]]).size:
                slabs.setdefault(charge - step, []).append(slab)
    return {charge: np.concatenate(slabs[charge], axis=-1) for charge in sorted(slabs)}


def _split(blocks: _Blocks, cutoff: float, max_bond: int) -> tuple[_Blocks, np.ndarray, np.ndarray]:
    """What remains on the left, the site's tensor, and the weight that was lost."""
    factors = [_svd(block) for block in blocks.values()]
    counts = _kept_counts([singular**2 for _, singular, _ in factors], cutoff, max_bond)
    remaining, pieces, lost = {}, [], []
    for (charge, block), (left, singular, right), kept in zip(blocks.items(), factors, counts, strict=True):
        lost.append((singular[:, kept:] ** 2).sum(axis=1))
        if kept:
            remaining[charge] = (left[:, :, :kept] * singular[:, None, :kept]).reshape(*block.shape[:-1], kept)
            pieces.append(right[:, :kept].swapaxes(1, 2).reshape(len(right), -1))
    return remaining, np.concatenate(pieces, axis=1), np.sum(lost, axis=0)


def _svd(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.linalg.svd(block.reshape(len(block), -1, block.shape[-1]), full_matrices=False)


def _kept_counts(weights: list[np.ndarray], cutoff: float, max_bond: int) -> np.ndarray:
    """For each sector, the states that any member needs, if they are among the `max_bond` weightiest."""
    tails = np.concatenate([sector[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0) for sector in weights])
    largest = np.concatenate([sector.max(axis=0) for sector in weights])
    sectors = np.arange(len(weights)).repeat([sector.shape[1] for sector in weights])
    needed = np.flatnonzero(tails > cutoff / len(weights) + 1e-30)
    kept = needed[np.argsort(-largest[needed], kind="stable")[:max_bond]]
    return np.bincount(sectors[kept], minlength=len(weights))
