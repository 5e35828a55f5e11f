"""The limit L → ∞ of each series of results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.columns import group_numbers
from ..data.results import ENERGIES, FIELD_NAMES, AnyResult
from ..data.table import Table
from ..errors import InputError
from . import messages, quantities
from .averages import means, standard_error
from .columns import gathered
from .fits import FEWEST_SIZES, Fit, limit_of
from .inputs import DIGESTS, aliases, as_meant, column, input_names, input_rows
from .source import Source

FIT_ALONE = "the ± covers the fit alone (with the solver's and the sampling errors), not the error of the method"
_SERIES_AT_A_TIME = 1024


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
    warnings: list[str]
    is_uniform: bool
    tol: float

    def is_shown(self, kind: type[AnyResult]) -> bool:
        """Whether tables and figures have it."""
        return self.quantity in (*quantities.shown(kind, self.is_uniform), *quantities.GAPS)

    def as_row(self) -> dict[str, Any]:
        """As `soet converge --json` gives it."""
        remarks = [f"cannot extrapolate from fewer than {FEWEST_SIZES} sizes"]
        if self.fit.chosen:
            remarks = [FIT_ALONE] if self.warnings else []
        return self.inputs | {
            "quantity": self.quantity,
            "sizes": self.sizes.tolist(),
            "values": self.values.tolist(),
            "limit": self.fit.limit,
            "uncertainty": self.fit.uncertainty,
            "leading_term": self.fit.leading_term,
            "differences": np.diff(self.values).tolist(),
            "message": "; ".join(self.warnings + remarks),
            "samples": self.samples.tolist(),
            "standard_errors": self.standard_errors.tolist(),
            "sampling_error": self.fit.sampling_error,
        }


def fitted_fields(kind: type[AnyResult]) -> list[str]:
    gaps = [name for name in quantities.GAPS if name in FIELD_NAMES[kind]]
    return quantities.reported(kind, is_uniform=False) + gaps


def converge(source: Source, note: Callable[[str], None]) -> Iterator[Series]:
    fields = fitted_fields(source.kind())
    return extrapolate(table_of_means(source.pieces(fields), fields, note))


def table_of_means(
    pieces: Iterable[Table], fields: Sequence[str], note: Callable[[str], None], over_seeds: bool = True
) -> Table:
    """The means of all pieces, in one table. At least one point must have converged."""
    kept = (
        Table(piece.kind, {name: values for name, values in piece.columns.items() if name != "not_converged_seeds"})
        for piece in means(pieces, fields, over_seeds)
    )
    table = gathered(kept)
    if table is None or not table["samples"].any():
        raise InputError("there is no converged result; `soet export` gives each point's message")
    if missing := int(table["not_converged"].sum()):
        note(messages.left_out(missing))
    return table


def extrapolate(table: Table) -> Iterator[Series]:
    """The series in a table of means: those of one width, and then those of squares."""
    meant = as_meant(table)
    groups = _series_numbers(meant)
    is_member = np.isfinite(table["L"])
    squares = np.zeros(0, int)
    if "width" in table.columns and meant["width"].dtype != object:
        squares = np.flatnonzero(aliases(table)["width"][1])
        as_squares = meant.with_columns(width=np.broadcast_to(np.array("L", object), len(table)))
        square_groups = _series_numbers(as_squares.take(squares))
        has_company = np.bincount(square_groups)[square_groups] > 1
        squares, square_groups = squares[has_company], square_groups[has_company]
        # A square is no series of its width, unless other lengths have that width too.
        is_member[squares] = np.bincount(groups)[groups[squares]] > 1
    yield from _series(meant, np.flatnonzero(is_member), groups[is_member])
    if len(squares):
        yield from _series(as_squares, squares, square_groups)


def _series_numbers(table: Table) -> np.ndarray:
    names = [name for name in (*input_names(table), *DIGESTS.values()) if name not in ("L", "N", "seed")]
    return group_numbers((table[name] for name in names), len(table))


def _series(table: Table, rows: np.ndarray, groups: np.ndarray) -> Iterator[Series]:
    order = np.lexsort((table["L"][rows], groups))
    rows, starts = rows[order], np.flatnonzero(np.diff(groups[order], prepend=-1, append=-2))
    for first in range(0, len(starts) - 1, _SERIES_AT_A_TIME):
        bounds = starts[first : first + _SERIES_AT_A_TIME + 1]
        shared = input_rows(table.take(rows[bounds[:-1]]))
        for inputs, start, stop in zip(shared, bounds[:-1], bounds[1:], strict=True):
            del inputs["L"], inputs["N"]
            yield from _fits(table, rows[start:stop], inputs)


def _fits(table: Table, members: np.ndarray, inputs: dict[str, Any]) -> Iterator[Series]:
    warnings = messages.distinct([*table["message"][members], messages.left_out(table["not_converged"][members].sum())])
    members = members[table["samples"][members] > 0]
    if not len(members):
        return
    sizes, samples = table["L"][members].astype(int), table["samples"][members]
    if inputs.get("seed") is not None:
        if samples.min() == 1:
            warnings.append("a size has only one seed, so the sampling error is unknown")
        if samples.max() > 1 or np.ptp(column(table, "seed")[members]):
            inputs["seed"] = None
    is_uniform = bool(table["is_uniform"][members].all())
    is_open = inputs["boundary"] == "open" or (inputs.get("width") == "L" and inputs["boundary_across"] == "open")
    gaps = [name for name in quantities.GAPS if name in table.columns and np.isfinite(table[name][members]).all()]
    for quantity in quantities.reported(table.kind, is_uniform) + gaps:
        values, noise = table[quantity][members], table[standard_error(quantity)][members]
        unit = inputs["t"] if quantity in ENERGIES else 1
        errors, tol = table["error_estimate"][members] * unit, table["tol"][members].min() * unit
        if quantity in gaps:
            # A gap is a difference of total energies, and a level spacing adds a 1/L term to it.
            errors = errors * sizes * (sizes if inputs["width"] == "L" else inputs["width"])
        has_ends = quantity in gaps or (is_open and not quantities.is_local(table.kind, quantity))
        fit = limit_of(sizes, values, errors, noise, has_ends)
        yield Series(inputs, quantity, members, sizes, values, noise, samples, fit, warnings, is_uniform, tol)
