"""Cutting states of the whole space into an MPS, by splitting off one site after another from the right."""

from typing import NamedTuple

import numpy as np

from ..kernels import Charge
from ..tensors.chain import Carried, Chain, Mode
from ..tensors.state import MPS
from .whole_space import occupations


class _Block(NamedTuple):
    """The part of the states that has one charge to the left of a cut."""

    codes: np.ndarray
    """The states of the sites on the left, as the digits of a number with the last site lowest."""
    amplitudes: np.ndarray
    """(member, code and root, state of the bond)"""


def as_mps(chain: Chain, vectors: np.ndarray, cutoff: float, max_bond: int) -> tuple[MPS, np.ndarray]:
    """`vectors` (member, root, amplitude) as an MPS on the host, and the most weight that each lost at a bond."""
    batch, roots, _ = vectors.shape
    codes, has_failed = _codes(chain), ~np.isfinite(vectors).all(axis=(1, 2))
    order = np.argsort(codes)
    amplitudes = np.nan_to_num(vectors[:, :, order], copy=False).swapaxes(1, 2).reshape(batch, -1, 1)
    blocks = {chain.charge: _Block(codes[order].repeat(roots), amplitudes)}
    bonds, tensors, discarded = [{chain.charge: 1}], [], np.zeros(batch)
    for site in reversed(range(1, len(chain))):
        blocks, tensor, lost = _split(_with_site_on_the_right(blocks, chain.carried[site]), cutoff, max_bond)
        bonds.append({charge: block.amplitudes.shape[2] for charge, block in blocks.items()})
        tensors.append(tensor)
        discarded = np.maximum(discarded, lost)
    (centre,) = _with_site_on_the_right(blocks, chain.carried[0]).values()
    left, _, right = np.linalg.svd(centre.amplitudes, full_matrices=False)  # truncation spoilt their orthonormality
    tensors.append((left @ right).swapaxes(1, 2).reshape(batch, -1))
    values = np.where(has_failed[:, None], np.nan, np.concatenate(tensors[::-1], axis=1))
    return MPS(chain, ({0: roots}, *bonds[::-1]), values), discarded


def _with_site_on_the_right(blocks: dict[Charge, _Block], carried: Carried) -> dict[Charge, _Block]:
    """Move the last site from the rows to the columns."""
    parts: dict[Charge, list[_Block]] = {}
    for state, step in enumerate(carried):
        for charge, (codes, amplitudes) in blocks.items():
            if (rows := codes % len(carried) == state).any():
                parts.setdefault(charge - step, []).append(_Block(codes[rows] // len(carried), amplitudes[:, rows]))
    return {
        charge: _Block(slabs[0].codes, np.concatenate([slab.amplitudes for slab in slabs], axis=2))
        for charge, slabs in sorted(parts.items())
    }


def _split(
    blocks: dict[Charge, _Block], cutoff: float, max_bond: int
) -> tuple[dict[Charge, _Block], np.ndarray, np.ndarray]:
    """What remains on the left, the site's tensor, and the weight that was lost."""
    factors = [np.linalg.svd(block.amplitudes, full_matrices=False) for block in blocks.values()]
    counts = _kept_counts([singular**2 for _, singular, _ in factors], cutoff, max_bond)
    remaining, pieces, lost = {}, [], []
    for (charge, block), (left, singular, right), kept in zip(blocks.items(), factors, counts, strict=True):
        lost.append((singular[:, kept:] ** 2).sum(axis=1))
        if kept:
            remaining[charge] = _Block(block.codes, left[:, :, :kept] * singular[:, None, :kept])
            pieces.append(right[:, :kept].swapaxes(1, 2).reshape(len(right), -1))
    return remaining, np.concatenate(pieces, axis=1), np.sum(lost, axis=0)


def _kept_counts(weights: list[np.ndarray], cutoff: float, max_bond: int) -> np.ndarray:
    """For each sector, the states that any member needs, if they are among the `max_bond` weightiest."""
    tails = np.concatenate([sector[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0) for sector in weights])
    largest = np.concatenate([sector.max(axis=0) for sector in weights])
    sectors = np.arange(len(weights)).repeat([sector.shape[1] for sector in weights])
    needed = np.flatnonzero(tails > cutoff / len(weights) + 1e-30)
    kept = needed[np.argsort(-largest[needed], kind="stable")[:max_bond]]
    return np.bincount(sectors[kept], minlength=len(weights))


def _codes(chain: Chain) -> np.ndarray:
    modes = [mode for site in chain.sites[::-1] for mode in site]
    up, down = (
        occupations(chain, spin) @ np.array([1 << modes.index(Mode(i, spin)) for i in range(chain.orbitals)])
        for spin in (0, 1)
    )
    return (up[:, None] + down).ravel()
