"""DMRG in stages of growing bonds and falling cutoffs, and the extrapolation of their results."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..devices.backend import diagonal, to_host
from ..measurements.densities import banded_densities
from ..tensors.mpo import MPO
from ..tensors.roots import root
from ..tensors.state import MPS
from .dmrg import Ending, GroundState, Settings, sweep_to
from .tightening import share_to_come, tightening

ENERGY_PER_WEIGHT = 4.0
"""Roughly what discarding unit weight at one bond costs, in units of the largest hop."""
ROUNDING = 1e-14
"""Of an energy, relative to it."""
STAGES_FOR_A_TREND = 3
_LARGEST_RATIO = 0.8
"""Of one stage's weight to the last one's. Closer weights give no slope."""
_ERROR_PER_DISTANCE, _ERROR_PER_STEP, _ERROR_PER_DRIFT = 0.35, 0.6, 0.2
"""scripts/extrapolation_survey.py holds the error that these give against the true one."""


@dataclass(frozen=True)
class _StageTuning:
    first_bond: int = 32
    cutoff_ratio: float = 10.0
    least_growth: float = 1.4
    """Stages that lie closer than this say little about the trend."""
    cheap_bond: int = 128
    """Up to here a sweep costs so little that it is worth perturbing, and repeating for a small gain."""
    most_patience: float = 16.0
    patience_at_the_cutoff: float = 8.0
    perturbation_per_cutoff: float = 1e5
    perturbation_decay: float = 1e-3
    most_sweeps: int = 20
    sweeps_to_show_a_drift: int = 3
    least_drift: float = 1e-4


_TUNING = _StageTuning()


class Stage(NamedTuple):
    """What a stage left. Each field is a host array whose first axis runs over the members."""

    bond_limit: np.ndarray
    cutoff: np.ndarray
    levels: np.ndarray
    discarded_weight: np.ndarray
    change: np.ndarray
    bond_dimension: np.ndarray
    is_limited: np.ndarray
    """Whether the bond limit forced more than the cutoff to be discarded."""
    profiles: np.ndarray
    """Of the lowest state, as `profiles_of` gives them."""

    @classmethod
    def of(cls, found: GroundState, settings: Settings) -> "Stage":
        batch = len(found.energy)
        return cls(
            np.full(batch, settings.max_bond),
            np.full(batch, settings.cutoff),
            found.levels,
            found.discarded_weight,
            found.change,
            np.full(batch, found.state.bond_dimension),
            found.ending == Ending.TOO_NARROW,
            profiles_of(found.state),
        )

    def take(self, members: np.ndarray | int) -> "Stage":
        return Stage(*(field[members] for field in self))


def followed_by(stages: Sequence[Stage], new: Stage) -> tuple[Stage, ...]:
    """A stage that is hardly wider than the last, and discards about as much, takes its place in the trend."""
    if len(stages) >= 2:
        last = stages[-1]
        is_hardly_wider = new.bond_dimension < _TUNING.least_growth * last.bond_dimension
        if (new.is_limited & is_hardly_wider & (new.discarded_weight > last.discarded_weight / 3)).all():
            stages = stages[:-1]
    return *stages, new


class _Motion(NamedTuple):
    levels: np.ndarray
    change: np.ndarray


def is_adrift(before: Stage | _Motion, after: Stage | GroundState) -> np.ndarray:
    """Whether a state keeps changing with no gain above rounding. Its levels then lie too close for sweeps to part."""
    has_settled = (abs(after.levels - before.levels) <= ROUNDING * abs(after.levels)).all(axis=-1)
    return has_settled & (after.change > np.maximum(before.change / 2, _TUNING.least_drift))


def profiles_of(state: MPS) -> np.ndarray:
    """(member, 3, orbital): the occupations, the double occupations and n↑ - n↓ of the first root."""
    one_body, double = banded_densities(root(state, 0), 1, range(state.chain.orbitals))
    up, down = to_host(diagonal(one_body)).swapaxes(0, 1)
    return np.stack([up + down, to_host(double), up - down], axis=1)


@dataclass(frozen=True)
class BondSchedule:
    """From stage to stage the bond limit doubles and the cutoff falls tenfold, until each reaches its `final` value.

    Where the error is known to follow the discarded weight, a step is as long as the error that was seen requires.
    """

    final: Settings
    first_cutoff: float
    stiffness: float
    hard_cuts: frozenset[int]
    fewest_stages: int = 1
    """Up to the first at the final bond limit."""
    error_per_change: float = 0.0
    """What a sweep's change means for the results, however little energy it gains."""
    weight_per_error: int = 0
    """The power of the error that the discarded weight follows, or 0 if there is no telling."""

    def next_settings(self, stages: Sequence[Stage], state: MPS, shortfall: float = math.nan) -> Settings:
        """For the stage that follows `stages`, and starts from `state`, whose error is `shortfall` times too large."""
        bonds = [self.final.max_bond >> halvings for halvings in range(self.final.max_bond.bit_length())]
        if stages:
            last = stages[-1]
            least = _TUNING.least_growth * last.bond_limit[0]
            cutoff = last.cutoff[0] / _TUNING.cutoff_ratio
            is_rich = last.is_limited.all() and last.bond_limit[0] >= _TUNING.cheap_bond / _TUNING.least_growth
        else:
            least = min(max(state.bond_dimension, _TUNING.first_bond), bonds[: self.fewest_stages][-1])
            cutoff, is_rich = self.first_cutoff, False
        bond = min((bond for bond in bonds if bond >= least), default=self.final.max_bond)
        if self.weight_per_error and len(stages) > 1 and math.isfinite(shortfall):
            # Only what has bounded the stages so far is moved, or their weights would not lie on one line.
            gain = tightening(shortfall) ** self.weight_per_error
            if stages[-1].is_limited.any():
                bond = math.ceil(min(bond, max(least, _bond_to_gain(gain, stages))))
            else:
                cutoff = min(cutoff, stages[-1].cutoff[0] / gain)
        cutoff = max(cutoff, self.final.cutoff)
        # A wide bond that had to discard states already reaches all that a perturbation would add.
        perturbation = 0 if is_rich else min(self.final.perturbation, _TUNING.perturbation_per_cutoff * cutoff)
        return replace(self.final, cutoff=cutoff, max_bond=bond, perturbation=perturbation)

    def is_last(self, stages: Sequence[Stage]) -> np.ndarray:
        """For each member, whether no later stage could do better."""
        last = stages[-1]
        is_widest, is_finest = last.bond_limit >= self.final.max_bond, last.cutoff <= self.final.cutoff
        has_ended = np.where(last.is_limited, is_widest, is_finest) | ~np.isfinite(last.levels[:, 0])
        return has_ended | is_adrift(stages[-2], last) if len(stages) > 1 else has_ended

    def sweeps(
        self, hamiltonian: MPO, state: MPS, settings: Settings, tolerance: np.ndarray
    ) -> Iterator[tuple[GroundState, bool]]:
        """Sweep until the state settles or only drifts, or until a sweep gains little beside what truncation costs.

        Each outcome comes with whether it is the last.
        Sweeps that are slow to settle show a stiffness that the Hamiltonian's numbers did not.
        """
        cost_per_weight = ENERGY_PER_WEIGHT * len(state.chain) * hamiltonian.terms.largest_hop
        one_sweep = replace(settings, max_sweeps=1)
        most, earlier = min(_TUNING.most_sweeps, settings.max_sweeps), list[_Motion]()
        for sweep in range(most):
            stiffness = self.stiffness * 2 ** max(0, sweep - 3)
            found = sweep_to(hamiltonian, state, one_sweep, tolerance, tolerance, stiffness, self.hard_cuts)
            at_the_cutoff = _TUNING.patience_at_the_cutoff if found.state.bond_dimension <= _TUNING.cheap_bond else 1
            patience = np.where(found.ending == Ending.TOO_NARROW, self._patience(settings.max_bond), at_the_cutoff)
            truncation_cost = cost_per_weight * found.discarded_weight
            gains_energy = patience * found.change**2 > truncation_cost
            moves_results = self.error_per_change * found.change > np.maximum(truncation_cost, tolerance / 3)
            goes_on = (found.change > tolerance) & (gains_energy | moves_results)
            if sweep >= _TUNING.sweeps_to_show_a_drift:
                goes_on &= ~is_adrift(earlier[-_TUNING.sweeps_to_show_a_drift], found)
            yield found, not goes_on.any() or sweep + 1 == most
            if not goes_on.any():
                return
            state = found.state
            earlier.append(_Motion(found.levels, found.change))
            one_sweep = replace(one_sweep, perturbation=_TUNING.perturbation_decay * one_sweep.perturbation)

    def _patience(self, bond: int) -> float:
        """How many sweeps at this bond cost as much as one at the widest. What they settle, that one need not."""
        if bond <= _TUNING.cheap_bond:
            return _TUNING.most_patience
        return min((self.final.max_bond / bond) ** 2, _TUNING.most_patience)


def _bond_to_gain(gain: float, stages: Sequence[Stage]) -> float:
    """The limit at which the weight should be `gain` times lower, if it goes on falling as a power of that limit."""
    before, last = stages[-2:]
    growth = last.bond_limit[0] / before.bond_limit[0]
    fall = before.discarded_weight.max() / last.discarded_weight.max()
    if not (growth > 1 and fall > gain):
        return math.inf
    return last.bond_limit[0] * growth ** math.log(gain, fall)


class Extrapolated(NamedTuple):
    """Both have the shape of a stage's levels."""

    levels: np.ndarray
    distance: np.ndarray
    """From the last stage, with what its sweeps left undone."""


def steps_to_come(before: Stage, last: Stage, power: float = 1) -> np.ndarray:
    """How many times the change between two stages is still to come, in what follows this `power` of the weight."""
    ratio = np.minimum((last.discarded_weight / (before.discarded_weight + 1e-300)) ** power, _LARGEST_RATIO)
    return share_to_come(np.ones_like(ratio), ratio)


def extrapolate(stages: Sequence[Stage]) -> Extrapolated:
    """The line through the last two stages."""
    last = stages[-1]
    if len(stages) < 2:
        return Extrapolated(last.levels, np.full_like(last.levels, np.inf))
    distance = steps_to_come(stages[-2], last)[..., None] * (last.levels - stages[-2].levels)
    return Extrapolated(last.levels + distance, abs(distance) + last.change[..., None] ** 2)


def extrapolation_error(stages: Sequence[Stage]) -> np.ndarray:
    """A share of the distance that is extrapolated, which grows with it, and of how far the limit has just moved."""
    limit, distance = extrapolate(stages)
    if len(stages) < STAGES_FOR_A_TREND:
        return distance
    share = _ERROR_PER_DISTANCE + _ERROR_PER_STEP * np.minimum(steps_to_come(stages[-2], stages[-1]), 1)[..., None]
    drift, unsettled = abs(limit - extrapolate(stages[:-1]).levels), stages[-1].change[..., None] ** 2
    return share * (distance - unsettled) + _ERROR_PER_DRIFT * drift + unsettled
