"""States to start from."""

import numpy as np

from ..devices.backend import Array, namespace, to_host
from ..kernels import SPIN_CHARGE, Charge, unpack
from .arguments import instance, reals, whole
from .chain import Chain, fuse
from .state import MPS

_CHARGE_SPREAD = 2.0


def first_guess(chain: Chain, occupations: Array, seed: int = 0) -> MPS:
    """Independent modes with roughly the given `occupations` per spin, projected on the chain's charge.

    `occupations` is (batch, orbitals). Random factors, the same for all members, break every symmetry.

    >>> mps.first_guess(mps.Chain.paired(range(4), (1, 1)), [[0.5, 0.5, 0, 0]]).chain.particles
    (1, 1)
    """
    size = instance("chain", chain, Chain).orbitals
    occupations = reals("occupations", occupations, namespace(occupations))
    if occupations.shape[1:] != (size,) or not len(occupations):
        raise ValueError(f"expected occupations of shape (batch, {size}), got {occupations.shape}")
    if not np.isfinite(to_host(occupations)).all():
        raise ValueError("occupations must be finite")
    if seed is not None and (seed := whole("seed", seed)) < 0:
        raise ValueError("seed must not be negative")
    return independent_modes(chain, occupations, seed)


def independent_modes(chain: Chain, occupations: Array, seed: int = 0, spread: np.ndarray | None = None) -> MPS:
    """The same, for `occupations` that may be (batch, spin, orbitals).

    To the left of each cut, the number of each spin strays from its mean by at most `spread`, which is (cut, spin).
    """
    xp, random, batch = namespace(occupations), np.random.default_rng(seed), len(occupations)
    occupations = np.broadcast_to(to_host(occupations).reshape(batch, -1, chain.orbitals), (batch, 2, chain.orbitals))
    expected = _expected_charges(chain, np.nan_to_num(occupations.mean(axis=0), nan=0.5))
    reach = _CHARGE_SPREAD if spread is None else spread
    limits = np.stack([expected - reach, expected + reach], axis=2).tolist()
    occupations = occupations.clip(1e-4, 1 - 1e-4)
    by_mode = np.sqrt([1 - occupations, occupations]).transpose(3, 2, 1, 0)  # (orbital, spin, member, occupation)
    bonds, norms, tensors = [{chain.charge: 1}], np.ones((batch, 1)), []
    for site in reversed(range(len(chain))):
        carried, right = chain.carried[site], {charge: place for place, charge in enumerate(bonds[-1])}
        reached = fuse(bonds[-1], carried, -1)
        left = [charge for charge in reached if chain.allows(site, charge) and _is_within(charge, limits[site])]
        amplitudes = np.ones((batch, 1))
        for mode in chain.sites[site]:
            amplitudes = (by_mode[mode][:, :, None] * amplitudes[:, None]).reshape(batch, -1)
        leads_to = np.array([[right.get(charge + step, -1) for step in carried] for charge in left])
        leads_on = leads_to >= 0
        factors = np.where(leads_on, random.uniform(0.5, 1.5, leads_to.shape), 0)
        blocks = amplitudes[:, None] * norms[:, leads_to] * factors
        norms = np.sqrt((blocks**2).sum(axis=2))
        tensors.append((blocks / norms[:, :, None])[:, leads_on])
        norms /= norms.sum(axis=1, keepdims=True)
        bonds.append(dict.fromkeys(left, 1))
    return MPS(chain, tuple(bonds[::-1]), xp.asarray(np.concatenate(tensors[::-1], axis=1)))


def _is_within(charge: Charge, limits: list[list[float]]) -> bool:
    (up, down), ((fewest_up, most_up), (fewest_down, most_down)) = unpack(charge), limits
    return fewest_up <= up <= most_up and fewest_down <= down <= most_down


def _expected_charges(chain: Chain, by_spin: np.ndarray) -> np.ndarray:
    """(N↑, N↓) to the left of each cut, after scaling particles or holes to the chain's totals."""
    steps = np.zeros((len(chain) + 1, len(SPIN_CHARGE)))
    for spin, (count, occupations) in enumerate(zip(chain.particles, by_spin.clip(1e-9, 1 - 1e-9), strict=True)):
        if occupations.sum() >= count:
            scaled = occupations * count / occupations.sum()
        else:
            scaled = 1 - (1 - occupations) * (chain.orbitals - count) / (1 - occupations).sum()
        for position, site in enumerate(chain.sites):
            steps[position + 1, spin] = sum(scaled[mode.orbital] for mode in site if mode.spin == spin)
    return steps.cumsum(axis=0)
