"""Tables for people. Inputs that do not vary go into a heading."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..campaign.planner import Batch
from ..results import INPUTS, QUANTITIES, AnyResult, LiebResult, Result
from ..table import Table
from .comparison import ERRORS
from .finite_size import FEWEST_SIZES, Series
from .labels import describe, distinct_inputs, varied
from .layout import Rows, digits, fitted, wrapped

_MOST_SEEDS_NAMED = 20


def _headed(inputs: Rows, values: Rows, formats: Mapping[str, str]) -> str:
    """N and the filling say the same, as a rule, so only one of them shows."""
    keys = varied(inputs)
    spare = (
        "N"
        if "filling" not in keys or inputs[0].get("N") is None or math.inf in [row.get("L") for row in inputs]
        else "filling"
    )
    keys = [name for name in keys if name != spare]
    shared = describe({name: value for name, value in inputs[0].items() if name not in varied(inputs)})
    rows = [{name: given[name] for name in keys} | dict(own) for given, own in zip(inputs, values, strict=True)]
    return "\n".join(filter(None, (wrapped(shared), fitted(rows, {"filling": ".6g", "U": ".6g", **formats}, keys))))


def results_table(results: Sequence[AnyResult]) -> str:
    quantities = [*QUANTITIES[type(results[0])], *(() if isinstance(results[0], LiebResult) else ["total_energy"])]
    values = [
        {name: getattr(result, name) for name in quantities}
        | ({"n_imp": impurity_occupation(result)} if isinstance(result, Result) else {})
        | {"error": result.error_estimate, "converged": "yes" if result.converged else "NO"}
        for result in results
    ]
    formats = dict.fromkeys(quantities, digits(min(r.tol * r.t for r in results))) | {"error": ".0e"}
    formats |= dict.fromkeys(("double_occupation", "d_dU", "d_dt", "n_imp"), digits(min(r.tol for r in results)))
    return _headed(distinct_inputs(results), values, formats)


def impurity_occupation(result: Result) -> float:
    """Of the first."""
    return float(result.occupations[result.first_impurity % result.L]) if len(result.occupations) else math.nan


def summary(results: Table, folder: object) -> str:
    """In place of a table that nobody would read."""
    lines = [f"{len(results):,} results are in {folder}, of which {results['converged'].sum():,} converged."]
    for name in (name for name in (*INPUTS, *QUANTITIES[results.kind]) if name in results.columns):
        if results[name].dtype == object:
            texts = sorted(set(results[name].tolist()) - {""})
            span = ", ".join(texts) if len(texts) < 6 else f"{len(texts):,} values"
        else:
            values = results[name][~np.isnan(results[name])]
            span = " to ".join(dict.fromkeys(f"{x:.6g}" for x in (values.min(), values.max()))) if values.any() else ""
        lines += [f"  {name}: {span}"] if span and name != "dfa_digest" else []
    return "\n".join([*lines, "`soet export`, `soet converge` and `soet plot` show them."])


def remarks(results: Sequence[AnyResult]) -> list[str]:
    """One line for each message."""
    groups = defaultdict(list)
    for result in results:
        groups[result.converged, result.message].append(result)
    return [
        f"{len(group)} {'with a warning' if converged else 'not converged'}, such as L = {group[0].L}, "
        f"N = {group[0].N}, U = {group[0].U:g}: {message}"
        for (converged, message), group in groups.items()
        if message or not converged
    ]


def batch_rows(batches: Sequence[Batch]) -> list[dict[str, Any]]:
    def span(batch: Batch, name: str) -> str:
        values = [getattr(point, name) for point in batch.points]
        return f"{min(values):g}" if min(values) == max(values) else f"{min(values):g} to {max(values):g}"

    return [
        {"batch": number, "points": len(batch.points)}
        | {name: span(batch, name) for name in ("L", "N", "U", "M")}
        | {"memory_mb": math.ceil(batch.memory / 1e6), "core_seconds": math.ceil(batch.seconds)}
        for number, batch in enumerate(batches, start=1)
    ]


def convergence_table(series: Sequence[Series], tol: float) -> str:
    """A table per quantity, with a row per series and a column per size."""
    sections = []
    for quantity in dict.fromkeys(entry.quantity for entry in series):
        entries = [entry for entry in series if entry.quantity == quantity]
        sizes = sorted({L for entry in entries for L in entry.sizes})
        values = [
            {f"L={L}": dict(zip(entry.sizes, entry.values, strict=True)).get(L) for L in sizes}
            | {
                "change": entry.differences[-1] if entry.differences else None,
                "limit": entry.limit,
                "±": entry.uncertainty,
            }
            for entry in entries
        ]
        formats = dict.fromkeys(values[0], digits(tol)) | {"change": ".1e", "±": ".1e"}
        inputs = [{name: value for name, value in entry.inputs.items() if name != "dfa_digest"} for entry in entries]
        sections.append(f"{quantity}\n{_headed(inputs, values, formats)}")
    if short := sum(math.isnan(entry.limit) for entry in series):
        sections.append(f"Cannot extrapolate {short} of {len(series)} series: that takes {FEWEST_SIZES} sizes or more.")
    return "\n\n".join(sections)


def average_table(rows: Rows) -> str:
    quantities = [
        name for name in rows[0] if f"{name}_standard_error" in rows[0] and all(np.ndim(row[name]) == 0 for row in rows)
    ][:3]
    layout = digits(min(row["tol"] for row in rows))
    values = [
        {"samples": row["samples"]}
        | {name: _with_error(row[name], row[f"{name}_standard_error"], layout) for name in quantities}
        | {"failed": row["not_converged"] or None}
        for row in rows
    ]
    return _headed(_inputs_among(rows), values, {})


def left_out(rows: Rows) -> list[str]:
    """A line for each mean that lacks samples."""
    lines = []
    for row, inputs in zip(rows, _inputs_among(rows), strict=True):
        if seeds := row["not_converged_seeds"]:
            named = ", ".join(map(str, seeds[:_MOST_SEEDS_NAMED])) + ", ... (--json names all)" * (
                len(seeds) > _MOST_SEEDS_NAMED
            )
            which = "" if seeds == [None] else f": seed {named}"
            lines.append(f"{len(seeds)} did not converge, and are not in the mean for {describe(inputs)}{which}")
    return lines


def comparison_table(results: Sequence[AnyResult], rows: Rows) -> str:
    values = [
        {name: row[name] for name in (*ERRORS, "exact_method", "exact_error_estimate")}
        | {"converged": None if row["converged"] else "NO"}
        for row in rows
    ]
    formats = dict.fromkeys(ERRORS, digits(min(result.tol for result in results))) | {"exact_error_estimate": ".0e"}
    return _headed(distinct_inputs(results), values, formats)


def _inputs_among(rows: Rows) -> list[dict[str, Any]]:
    return [{name: row[name] for name in INPUTS if name in row and name != "dfa_digest"} for row in rows]


def _with_error(mean: float, error: float, layout: str) -> str | None:
    if not error > 0:
        return None if math.isnan(mean) else format(mean, layout)
    return f"{mean:{digits(error)}} ± {error:{digits(error)}}"
