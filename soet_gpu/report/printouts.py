"""What the commands print for people. Inputs that do not vary go into a heading, and warnings into numbered notes."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from ..campaign.planner import Batch
from ..data.columns import first_rows, group_numbers, is_repeated
from ..data.points import PointSource
from ..data.table import Table
from ..schema.commands import Command
from ..schema.results import AnyResult
from . import layout, quantities
from .averages import standard_error
from .comparison import ERRORS
from .equation_of_state import EquationOfState
from .finite_size import FEWEST_SIZES, FIT_ALONE, Series
from .labels import (
    as_meant,
    describe,
    distinct_warnings,
    for_people,
    input_rows,
    kind_of_warning,
    varied,
    with_digests,
    without,
)
from .layout import Cells, fitted, rounded, with_error, wrapped
from .selection import input_fields

REMARKED = ("L", "N", "U", "converged", "message")
"""The fields that `remarks` reads."""
_MOST_ROWS = 2000
_MOST_SEEDS_NAMED, _MOST_TEXTS_NAMED = 20, 5
_CUT_SHORT = f"Only the first {_MOST_ROWS:,} rows are shown; --json gives all."
_Item = TypeVar("_Item")


class _Footnotes:
    """Gives each warning a number, by which the rows that have it refer to it."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def marks(self, warnings: Iterable[str]) -> dict[str, str]:
        numbers = [self._numbers.setdefault(text, len(self._numbers) + 1) for text in warnings]
        return {"warning": "".join(f"[{number}]" for number in numbers)}

    def lines(self) -> list[str]:
        return [f"[{number}] {text}" for text, number in self._numbers.items()]


def results_table(pieces: Iterable[Table]) -> str:
    """The table of a command that computes. That command prints the warnings."""
    table = with_digests(Table.joined(list(pieces)))
    is_uniform = bool(table["is_uniform"].all())
    names = quantities.shown(table.command, is_uniform)
    impurity_occupations = quantities.impurity_means(table, table.columns.get("occupations"))
    values = [
        _result_cells(table.command, row, names, n_imp)
        for row, n_imp in zip(table.rows(), impurity_occupations, strict=True)
    ]
    text = _headed(_inputs(table), values, {"error": ".0e"})
    return _with_notes(text, _explanations(table.command, is_uniform))


def _result_cells(command: Command, row: Mapping[str, Any], names: Sequence[str], n_imp: float) -> dict[str, Any]:
    """Rounded to the tolerance, or to the error where that is larger."""
    error = max(row["tol"], row["error_estimate"])
    energy_error = error * row["t"]

    def cells_of(*fields: str) -> dict[str, Any]:
        units = {name: quantities.unit(command.fields[name], row["t"]) for name in fields if name in row}
        return {name: rounded(row[name], error * unit) for name, unit in units.items()}

    cells = cells_of(*names, "total_energy") | {"n_imp": rounded(n_imp, error)}
    if "extrapolated_total_energy" in row and not row["extrapolation_error"] < row["tol"] * row["t"]:
        extrapolated = with_error(row["extrapolated_total_energy"], row["extrapolation_error"], energy_error)
    else:
        extrapolated = None
    cells["extrapolated_total_energy"] = extrapolated
    cells |= cells_of(*quantities.gaps(command), "last_increment")
    if len(row.get("levels", ())) > 1:
        cells |= {f"E{number}": rounded(level, energy_error) for number, level in enumerate(row["levels"])}
    if len(row.get("weights", ())) > 1:
        cells["weights"] = " ".join(f"{weight:.3f}" for weight in row["weights"])
    return cells | {
        "clusters": row.get("clusters"),
        "error": row["error_estimate"],
        "converged": "yes" if row["converged"] else "NO",
        "warning": "yes" if row["converged"] and row["message"] else None,
    }


def remarks(pieces: Iterable[Table]) -> list[str]:
    """A line for each kind of message, with the number of points that have it and the first of them."""
    counts: Counter[tuple[bool, str]] = Counter()
    examples: dict[tuple[bool, str], Mapping[str, Any]] = {}
    for piece in pieces:
        flagged = piece.take(~piece["converged"] | (piece["message"] != ""))
        groups = group_numbers([flagged["converged"], flagged["message"]], len(flagged))
        firsts = flagged.take(first_rows(groups))
        for row, count in zip(firsts.rows(REMARKED), np.bincount(groups), strict=True):
            kind = row["converged"], kind_of_warning(row["message"])
            counts[kind] += count
            examples.setdefault(kind, row)
    return [
        f"{counts[kind]} {'with a warning' if row['converged'] else 'not converged'}, such as L = {row['L']}, "
        f"N = {row['N']}, U = {row['U']:g}: {row['message']}"
        for kind, row in examples.items()
    ]


def summarised(command: Command) -> set[str]:
    """The fields that `summary` reads."""
    return {*input_fields(command), "converged", *quantities.reported(command, is_uniform=False)}


def summary(pieces: Iterable[Table], folder: object) -> str:
    """In place of a table that nobody would read."""
    count, converged = 0, 0
    seen: dict[str, set[Any]] = defaultdict(set)
    for piece in pieces:
        count += len(piece)
        converged += int(piece["converged"].sum())
        is_uniform = bool(with_digests(piece)["is_uniform"].all())
        for name in (*piece.command.sorting, *quantities.shown(piece.command, is_uniform)):
            if name != "dfa_digest":
                seen[name] |= _extent(piece[name])
    lines = [f"{count:,} results are in {folder}, of which {converged:,} converged."]
    lines += [f"  {name}: {_span(values)}" for name, values in seen.items() if any(values)]
    return "\n".join([*lines, "`soet export`, `soet converge` and `soet plot` show them."])


def _extent(column: np.ndarray) -> set[Any]:
    """The texts, or the least and the greatest number."""
    column = column[:1] if is_repeated(column) else column
    if column.dtype == object:
        return set(column.tolist()) - {""}
    known = column[~np.isnan(column)]
    return {known.min(), known.max()} if len(known) else set()


def _span(values: set[Any]) -> str:
    if not any(isinstance(value, str) for value in values):
        ends = dict.fromkeys(f"{x:.6g}" for x in (min(values), max(values)))
        return " to ".join(ends)
    return ", ".join(sorted(values)) if len(values) <= _MOST_TEXTS_NAMED else f"{len(values):,} values"


def batch_rows(points: PointSource, batches: Iterable[Batch]) -> Iterator[dict[str, Any]]:
    for number, (part, _) in enumerate(batches, start=1):
        own = points.take(part.waiting)
        inputs = {"L": own.column("L"), "N": own.column("N"), "U": own.U, "M": own.column("M")}
        yield {
            "batch": number,
            "points": len(own),
            **{name: _span(_extent(column)) for name, column in inputs.items()},
            "memory_mb": math.ceil(part.memory / 1e6),
            "core_seconds": math.ceil(part.seconds),
        }


def batch_table(rows: Iterable[dict[str, Any]]) -> str:
    first, notes = _first_rows(rows)
    return _with_notes(layout.table(first), notes)


def convergence_table(found: Iterable[Series], command: Command) -> str:
    """A table for each quantity, with a row for each series and a column for each size."""
    series, notes = _first_rows(entry for entry in found if entry.is_shown(command))
    footnotes, sections = _Footnotes(), []
    fitted_quantities = dict.fromkeys(entry.quantity for entry in series)
    for quantity in sorted(fitted_quantities, key=lambda name: name != quantities.TOTAL):
        entries = [entry for entry in series if entry.quantity == quantity]
        sizes = sorted({int(L) for entry in entries for L in entry.sizes})
        inputs = [entry.inputs | {"boundary": entry.boundary} for entry in entries]
        values = [_series_cells(entry, sizes) | footnotes.marks(entry.warnings) for entry in entries]
        sections.append(f"{quantity}\n{_headed(inputs, values, {'change': '.1e'})}")
    if short := sum(not entry.fit.chosen for entry in series):
        notes.append(f"Cannot extrapolate {short} of {len(series)} series: that takes {FEWEST_SIZES} sizes or more.")
    if short and len({entry.inputs.get("method") for entry in series}) > 1:
        notes.append("Each method has its own series, so give one --method for all sizes.")
    if short < len(series):
        notes.append(f"In a limit, {FIT_ALONE}.")
    notes += _explanations(command, all(entry.is_uniform for entry in series))
    return _with_notes("\n\n".join(sections), [*footnotes.lines(), *notes])


def _series_cells(entry: Series, sizes: Sequence[int]) -> dict[str, Any]:
    cells: dict[str, Any] = dict.fromkeys(f"L={L}" for L in sizes)
    for L, value, error in zip(entry.sizes, entry.values, entry.standard_errors, strict=True):
        cells[f"L={L}"] = with_error(value, error, entry.tol)
    return cells | {
        "change": entry.values[-1] - entry.values[-2] if len(entry.values) > 1 else None,
        "limit": with_error(entry.fit.limit, entry.fit.uncertainty, entry.tol),
        "of it sampling": rounded(entry.fit.sampling_error, entry.fit.uncertainty),
    }


def equation_of_state_table(found: Sequence[EquationOfState]) -> str:
    """A row for each N, between the chemical potentials that lead to it and away from it, and then the gaps."""
    footnotes = _Footnotes()
    rows, notes = _first_rows(row for entry in found for row in _rows_by_N(entry, footnotes))
    sections = [_headed([inputs for inputs, _ in rows], [cells for _, cells in rows], {})]
    gapped = [entry for entry in found if math.isfinite(entry.mott_gap.value)][:_MOST_ROWS]
    gaps = [{"mott_gap": with_error(*entry.mott_gap, entry.tol)} for entry in gapped]
    if len(found) == len(gapped) == 1:
        sections.append(f"mott_gap = {gaps[0]['mott_gap']}")
    elif gapped:
        sections.append(_headed([entry.inputs for entry in gapped], gaps, {}))
    else:
        notes.append("A Mott gap needs a step in N on each side of half filling.")
    return _with_notes("\n\n".join(sections), [*footnotes.lines(), *notes])


def _rows_by_N(entry: EquationOfState, footnotes: _Footnotes) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The inputs and the cells of each."""
    potentials = [None, *(with_error(*mean, entry.tol) for mean in zip(*entry.chemical_potentials, strict=True)), None]
    compressibilities = [None, *(layout.Rounded(f"{value:.4g}") for value in entry.compressibilities), None]
    examples = {kind_of_warning(text): text for text in entry.doubts}
    for place, N in enumerate(entry.electrons):
        inputs = entry.inputs | {"N": N, "filling": float(entry.point_fillings[place])}
        cells = {
            "mu_below": potentials[place],
            "mu_above": potentials[place + 1],
            "compressibility": compressibilities[place],
        }
        yield inputs, cells | footnotes.marks(examples[kind_of_warning(text)] for text in entry.messages[place])


def average_table(pieces: Iterable[Table]) -> str:
    """From the pieces of a table of means."""
    tables, count = [], 0
    for piece in pieces:
        if count <= _MOST_ROWS:
            tables.append(piece.take(slice(_MOST_ROWS + 1 - count)))
        count += len(piece)
    table = Table.joined(tables)
    command, is_uniform = table.command, bool(table["is_uniform"].all())
    names = [*quantities.shown(command, is_uniform), "total_energy", *quantities.gaps(command)]
    names = [name for name in names if name in table.columns]
    read = ["t", "tol", "samples", "not_converged", "message", *names, *map(standard_error, names)]
    rows, notes = _first_rows(table.rows(read))
    footnotes, values = _Footnotes(), []
    for row in rows:
        cells = {"samples": row["samples"]}
        for name in names:
            tol = row["tol"] * quantities.unit(command.fields[name], row["t"])
            cells[name] = with_error(row[name], row[standard_error(name)], tol)
        cells["failed"] = row["not_converged"] or None
        values.append(cells | footnotes.marks(distinct_warnings([row["message"]])))
    text = _headed(_inputs(table.take(slice(len(rows))), "seed"), values, {})
    return _with_notes(text, [*footnotes.lines(), *notes, *_explanations(command, is_uniform)])


def lacking_samples(means: Table) -> list[str]:
    """A line for each mean that has seeds which did not converge."""
    lacking = means.take(np.flatnonzero(means["not_converged"]))
    lines = []
    for seeds, inputs in zip(
        lacking["not_converged_seeds"].tolist(), for_people(_inputs(lacking, "seed")), strict=True
    ):
        line = f"{len(seeds)} did not converge, and are not in the mean for {describe(inputs)}"
        if not np.isnan(seeds).all():
            line += ": seed " + ", ".join(f"{seed:.0f}" for seed in seeds[:_MOST_SEEDS_NAMED])
        lines.append(line if len(seeds) <= _MOST_SEEDS_NAMED else f"{line}, ... (--json names all)")
    return lines


def comparison_table(results: Sequence[AnyResult], rows: Cells) -> str:
    """`rows` are those of `comparison.compared`."""
    footnotes, values = _Footnotes(), []
    for row in rows:
        error = max(row["tol"], row["exact_error_estimate"])
        cells: dict[str, Any] = {name: rounded(row[name], error) for name in ERRORS}
        cells |= {name: row[name] for name in ("exact_method", "exact_error_estimate")}
        cells["converged"] = None if row["converged"] else "NO"
        values.append(cells | footnotes.marks(distinct_warnings([row["message"]])))
    table = with_digests(Table.of(type(results[0]), results))
    return _with_notes(_headed(_inputs(table), values, {"exact_error_estimate": ".0e"}), footnotes.lines())


def _inputs(table: Table, *but: str) -> list[dict[str, Any]]:
    """As they were meant, but with the actual boundary."""
    meant = as_meant(table).with_columns(boundary=table["boundary"])
    return [without(row, *but) for row in input_rows(meant)]


def _headed(given: Iterable[Mapping[str, Any]], values: Cells, formats: Mapping[str, str]) -> str:
    """N and the filling say the same, as a rule, so only one of them shows."""
    inputs = for_people(given)
    keys = varied(inputs)
    heading = describe(without(inputs[0], *keys))
    is_N_enough = "filling" in keys and all(row.get("N") is not None for row in inputs)
    keys = [name for name in keys if name != ("filling" if is_N_enough else "N")]
    titles = {name: "formula" if name == "dfa_digest" else name for name in keys}
    rows = [{titles[name]: row[name] for name in keys} | dict(own) for row, own in zip(inputs, values, strict=True)]
    body = fitted(rows, {"filling": ".6g", "U": ".6g", **formats}, list(titles.values()))
    return "\n".join(filter(None, (wrapped(heading), body)))


def _first_rows(rows: Iterable[_Item]) -> tuple[list[_Item], list[str]]:
    """As many as a person might read, and a note if there are more."""
    first = list(islice(rows, _MOST_ROWS + 1))
    return first[:_MOST_ROWS], [_CUT_SHORT] if len(first) > _MOST_ROWS else []


def _explanations(command: Command, is_uniform: bool) -> list[str]:
    return [quantities.LOCAL_VALUES] if quantities.has_local_values(command) and not is_uniform else []


def _with_notes(text: str, notes: Sequence[str]) -> str:
    return "\n\n".join(filter(None, (text, "\n".join(map(wrapped, notes)))))
