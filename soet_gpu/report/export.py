"""Results as JSON and CSV, written row by row."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import orjson

from ..data.table import Table
from ..errors import InputError
from ..lattice.geometry import Lattice
from ..schema.commands import Command
from ..schema.fields import SITE, Field
from ..schema.inputs import WIDTH

_IMPURITY = ("impurity",)
_VERDICT = ("tol", "converged", "message")
_FIRST_FORMAT_BY_SITE = 3
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NEEDS_QUOTES = re.compile(r'[,"\t\r\n]')
_BY_EXTENSION = {".csv": "csv", ".tsv": "tsv", ".json": "json", ".txt": "csv", ".dat": "csv", "": "csv"}
_NOT_TEXT = re.compile(r"\.(xls.?|ods|h5|hdf5?|nc|np[yz]|mat|parquet|feather|pkl|pickle|sqlite|db|pdf|gz|bz2|xz|zip)")


def format_for(path: Path | None, asked: str | None) -> str:
    extension = path.suffix.lower() if path else ""
    if extension not in _BY_EXTENSION and (not asked or _NOT_TEXT.fullmatch(extension)):
        raise InputError(
            f"{path}: export cannot write {extension} files; it writes .csv, .tsv and .json, and CSV as .txt or .dat"
        )
    return asked or _BY_EXTENSION[extension]


def result_rows(pieces: Iterable[Table]) -> Iterator[dict[str, Any]]:
    for piece in pieces:
        yield from map(_with_infinity_as_text, piece.rows())


def site_rows(pieces: Iterable[Table]) -> Iterator[dict[str, Any]]:
    """A row for each point and site, with the fields that have a value on each site. An infinite chain has none."""
    for piece in pieces:
        command = piece.command
        profiles = [field for field in command.arrays.values() if field.axes in (SITE, _IMPURITY)]
        place = ["site", "x", "y"] if command.takes(WIDTH) else ["site"]
        names = [*command.sorting, *place, *(field.name for field in profiles), *_VERDICT]
        names = _in_released_order(command, names)
        for point in piece.rows([name for name in names if name not in place]):
            if point["L"] < math.inf:
                columns = _site_columns(point, profiles)
                shared = {name: point.get(name) for name in names}
                for values in zip(*(column.tolist() for column in columns.values()), strict=True):
                    yield shared | dict(zip(columns, values, strict=True))


def _in_released_order(command: Command, names: Sequence[str]) -> list[str]:
    """Programs may count columns, so those of each format after the third come after all earlier ones."""
    since = {name: field.since for name, field in command.fields.items()}
    return sorted(names, key=lambda name: max(since.get(name, 0), _FIRST_FORMAT_BY_SITE))


def _site_columns(point: Mapping[str, Any], profiles: Sequence[Field]) -> dict[str, np.ndarray]:
    lattice = Lattice(point["L"], point["boundary"], point.get("width", 1))
    sites = np.arange(lattice.sites)
    columns = {"site": sites}
    if "width" in point:
        columns["x"], columns["y"] = lattice.coordinates().T
    for field in profiles:
        values = point[field.name]
        first = point["first_impurity"] if field.axes == _IMPURITY else 0
        columns[field.name] = np.full(len(sites), np.nan)
        columns[field.name][(first + np.arange(len(values))) % len(sites)] = values
    return columns


def write_json(rows: Iterable[dict[str, Any]], stream: TextIO) -> None:
    """One array with an object per line. A number that is not finite becomes null."""
    separator = "["
    for row in rows:
        stream.write(f"{separator}\n{_json(_with_infinity_as_text(row))}")
        separator = ","
    stream.write("[]\n" if separator == "[" else "\n]\n")


def write_csv(rows: Iterable[Mapping[str, Any]], stream: TextIO, separator: str = ",") -> None:
    """An array fills one cell, as a JSON list. Text that a spreadsheet would run as a formula gets an apostrophe."""
    for index, row in enumerate(rows):
        if not index:
            stream.write(_line(row, separator))
        stream.write(_line(row.values(), separator))


def _with_infinity_as_text(row: dict[str, Any]) -> dict[str, Any]:
    return row | {"L": "inf"} if row.get("L") == math.inf else row


def _json(value: Any) -> str:
    return orjson.dumps(value, np.ndarray.tolist, orjson.OPT_SERIALIZE_NUMPY).decode()


def _line(values: Iterable[Any], separator: str) -> str:
    """As the csv module would write it, which is slow over the long cells that hold arrays."""
    return separator.join(map(_cell, values)) + "\r\n"


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return _text_cell(value)
    if isinstance(value, float):
        return orjson.dumps(float(value)).decode() if math.isfinite(value) else ""
    if isinstance(value, np.ndarray):
        return f'"{_json(value)}"' if len(value) else '"[]"'
    return "" if value is None else str(value)


@lru_cache(maxsize=1024)
def _text_cell(value: str) -> str:
    text = f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
