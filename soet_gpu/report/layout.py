"""Laying out a table so that it fits the terminal."""

import math
import shutil
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from tabulate import tabulate

_USUAL_WIDTH, _LEAST_WIDTH = 100, 60
_SHORT_NAMES = {
    "energy_per_site": "e/site",
    "double_occupation": "double",
    "total_energy": "total",
    "impurity_correlation_energy": "E_c",
    "first_impurity": "first",
    "potential_name": "name",
    "total_energy_error": "Δ total",
    "energy_error": "Δ e/site",
    "double_occupation_error": "Δ double",
    "occupation_error": "Δ n",
    "exact_method": "exact",
    "exact_error_estimate": "its error",
    "converged": "ok",
}

Rows = Sequence[Mapping[str, Any]]


def width() -> int:
    return max(_LEAST_WIDTH, shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns)


def wrapped(text: str) -> str:
    return textwrap.fill(text, width(), break_on_hyphens=False)


def table(rows: Rows, formats: Mapping[str, str] | None = None, names: Mapping[str, str] | None = None) -> str:
    """At any width. Numbers take their format by column, and texts stay as they are."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    if not columns:
        return ""
    cells = [[_cell(row.get(name), (formats or {}).get(name, ".10g")) for name in columns] for row in rows]
    sides = ["left" if any(isinstance(row.get(name), str) for row in rows) else "right" for name in columns]
    heading = [(names or {}).get(name, name) for name in columns]
    rule = ["-" * max(map(len, column)) for column in zip(heading, *cells, strict=True)]
    return tabulate([heading, rule, *cells], tablefmt="plain", disable_numparse=True, colalign=sides)


def fitted(rows: Rows, formats: Mapping[str, str], keys: Sequence[str]) -> str:
    """With short names if need be, and then in several blocks, each of which repeats the `keys`."""
    columns = [name for name in rows[0] if any(_cell(row[name], "") for row in rows)]
    widths = {name: max(len(_cell(row[name], formats.get(name, ".10g"))) for row in rows) for name in columns}

    def needed(chosen: Sequence[str], names: Mapping[str, str]) -> int:
        return sum(max(widths[name], len(names.get(name, name))) + 2 for name in chosen) - 2

    names = {} if needed(columns, {}) <= width() else _SHORT_NAMES
    blocks = [leading := [name for name in columns if name in keys]]
    for name in columns[len(leading) :]:
        if len(blocks[-1]) > len(leading) and needed([*blocks[-1], name], names) > width():
            blocks.append(leading)
        blocks[-1] = [*blocks[-1], name]
    return "\n\n".join(table([{name: row[name] for name in block} for row in rows], formats, names) for block in blocks)


def digits(error: float) -> str:
    """The format with one digit more than a tolerance promises."""
    return f".{max(0, 1 + math.ceil(-math.log10(error) - 1e-9))}f" if 1e-12 < error < 1 else ".7g"


def _cell(value: Any, layout: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, str):
        return value if value.isprintable() else repr(value)[1:-1]
    return format(value, f"z{layout}") if isinstance(value, float) else str(value)
