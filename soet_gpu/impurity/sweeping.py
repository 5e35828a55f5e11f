"""How the members of a batch are swept: from which state, how hard, and what error that leaves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array
from mps.search.candidates import DOUBT
from mps.search.ground_state import from_trial_states
from mps.sweeps.dmrg import stiffness_of, sweep_to
from mps.tensors.guess import independent_modes
from mps.tensors.roots import with_roots
from mps.tensors.state import concatenate, extend

from .hardness import Hardness
from .members import take
from .sample import is_worth_a_sample, start_from_sample

_HARD = 2
"""The kind of a member that needs a search. Ordinary ones are of kind 0, and dilute ones of kind 1."""
_LAST_PRECISION_SEARCHED = 3
_STIFFNESS_OF_A_SMALL_GAP = 16
"""The gap of an open shell or of a dilute gas is as small beside the band as that of a stiff problem."""
_CUTOFF_SHARE_IF_DILUTE = 1 / 16
"""A dilute gas reaches each far orbital through one faint state, which no sweep restores. Its bonds are narrow."""
_PERTURBATION_ON_TIGHTENING, _PERTURBATION_AFTER_A_SAMPLE = 3e4, 1e3
"""In units of the cutoff."""
_PERTURBATION_OF_SEVERAL = 1e-5
_LEAST_PERTURBATION = 1e-12
"""A weaker one is lost in rounding, and without one no electron reaches the new orbitals."""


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


ERROR_PER_CHANGE = _ErrorPerChange()


class Problem(NamedTuple):
    members: np.ndarray
    hamiltonian: mps.MPO
    hardness: Hardness
    guess: Array
    """Occupations, for members that have no state yet."""
    filled: list[int]
    """The orbitals that are full when they join the chain."""


def _effort(hamiltonian: mps.MPO, hardness: Hardness, kind: int, settings: mps.Settings) -> tuple[mps.Settings, float]:
    """The settings and the stiffness for members of one kind."""
    has_small_gap = (hardness.is_dilute | (hardness.is_open_shell & (kind == _HARD))).any()
    stiffness = max(stiffness_of(hamiltonian), _STIFFNESS_OF_A_SMALL_GAP * has_small_gap) if kind else 1
    share = _CUTOFF_SHARE_IF_DILUTE if hardness.is_dilute.any() else 1
    return replace(settings, cutoff=share * settings.cutoff), stiffness


class Sweeping:
    """Keeps the last state of each member. Members that are `on_sites` have no compressed bath."""

    def __init__(self, batch: int, M: int, on_sites: bool) -> None:
        self._M, self._on_sites, self._precisions = M, on_sites, 0
        self._states: list[tuple[np.ndarray, mps.MPS]] = []
        self.is_in_doubt = np.zeros(batch, dtype=bool)

    def run(
        self, problem: Problem, settings: mps.Settings, allowed: np.ndarray, is_tighter: bool
    ) -> tuple[mps.GroundState, np.ndarray]:
        """The ground states, and the error that the sweeps leave, which should be within what is `allowed`."""
        members, hamiltonian, hardness, *_ = problem
        self._precisions += is_tighter
        start, settings, ratios = self._start(problem, settings, is_tighter)
        # Ordinary, dilute and hard members are swept apart, so that none pays for another.
        kinds, parts = np.where(hardness.needs_a_search | self._on_sites, _HARD, hardness.is_dilute), []
        for kind in np.unique(kinds):
            group = np.flatnonzero(kinds == kind)
            H, state = (hamiltonian, start) if (kinds == kind).all() else (hamiltonian.take(group), start.take(group))
            own, stiffness = _effort(H, take(hardness, group), kind, settings)
            first, later = (allowed / ratios)[:, group]
            if kind == _HARD and is_tighter and self._is_worth_a_search(members[group]):
                parts.append(from_trial_states(H, state, replace(own, tolerance=later), stiffness))
                self.is_in_doubt[members[group]] = parts[-1].message == DOUBT
            else:
                parts.append(sweep_to(H, state, own, first, later, stiffness))
        found = parts[0]
        if len(parts) > 1:
            found = mps.GroundState.joined(parts).take(kinds.argsort(kind="stable").argsort())
        self._states.append((members, found.state))
        return found, found.change * np.where(found.sweeps == 1, *ratios)

    def _start(
        self, problem: Problem, settings: mps.Settings, is_tighter: bool
    ) -> tuple[mps.MPS, mps.Settings, np.ndarray]:
        """The state, the settings that suit it, and the error per change in the first sweep and in later ones."""
        members, hamiltonian, hardness, guess, filled = problem
        start, is_hard = self._recall(members, hamiltonian.chain, filled), hardness.needs_a_search | self._on_sites
        is_quick = ~is_hard & ~hardness.is_open_shell
        first = ERROR_PER_CHANGE.tightening if is_tighter and start is not None else ERROR_PER_CHANGE.warm
        if start is not None:
            perturbation = max(_PERTURBATION_ON_TIGHTENING * settings.cutoff, _LEAST_PERTURBATION)
            settings = replace(settings, perturbation=perturbation * is_tighter)
        elif is_worth_a_sample(is_hard, self._M):
            start = start_from_sample(hamiltonian, guess, settings)
            settings = replace(settings, perturbation=_PERTURBATION_AFTER_A_SAMPLE * settings.cutoff)
        else:
            start, is_quick = independent_modes(hamiltonian.chain, guess), np.zeros_like(is_quick)
        return start, settings, np.where(is_quick, [[first], [ERROR_PER_CHANGE.warm]], ERROR_PER_CHANGE.slow)

    def run_several(
        self, problem: Problem, settings: mps.Settings, allowed: np.ndarray, count: int
    ) -> tuple[mps.GroundState, np.ndarray]:
        """As `run`, for the `count` lowest states. The orbitals of an open shell can turn between two solves."""
        members, hamiltonian, _, guess, filled = problem
        start = self._recall(members, hamiltonian.chain, filled)
        if start is None:
            start = independent_modes(hamiltonian.chain, guess)
        else:
            settings = replace(settings, perturbation=_PERTURBATION_OF_SEVERAL)
        tolerance, stiffness = (
            allowed / ERROR_PER_CHANGE.slow,
            max(stiffness_of(hamiltonian), _STIFFNESS_OF_A_SMALL_GAP),
        )
        found = sweep_to(hamiltonian, with_roots(start, count, 0, guess), settings, tolerance, tolerance, stiffness)
        self._states.append((members, found.state))
        return found, found.change * ERROR_PER_CHANGE.slow

    def _is_worth_a_search(self, members: np.ndarray) -> bool:
        """At a new precision. The first potential is far from the last, and after the third it has all but settled."""
        if self._precisions == 1:
            return self._on_sites
        return self._precisions <= _LAST_PRECISION_SEARCHED or bool(self.is_in_doubt[members].any())

    def _recall(self, members: np.ndarray, chain: mps.Chain, filled: list[int]) -> mps.MPS | None:
        """Hand over the last states of `members`, carried to `chain`."""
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
        if len(states) <= 1:
            return states[0] if states else None
        return concatenate(states).take(np.argsort(np.concatenate(owners)))
