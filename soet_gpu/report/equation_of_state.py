"""The density against the chemical potential, from the total energies of a series in N."""

import math
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..data.columns import Coded, group_numbers, has_repeats, is_constant, rows_by_group
from ..data.table import Table
from ..errors import InputError
from ..schema.commands import Command
from .averages import table_of_means
from .labels import AUTO, aliases, column, distinct_warnings, identifying_columns, input_rows, left_out, without
from .quantities import TOTAL
from .selection import Selection

_NO_SERIES = "an equation of state needs converged results at two or more values of N, with all other inputs the same"
_SAME_LEVEL = 1e-10
"""Chemical potentials that are closer, in units of t, belong to one degenerate level."""


class Mean(NamedTuple):
    value: Any
    standard_error: Any


class EquationOfState(NamedTuple):
    """One series in N. Its `members` are (seed, N): rows of a table of single points, or -1 where one is lacking."""

    inputs: dict[str, Any]
    members: np.ndarray
    sites: float
    point_fillings: np.ndarray
    energies: np.ndarray
    """The total per site, as (seed, N), and NaN where it is lacking."""
    messages: list[list[str]]
    """The warnings of the points at each N."""
    not_converged: int
    tol: float

    @property
    def doubts(self) -> list[str]:
        return distinct_warnings(chain(*self.messages))

    @property
    def warnings(self) -> list[str]:
        return self.doubts + left_out(self.not_converged)

    @property
    def electrons(self) -> list[int | None]:
        return [round(n * self.sites) if math.isfinite(self.sites) else None for n in self.point_fillings]

    @property
    def fillings(self) -> np.ndarray:
        return (self.point_fillings[1:] + self.point_fillings[:-1]) / 2

    @property
    def slopes(self) -> np.ndarray:
        """ΔE/ΔN for each seed. Differences come before the mean, since most of the noise cancels in them."""
        return np.diff(self.energies) / np.diff(self.point_fillings)

    @property
    def chemical_potentials(self) -> Mean:
        return _mean(self.slopes)

    @property
    def compressibilities(self) -> np.ndarray:
        rises = np.diff(self.chemical_potentials.value)
        is_degenerate = abs(rises) < _SAME_LEVEL * self.inputs["t"]
        return np.divide(np.diff(self.fillings), rises, out=np.full(len(rises), np.inf), where=~is_degenerate)

    @property
    def mott_gap(self) -> Mean:
        """A step in N that straddles half filling belongs to neither side."""
        below = np.flatnonzero(self.point_fillings[1:] <= 1)
        above = np.flatnonzero(self.point_fillings[:-1] >= 1)
        if not (len(below) and len(above)):
            return Mean(math.nan, math.nan)
        gap, error = _mean(self.slopes[:, above[0]] - self.slopes[:, below[-1]])
        return Mean(float(gap), float(error))

    def as_row(self) -> dict[str, Any]:
        """As `soet eos --json` gives it."""
        return self.inputs | {
            "electrons": self.electrons,
            "chemical_potentials": self.chemical_potentials.value.tolist(),
            "fillings": self.fillings.tolist(),
            "compressibilities": self.compressibilities.tolist(),
            "mott_gap": self.mott_gap.value,
            "samples": np.count_nonzero(self.members >= 0, axis=0).tolist(),
            "chemical_potentials_standard_error": self.chemical_potentials.standard_error.tolist(),
            "mott_gap_standard_error": self.mott_gap.standard_error,
            "message": "; ".join(self.warnings),
        }


def energy_fields(command: Command) -> list[str]:
    """What `series_in_N` reads."""
    if TOTAL not in command.fields:
        raise InputError(f"an equation of state needs total energies, which `soet {command.name}` does not give")
    return [TOTAL]


def equations_of_state(selection: Selection, note: Callable[[str], None]) -> list[EquationOfState]:
    fields = energy_fields(selection.command)
    found = list(series_in_N(table_of_means(selection.pieces(fields), fields, note, over_seeds=False)))
    if not found:
        raise InputError(_NO_SERIES)
    return found


def series_in_N(points: Table) -> Iterator[EquationOfState]:
    """From a table of means with a row for each point. Inputs that followed from N may vary within a series."""
    chosen = [each.name for each in points.command.inputs if AUTO in each.words]
    shared = identifying_columns(points.command, "N", "filling", "seed", "sz", *chosen)
    spins = column(points, "sz")
    spins = np.where(spins == 0.5, 0, spins)  # the lowest that an odd N allows
    families = group_numbers([*(points[name] for name in shared), spins], len(points))
    closes_the_shell = aliases(points)["boundary"].applies
    for family in rows_by_group(families):
        for same_boundary in _by_boundary(points["boundary"], closes_the_shell, family):
            for rows in _by_method(points, chosen, same_boundary):
                converged = rows[points["samples"][rows] > 0]
                if not is_constant(points["filling"][converged]):
                    yield _equation(points, converged, chosen, not_converged=len(rows) - len(converged))


def _by_boundary(boundaries: np.ndarray, closes_the_shell: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The closed shells are one series, if some boundary was only ever used to close a shell."""
    parts = [rows[part] for part in rows_by_group(Coded.of(boundaries[rows]).codes)]
    asked_by_name = [part for part in parts if not closes_the_shell[part].all()]
    closed_shells = rows[closes_the_shell[rows]]
    if len(asked_by_name) == len(parts) or is_constant(boundaries[closed_shells]):
        return parts
    return [closed_shells, *asked_by_name]


def _by_method(points: Table, chosen: list[str], rows: np.ndarray) -> list[np.ndarray]:
    """Methods share a series, as `auto` would have them, unless a point was solved by several."""
    places = group_numbers([points["filling"][rows], column(points, "seed")[rows]], len(rows))
    if not has_repeats(places):
        return [rows]
    methods = group_numbers([points[name][rows] for name in chosen if name != "boundary"], len(rows))
    return [rows[part] for part in rows_by_group(methods)]


def _equation(points: Table, rows: np.ndarray, chosen: list[str], not_converged: int) -> EquationOfState:
    own = points.take(rows)
    fillings, seeds = Coded.of(own["filling"]), Coded.of(column(own, "seed"))
    members = np.full((len(seeds.values), len(fillings.values)), -1)
    members[seeds.codes, fillings.codes] = rows
    energies = np.where(members >= 0, points[TOTAL][members], np.nan)

    inputs = without(next(input_rows(own.take(slice(1)))), "N", "filling")
    messages = [distinct_warnings(own["message"][same_N]) for same_N in rows_by_group(fillings.codes)]
    for name in inputs.keys() & {"seed", "sz"}:
        if not is_constant(own[name]):
            inputs[name] = None
    for name in chosen:
        if not is_constant(own[name]):
            inputs[name] = AUTO
            if name != "boundary" and not points.command.is_exact:
                doubt = f"the {name} changes along the series, and so does the error of the energies"
                messages = [[*texts, doubt] for texts in messages]
    sites = inputs["L"] * inputs.get("width", 1)
    tol = max(own["tol"].max(), np.nan_to_num(own["error_estimate"]).max()) * inputs["t"]
    return EquationOfState(inputs, members, sites, fillings.values, energies, messages, not_converged, tol)


def _mean(samples: np.ndarray) -> Mean:
    """Over the first axis, without the NaNs. What cannot be known is NaN."""
    counts = np.isfinite(samples).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(samples, axis=0) / counts
        squares = np.nansum((samples - mean) ** 2, axis=0)
        return Mean(mean, np.sqrt(squares / (counts * (counts - 1))))
