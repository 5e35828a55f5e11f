"""Cheap and unlike ways to a low state. Each fails on other lattices, so their agreement is evidence.

Sweeps move an electron by one bond. Behind a barrier or a weak link, a wrong number of electrons in a well is a true
local minimum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..devices.backend import diagonal, namespace, to_host
from ..sweeps.dmrg import GroundState, Settings, stiffness_of, sweep_to
from ..tensors.guess import independent_modes
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.roots import with_roots
from ..tensors.spin import projected
from ..tensors.state import MPS, concatenate
from ..tensors.terms import Terms
from . import mean_fields
from .theorems import WEAK_LINK, fragments, has_spin_walls


@dataclass(frozen=True)
class _TrialTuning:
    cutoffs: tuple[float, float] = (1e-11, 1e-9)
    """The limits, around a tenth of the final one. Low, so that the faint result of a long hop is kept."""
    uniform_bond: int = 32
    first_perturbation: float = 1e-2
    perturbation: float = 1e-4
    tolerance: float = 1e-3
    most_sweeps: int = 6
    stages: int = 5
    strongest_long_hop: float = 0.1
    weakest_long_hop: float = 0.002
    """In units of the largest hop, as are the next two."""
    softest_limit: float = 2.0
    bias: float = 0.02
    """Between fragments. It is well above what the weakest long hop and the narrow bonds do to an energy."""
    share_of_mean_field: float = 0.5
    """Of the repulsion. Hartree-Fock overrates order, and finds the stripes of a given U near half of it."""


_TUNING = _TrialTuning()


class Search(NamedTuple):
    """What is looked for, and how."""

    settings: Settings
    roots: int = 1
    weak_links: frozenset[int] = frozenset()
    """The cuts that `theorems.weak_links` gives."""
    trial_bond: int = 64


class Trials(NamedTuple):
    """Trial states, each for one of the members of a batch."""

    owners: np.ndarray
    found: GroundState

    @classmethod
    def joined(cls, *parts: "Trials") -> "Trials":
        return cls(np.concatenate([part.owners for part in parts]), GroundState.joined([part.found for part in parts]))


class TrialStates:
    """For some `members` of a batch. Every method ends with sweeps on the true Hamiltonian, on narrow bonds."""

    def __init__(self, hamiltonian: MPO, search: Search, members: np.ndarray | None = None) -> None:
        self._members = np.arange(len(hamiltonian)) if members is None else members
        self._hamiltonian = hamiltonian if members is None else hamiltonian.take(members)
        self._search, self._chain, self._xp = search, hamiltonian.chain, namespace(hamiltonian.values)
        self._terms = terms = self._hamiltonian.terms.map(lambda x: np.nan_to_num(to_host(x), posinf=0, neginf=0))
        width = np.ptp(terms.levels, axis=(1, 2)) + abs(terms.repulsion).max(axis=1)
        self._hop = np.where(terms.largest_hop > 0, terms.largest_hop, width + 1e-100)
        self._settings = Settings(
            cutoff=float(np.clip(search.settings.cutoff / 10, *_TUNING.cutoffs)),
            max_bond=min(search.settings.max_bond, round(search.trial_bond * search.roots**0.5)),
            perturbation=_TUNING.perturbation,
            max_sweeps=1,
        )

    def settled(self, start: MPS, rows: np.ndarray | None = None) -> Trials:
        """`rows` says which of the members each start is for, unless there is one for each."""
        hamiltonian = self._hamiltonian if rows is None else self._hamiltonian.take(rows)
        tolerance = np.full(len(start), _TUNING.tolerance)
        settings = replace(self._settings, max_sweeps=_TUNING.most_sweeps, perturbation=_TUNING.perturbation / 100)
        stiffness = stiffness_of(hamiltonian)
        found = sweep_to(hamiltonian, start, settings, tolerance, tolerance, stiffness, self._search.weak_links)
        return Trials(self._members if rows is None else self._members[rows], found)

    def from_uniform_filling(self) -> Trials:
        """One strongly perturbed sweep, which is all the trial that a problem without local minima needs."""
        filling = np.clip(sum(self._chain.particles) / (2 * self._chain.orbitals), 0.05, 0.95)
        start, never = self._uniform(filling, 0), np.zeros(len(self._terms))
        allowed, wanted = self._search.settings.max_bond // 2, round(_TUNING.uniform_bond * self._search.roots**0.5)
        bond = max(1, min(allowed, wanted, self._settings.max_bond))
        settings = replace(self._settings, max_bond=bond, perturbation=_TUNING.first_perturbation)
        found = sweep_to(self._hamiltonian, start, settings, never, never, stiffness_of(self._hamiltonian))
        return Trials(self._members, found)

    def from_mean_fields(self) -> tuple[Trials, np.ndarray]:
        """From the charges of determinants. Each member's lowest has an energy that is exact without interactions."""
        first = mean_fields.from_random_spins(self._chain, self._terms)
        rows, matrices, bound = list(range(len(self._terms))), list(first.density_matrices()), first.energy
        for row in np.flatnonzero(mean_fields.may_pin_charges(self._terms)).tolist():
            patterns = mean_fields.lowest_charge_patterns(self._chain, self._terms.take([row]))
            rows += [row] * len(patterns.energy)
            matrices.extend(patterns.density_matrices())
            bound[row] = min(bound[row], patterns.energy.min())
        start = self._in_own_chain(self._with_charges_of(np.array(matrices)))
        return self.settled(self._with_roots(start, 0), np.array(rows)), bound

    def with_stripes(self) -> MPS:
        """The state in the best mean field with domain walls. Without that field, narrow bonds would lose them."""
        share = _TUNING.share_of_mean_field
        matrices, potential = mean_fields.lowest_spin_wave(self._chain, _scaled(self._terms, share))
        held = _with_potential(_scaled(self._terms, 1 - share), potential)
        start, never = self._with_charges_of(matrices), np.zeros(len(held))
        settings = replace(self._settings, max_sweeps=2, perturbation=1e-3)
        found = sweep_to(assembled(start.chain, held.map(self._xp.asarray)), start, settings, never, never)
        return self._in_own_chain(found.state)

    def by_annealing(self, seed: int) -> Trials:
        """From a problem with low barriers and weak interactions, which grow to full size as the long hops fade."""
        terms, filling = self._terms, sum(self._chain.particles) / (2 * self._chain.orbitals)
        levels = diagonal(terms.one_body).reshape(len(terms), -1, terms.orbitals)
        relative = levels - np.quantile(levels, min(1.0, filling), axis=2, keepdims=True)
        softest = _TUNING.softest_limit * self._hop
        hardest = np.maximum(abs(relative).max(axis=(1, 2)), abs(terms.repulsion).max(axis=1) / 2)
        limits = np.geomspace(softest, np.maximum(hardest, softest), _TUNING.stages)[:, :, None, None]
        shares_of_V = np.linspace(0, 1, _TUNING.stages)  # so that charge order and droplets form where they like
        state = self._uniform(0.5, seed)
        for limit, share, long_hops in zip(limits, shares_of_V, self._long_hops(seed), strict=True):
            softened = replace(
                _with_potential(_scaled(terms, share), relative.clip(-limit, limit) - levels),
                repulsion=terms.repulsion.clip(-2 * limit[:, 0], 2 * limit[:, 0]),
            )
            state = self._sweep(state, softened, long_hops)
        return self.settled(state)

    def by_long_hops(self, state: MPS, seed: int) -> Trials:
        """From `state`, with a fading hop between all sites that lets any electron reach any well."""
        biases = self._biases()
        rows = np.tile(np.arange(len(state)), len(biases))
        state, terms = state.take(rows), _with_potential(self._terms.take(rows), np.concatenate(biases))
        for long_hops in self._long_hops(seed):
            state = self._sweep(state, terms, long_hops[rows])
        return self.settled(state, rows)

    def _biases(self) -> list[np.ndarray]:
        """Potentials that push each spin across the weak links, and spin across the walls of a field, both ways.

        They bring out the states that lie too close to the lowest for a trial to tell, which then go on as its rivals.
        """
        terms, strength = self._terms, _TUNING.bias * self._hop[:, None, None]
        biases = []
        if self._search.weak_links:
            ranks = np.array([np.unique(member, return_inverse=True)[1] for member in fragments(terms, WEAK_LINK)])
            signs = [[1], [-1]] if terms.is_spin_symmetric else [[1, 1], [-1, -1], [1, -1], [-1, 1]]
            biases += [strength * ranks[:, None] * np.array(by_spin)[:, None] for by_spin in signs]
        if has_spin_walls(terms).any():
            slope = np.linspace(-1, 1, terms.orbitals)[np.argsort(self._chain.order(0))]
            biases += [strength * np.outer(by_spin, slope) for by_spin in ([1, -1], [-1, 1])]
        return biases or [np.zeros((len(terms), 1, terms.orbitals))]

    def _uniform(self, filling: float, seed: int) -> MPS:
        occupations = self._xp.full(self._terms.repulsion.shape, filling)
        return self._with_roots(independent_modes(self._chain, occupations, seed), seed)

    def _with_charges_of(self, matrices: np.ndarray) -> MPS:
        """On a chain without spin symmetry."""
        chain, starts = replace(self._chain, is_spin_adapted=False), []
        for member in matrices:
            occupations = self._xp.asarray(diagonal(member)[None])
            starts.append(independent_modes(chain, occupations, 0, mean_fields.charge_spread(chain, member)))
        return concatenate(starts)

    def _in_own_chain(self, state: MPS) -> MPS:
        return projected(state, self._chain) if self._chain.is_spin_adapted else state

    def _with_roots(self, state: MPS, seed: int) -> MPS:
        return with_roots(state, self._search.roots, seed) if self._search.roots > 1 else state

    def _long_hops(self, seed: int) -> np.ndarray:
        """(stage, member, orbital), as `assembled` takes them."""
        strengths = np.geomspace(_TUNING.strongest_long_hop, _TUNING.weakest_long_hop, _TUNING.stages)
        amplitudes = np.random.default_rng(seed).normal(size=self._terms.orbitals)
        return np.sqrt(strengths[:, None] * self._hop)[:, :, None] * amplitudes

    def _sweep(self, state: MPS, terms: Terms, long_hops: np.ndarray) -> MPS:
        easier = assembled(self._chain, terms.map(self._xp.asarray), self._xp.asarray(long_hops))
        never, stiffness = np.zeros(len(state)), stiffness_of(easier) ** 0.5
        return sweep_to(easier, state, self._settings, never, never, stiffness, self._search.weak_links).state


def _scaled(terms: Terms, share: float) -> Terms:
    """With this `share` of the interactions."""
    V = None if terms.density_density is None else share * terms.density_density
    return replace(terms, repulsion=share * terms.repulsion, density_density=V)


def _with_potential(terms: Terms, potential: np.ndarray) -> Terms:
    """The `potential` is (batch, 1 or 2, n): for both spins, or for each."""
    matrices = potential[..., None] * np.eye(terms.orbitals)
    if terms.is_spin_symmetric and potential.shape[1] == 1:
        return replace(terms, one_body=terms.one_body + matrices[:, 0])
    return replace(terms, one_body=terms.one_body_by_spin + matrices)
