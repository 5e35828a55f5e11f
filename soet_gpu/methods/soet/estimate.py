"""How wrong a result may be, on the scale of `tol`. scripts/check_estimates.py holds this against true errors.

The change between two stages measures the error of the lower one from all sources at once: compression,
truncation, sweeps, and their amplification by self-consistency. The upper stage is about ten times better.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace
from mps.sweeps.tightening import share_to_come

from ...impurity.embedding import Solution
from ...impurity.precision import Precision, error_per_weight, is_dilute, may_lose_correlation
from ...impurity.solver import Quality
from .descent import Noise, Objective, Step, Values
from .systems import Systems

ROUNDING = 1e-12


@dataclass(frozen=True)
class _ErrorModel:
    share_of_change: float = 0.4
    """Of the change between stages, a twelfth typically remains. This leaves room for a stage that gained little."""
    error_per_extrapolation: float = 1.2
    share_of_weight_if_extrapolated: float = 0.4
    """Extrapolated results keep at most this much of the distance, and of the error that truncation causes."""
    error_per_discarded_amplitude: float = 0.04
    error_per_neglected_amplitude: float = 0.01
    typical_share_if_extrapolated: float = 0.04
    typical_share_at_first_order: float = 0.2
    """Two stages can agree by chance, so what the upper one is known to neglect counts as well.

    So does the error that is typical of it: in full for a dilute gas, and where a few states make all the error.
    """
    correlation_per_U: float = 0.04
    lost_correlation_per_error: float = 0.5
    """A weak U lowers the double occupation by about the first, and a rough precision loses the second over U."""
    share_of_step: float = 0.35
    share_of_free_step: float = 0.2
    """The results include the last step. This much of it may be wrong, with impurities and without..."""
    share_per_contraction: float = 0.5
    share_per_free_potential: float = 80.0
    """...and more if the steps shrink slowly, or reach beyond the linear response."""
    error_per_capped_weight: float = 300.0
    error_per_capped_amplitude: float = 0.1
    """What `max_bond` discards, at second and first order. Two stages share this error, and so cannot reveal it."""
    sensitive_U: float = 4.0
    """Above it the double occupation, which the energy per site holds U times, outweighs the other errors."""
    double_per_own_density: float = 0.5
    double_per_other_density: float = 0.03
    """How ⟨n↑n↓⟩ on an impurity follows its own occupation, and any other."""
    unresponsive_density: float = 0.05
    longest_blind_step: float = 1e-3
    """The potential on a site this empty or full changes no result, until a level crosses. So it must be tried."""
    error_per_constant: float = 0.01
    """Nor does a constant in the potential move any density."""
    density_noise_per_error: float = 3.0
    energy_noise_per_weight: float = 100.0
    energy_noise_per_square: float = 10.0
    """Of the neglected amplitude, and of the noise that the sweeps may leave in the density."""
    relative_energy_noise: float = 1e-14


_MODEL = _ErrorModel()


class Size(NamedTuple):
    """Of a self-consistent step, for each member."""

    direct: Array
    """What it changes in the results."""
    through_doubles: Array
    """What a new solve would then change in the double occupations."""
    unseen: Array
    """What more may follow, which the step cannot foresee."""
    reach: Array
    """The most that it moves the potential."""

    @property
    def total(self) -> Array:
        return self.direct + self.through_doubles + self.unseen


class LastSolve(NamedTuple):
    """Where each member stood after its last solve, on the host."""

    remaining: np.ndarray
    """What one more self-consistent step, or one more sweep, would change. NaN if the solve failed."""
    left: np.ndarray
    """What the results still lack, since they include that step."""
    has_small_gap: np.ndarray
    setback: np.ndarray
    """As in `Descent`."""
    quality: Quality

    @classmethod
    def unknown(cls, batch: int) -> "LastSolve":
        remaining, left = np.full((2, batch), np.inf)
        return cls(remaining, left, np.zeros(batch, bool), np.zeros(batch), Quality.unknown(batch))


def left_by_precision(
    change: np.ndarray, below: Precision, precision: Precision, quality: Quality, filling: np.ndarray, M: int
) -> np.ndarray:
    """Given the `change` of the results since the precision `below`."""
    weight = np.where(quality.is_capped, precision.cutoff, quality.discarded_weight)  # the rest is the limit's error
    truncation = error_per_weight(M) * weight
    if precision.is_linear:
        trend = _MODEL.error_per_extrapolation * share_to_come(below.error, precision.error) * change
        truncation *= _MODEL.share_of_weight_if_extrapolated
        share = _MODEL.typical_share_if_extrapolated
    else:
        trend = _MODEL.share_of_change * change
        share = _MODEL.typical_share_at_first_order if precision.is_first_order else 1.0
    if precision.is_first_order:
        truncation += _MODEL.error_per_discarded_amplitude * np.sqrt(weight)
        truncation += _MODEL.error_per_neglected_amplitude * quality.neglected_amplitude
    return trend + truncation + np.where(is_dilute(filling), 1, share) * precision.error


def left_by_lost_correlation(below: Precision, U: np.ndarray) -> np.ndarray:
    """Two precisions share this error, if the one `below` was too rough for a weak U."""
    lost = np.minimum(_MODEL.correlation_per_U * U, _MODEL.lost_correlation_per_error * below.error / (U + ROUNDING))
    return np.where(may_lose_correlation(below, U), lost, 0)


def left_by_accurate_step(size: Size, earlier: np.ndarray, M: int) -> np.ndarray:
    """It counts in full unless it is shorter than the `earlier` one, since steps away from a saddle start small too."""
    if M:
        known, share = size.direct + size.through_doubles, _MODEL.share_of_step
    else:
        known, share = size.direct, _MODEL.share_of_free_step + _MODEL.share_per_free_potential * size.reach
    contraction = size.total / (earlier + ROUNDING)
    share = share + _MODEL.share_per_contraction * contraction
    return np.where(np.isfinite(earlier) & (contraction < 1), share * known + size.unseen, size.total)


def error_estimate(last: LastSolve, precision: Precision, left: np.ndarray, M: int) -> np.ndarray:
    """`left` is what the precision leaves."""
    known = (left if M else ROUNDING) + last.left + bond_limit_error(last.quality, precision)
    return np.where(last.quality.is_in_doubt, np.inf, known)


def bond_limit_error(quality: Quality, precision: Precision) -> np.ndarray:
    weight = np.where(quality.is_capped, quality.discarded_weight, 0)
    first_order = _MODEL.error_per_capped_amplitude * np.sqrt(weight) * precision.is_first_order
    return np.maximum(_MODEL.error_per_capped_weight * weight, first_order)


def sensitivity(U: np.ndarray) -> np.ndarray:
    """How much more an unfinished sweep spoils the results than it does at weak coupling."""
    return np.maximum(1, U / _MODEL.sensitive_U)


def left_by_sweeps(quality: Quality, U: np.ndarray) -> np.ndarray:
    return sensitivity(U) * quality.sweep_error


def size_of(step: Step, systems: Systems, objective: Objective, w: Array, solution: Solution, moved: Values) -> Size:
    """How much taking `step` changes the results, to `moved`. On flat ground that far exceeds the residual."""
    xp, density = namespace(w), abs(step.density)
    unmoved = objective.report(systems, w, solution, Step(0 * w, 0 * w, xp.zeros_like(step.pinned)))
    unmoved.pop("total_energy", None)  # which includes the near misses of the pins
    double = _MODEL.double_per_own_density * density[:, : systems.M].sum(axis=1)
    double += _MODEL.double_per_other_density * density.max(axis=1)
    n = solution.occupations
    centred = systems.centred(step.potential)
    blind = (abs(centred) * (xp.minimum(n, 2 - n) < _MODEL.unresponsive_density)).max(axis=1)
    constant = _MODEL.error_per_constant * abs(step.potential[:, 0] - centred[:, 0])
    constant *= (systems.is_site & ~step.pinned).any(axis=1)  # in a Mott gap, any constant is self-consistent
    unseen = xp.maximum(xp.maximum(blind - _MODEL.longest_blind_step, 0), constant)
    unseen += objective.error_beyond(systems, n, step)
    reach = abs(centred).max(axis=1)
    return Size(distance(objective, unmoved, moved), xp.maximum(systems.U, 1) * double, unseen, reach)


def distance(objective: Objective, first: Values, second: Values) -> Array:
    """The largest weighted difference between two sets of results, per member."""
    gaps = []
    for name, value in first.items():
        gap = abs(value - second[name]).reshape(len(value), -1)
        gaps.append(objective.error_weights.get(name, 1) * gap)
    return namespace(gaps[0]).concatenate(gaps, axis=1).max(axis=1)


def noise(last: Quality, solution: Solution, precision: Precision, sweep_error: np.ndarray) -> Noise:
    """What the solver's own error adds to the difference between this solution and the `last`."""
    xp, quality = namespace(solution.energy), solution.quality
    density = _MODEL.density_noise_per_error * (precision.error + (last.sweep_error + quality.sweep_error) / 2)
    energy = _MODEL.energy_noise_per_weight * (precision.cutoff + quality.discarded_weight)
    energy += _MODEL.energy_noise_per_square * (
        precision.threshold**2 + (_MODEL.density_noise_per_error * sweep_error) ** 2
    )
    rounding = _MODEL.relative_energy_noise * abs(solution.energy)
    return Noise(xp.asarray(density), xp.asarray(energy * (quality.bond_dimension > 0)) + rounding)
