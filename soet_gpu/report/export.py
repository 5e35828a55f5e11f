"""Results as JSON and CSV, written row by row."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TextIO

import numpy as np
import orjson

from ..table import Table

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def result_rows(results: Table) -> Iterator[dict[str, Any]]:
    return (row if row["L"] < math.inf else row | {"L": "inf"} for row in results.rows())


def write_json(rows: Iterable[Mapping[str, Any]], stream: TextIO) -> None:
    """One array with an object per line. A number that is not finite becomes null."""
    separator = "["
    for row in rows:
        stream.write(f"{separator}\n{_json(row)}")
        separator = ","
    stream.write("[]\n" if separator == "[" else "\n]\n")


def write_csv(rows: Iterable[Mapping[str, Any]], stream: TextIO) -> None:
    """An array fills one cell, as a JSON list. Text that a spreadsheet would run as a formula gets an apostrophe."""
    for index, row in enumerate(rows):
        if not index:
            stream.write(_line(row))
        stream.write(_line(row.values()))


def _json(value: Any) -> str:
    return orjson.dumps(value, np.ndarray.tolist, orjson.OPT_SERIALIZE_NUMPY).decode()


def _line(values: Iterable[Any]) -> str:
    """As the csv module would write it, which is slow over the long cells that hold arrays."""
    return ",".join(map(_cell, values)) + "\r\n"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return _json(value) if math.isfinite(value) else ""
    if isinstance(value, np.ndarray):
        return f'"{_json(value)}"'
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
