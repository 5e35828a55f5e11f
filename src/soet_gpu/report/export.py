"""Results as JSON and CSV, written row by row."""

import csv
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

import numpy as np

from ..results import FIELD_NAMES, AnyResult

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_row(result: AnyResult) -> dict[str, Any]:
    row = {name: getattr(result, name) for name in FIELD_NAMES[type(result)]}
    return row if result.L < math.inf else row | {"L": "inf"}


def write_json(rows: Iterable[Mapping[str, Any]], stream: TextIO) -> None:
    """One array with an object per line. A number that is not finite becomes null."""
    separator = "["
    for row in rows:
        stream.write(
            f"{separator}\n{json.dumps({name: _plain(value) for name, value in row.items()}, allow_nan=False)}"
        )
        separator = ","
    stream.write("[]\n" if separator == "[" else "\n]\n")


def write_csv(rows: Iterable[Mapping[str, Any]], stream: TextIO) -> None:
    """An array fills one cell, as a JSON list. Text that a spreadsheet would run as a formula gets an apostrophe."""
    writer = csv.writer(stream)
    for index, row in enumerate(rows):
        if not index:
            writer.writerow(row)
        writer.writerow(_cell(_plain(value)) for value in row.values())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        entries = value.tolist()
        return entries if math.isfinite(sum(entries)) else [_plain(entry) for entry in entries]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return json.dumps(value)
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value
