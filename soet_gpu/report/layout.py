"""Laying out a table so that it fits the terminal."""

import math
import shutil
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from tabulate import tabulate

_USUAL_WIDTH, _LEAST_WIDTH = 100, 60
_LONGEST_TEXT = 48
_FINEST_ERROR = 1e-12
_SHORT_NAMES = {
    "total_energy_per_site": "total/site",
    "energy_per_site": "e/site",
    "extrapolated_total_energy": "extrapolated",
    "last_increment": "last",
    "boundary_across": "across",
    "double_occupation": "double",
    "total_energy": "total",
    "impurity_correlation_energy": "E_c",
    "first_impurity": "first",
    "potential_name": "name",
    "total_energy_error": "Δ total",
    "energy_error": "Δ e/site",
    "double_occupation_error": "Δ double",
    "occupation_error": "Δ n",
    "double_occupations_error": "Δ d_i",
    "exact_method": "exact",
    "exact_error_estimate": "its error",
    "converged": "ok",
    "warning": "note",
}

Cells = Sequence[Mapping[str, Any]]
"""Rows, each with its cells by column."""


class Rounded(str):
    """A number that has its own format, and lines up as numbers do."""


def width() -> int:
    return max(_LEAST_WIDTH, shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns)


def wrapped(text: str) -> str:
    return textwrap.fill(text, width(), break_on_hyphens=False, subsequent_indent="  ")


def table(rows: Cells, formats: Mapping[str, str] | None = None, names: Mapping[str, str] | None = None) -> str:
    """At any width. Numbers take their format by column, and texts stay as they are."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    if not columns:
        return ""
    cells = [[_cell(row.get(name), (formats or {}).get(name, ".10g")) for name in columns] for row in rows]
    sides = ["left" if any(_is_text(row.get(name)) for row in rows) else "right" for name in columns]
    heading = [(names or {}).get(name, name) for name in columns]
    rule = ["-" * max(map(len, column)) for column in zip(heading, *cells, strict=True)]
    return tabulate([heading, rule, *cells], tablefmt="plain", disable_numparse=True, colalign=sides)


def fitted(rows: Cells, formats: Mapping[str, str], keys: Sequence[str]) -> str:
    """With short names if need be, and then in several blocks, each of which repeats the `keys`.

    Where even the keys take too much room, the blocks repeat a row number instead.
    """
    rows = [{name: _shortened(value) for name, value in row.items()} for row in rows]
    columns = [name for name in dict.fromkeys(name for row in rows for name in row) if _is_filled(rows, name)]
    widths = {name: max(len(_cell(row.get(name), formats.get(name, ".10g"))) for row in rows) for name in columns}

    def needed(chosen: Sequence[str], names: Mapping[str, str]) -> int:
        return sum(max(widths[name], len(names.get(name, name))) + 2 for name in chosen) - 2

    names = {}
    if needed(columns, {}) > width():
        names = {name: _SHORT_NAMES.get(name, name.removesuffix("_name")) for name in columns}
    repeated = [name for name in columns if name in keys]
    if any(needed([*repeated, name], names) > width() for name in columns if name not in keys):
        rows = [{"row": number, **row} for number, row in enumerate(rows, start=1)]
        repeated, widths["row"] = ["row"], len(str(len(rows)))
    blocks = [repeated]
    for name in (name for name in columns if name not in repeated):
        if needed([*blocks[-1], name], names) > width():
            blocks.append(repeated)
        blocks[-1] = [*blocks[-1], name]
    parts = ([{name: row.get(name) for name in block} for row in rows] for block in blocks)
    return "\n\n".join(table(part, formats, names) for part in parts)


def _is_filled(rows: Cells, name: str) -> bool:
    return any(_cell(row.get(name), "") for row in rows)


def _shortened(value: Any) -> Any:
    """Paths differ most at their end."""
    return "…" + value[1 - _LONGEST_TEXT :] if isinstance(value, str) and len(value) > _LONGEST_TEXT else value


def digits(error: float) -> str:
    """The format that keeps two digits of an `error`, or one digit more than a tolerance promises."""
    if not 0 < error < math.inf:
        return ".7g"
    if error <= _FINEST_ERROR:
        return ".12g"
    first_decimal = math.ceil(-math.log10(error) - 1e-9)
    return f".{max(0, first_decimal + 1)}f"


def rounded(value: float, error: float) -> Rounded | None:
    return None if math.isnan(value) else Rounded(f"{value:z{digits(error)}}")


def with_error(value: float, error: float, tol: float = 0.0) -> Rounded | None:
    """Rounded to the error, or to `tol` if that is unknown."""
    if math.isnan(value) or not 0 < error < math.inf:
        return rounded(value, tol)
    error_format = digits(error) if error > _FINEST_ERROR else ".0e"
    return Rounded(f"{rounded(value, error)} ± {error:{error_format}}")


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and not isinstance(value, Rounded)


def _cell(value: Any, layout: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, str):
        return value if value.isprintable() else repr(value)[1:-1]
    return format(value, f"z{layout}") if isinstance(value, float) else str(value)
