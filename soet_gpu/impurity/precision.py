"""The precisions at which an impurity problem is solved, one after the other, until two of them agree."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mps.sweeps.tightening import tightening


class Wanted(Enum):
    """The most sensitive of the results that a caller needs."""

    ENERGY = auto()
    DOUBLE_OCCUPATION = auto()
    """Like the energy, it feels what is neglected to second order. The bath's occupations are known, or exact."""
    SMOOTH_DOUBLE_OCCUPATION = auto()
    """The same, where so many states add to the error that it falls in proportion to the precision's."""
    OCCUPATIONS = auto()
    """Those of a compressed bath feel it to first order."""


class Precision(NamedTuple):
    error: float
    """The error that this precision typically leaves."""
    threshold: float
    """The amplitude that bath compression may neglect."""
    cutoff: float
    """The weight that a bond may discard."""
    max_bond: int
    wanted: Wanted

    @property
    def is_first_order(self) -> bool:
        return self.wanted is Wanted.OCCUPATIONS

    @property
    def is_linear(self) -> bool:
        """Whether the results move in proportion to `error`, so that they can be extrapolated."""
        return self.wanted in (Wanted.ENERGY, Wanted.SMOOTH_DOUBLE_OCCUPATION)


@dataclass(frozen=True)
class _Tuning:
    first_error_per_tol: float = 2.5
    first_energy_error_per_tol: float = 5.0
    """The first precision may miss `tol`, since it serves only to judge the second."""
    roughest_error: float = 4e-3
    """A rougher state misleads the steps of self-consistency, and saves no more time."""
    roughest_error_if_dilute: float = 2e-4
    """An impurity that is nearly empty or full lives in faint states, without which the sweeps lose it for good..."""
    dilute_filling: float = 0.4
    """...so below this the roughest error falls as the filling squared."""
    weak_U: float = 2.0
    """All correlation lives in faint states if U is weak, so below this the roughest error falls as U squared."""
    ratio: float = 12.0
    """From one error to the next: enough for the difference of the results to stand for the error of the first."""
    estimate_per_error: float = 1.8
    """Where results are linear, steps follow the error that was seen. Until there is one, this is expected."""
    finest_error_per_first: float = 1e-5
    """The fifth step from the precision near `tol` is the last."""
    run_up_error: float = 3e-5
    """Self-consistency takes its many early steps here if the first precision is much finer, and so dearer."""
    amplitude_per_root_error: float = 0.3
    """At second order, the error is about ten times the square of the neglected amplitude."""
    error_per_weight: float = 100.0
    """Likewise for the weight that each bond discards, in the energy."""
    weight_growth: float = 1.5
    """The power of M by which more and wider bonds add to that in the double occupation..."""
    growing_impurities: tuple[int, int] = (2, 3)
    """...between these M. One impurity has so few states that a single lost one weighs as much."""
    long_lattice: int = 32
    most_for_length: float = 10.0
    """Past that length the faint states lie ever closer to the Fermi level, and their effect grows as L, up to this."""
    amplitude_per_error: float = 20.0
    """At first order, occupations move by half of the neglected amplitude, and count a tenth."""
    root_weight_per_error: float = 12.0
    """Likewise for the discarded amplitude."""
    finest_amplitude: float = 1e-11
    finest_weight: float = 1e-19
    """Below these two there is only rounding."""


_TUNING = _Tuning()


@dataclass(frozen=True)
class Schedule:
    """From rough precisions to fine ones."""

    tol: float
    M: int
    max_bond: int
    wanted: Wanted
    carriers: float = 1.0
    """The fewest particles or holes that an impurity may hold."""
    iterates: bool = False
    U: float = math.inf
    """The weakest."""
    L: int = 0
    """The longest."""

    def first(self) -> Precision:
        if self.wanted is Wanted.SMOOTH_DOUBLE_OCCUPATION:
            # Wide bonds take many sweeps from a guess, but only one from the precision before.
            return self._at(self._roughest)
        return self._at(_TUNING.run_up_error if self._has_a_run_up else self._near_tol)

    def after(self, last: Precision, excess: float) -> Precision:
        """`excess` is the most by which an error estimate at the `last` exceeds `tol`, as a factor, or infinite."""
        if self._has_a_run_up and last.error > self._near_tol:
            return self._at(self._near_tol)
        is_known = math.isfinite(excess)
        if not last.is_linear or (not is_known and last.error <= self._near_tol):
            return self._at(last.error / _TUNING.ratio)
        if not is_known:
            excess = _TUNING.estimate_per_error * last.error / self.tol
        return self._at(last.error / tightening(excess, _TUNING.ratio))

    def is_last(self, precision: Precision) -> bool:
        return precision.error < _TUNING.finest_error_per_first * self._near_tol

    @property
    def _near_tol(self) -> float:
        per_tol = _TUNING.first_energy_error_per_tol if self.wanted is Wanted.ENERGY else _TUNING.first_error_per_tol
        return min(per_tol * self.tol, self._roughest)

    @property
    def _roughest(self) -> float:
        faintness = min(1, self.carriers / _TUNING.dilute_filling, self.U / _TUNING.weak_U)
        return max(_TUNING.roughest_error * faintness**2, _TUNING.roughest_error_if_dilute)

    @property
    def _has_a_run_up(self) -> bool:
        return self.iterates and self._near_tol < 2 * _TUNING.run_up_error / _TUNING.ratio

    def _at(self, error: float) -> Precision:
        amplitude = _TUNING.amplitude_per_root_error * error**0.5
        weight = error / (_TUNING.error_per_weight if self.wanted is Wanted.ENERGY else error_per_weight(self.M))
        if self.wanted is Wanted.DOUBLE_OCCUPATION:
            weight /= min(max(self.L / _TUNING.long_lattice, 1), _TUNING.most_for_length)
        if self.wanted is Wanted.OCCUPATIONS:
            amplitude = min(amplitude, _TUNING.amplitude_per_error * error)
            weight = min(weight, (_TUNING.root_weight_per_error * error) ** 2)
        threshold, cutoff = max(amplitude, _TUNING.finest_amplitude), max(weight, _TUNING.finest_weight)
        return Precision(error, threshold, cutoff, self.max_bond, self.wanted)


def error_per_weight(M: int) -> float:
    """What the weight that each bond discards typically does to the double occupation."""
    fewest, most = _TUNING.growing_impurities
    return _TUNING.error_per_weight * min(max(M, fewest), most) ** _TUNING.weight_growth


def may_lose_correlation(precision: Precision, U: np.ndarray) -> np.ndarray:
    """Whether all of it may lie in states that are too faint to be kept. Later sweeps are slow to bring them back."""
    return precision.error > _TUNING.roughest_error * np.minimum(U / _TUNING.weak_U, 1) ** 2


def is_dilute(filling: np.ndarray) -> np.ndarray:
    return np.minimum(filling, 2 - filling) < _TUNING.dilute_filling
