"""Batched block-sparse matrix product states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .backend import Array, namespace, to_host
from .chain import SPIN_CHARGE, Chain, Charge, Fusion, Sectors, fuse, unpack

Blocks: TypeAlias = dict[Charge, Array]
"""One stack of matrices per charge."""

_GUESS_CHARGE_SPREAD = 2.0


@dataclass(frozen=True)
class SiteTensor:
    """Matrices from a `fusion` of bond and site (rows) to the site's other bond (columns)."""

    fusion: Fusion
    blocks: Blocks

    @property
    def sectors(self) -> Sectors:
        return {charge: block.shape[2] for charge, block in self.blocks.items()}

    def slab(self, bond: Charge, state: int) -> tuple[Charge, Array] | None:
        """The rows for one bond sector and site state, with the charge of their columns."""
        charge, rows = self.fusion.slots.get((bond, state), (None, None))
        return (charge, self.blocks[charge][:, rows]) if charge is not None and charge in self.blocks else None


@dataclass(frozen=True)
class MPS:
    """A batch of normalised states that share one sector layout, in right-canonical form.

        [C]--[B]--[B]--[B]
         |    |    |    |

    A member that needs fewer states than the layout holds may be padded with zeros.
    """

    chain: Chain
    _tensors: tuple[SiteTensor, ...]

    def __len__(self) -> int:
        return len(self._sample)

    @property
    def _sample(self) -> Array:
        return self._tensors[0].blocks[0]

    @property
    def bond_dimension(self) -> int:
        return max(sum(tensor.sectors.values()) for tensor in self._tensors)

    def take(self, members: Sequence[int] | np.ndarray) -> "MPS":
        """The states at the positions `members`."""
        index = namespace(self._sample).asarray(np.asarray(members))
        tensors = (SiteTensor(t.fusion, {q: block[index] for q, block in t.blocks.items()}) for t in self._tensors)
        return MPS(self.chain, tuple(tensors))


def concatenate(states: Sequence[MPS]) -> MPS:
    """One batch out of several on the same chain; each sector grows to its largest size."""
    if len(states) == 1:
        return states[0]
    chain, xp = states[0].chain, namespace(states[0]._sample)
    starts = np.cumsum([0, *map(len, states)]).tolist()
    bond, tensors = {chain._total: 1}, []
    for site in reversed(range(len(chain))):
        parts = [state._tensors[site] for state in states]
        fusion = fuse(chain, bond, site, -1)
        bond = {}
        for part in parts:
            bond |= {q: max(size, bond.get(q, 0)) for q, size in part.sectors.items()}
        blocks = {q: xp.zeros((starts[-1], fusion.sectors[q], size)) for q, size in bond.items()}
        for part, start in zip(parts, starts, strict=False):
            for slot, (_, rows) in fusion.slots.items():
                if found := part.slab(*slot):
                    charge, slab = found
                    count, height, width = slab.shape
                    blocks[charge][start : start + count, rows.start : rows.start + height, :width] = slab
        tensors.append(SiteTensor(fusion, blocks))
    return MPS(chain, tuple(reversed(tensors)))


def extend(state: MPS, chain: Chain, filled: Sequence[int]) -> MPS:
    """Carry `state` to a longer `chain` whose new sites are full if their orbital is in `filled`, else empty."""
    xp = namespace(state._sample)
    old = dict(zip(state.chain.sites, state._tensors, strict=True))
    bond, tensors = {chain._total: 1}, []
    offset = chain._total - state.chain._total
    for site in reversed(range(len(chain))):
        fusion = fuse(chain, bond, site, -1)
        if tensor := old.get(chain.sites[site]):
            pieces = {(q + offset, s): found[1] for q, s in tensor.fusion.slots if (found := tensor.slab(q, s))}
        else:
            local = len(chain._charges[site]) - 1 if chain.sites[site][0].orbital in filled else 0
            offset -= chain._charges[site][local]
            pieces = {(q, local): xp.eye(size)[None] for q, size in bond.items()}
        blocks: Blocks = {}
        for slot, piece in pieces.items():
            if slot in fusion.slots:
                charge, rows = fusion.slots[slot]
                if charge not in blocks:
                    blocks[charge] = xp.zeros((len(state), fusion.sectors[charge], piece.shape[2]))
                blocks[charge][:, rows] = piece
        tensors.append(SiteTensor(fusion, blocks))
        bond = tensors[-1].sectors
    return MPS(chain, tuple(reversed(tensors)))


def first_guess(chain: Chain, occupations: Array, seed: int = 0) -> MPS:
    """Independent modes with roughly the given `occupations` per spin, projected on the chain's charge.

    `occupations` is (batch, orbitals). Random factors, the same for all members, break every symmetry.
    """
    xp, random = namespace(occupations), np.random.default_rng(seed)
    typical = np.nan_to_num(to_host(occupations.mean(axis=0)), nan=0.5)
    expected = _expected_charges(chain, typical)
    occupations = xp.clip(occupations, 1e-4, 1 - 1e-4)
    norms, tensors = {chain._total: xp.ones(len(occupations))}, []
    for site in reversed(range(len(chain))):
        fusion = fuse(chain, dict.fromkeys(norms, 1), site, -1)
        amplitudes = [1.0]
        for mode in chain.sites[site]:
            filled = occupations[:, mode.orbital]
            amplitudes = [a * xp.sqrt(weight) for weight in (1 - filled, filled) for a in amplitudes]
        blocks = {
            charge: xp.zeros((len(occupations), size, 1))
            for charge, size in fusion.sectors.items()
            if np.abs(unpack(charge) - expected[site]).max() <= _GUESS_CHARGE_SPREAD
        }
        for (bond, state), (charge, rows) in fusion.slots.items():
            if charge in blocks:
                blocks[charge][:, rows.start, 0] = amplitudes[state] * norms[bond] * random.uniform(0.5, 1.5)
        norms = {charge: xp.sqrt((block**2).sum(axis=(1, 2))) for charge, block in blocks.items()}
        tensors.append(SiteTensor(fusion, {q: block / norms[q][:, None, None] for q, block in blocks.items()}))
        total = sum(norms.values())
        norms = {charge: norm / total for charge, norm in norms.items()}
    return MPS(chain, tuple(reversed(tensors)))


def _expected_charges(chain: Chain, occupations: np.ndarray) -> np.ndarray:
    """(N↑, N↓) to the left of each cut, after scaling particles or holes to the chain's totals."""
    steps = np.zeros((len(chain) + 1, len(SPIN_CHARGE)))
    occupations = occupations.clip(1e-9, 1 - 1e-9)
    for spin, count in enumerate(chain.particles):
        if occupations.sum() >= count:
            scaled = occupations * count / occupations.sum()
        else:
            scaled = 1 - (1 - occupations) * (chain.orbitals - count) / (1 - occupations).sum()
        for position, site in enumerate(chain.sites):
            steps[position + 1, spin] = sum(scaled[mode.orbital] for mode in site if mode.spin == spin)
    return steps.cumsum(axis=0)
