"""What figures are drawn from: the means over seeds of the results' fields, and of what follows from them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..data.results import FIELD_NAMES, AnyResult, HubbardResult, Result
from ..data.table import Table, Vectors
from . import messages
from .averages import standard_error
from .columns import entries
from .comparison import ERRORS, compared
from .finite_size import table_of_means
from .inputs import as_meant, input_rows
from .labels import for_people, method_label
from .source import Source

NOT_CONVERGED = "not converged"
_EXACT_SCALARS = (
    "total_energy",
    "total_energy_per_site",
    "energy_per_site",
    "double_occupation",
    "impurity_occupation",
)


class Sample(NamedTuple):
    """A row of a table of means. `values` has the inputs as they are stored, and `inputs` as they were meant."""

    values: dict[str, Any]
    inputs: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        return messages.distinct([self.values["message"], messages.left_out(self.values["not_converged"])])

    def spread(self, field: str) -> Any:
        return self.values[standard_error(field)]


def exact_name(field: str) -> str:
    return f"exact_{field}"


def means_to_draw(
    source: Source,
    fields: Iterable[str],
    exact: Sequence[HubbardResult | None],
    note: Callable[[str], None],
    over_seeds: bool,
) -> Table:
    """The table of means of the `fields`. `exact` is empty, or has an entry for each result of the `source`."""
    kind = source.kind()
    averaged = list(dict.fromkeys(fields))
    read = None if exact else {*averaged, "occupations"} & {*FIELD_NAMES[kind]}
    if exact:
        known = (*_EXACT_SCALARS, "occupations")
        averaged += [exact_name(name) for name in averaged if name in known]
    answers = iter(exact)
    pieces = (_completed(piece, list(islice(answers, len(piece)))) for piece in source.pieces(read))
    return table_of_means(pieces, averaged, note, over_seeds)


def samples_of(means: Table) -> list[Sample]:
    table = means.take(np.flatnonzero(means["samples"]))
    inputs = for_people(input_rows(as_meant(table)))
    return list(map(Sample, table.rows(list(table.columns)), inputs))


def with_method(inputs: dict[str, Any]) -> dict[str, Any]:
    """The DFA, the impurities and the kind of density become one input."""
    if "dfa" not in inputs or "M" not in inputs:
        return inputs
    method = method_label(inputs["dfa"], inputs["M"])
    if inputs.get("density") == "uniform":
        method += ", uniform density"
    return {"method": method} | {key: value for key, value in inputs.items() if key not in ("dfa", "M", "density")}


def _completed(piece: Table, exact: Sequence[HubbardResult | None]) -> Table:
    """With the columns that must be worked out for each seed before the mean is taken."""
    columns: dict[str, Any] = {name: np.full(len(piece), np.nan) for name in ERRORS}
    if piece.kind is Result:
        sites = piece["first_impurity"] % piece["L"]
        columns["impurity_occupation"] = entries(piece["occupations"], np.arange(len(piece)), sites)
    if "charge_correlations" in piece.columns:
        columns["charge_correlations"] = Vectors.listed(list(_connected(piece)))
    if piece.kind is HubbardResult:
        # DMRG on a wide lattice ends at its bond limit as a rule, and its figures show how far it got.
        is_close = ~piece["converged"] & (piece["method"] == "dmrg") & np.isfinite(piece["error_estimate"])
        columns["converged"] = piece["converged"] | is_close
        columns["message"] = np.where(is_close, f"{NOT_CONVERGED}: " + piece["message"], piece["message"])
    if exact:
        columns |= _exact_columns(piece, exact)
    return piece.with_columns(**columns)


def _connected(piece: Table) -> Iterator[np.ndarray]:
    for row in piece.rows(["charge_correlations", "occupations"]):
        matrix, n = row["charge_correlations"], row["occupations"]
        yield (matrix - np.outer(n, n) if len(matrix) else matrix).ravel()


def _exact_columns(piece: Table, exact: Sequence[HubbardResult | None]) -> dict[str, Any]:
    rows = [_exact_values(result, answer) for result, answer in zip(piece.results(), exact, strict=True)]
    names = (*ERRORS, *map(exact_name, _EXACT_SCALARS))
    columns: dict[str, Any] = {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
    unknown = [np.full(int(L), np.nan) for L in piece["L"]]
    profiles = [
        answer.occupations if answer and len(answer.occupations) else blank
        for answer, blank in zip(exact, unknown, strict=True)
    ]
    doubts = ["" if not answer or answer.converged else f"exact: {answer.message}" for answer in exact]
    message = np.array(
        [messages.SEPARATOR.join(both).strip() for both in zip(piece["message"], doubts, strict=True)], object
    )
    return columns | {exact_name("occupations"): Vectors.listed(profiles), "message": message}


def _exact_values(result: AnyResult, exact: HubbardResult | None) -> dict[str, Any]:
    if not exact:
        return {}
    row = compared(result, exact)
    row[exact_name("total_energy")] = exact.total_energy
    row[exact_name("total_energy_per_site")] = exact.total_energy_per_site
    if not math.isnan(row["energy_error"]):
        row[exact_name("energy_per_site")] = exact.energy_per_site
    if isinstance(result, Result) and len(exact.occupations):
        row[exact_name("double_occupation")] = result.double_occupation - row["double_occupation_error"]
        row[exact_name("impurity_occupation")] = exact.occupations[result.first_impurity % result.L]
    return row
