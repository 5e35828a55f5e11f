"""The limit L → ∞ of each series of results."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..results import ENERGIES, QUANTITIES, AnyResult
from .labels import inputs_of

FEWEST_SIZES = 3
_MOST_TERMS = 4
_SAFETY = 1.5
_UNMODELLED_SHARE = 0.01
"""Of the extrapolated distance. The forms can agree by chance while higher logarithms remain."""
_SMALLEST_SIZE_RATIO = 1.25

_Form = Callable[[np.ndarray], list[np.ndarray]]
_FORMS: dict[str, _Form] = {
    "1/L^2": lambda L: [L**-2, L**-3, L**-4],
    "1/L": lambda L: [L**-1, L**-2, L**-3],
    "1/(L^2 ln L)": lambda L: [L**-2, L**-2 / np.log(L), L**-3],
    "ln(L)/L^3": lambda L: [L**-2, L**-3 * np.log(L), L**-3],
}


class Series(NamedTuple):
    """One quantity at one filling, coupling and method. Without enough sizes, the limit is NaN."""

    inputs: dict[str, Any]
    quantity: str
    sizes: list[int]
    values: list[float]
    limit: float
    uncertainty: float
    leading_term: str

    @property
    def differences(self) -> list[float]:
        return np.diff(self.values).tolist()

    def as_row(self) -> dict[str, Any]:
        message = f"cannot extrapolate from fewer than {FEWEST_SIZES} sizes" if math.isnan(self.limit) else ""
        row = self.inputs | self._asdict() | {"differences": self.differences, "message": message}
        return {name: value for name, value in row.items() if name != "inputs"}


def extrapolate(results: Sequence[AnyResult]) -> list[Series]:
    groups = defaultdict(list)
    finite = sorted((result for result in results if result.L < math.inf), key=lambda result: result.L)
    for result, given in zip(finite, inputs_of(finite), strict=True):
        groups[tuple(item for item in given.items() if item[0] not in ("L", "N"))].append(result)
    series = []
    for inputs, group in groups.items():
        sizes = [int(result.L) for result in group]
        for quantity in QUANTITIES[type(group[0])]:
            values = [getattr(result, quantity) for result in group]
            errors = [result.error_estimate * (result.t if quantity in ENERGIES else 1) for result in group]
            fit = limit_of(*(np.array(column, dtype=float) for column in (sizes, values, errors)))
            series.append(Series(dict(inputs), quantity, sizes, values, *fit))
    return series


def limit_of(sizes: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[float, float, str]:
    """The limit, its uncertainty and the leading term of the fit.

    The uncertainty is the spread over other forms and over one term fewer, plus the solver's errors carried through.
    """
    if len(sizes) < FEWEST_SIZES:
        return math.nan, math.nan, ""
    chosen = _spread_out(sizes)
    sizes, values, errors = sizes[chosen], values[chosen], errors[chosen]

    def weights(form: str, terms: int) -> np.ndarray:
        """The fit through the `terms` largest sizes has its limit at weights @ values."""
        L = sizes[-terms:]
        design = np.array([np.ones(terms), *(column / column[-1] for column in _FORMS[form](L)[: terms - 1])])
        return np.pad(np.linalg.solve(design, np.eye(terms)[0]), (len(sizes) - terms, 0))

    def drift(form: str) -> float:
        return abs((weights(form, len(sizes)) - weights(form, len(sizes) - 1)) @ values)

    # A density that the impurity leaves non-uniform adds a 1/L term. It is fitted only when the data insist.
    linear = weights("1/L", len(sizes))
    gap = abs((linear - weights("1/L^2", len(sizes))) @ values)
    leading = "1/L" if gap > 3 * (drift("1/L") + abs(linear) @ errors) else "1/L^2"
    best = weights(leading, len(sizes))
    spread = max(drift(leading), *(abs((weights(form, len(sizes)) - best) @ values) for form in _FORMS))
    spread += _UNMODELLED_SHARE * abs(best @ values - values[-1])
    return float(best @ values), float(_SAFETY * spread + abs(best) @ errors), leading


def _spread_out(sizes: np.ndarray) -> list[int]:
    """The largest sizes, skipping near neighbours, through which a fit would magnify the solver's error."""
    chosen = [len(sizes) - 1]
    for index in reversed(range(len(sizes) - 1)):
        if len(chosen) < _MOST_TERMS and sizes[index] * _SMALLEST_SIZE_RATIO <= sizes[chosen[0]]:
            chosen.insert(0, index)
    return chosen if len(chosen) >= FEWEST_SIZES else [0, len(sizes) // 2, len(sizes) - 1]
