"""Tables for people."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from tabulate import tabulate

from ..campaign.planner import Batch
from ..results import QUANTITIES, AnyResult, LiebResult, Result
from .finite_size import FEWEST_SIZES, Series
from .labels import inputs_of, varied

_ALWAYS_SHOWN = ("L", "N", "U", "M", "dfa", "method")
_USUAL = {"t": 1.0, "density": "self-consistent"}


def table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str] | None = None) -> str:
    headers = list(dict.fromkeys(name for row in rows for name in row))
    cells = [
        [None if isinstance(x := row.get(name), float) and math.isnan(x) else x for name in headers] for row in rows
    ]
    return tabulate(cells, headers, floatfmt=[(formats or {}).get(name, ".10g") for name in headers])


def results_table(results: Sequence[AnyResult]) -> str:
    inputs = [inputs_of(result) for result in results]
    shown = {*_ALWAYS_SHOWN, *(varied(inputs) & {"boundary"} if _has_chosen_boundary(results) else ())}
    shown |= {name for name, usual in _USUAL.items() if any(row.get(name, usual) != usual for row in inputs)}
    shown |= {"filling"} if any(result.N is None for result in results) else set()
    quantities = [*QUANTITIES[type(results[0])], *(() if isinstance(results[0], LiebResult) else ["total_energy"])]
    rows = [
        {name: getattr(result, name) for name in (*(name for name in given if name in shown), *quantities)}
        | ({"n_0": result.occupations[0]} if isinstance(result, Result) and len(result.occupations) else {})
        | {"error": result.error_estimate, "converged": "yes" if result.converged else "NO"}
        for result, given in zip(results, inputs, strict=True)
    ]
    return table(
        rows, dict.fromkeys([*quantities, "n_0"], _format(min(r.tol * r.t for r in results))) | {"error": ".0e"}
    )


def _has_chosen_boundary(results: Sequence[AnyResult]) -> bool:
    return any(inputs_of(result)["boundary"] != "auto" for result in results)


def _format(error: float) -> str:
    """One digit more than the tolerance promises."""
    return f".{max(0, 1 + math.ceil(-math.log10(error) - 1e-9))}f"


def failures(failed: Sequence[AnyResult]) -> list[str]:
    """One line for each reason why points did not converge."""
    by_message = defaultdict(list)
    for result in failed:
        by_message[result.message].append(result)
    return [
        f"{len(group)} not converged, such as L = {group[0].L}, N = {group[0].N}, U = {group[0].U:g}: {message}"
        for message, group in by_message.items()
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


def convergence_table(series: Sequence[Series]) -> str:
    """A table per quantity, with a row per series and a column per size."""
    sections = []
    for quantity in dict.fromkeys(entry.quantity for entry in series):
        entries = [entry for entry in series if entry.quantity == quantity]
        shown = varied([entry.inputs for entry in entries]) | {"filling", "U", "dfa", "method"}
        sizes = sorted({L for entry in entries for L in entry.sizes})
        has_limits = any(math.isfinite(entry.limit) for entry in entries)
        rows = [
            {name: value for name, value in entry.inputs.items() if name in shown}
            | {f"L={L}": dict(zip(entry.sizes, entry.values, strict=True)).get(L) for L in sizes}
            | {"last change": entry.differences[-1] if entry.differences else None}
            | ({"limit": entry.limit, "uncertainty": entry.uncertainty} if has_limits else {})
            for entry in entries
        ]
        formats = dict.fromkeys([*(f"L={L}" for L in sizes), "limit"], ".8f")
        sections.append(f"{quantity}\n{table(rows, formats | {'last change': '.1e', 'uncertainty': '.1e'})}")
    if short := sum(math.isnan(entry.limit) for entry in series):
        sections.append(f"Cannot extrapolate {short} of {len(series)} series: that takes {FEWEST_SIZES} sizes or more.")
    return "\n\n".join(sections)
