"""The precisions at which a point is solved, one after the other."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.point import Point
from ...impurity.hardness import keeps_all_sites
from ...impurity.solver import Precision
from .batch import Inputs


class Stage(NamedTuple):
    error: float
    """The error that this precision typically leaves."""
    precision: Precision


@dataclass(frozen=True)
class _Schedule:
    first_error_per_tol: float = 2.5
    """The first stage may miss `tol`, since it serves only to judge the second."""
    roughest_error: float = 4e-3
    """A rougher state misleads the steps of self-consistency, and saves no more time."""
    roughest_error_if_dilute: float = 2e-4
    """An impurity that is nearly empty or full lives in faint states, without which the sweeps lose it for good..."""
    dilute_filling: float = 0.4
    """...so below this the roughest error falls as the filling squared. A potential can empty any site."""
    ratio: float = 12.0
    """From one stage's error to the next: enough for their difference to stand for the error of the first."""
    most_stages: int = 6
    run_up_error: float = 3e-5
    """Self-consistency takes its many early steps here if the first stage is much finer, and so dearer."""
    amplitude_per_root_error: float = 0.3
    """At second order, the error is about ten times the square of the neglected amplitude."""
    error_per_weight: float = 100.0
    """Likewise for the weight that each bond discards, at M = 1."""
    weight_growth: float = 1.5
    """The power of M by which more and wider bonds add to that..."""
    saturating_impurities: int = 3
    """...up to this M."""
    amplitude_per_error: float = 20.0
    """At first order, occupations move by half of the neglected amplitude, and count a tenth."""
    root_weight_per_error: float = 12.0
    """Likewise for the discarded amplitude."""
    finest_amplitude: float = 1e-11
    finest_weight: float = 1e-19
    """Below these two there is only rounding."""


_SCHEDULE = _Schedule()


def stages(inputs: Inputs, iterates: bool) -> list[Stage]:
    point, scarcest = inputs.shared, float((np.minimum(inputs.filling, 2 - inputs.filling) * inputs.is_uniform).min())
    roughest = max(
        _SCHEDULE.roughest_error * min(1, scarcest / _SCHEDULE.dilute_filling) ** 2, _SCHEDULE.roughest_error_if_dilute
    )
    first = min(_SCHEDULE.first_error_per_tol * point.tol, roughest)
    errors = [first / _SCHEDULE.ratio**k for k in range(_SCHEDULE.most_stages)]
    if iterates and first < 2 * _SCHEDULE.run_up_error / _SCHEDULE.ratio:
        errors.insert(0, _SCHEDULE.run_up_error)
    is_first_order = not (point.is_particle_hole_symmetric or keeps_all_sites(point))
    return [Stage(error, _precision(point, error, is_first_order)) for error in errors]


def _precision(point: Point, error: float, is_first_order: bool) -> Precision:
    bonds = min(max(point.M, 1), _SCHEDULE.saturating_impurities) ** _SCHEDULE.weight_growth
    amplitude, weight = _SCHEDULE.amplitude_per_root_error * error**0.5, error / (_SCHEDULE.error_per_weight * bonds)
    if is_first_order:
        amplitude = min(amplitude, _SCHEDULE.amplitude_per_error * error)
        weight = min(weight, (_SCHEDULE.root_weight_per_error * error) ** 2)
    return Precision(
        max(amplitude, _SCHEDULE.finest_amplitude), max(weight, _SCHEDULE.finest_weight), point.max_bond, is_first_order
    )
