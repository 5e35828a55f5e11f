"""The ground states of a batch of impurity problems: compress the bath, carry the last states over, and sweep."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, diagonal, dot, namespace, to_host, transposed
from mps.exact.diagonalise import dimension
from mps.search.direct import is_small, solve_directly
from mps.search.ground_state import from_trial_states
from mps.sweeps.dmrg import LARGEST_STIFLING_BOND, Ending, stiffness_of, sweep_to
from mps.tensors.guess import independent_modes
from mps.tensors.hamiltonian import assembled
from mps.tensors.roots import with_roots
from mps.tensors.state import concatenate, extend
from mps.tensors.terms import Terms

from ..lattice.order import longest_hop, order_of_matrix
from .compression import ActiveOrbitals, Spectrum, active_chain, active_orbitals, filled_extras
from .hardness import Hardness
from .members import take
from .precision import Precision, Wanted
from .reference import with_diagonal


@dataclass(frozen=True)
class _Effort:
    most_sweeps: int = 12
    last_precision_searched: int = 3
    """The first potential is far from the last, and after the third it has all but settled."""
    stiffness_of_a_small_gap: float = 16
    """The gap of an open shell or of a dilute gas is as small beside the band as that of a stiff problem."""
    stiffness_of_several: float = 4
    """The small gap lies among the states that are sought, and the one above them is ordinary."""
    sites_per_stiffness: float = 32
    """The gap closes as 1/L."""
    cutoff_share_if_dilute: float = 1 / 16
    """A dilute gas reaches each far orbital through one faint state, which no sweep restores. Its bonds are narrow."""
    perturbation_on_tightening: float = 3e4
    perturbation_after_a_sample: float = 1e3
    perturbation_of_several: float = 100.0
    """All three in units of the cutoff."""
    perturbations_of_several: tuple[float, float] = (1e-7, 1e-5)
    """The least and the most. A stronger one widens the blocks until they no longer fit SIMD lanes."""
    least_perturbation: float = 1e-12
    """A weaker one is lost in rounding, and without one no electron reaches the new orbitals."""
    fewest_members_for_a_sample: int = 6
    fewest_single_impurities_for_a_sample: int = 64
    largest_sample: int = 64
    sample_tolerance: float = 1e-2
    fewest_impurities_for_singlets: int = 5
    """With fewer, the split chain is faster than one with spin symmetry."""
    widening_by_spin_symmetry: int = 3
    """On a compressed bath, this many states of multiplets cost and achieve about as much as one without symmetry."""
    negligible_share_of_threshold: float = 1 / 20
    """Where errors are smooth, the bath need not grow past this."""


@dataclass(frozen=True)
class _ErrorPerChange:
    """The error in the results that a sweep leaves, over the change between its two passes.

    Each is at least the largest ratio seen on rings and chains of 12 to 128 sites, with M up to 3 and U up to 30.
    """

    slow: float = 1 / 3
    """From a rough guess, in an open shell, or on the sites themselves."""
    warm: float = 1 / 30
    """From the state of a nearby potential, on a compressed bath."""
    tightening: float = 1 / 150
    """In the first sweep over new orbitals, the change is mostly theirs, and the pass back completes it."""
    smooth_tightening: float = 1 / 1000
    """The same with M of 3 to 6 at half filling, on up to 64 sites, beyond what the change of the results shows."""


_EFFORT, _ERROR_PER_CHANGE = _Effort(), _ErrorPerChange()


class Problems(NamedTuple):
    """Some `members` of the solver's batch, in ascending order, and how well they are to be solved."""

    members: np.ndarray
    U: Array
    hardness: Hardness
    precision: Precision
    sweep_error: np.ndarray
    """What the sweeps may leave in the results."""
    states: int = 1
    """How many of the lowest states are wanted."""


class Quality(NamedTuple):
    """What a solve left out and what it took, as host arrays with one entry for each member."""

    discarded_weight: np.ndarray
    neglected_amplitude: np.ndarray
    sweep_error: np.ndarray
    """What more sweeps would change in the results."""
    bond_dimension: np.ndarray
    active_orbitals: np.ndarray
    is_capped: np.ndarray
    """Whether `max_bond` forced more than the cutoff to be discarded."""
    is_in_doubt: np.ndarray
    """Whether the last search may have missed a lower state."""

    @classmethod
    def exact(cls, batch: int) -> "Quality":
        return cls(*(np.zeros(batch, kind) for kind in (float, float, float, int, int, bool, bool)))

    @classmethod
    def unknown(cls, batch: int) -> "Quality":
        return cls.exact(batch)._replace(sweep_error=np.full(batch, np.inf))


class Solved(NamedTuple):
    """The lowest states in the `active` orbitals, or else on the sites themselves."""

    active: ActiveOrbitals | None
    hamiltonian: mps.MPO
    band: int
    """The most orbitals that a hop spans."""
    found: mps.GroundState
    quality: Quality


class _Model(NamedTuple):
    """What the sweeps work on."""

    hamiltonian: mps.MPO
    guess: Array
    """Occupations, for members that have no state yet."""
    filled: list[int]
    """The orbitals that are full when they join the chain."""
    is_on_sites: bool
    least_stiffness: float = 1
    warm_error_per_change: float = _ERROR_PER_CHANGE.warm

    @property
    def widening(self) -> int:
        """How many states count as one towards `max_bond`."""
        is_widened = self.hamiltonian.chain.is_spin_adapted and not self.is_on_sites
        return _EFFORT.widening_by_spin_symmetry if is_widened else 1


class _Kind(IntEnum):
    """Members of different kinds are swept apart, so that none pays for another."""

    ORDINARY = 0
    DILUTE = 1
    HARD = 2


class ActiveSpaceSolver:
    """Solves any members of a batch again and again, each from its last state. The first `M` orbitals interact."""

    def __init__(self, batch: int, M: int) -> None:
        self._M = M
        self._extras: tuple[bool, ...] = ()
        self._precisions: list[Precision] = []
        self._states: list[tuple[np.ndarray, mps.MPS]] = []
        self._is_in_doubt = np.zeros(batch, dtype=bool)
        self._are_singlets = True

    def solve(self, problems: Problems, spectrum: Spectrum, shift: Array) -> Solved:
        """The one-body matrix is that of the `spectrum`, minus `shift` on the impurities.

        Both have a row for each member, or two in a row if the spins differ.
        """
        M, batch = self._M, len(problems.members)
        spins = len(shift) // batch
        is_tighter = self._note(problems.precision)
        # A tighter precision always adds orbitals, or comparing it with the last one would prove nothing.
        growth = 2 * min(M, 2) if is_tighter and len(self._precisions) > 1 else 0
        U = problems.U if spins == 1 else namespace(shift).stack([problems.U] * spins, axis=1).reshape(-1)
        threshold, negligible = problems.precision.threshold, 0.0
        if problems.precision.wanted is Wanted.SMOOTH_DOUBLE_OCCUPATION:
            negligible = _EFFORT.negligible_share_of_threshold * threshold
        active = active_orbitals(spectrum, U, shift, threshold, self._extras, growth, negligible)
        self._extras = active.extras

        pays = M >= _EFFORT.fewest_impurities_for_singlets
        chain = active_chain(M, active.extras, self._keeps_singlets(problems, pays))
        one_body, guess = active.one_body, diagonal(active.reference_density_matrix)
        if spins > 1:
            one_body, guess = one_body.reshape(batch, spins, *one_body.shape[1:]), guess.reshape(batch, spins, -1)
        hamiltonian = self._hamiltonian(chain, one_body, problems.U)
        model = _Model(hamiltonian, guess, filled_extras(M, active.extras), is_on_sites=False)
        if problems.precision.wanted is Wanted.DOUBLE_OCCUPATION:
            # Such a precision keeps few faint states, and no steps of self-consistency add their sweeps.
            stiffness = spectrum.sites / _EFFORT.sites_per_stiffness
            model = model._replace(least_stiffness=stiffness, warm_error_per_change=_ERROR_PER_CHANGE.slow)
        found, sweep_error = self._lowest(problems, model, is_tighter)
        neglected = active.neglected.reshape(batch, spins).max(axis=1)
        return Solved(
            active, hamiltonian, chain.orbitals, found, self._quality(problems, model, found, neglected, sweep_error)
        )

    def solve_on_sites(self, problems: Problems, one_body: Array, particles: tuple[int, int], guess: Array) -> Solved:
        """Without compression, in an order of the sites that keeps every hop short. A ring comes out folded."""
        is_tighter = self._note(problems.precision)
        bonds = to_host((one_body != 0).reshape(-1, *one_body.shape[-2:]).any(axis=0)).astype(float)
        order = order_of_matrix(bonds)
        chain = mps.Chain.paired(order, particles)
        if self._keeps_singlets(problems, pays=not is_small(chain)):
            chain = mps.Chain.spin_adapted(order, particles)
        hamiltonian = self._hamiltonian(chain, one_body, problems.U)
        model = _Model(hamiltonian, guess, [], is_on_sites=True)
        found, sweep_error = self._lowest(problems, model, is_tighter)
        quality = self._quality(problems, model, found, np.zeros(len(guess)), sweep_error)
        return Solved(None, hamiltonian, longest_hop(bonds, order), found, quality)

    def _note(self, precision: Precision) -> bool:
        """Whether the `precision` is a new one."""
        is_new = self._precisions[-1:] != [precision]
        if is_new:
            self._precisions.append(precision)
        return is_new

    def _keeps_singlets(self, problems: Problems, pays: bool) -> bool:
        """Whether to use spin symmetry. A search starts from states without it."""
        hardness = problems.hardness
        is_known = (hardness.is_singlet & ~hardness.needs_a_search).all()
        is_wide = problems.precision.max_bond > LARGEST_STIFLING_BOND
        if self._are_singlets and not (pays and is_known and is_wide and problems.states == 1):
            self._are_singlets, self._states = False, []
        return self._are_singlets

    def _hamiltonian(self, chain: mps.Chain, one_body: Array, U: Array) -> mps.MPO:
        is_impurity = namespace(U).arange(chain.orbitals) < self._M
        return assembled(chain, Terms(one_body, U[:, None] * is_impurity))

    def _quality(
        self, problems: Problems, model: _Model, found: mps.GroundState, neglected: np.ndarray, sweep_error: np.ndarray
    ) -> Quality:
        batch, precision, state = len(problems.members), problems.precision, found.state
        is_full = state.fills(precision.max_bond * model.widening)
        return Quality(
            discarded_weight=found.discarded_weight,
            neglected_amplitude=neglected,
            sweep_error=sweep_error,
            bond_dimension=np.full(batch, math.ceil(state.bond_dimension / model.widening)),
            active_orbitals=np.full(batch, state.chain.orbitals),
            is_capped=is_full & (found.discarded_weight > 2 * precision.cutoff),
            is_in_doubt=self._is_in_doubt[problems.members],
        )

    def _lowest(self, problems: Problems, model: _Model, is_tighter: bool) -> tuple[mps.GroundState, np.ndarray]:
        """The states, and the error that the sweeps leave."""
        precision, chain = problems.precision, model.hamiltonian.chain
        max_bond = precision.max_bond * model.widening
        settings = mps.Settings(cutoff=precision.cutoff, max_bond=max_bond, max_sweeps=_EFFORT.most_sweeps)
        count = min(problems.states, dimension(chain))
        if model.is_on_sites and not chain.is_spin_adapted and is_small(chain):
            direct = solve_directly(model.hamiltonian, replace(settings, tolerance=problems.sweep_error), count)
            if direct:
                return direct[0], direct[0].change * _ERROR_PER_CHANGE.slow

        last = self._recall(problems.members, chain, model.filled)
        if count == 1:
            found, sweep_error = self._ground_states(problems, model, last, settings, is_tighter)
        else:
            tolerance = problems.sweep_error / _ERROR_PER_CHANGE.slow
            found = _several_states(model, last, settings, tolerance, count, is_tighter)
            sweep_error = found.change * _ERROR_PER_CHANGE.slow
        self._states.append((problems.members, found.state))
        return found, sweep_error

    def _ground_states(
        self, problems: Problems, model: _Model, last: mps.MPS | None, settings: mps.Settings, is_tighter: bool
    ) -> tuple[mps.GroundState, np.ndarray]:
        hardness, wants_only_energy = problems.hardness, problems.precision.wanted is Wanted.ENERGY
        is_hard = hardness.needs_a_search | model.is_on_sites
        start, settings, quick = self._start(model, last, settings, is_hard, is_tighter)
        if last is not None and is_tighter and problems.precision.wanted is Wanted.SMOOTH_DOUBLE_OCCUPATION:
            quick = _ERROR_PER_CHANGE.smooth_tightening, _ERROR_PER_CHANGE.warm
        ratios = np.where(is_hard | hardness.is_open_shell, _ERROR_PER_CHANGE.slow, np.array(quick)[:, None])
        tolerances = np.sqrt([problems.sweep_error] * 2) if wants_only_energy else problems.sweep_error / ratios

        kinds = np.where(is_hard, _Kind.HARD, np.where(hardness.is_dilute, _Kind.DILUTE, _Kind.ORDINARY))
        parts = []
        for kind in np.unique(kinds):
            group = np.flatnonzero(kinds == kind)
            hamiltonian, state = model.hamiltonian, start
            if len(group) < len(kinds):
                hamiltonian, state = hamiltonian.take(group), state.take(group)
            own, stiffness = _effort(hamiltonian, take(hardness, group), kind, settings)
            stiffness = max(stiffness, model.least_stiffness)
            first, later = tolerances[:, group]
            members = problems.members[group]
            if kind == _Kind.HARD and is_tighter and self._is_worth_a_search(members, model.is_on_sites):
                parts.append(from_trial_states(hamiltonian, state, replace(own, tolerance=later), stiffness))
                self._is_in_doubt[members] = parts[-1].ending == Ending.IN_DOUBT
            else:
                parts.append(sweep_to(hamiltonian, state, own, first, later, stiffness))
        found = parts[0]
        if len(parts) > 1:
            swept_order = kinds.argsort(kind="stable")
            found = mps.GroundState.joined(parts).take(swept_order.argsort())
        if wants_only_energy:
            return found, found.change**2
        return found, found.change * np.where(found.sweeps == 1, *ratios)

    def _start(
        self, model: _Model, last: mps.MPS | None, settings: mps.Settings, is_hard: np.ndarray, is_tighter: bool
    ) -> tuple[mps.MPS, mps.Settings, tuple[float, float]]:
        """The state, the settings that suit it, and the error per change in the first sweep and in later ones."""
        slow, warm, tightening = _ERROR_PER_CHANGE.slow, model.warm_error_per_change, _ERROR_PER_CHANGE.tightening
        if last is not None and is_tighter:
            perturbation = max(_EFFORT.perturbation_on_tightening * settings.cutoff, _EFFORT.least_perturbation)
            return last, replace(settings, perturbation=perturbation), (tightening, warm)
        if last is not None:
            return last, replace(settings, perturbation=0), (warm, warm)
        fewest = max(_EFFORT.fewest_members_for_a_sample, _EFFORT.fewest_single_impurities_for_a_sample / self._M**3)
        if (~is_hard).sum() >= fewest:
            start = start_from_sample(model.hamiltonian, model.guess, settings)
            perturbation = _EFFORT.perturbation_after_a_sample * settings.cutoff
            return start, replace(settings, perturbation=perturbation), (warm, warm)
        return independent_modes(model.hamiltonian.chain, model.guess), settings, (slow, slow)

    def _is_worth_a_search(self, members: np.ndarray, is_on_sites: bool) -> bool:
        """At a new precision."""
        if len(self._precisions) == 1:
            return is_on_sites
        return len(self._precisions) <= _EFFORT.last_precision_searched or bool(self._is_in_doubt[members].any())

    def _recall(self, members: np.ndarray, chain: mps.Chain, filled: list[int]) -> mps.MPS | None:
        """Hand over the last states of `members`, carried to `chain`, if all have one."""
        owners, states, remaining = [], [], []
        for held, state in self._states:
            wanted = np.isin(held, members)
            if not wanted.all():
                remaining.append((held[~wanted], state.take(np.flatnonzero(~wanted))))
            if wanted.any():
                taken = state if wanted.all() else state.take(np.flatnonzero(wanted))
                states.append(taken if taken.chain == chain else extend(taken, chain, filled))
                owners.append(held[wanted])
        self._states = remaining
        if sum(map(len, owners)) < len(members):
            return None
        if len(states) == 1:
            return states[0]
        return concatenate(states).take(np.argsort(np.concatenate(owners)))


def _effort(hamiltonian: mps.MPO, hardness: Hardness, kind: int, settings: mps.Settings) -> tuple[mps.Settings, float]:
    """The settings and the stiffness for members of one kind."""
    if kind == _Kind.ORDINARY:
        return settings, 1
    stiffness = stiffness_of(hamiltonian)
    if hardness.is_dilute.any() or hardness.is_open_shell.any():
        stiffness = max(stiffness, _EFFORT.stiffness_of_a_small_gap)
    if hardness.is_dilute.any():
        settings = replace(settings, cutoff=_EFFORT.cutoff_share_if_dilute * settings.cutoff)
    return settings, stiffness


def _several_states(
    model: _Model, last: mps.MPS | None, settings: mps.Settings, tolerance: np.ndarray, count: int, is_tighter: bool
) -> mps.GroundState:
    if last is None:
        last = independent_modes(model.hamiltonian.chain, model.guess)
    elif not is_tighter:
        settings = replace(settings, perturbation=0)
    else:
        perturbation = np.clip(_EFFORT.perturbation_of_several * settings.cutoff, *_EFFORT.perturbations_of_several)
        settings = replace(settings, perturbation=perturbation)
    start = with_roots(last, count, 0, model.guess)
    stiffness = max(stiffness_of(model.hamiltonian), _EFFORT.stiffness_of_several)
    return sweep_to(model.hamiltonian, start, settings, tolerance, tolerance, stiffness)


def start_from_sample(hamiltonian: mps.MPO, occupations: Array, settings: mps.Settings) -> mps.MPS:
    """Solve a sample of a large batch, and give every member the state of the nearest one.

    Compression makes this work across L, N and DFA, since like couplings give like active Hamiltonians.
    """
    xp, batch = namespace(occupations), len(hamiltonian)
    count = min(round(batch**0.5), _EFFORT.largest_sample)
    sample = ((np.arange(count) + 0.5) * batch / count).astype(int)
    index = xp.asarray(sample)
    guess = independent_modes(hamiltonian.chain, occupations[index])
    tolerance = np.full(count, _EFFORT.sample_tolerance)
    solved = sweep_to(hamiltonian.take(sample), guess, settings, tolerance, tolerance)

    one_body, repulsion = hamiltonian.terms.one_body, hamiltonian.terms.repulsion
    matrices = one_body.reshape(-1, *one_body.shape[-2:])
    levels = diagonal(matrices)
    traceless = with_diagonal(matrices, xp.zeros_like(levels) - levels.mean(axis=1)[:, None])
    features = xp.concatenate([traceless.reshape(batch, -1), repulsion[:, :1] / 2], axis=1)
    distances = dot(features[index], features[index]) - 2 * features @ transposed(features[index])
    is_sound = xp.isfinite(distances + xp.asarray(solved.energy))
    nearest = xp.where(is_sound, distances, np.inf).argmin(axis=1)
    return solved.state.take(to_host(nearest))
