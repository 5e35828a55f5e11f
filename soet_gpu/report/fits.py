"""Fitting values against the size L, for the limit L → ∞ and its uncertainty."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

FEWEST_SIZES = 3
_MOST_TERMS = 4
_SMALLEST_SIZE_RATIO = 1.25
_SAFETY = 1.5
_UNMODELLED_SHARE = 0.01
"""Of the extrapolated distance. The forms can agree by chance while higher logarithms remain."""

_FORMS: dict[str, Callable[[np.ndarray], list[np.ndarray]]] = {
    "1/L^2": lambda L: [L**-2, L**-3, L**-4],
    "1/L": lambda L: [L**-1, L**-2, L**-3],
    "1/(L^2 ln L)": lambda L: [L**-2, L**-2 / np.log(L), L**-3],
    "ln(L)/L^3": lambda L: [L**-2, L**-3 * np.log(L), L**-3],
    "1/L, 1/(L^2 ln L)": lambda L: [L**-1, L**-2 / np.log(L), L**-2],
    "1/L, ln(L)/L^2": lambda L: [L**-1, L**-2 * np.log(L), L**-2],
}
_RIVALS = ("1/L^2", "1/L", "1/(L^2 ln L)", "ln(L)/L^3")
_RIVALS_WITH_ENDS = ("1/L, 1/(L^2 ln L)", "1/L, ln(L)/L^2")


class Fit(NamedTuple):
    """A curve through the values at the `chosen` places of a series. The `uncertainty` includes the sampling error."""

    limit: float = math.nan
    uncertainty: float = math.nan
    leading_term: str = ""
    sampling_error: float = math.nan
    chosen: tuple[int, ...] = ()

    def at(self, L: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The curve at the sizes `L`, given the series that was fitted."""
        sizes, values = sizes[list(self.chosen)], values[list(self.chosen)]
        coefficients = np.linalg.solve(_terms(self.leading_term, sizes, sizes).T, values)
        return coefficients @ _terms(self.leading_term, L, sizes)


def limit_of(
    sizes: np.ndarray, values: np.ndarray, errors: np.ndarray, noise: np.ndarray | None = None, has_ends: bool = False
) -> Fit:
    """Fit values that have the solver's `errors`, and the standard errors `noise` if they are means.

    The uncertainty is the spread over other forms and over one term fewer, plus both errors carried through. A mean
    over a lattice that `has_ends` is known to have a 1/L term.
    """
    if len(sizes) < FEWEST_SIZES:
        return Fit()
    chosen, weights, changes = _weights(tuple(sizes.tolist()))
    values, errors = values[list(chosen)], errors[list(chosen)]

    def drift(form: str) -> float:
        return abs(changes[form] @ values)

    # A density that the impurity leaves non-uniform adds a 1/L term. It is fitted only when the data insist.
    gap = abs((weights["1/L"] - weights["1/L^2"]) @ values)
    leading = "1/L" if has_ends or gap > 3 * (drift("1/L") + abs(weights["1/L"]) @ errors) else "1/L^2"
    limit = weights[leading] @ values
    rivals = _RIVALS_WITH_ENDS if has_ends else _RIVALS
    spread = max(drift(leading), *(abs(weights[form] @ values - limit) for form in rivals))
    spread += _UNMODELLED_SHARE * abs(limit - values[-1])
    uncertainty = float(_SAFETY * spread + abs(weights[leading]) @ errors)
    sampling = math.nan if noise is None else float(np.linalg.norm(weights[leading] * noise[list(chosen)]))
    if not math.isnan(sampling):
        uncertainty = math.hypot(uncertainty, sampling)
    return Fit(float(limit), uncertainty, leading, sampling, chosen)


@lru_cache(maxsize=256)
def _weights(sizes: tuple[float, ...]) -> tuple[tuple[int, ...], dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The places to fit. For each form, the weights of their values in the limit, and what its last term adds."""
    chosen = _spread_out(sizes)
    L = np.array(sizes, float)[chosen]

    def through(form: str, L: np.ndarray) -> np.ndarray:
        return np.linalg.solve(_terms(form, L, L), np.eye(len(L))[0])

    weights = {form: through(form, L) for form in _FORMS}
    return tuple(chosen), weights, {form: weights[form] - np.append(0, through(form, L[1:])) for form in _FORMS}


def _terms(form: str, L: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(term, L), with as many terms as `sizes`. Each is 1 at the largest size, which keeps the fit well scaled."""
    scales = _FORMS[form](sizes[-1:].astype(float))
    terms = [term / scale for term, scale in zip(_FORMS[form](L.astype(float)), scales, strict=True)]
    return np.array([np.ones(len(L)), *terms[: len(sizes) - 1]])


def _spread_out(sizes: tuple[float, ...]) -> list[int]:
    """The largest sizes, skipping near neighbours, through which a fit would magnify the solver's error."""
    chosen = [len(sizes) - 1]
    for index in reversed(range(len(sizes) - 1)):
        if len(chosen) < _MOST_TERMS and sizes[index] * _SMALLEST_SIZE_RATIO <= sizes[chosen[0]]:
            chosen.insert(0, index)
    return chosen if len(chosen) >= FEWEST_SIZES else [0, len(sizes) // 2, len(sizes) - 1]
