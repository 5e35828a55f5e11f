"""The limit L → ∞ of each series of results, and its uncertainty."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..data.columns import group_numbers, repeated
from ..data.table import Table
from ..schema.commands import Command
from . import quantities
from .averages import standard_error, table_of_means
from .labels import aliases, as_meant, column, distinct_warnings, identifying_columns, input_rows, left_out, without
from .selection import Selection

FIT_ALONE = "the ± covers the fit alone (with the solver's and the sampling errors), not the error of the method"
_SERIES_AT_A_TIME = 1024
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


class Series(NamedTuple):
    """One quantity at one filling, coupling and method, as the `members` of a table of means have it."""

    inputs: dict[str, Any]
    quantity: str
    members: np.ndarray
    sizes: np.ndarray
    values: np.ndarray
    standard_errors: np.ndarray
    samples: np.ndarray
    fit: Fit
    doubts: list[str]
    """The warnings about the values that it has."""
    not_converged: int
    boundary: str
    """That of all its members, or `auto`."""
    is_uniform: bool
    tol: float

    @property
    def warnings(self) -> list[str]:
        return self.doubts + left_out(self.not_converged)

    def is_shown(self, command: Command) -> bool:
        """Whether tables and figures have it."""
        return self.quantity in (*quantities.shown(command, self.is_uniform), *quantities.gaps(command))

    def as_row(self) -> dict[str, Any]:
        """As `soet converge --json` gives it."""
        remarks = self.warnings
        if not self.fit.chosen:
            remarks.append(f"cannot extrapolate from fewer than {FEWEST_SIZES} sizes")
        elif remarks:
            remarks.append(FIT_ALONE)
        return self.inputs | {
            "quantity": self.quantity,
            "sizes": self.sizes.tolist(),
            "values": self.values.tolist(),
            "limit": self.fit.limit,
            "uncertainty": self.fit.uncertainty,
            "leading_term": self.fit.leading_term,
            "differences": np.diff(self.values).tolist(),
            "message": "; ".join(remarks),
            "samples": self.samples.tolist(),
            "standard_errors": self.standard_errors.tolist(),
            "sampling_error": self.fit.sampling_error,
        }


def fitted_fields(command: Command) -> list[str]:
    return quantities.reported(command, is_uniform=False) + quantities.gaps(command)


def converge(selection: Selection, note: Callable[[str], None]) -> Iterator[Series]:
    fields = fitted_fields(selection.command)
    return extrapolate(table_of_means(selection.pieces(fields), fields, note))


def extrapolate(means: Table) -> Iterator[Series]:
    """The series in a table of means: those of one width, and then those of squares."""
    meant = as_meant(means).with_columns(actual_boundary=means["boundary"])
    groups = _series_numbers(meant)
    is_member = np.isfinite(means["L"])
    squares = np.zeros(0, int)
    if "width" in means.columns and meant["width"].dtype != object:
        alias = aliases(means)["width"]
        squares = np.flatnonzero(alias.applies)
        as_squares = meant.with_columns(width=repeated(alias.word, len(means)))
        square_groups = _series_numbers(as_squares.take(squares))
        has_company = np.bincount(square_groups)[square_groups] > 1
        squares, square_groups = squares[has_company], square_groups[has_company]
        # A square is no series of its width, unless other lengths have that width too.
        is_member[squares] = np.bincount(groups)[groups[squares]] > 1
    yield from _series(meant, np.flatnonzero(is_member), groups[is_member])
    if len(squares):
        yield from _series(as_squares, squares, square_groups)


def _series_numbers(table: Table) -> np.ndarray:
    shared = identifying_columns(table.command, "L", "N", "seed")
    return group_numbers((table[name] for name in shared), len(table))


def _series(table: Table, rows: np.ndarray, groups: np.ndarray) -> Iterator[Series]:
    order = np.lexsort((table["L"][rows], groups))
    rows, groups = rows[order], groups[order]
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-2))  # and the end
    for first in range(0, len(starts) - 1, _SERIES_AT_A_TIME):
        bounds = starts[first : first + _SERIES_AT_A_TIME + 1]
        smallest = table.take(rows[bounds[:-1]])
        for inputs, (start, stop) in zip(input_rows(smallest), pairwise(bounds), strict=True):
            yield from _fits(table, rows[start:stop], without(inputs, "L", "N"))


def _fits(table: Table, members: np.ndarray, inputs: dict[str, Any]) -> Iterator[Series]:
    """A series for each quantity."""
    command, doubts = table.command, distinct_warnings(table["message"][members])
    not_converged = int(table["not_converged"][members].sum())
    members = members[table["samples"][members] > 0]
    if not len(members):
        return
    sizes, samples = table["L"][members].astype(int), table["samples"][members]
    if inputs.get("seed") is not None:
        if samples.min() == 1:
            doubts.append("a size has only one seed, so the sampling error is unknown")
        if samples.max() > 1 or np.ptp(column(table, "seed")[members]):
            inputs["seed"] = None
    boundaries = set(table["actual_boundary"][members])
    boundary = boundaries.pop() if len(boundaries) == 1 else inputs["boundary"]
    is_uniform = bool(table["is_uniform"][members].all())
    is_square = inputs.get("width") == "L"
    is_open = inputs["boundary"] == "open" or (is_square and inputs["boundary_across"] == "open")
    gaps = [name for name in quantities.gaps(command) if np.isfinite(table[name][members]).all()]
    for quantity in quantities.reported(command, is_uniform) + gaps:
        values, noise = table[quantity][members], table[standard_error(quantity)][members]
        unit = quantities.unit(command.fields[quantity], inputs["t"])
        errors, tol = table["error_estimate"][members] * unit, table["tol"][members].min() * unit
        has_ends = is_open and not quantities.is_local(command, quantity)
        if quantity in gaps:
            # A gap is a difference of total energies, and a level spacing adds a 1/L term to it.
            widths = sizes if is_square else inputs.get("width", 1)
            errors, has_ends = errors * sizes * widths, True
        fit = limit_of(sizes, values, errors, noise, has_ends)
        yield Series(
            inputs,
            quantity,
            members,
            sizes,
            values,
            noise,
            samples,
            fit,
            doubts,
            not_converged,
            boundary,
            is_uniform,
            tol,
        )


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
    changes = {form: weights[form] - np.append(0, through(form, L[1:])) for form in _FORMS}
    return tuple(chosen), weights, changes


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
