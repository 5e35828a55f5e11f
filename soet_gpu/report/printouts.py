"""Tables for people. Inputs that do not vary go into a heading, and warnings into numbered notes."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from ..campaign.planner import Batch
from ..data.columns import is_repeated
from ..data.identity import DIGESTS
from ..data.points import PointSource
from ..data.results import ENERGIES, INPUTS, QUANTITIES, AnyResult, Result
from ..data.table import Table
from . import layout, messages, quantities
from .averages import standard_error
from .comparison import ERRORS
from .finite_size import FIT_ALONE, Series
from .fits import FEWEST_SIZES
from .inputs import as_meant, input_names, input_rows, with_digests
from .labels import describe, for_people, varied
from .layout import Rows, fitted, rounded, with_error, wrapped

SUMMARISED = frozenset({*INPUTS, *DIGESTS, "converged", quantities.TOTAL, *chain(*QUANTITIES.values())})
_MOST_ROWS = 2000
_MOST_SEEDS_NAMED, _MOST_TEXTS_NAMED = 20, 5
_CUT_SHORT = f"Only the first {_MOST_ROWS:,} rows are shown; --json gives all."
_Item = TypeVar("_Item")


def results_table(pieces: Iterable[Table]) -> str:
    """The table of a command that computes. That command prints the warnings."""
    table = with_digests(Table.joined(list(pieces)))
    is_uniform = bool(table["is_uniform"].all())
    names = quantities.shown(table.kind, is_uniform)
    values = [_result_cells(table.kind, row, names) for row in table.rows()]
    text = _headed(input_rows(as_meant(table)), values, {"error": ".0e"})
    return _with_notes(text, _explanations(table.kind, is_uniform))


def _result_cells(kind: type[AnyResult], row: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Rounded to the tolerance, or to the error where that is larger."""
    error = max(row["tol"], row["error_estimate"])
    numbers = {name: row[name] for name in (*names, "total_energy") if name in row}
    if kind is Result:
        occupations = row["occupations"]
        numbers["n_imp"] = occupations[row["first_impurity"] % row["L"]] if len(occupations) else math.nan
    energies = {name: row[name] for name in (*quantities.GAPS, "last_increment") if name in row}
    if len(row.get("levels", ())) > 1:
        energies |= {f"E{number}": level for number, level in enumerate(row["levels"])}
    cells: dict[str, Any] = {name: rounded(x, error * _unit(name, row)) for name, x in numbers.items()}
    if "extrapolated_total_energy" in row:
        extrapolated = row["extrapolated_total_energy"], row["extrapolation_error"]
        is_exact = extrapolated[1] < row["tol"] * row["t"]
        cells["extrapolated_total_energy"] = None if is_exact else with_error(*extrapolated, error * row["t"])
    cells |= {name: rounded(x, error * row["t"]) for name, x in energies.items()}
    if len(row.get("weights", ())) > 1:
        cells["weights"] = " ".join(f"{weight:.3f}" for weight in row["weights"])
    return cells | {
        "clusters": row.get("clusters"),
        "error": row["error_estimate"],
        "converged": "yes" if row["converged"] else "NO",
        "warning": "yes" if row["converged"] and row["message"] else None,
    }


def summary(pieces: Iterable[Table], folder: object) -> str:
    """In place of a table that nobody would read."""
    count, converged = 0, 0
    seen: dict[str, set[Any]] = defaultdict(set)
    for piece in pieces:
        count, converged = count + len(piece), converged + int(piece["converged"].sum())
        is_uniform = bool(with_digests(piece)["is_uniform"].all())
        for name in (*input_names(piece), *quantities.shown(piece.kind, is_uniform)):
            if name in piece.columns and name != "dfa_digest":
                seen[name] |= _extent(piece[name])
    lines = [f"{count:,} results are in {folder}, of which {converged:,} converged."]
    lines += [f"  {name}: {_span(values)}" for name, values in seen.items() if _span(values)]
    return "\n".join([*lines, "`soet export`, `soet converge` and `soet plot` show them."])


def _extent(column: np.ndarray) -> set[Any]:
    """The texts, or the least and the greatest number."""
    column = column[:1] if is_repeated(column) else column
    if column.dtype == object:
        return set(column.tolist()) - {""}
    known = column[~np.isnan(column)]
    return {known.min(), known.max()} if len(known) else set()


def _span(values: set[Any]) -> str:
    if any(isinstance(value, str) for value in values):
        return ", ".join(sorted(values)) if len(values) <= _MOST_TEXTS_NAMED else f"{len(values):,} values"
    return " to ".join(dict.fromkeys(f"{x:.6g}" for x in (min(values), max(values)))) if any(values) else ""


def batch_rows(points: PointSource, batches: Iterable[Batch]) -> Iterator[dict[str, Any]]:
    def span(values: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(f"{x:g}" for x in (values.min(), values.max())))

    for number, (part, _) in enumerate(batches, start=1):
        own = points.take(part.waiting)
        yield (
            {"batch": number, "points": len(own)}
            | {name: span(own.U if name == "U" else own.column(name)) for name in ("L", "N", "U", "M")}
            | {"memory_mb": math.ceil(part.memory / 1e6), "core_seconds": math.ceil(part.seconds)}
        )


def batch_table(rows: Iterable[dict[str, Any]]) -> str:
    first, notes = _first_rows(rows)
    return _with_notes(layout.table(first), notes)


def convergence_table(found: Iterable[Series], kind: type[AnyResult]) -> str:
    """A table for each quantity, with a row for each series and a column for each size."""
    series, notes = _first_rows(entry for entry in found if entry.is_shown(kind))
    numbers = _note_numbers(entry.warnings for entry in series)
    sections = []
    for quantity in sorted(
        dict.fromkeys(entry.quantity for entry in series), key=lambda name: name != quantities.TOTAL
    ):
        entries = [entry for entry in series if entry.quantity == quantity]
        sizes = sorted({int(L) for entry in entries for L in entry.sizes})
        values = [_series_cells(entry, sizes) | _marks(entry.warnings, numbers) for entry in entries]
        sections.append(f"{quantity}\n{_headed((entry.inputs for entry in entries), values, {'change': '.1e'})}")
    if short := sum(not entry.fit.chosen for entry in series):
        notes.append(f"Cannot extrapolate {short} of {len(series)} series: that takes {FEWEST_SIZES} sizes or more.")
    if short < len(series):
        notes.append(f"In a limit, {FIT_ALONE}.")
    notes += _explanations(kind, all(entry.is_uniform for entry in series))
    return _with_notes("\n\n".join(sections), [*_numbered(numbers), *notes])


def _series_cells(entry: Series, sizes: Sequence[int]) -> dict[str, Any]:
    cells: dict[str, Any] = dict.fromkeys(f"L={L}" for L in sizes)
    for L, value, error in zip(entry.sizes, entry.values, entry.standard_errors, strict=True):
        cells[f"L={L}"] = with_error(value, error, entry.tol)
    return cells | {
        "change": entry.values[-1] - entry.values[-2] if len(entry.values) > 1 else None,
        "limit": with_error(entry.fit.limit, entry.fit.uncertainty, entry.tol),
        "of it sampling": rounded(entry.fit.sampling_error, entry.fit.uncertainty),
    }


def average_table(pieces: Iterable[Table]) -> str:
    """From the pieces of a table of means."""
    tables, count = [], 0
    for piece in pieces:
        if count <= _MOST_ROWS:
            tables.append(piece.take(slice(_MOST_ROWS + 1 - count)))
        count += len(piece)
    table = Table.joined(tables)
    is_uniform = bool(table["is_uniform"].all())
    names = [*quantities.shown(table.kind, is_uniform), "total_energy", *quantities.GAPS]
    names = [name for name in names if name in table.columns]
    read = ["t", "tol", "samples", "not_converged", "message", *names, *map(standard_error, names)]
    rows, notes = _first_rows(table.rows(read))
    warnings = [messages.distinct([row["message"]]) for row in rows]
    numbers = _note_numbers(warnings)
    values = [
        {"samples": row["samples"]}
        | {name: with_error(row[name], row[standard_error(name)], row["tol"] * _unit(name, row)) for name in names}
        | {"failed": row["not_converged"] or None}
        | _marks(own, numbers)
        for row, own in zip(rows, warnings, strict=True)
    ]
    text = _headed(_without_seed(table.take(slice(len(rows)))), values, {})
    return _with_notes(text, [*_numbered(numbers), *notes, *_explanations(table.kind, is_uniform)])


def left_out(means: Table) -> list[str]:
    """A line for each mean that lacks samples."""
    lacking = means.take(np.flatnonzero(means["not_converged"]))
    lines = []
    for seeds, inputs in zip(lacking["not_converged_seeds"].tolist(), for_people(_without_seed(lacking)), strict=True):
        line = f"{len(seeds)} did not converge, and are not in the mean for {describe(inputs)}"
        if not np.isnan(seeds).all():
            line += ": seed " + ", ".join(f"{seed:.0f}" for seed in seeds[:_MOST_SEEDS_NAMED])
        lines.append(line if len(seeds) <= _MOST_SEEDS_NAMED else f"{line}, ... (--json names all)")
    return lines


def comparison_table(results: Sequence[AnyResult], rows: Rows) -> str:
    """`rows` are those of `comparison.compared`."""
    warnings = [messages.distinct([row["message"]]) for row in rows]
    numbers = _note_numbers(warnings)
    values = [
        {name: rounded(row[name], max(row["tol"], row["exact_error_estimate"])) for name in ERRORS}
        | {name: row[name] for name in ("exact_method", "exact_error_estimate")}
        | {"converged": None if row["converged"] else "NO"}
        | _marks(own, numbers)
        for row, own in zip(rows, warnings, strict=True)
    ]
    table = with_digests(Table.of(type(results[0]), results))
    text = _headed(input_rows(as_meant(table)), values, {"exact_error_estimate": ".0e"})
    return _with_notes(text, _numbered(numbers))


def _headed(given: Iterable[Mapping[str, Any]], values: Rows, formats: Mapping[str, str]) -> str:
    """N and the filling say the same, as a rule, so only one of them shows."""
    inputs = for_people(given)
    keys = varied(inputs)
    shared = describe({name: value for name, value in inputs[0].items() if name not in keys})
    is_N_enough = "filling" in keys and all(row.get("N") is not None for row in inputs)
    keys = [name for name in keys if name != ("filling" if is_N_enough else "N")]
    rows = [{name: row[name] for name in keys} | dict(own) for row, own in zip(inputs, values, strict=True)]
    return "\n".join(filter(None, (wrapped(shared), fitted(rows, {"filling": ".6g", "U": ".6g", **formats}, keys))))


def _unit(name: str, row: Mapping[str, Any]) -> float:
    return row["t"] if name in ENERGIES else 1.0


def _without_seed(means: Table) -> Iterator[dict[str, Any]]:
    return ({name: value for name, value in row.items() if name != "seed"} for row in input_rows(as_meant(means)))


def _first_rows(rows: Iterable[_Item]) -> tuple[list[_Item], list[str]]:
    """As many as a person might read, and a note if there are more."""
    first = list(islice(rows, _MOST_ROWS + 1))
    return first[:_MOST_ROWS], [_CUT_SHORT] if len(first) > _MOST_ROWS else []


def _explanations(kind: type[AnyResult], is_uniform: bool) -> list[str]:
    return [quantities.LOCAL_VALUES] if kind is Result and not is_uniform else []


def _note_numbers(warnings: Iterable[Sequence[str]]) -> dict[str, int]:
    return {text: number for number, text in enumerate(dict.fromkeys(text for own in warnings for text in own), 1)}


def _marks(warnings: Sequence[str], numbers: Mapping[str, int]) -> dict[str, str]:
    return {"warning": "".join(f"[{numbers[text]}]" for text in warnings)}


def _numbered(numbers: Mapping[str, int]) -> list[str]:
    return [f"[{number}] {text}" for text, number in numbers.items()]


def _with_notes(text: str, notes: Sequence[str]) -> str:
    return "\n\n".join(filter(None, (text, "\n".join(map(wrapped, notes)))))
