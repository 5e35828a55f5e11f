"""The precisions at which an impurity problem is solved, one after the other, until two of them agree."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Wanted(Enum):
    """The most sensitive of the results that a caller needs."""

    ENERGY = auto()
    DOUBLE_OCCUPATION = auto()
    """Like the energy, it feels what is neglected to second order. The bath's occupations are known, or exact."""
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


@dataclass(frozen=True)
class _Tuning:
    first_error_per_tol: float = 2.5
    """The first precision may miss `tol`, since it serves only to judge the second."""
    roughest_error: float = 4e-3
    """A rougher state misleads the steps of self-consistency, and saves no more time."""
    roughest_error_if_dilute: float = 2e-4
    """An impurity that is nearly empty or full lives in faint states, without which the sweeps lose it for good..."""
    dilute_filling: float = 0.4
    """...so below this the roughest error falls as the filling squared."""
    ratio: float = 12.0
    """From one error to the next: enough for the difference of the results to stand for the error of the first."""
    most_precisions: int = 6
    run_up_error: float = 3e-5
    """Self-consistency takes its many early steps here if the first precision is much finer, and so dearer."""
    amplitude_per_root_error: float = 0.3
    """At second order, the error is about ten times the square of the neglected amplitude."""
    error_per_weight: float = 100.0
    """Likewise for the weight that each bond discards, at M = 1."""
    weight_growth: float = 1.5
    """The power of M by which more and wider bonds add to that in the double occupation..."""
    saturating_impurities: int = 3
    """...up to this M."""
    energy_error_per_tol: float = 2.0
    """Where only the energy is wanted, the first error may be this much larger still."""
    amplitude_per_error: float = 20.0
    """At first order, occupations move by half of the neglected amplitude, and count a tenth."""
    root_weight_per_error: float = 12.0
    """Likewise for the discarded amplitude."""
    finest_amplitude: float = 1e-11
    finest_weight: float = 1e-19
    """Below these two there is only rounding."""


_TUNING = _Tuning()


def precisions(
    tol: float, M: int, max_bond: int, wanted: Wanted, carriers: float = 1.0, iterates: bool = False
) -> list[Precision]:
    """From rough to fine. `carriers` is the fewest particles or holes that an impurity may hold."""
    dilution = min(1, carriers / _TUNING.dilute_filling)
    roughest = max(_TUNING.roughest_error * dilution**2, _TUNING.roughest_error_if_dilute)
    first = _TUNING.first_error_per_tol * tol
    if wanted is Wanted.ENERGY:
        first *= _TUNING.energy_error_per_tol
    first = min(first, roughest)
    errors = [first / _TUNING.ratio**step for step in range(_TUNING.most_precisions)]
    if iterates and first < 2 * _TUNING.run_up_error / _TUNING.ratio:
        errors.insert(0, _TUNING.run_up_error)
    return [_precision(error, M, max_bond, wanted) for error in errors]


def _precision(error: float, M: int, max_bond: int, wanted: Wanted) -> Precision:
    amplitude = _TUNING.amplitude_per_root_error * error**0.5
    weight = error / _TUNING.error_per_weight
    if wanted is not Wanted.ENERGY:
        weight /= min(max(M, 1), _TUNING.saturating_impurities) ** _TUNING.weight_growth
    if wanted is Wanted.OCCUPATIONS:
        amplitude = min(amplitude, _TUNING.amplitude_per_error * error)
        weight = min(weight, (_TUNING.root_weight_per_error * error) ** 2)
    threshold, cutoff = max(amplitude, _TUNING.finest_amplitude), max(weight, _TUNING.finest_weight)
    return Precision(error, threshold, cutoff, max_bond, wanted)
