"""Cheap and unlike ways to a low state. Each fails on other lattices, so their agreement is evidence.

Sweeps move an electron by one bond. Behind a barrier, a wrong number of electrons in a well is a true local minimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..devices.backend import diagonal, namespace, to_host
from ..sweeps.dmrg import GroundState, Settings, stiffness_of, sweep_to
from ..tensors.guess import independent_modes
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.roots import with_roots
from ..tensors.state import MPS, concatenate
from .mean_field import charge_spread, from_random_spins, lowest_spin_wave


@dataclass(frozen=True)
class _Trials:
    max_bond: int = 64
    cutoffs: tuple[float, float] = (1e-11, 1e-9)
    """The limits, around a tenth of the final one. Low, so that the faint result of a long hop is kept."""
    first_perturbation: float = 1e-2
    perturbation: float = 1e-4
    tolerance: float = 1e-3
    most_sweeps: int = 6
    stages: int = 5
    strongest_long_hop: float = 0.1
    weakest_long_hop: float = 0.002
    """In units of the largest hop, as is the next."""
    softest_limit: float = 2.0
    share_of_mean_field: float = 0.5
    """Of the repulsion. Hartree-Fock overrates order, and finds the stripes of a given U near half of it."""


_TRIALS = _Trials()


class TrialStates:
    """Every method ends with sweeps on the true `hamiltonian`, on narrow bonds, and with `count` roots."""

    def __init__(self, hamiltonian: MPO, final: Settings, count: int = 1) -> None:
        self._count = count
        self._hamiltonian, self._xp = hamiltonian, namespace(hamiltonian.values)
        one_body, self._repulsion = (np.nan_to_num(to_host(x), posinf=0, neginf=0) for x in hamiltonian.terms)
        size = hamiltonian.chain.orbitals
        self._one_body = one_body.reshape(len(one_body), -1, size, size)  # for both spins, or for each
        self._levels, self._identity = diagonal(self._one_body), np.eye(size)
        self._hopping = self._one_body * (1 - self._identity)
        hop = abs(self._hopping).max(axis=(1, 2, 3))
        width = np.ptp(self._levels, axis=(1, 2)) + abs(self._repulsion).max(axis=1)
        self._hop = np.where(hop > 0, hop, width + 1e-100)
        self._settings = Settings(
            cutoff=float(np.clip(final.cutoff / 10, *_TRIALS.cutoffs)),
            max_bond=min(final.max_bond, round(_TRIALS.max_bond * count**0.5)),
            perturbation=_TRIALS.perturbation,
            max_sweeps=1,
        )

    def settled(self, start: MPS) -> GroundState:
        tolerance = np.full(len(start), _TRIALS.tolerance)
        settings = replace(self._settings, max_sweeps=_TRIALS.most_sweeps, perturbation=_TRIALS.perturbation / 100)
        return sweep_to(self._hamiltonian, start, settings, tolerance, tolerance, stiffness_of(self._hamiltonian))

    def from_uniform_filling(self) -> GroundState:
        """One strongly perturbed sweep, which is all the trial that a problem without local minima needs."""
        chain, never = self._hamiltonian.chain, np.zeros(len(self._hamiltonian))
        filling = np.clip(sum(chain.particles) / (2 * chain.orbitals), 0.05, 0.95)
        start = self._with_roots(independent_modes(chain, self._xp.full(self._repulsion.shape, filling)), 0)
        settings = replace(
            self._settings, max_bond=max(1, self._settings.max_bond // 2), perturbation=_TRIALS.first_perturbation
        )
        return sweep_to(self._hamiltonian, start, settings, never, never, stiffness_of(self._hamiltonian))

    def from_mean_field(self, seed: int) -> tuple[GroundState, np.ndarray]:
        """From the charges of an unrestricted determinant, whose energy comes too. Without repulsion it is exact."""
        matrices, energy = from_random_spins(self._hamiltonian.chain, self._one_body, self._repulsion, seed)
        return self.settled(self._with_roots(self._with_charges_of(matrices, seed), seed)), energy

    def with_stripes(self) -> MPS:
        """The state in the best mean field with domain walls. Without that field, narrow bonds would lose them."""
        chain, part = self._hamiltonian.chain, _TRIALS.share_of_mean_field * self._repulsion
        matrices = lowest_spin_wave(chain, self._one_body, part)
        fields = (part[:, None] * diagonal(matrices)[:, ::-1])[..., None] * self._identity
        held = assembled(chain, *map(self._xp.asarray, (self._one_body + fields, self._repulsion - part)))
        settings, never = replace(self._settings, max_sweeps=2, perturbation=1e-3), np.zeros(len(part))
        return sweep_to(held, self._with_charges_of(matrices, 0), settings, never, never).state

    def by_annealing(self, seed: int) -> GroundState:
        """From a problem with low barriers and weak repulsion, which grow to their true size as the long hops fade."""
        chain = self._hamiltonian.chain
        filling = sum(chain.particles) / (2 * chain.orbitals)
        centre = np.quantile(self._levels, min(1.0, filling), axis=2, keepdims=True)
        softest = _TRIALS.softest_limit * self._hop
        hardest = np.maximum(abs(self._levels - centre).max(axis=(1, 2)), abs(self._repulsion).max(axis=1) / 2)
        state = self._with_roots(independent_modes(chain, self._xp.full(self._repulsion.shape, 0.5), seed), seed)
        limits = np.geomspace(softest, np.maximum(hardest, softest), _TRIALS.stages)[:, :, None]
        for limit, long_hops in zip(limits, self._long_hops(seed), strict=True):
            levels = (self._levels - centre).clip(-limit[:, None], limit[:, None])
            repulsion = self._repulsion.clip(-2 * limit, 2 * limit)
            state = self._sweep(state, levels, repulsion, long_hops)
        return self.settled(state)

    def by_long_hops(self, state: MPS, seed: int) -> GroundState:
        """From `state`, with a fading hop between all sites that lets any electron reach any well."""
        for long_hops in self._long_hops(seed):
            state = self._sweep(state, self._levels, self._repulsion, long_hops)
        return self.settled(state)

    def _with_charges_of(self, matrices: np.ndarray, seed: int) -> MPS:
        chain = self._hamiltonian.chain
        starts = [
            independent_modes(chain, self._xp.asarray(diagonal(member)[None]), seed, charge_spread(chain, member))
            for member in matrices
        ]
        return concatenate(starts)

    def _with_roots(self, state: MPS, seed: int) -> MPS:
        return with_roots(state, self._count, seed) if self._count > 1 else state

    def _long_hops(self, seed: int) -> np.ndarray:
        strengths = np.geomspace(_TRIALS.strongest_long_hop, _TRIALS.weakest_long_hop, _TRIALS.stages)
        amplitudes = np.random.default_rng(seed).normal(size=len(self._identity))
        return np.sqrt(strengths[:, None] * self._hop)[:, :, None] * amplitudes

    def _sweep(self, state: MPS, levels: np.ndarray, repulsion: np.ndarray, long_hops: np.ndarray) -> MPS:
        one_body = (self._hopping + levels[:, :, None] * self._identity).reshape(self._hamiltonian.terms[0].shape)
        terms = map(self._xp.asarray, (one_body, repulsion, long_hops))
        easier, never = assembled(state.chain, *terms), np.zeros(len(state))
        return sweep_to(easier, state, self._settings, never, never, stiffness_of(easier) ** 0.5).state
