"""External potentials from files and lists."""

import io
import re
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..point import Potential
from .text import decode, is_number, number, plain, read_bytes, shown

_COMMENT = re.compile(r"[#%!]|//")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?")


class _Row(NamedTuple):
    line: int
    values: list[float]


def as_potential(source: Any) -> Potential:
    """`source` is a path or a sequence of numbers."""
    if isinstance(source, str | Path):
        return Potential.of(_read(Path(source)))
    entries = source.tolist() if isinstance(source, np.ndarray) else source
    if not isinstance(entries, list | tuple | range) or not entries:
        raise InputError(f"potential: expected a file name or a list of numbers, got {shown(source)}")
    values = []
    for site, entry in enumerate(entries):
        if isinstance(entry, bool) or not isinstance(entry, Real | str):
            raise InputError(f"potential, site {site}: {shown(entry)} is not a number")
        values.append(number(plain(str(entry)).strip(), f"potential, site {site}"))
    return Potential.of(np.array(values))


def _read(path: Path) -> np.ndarray:
    data = read_bytes(path)
    rows = _array_rows(data, path) if data.startswith(b"\x93NUMPY") else _text_rows(decode(data, path), path)
    if not rows:
        raise InputError(f"{path} holds no numbers")
    for row in rows:
        if len(row.values) != len(rows[0].values):
            raise InputError(
                f"{path}, line {row.line}: {len(row.values)} numbers, but line {rows[0].line} has "
                f"{len(rows[0].values)}; write one number per line, with decimal points"
            )
    table = np.array([row.values for row in rows])
    if 1 in table.shape:
        return table.ravel()
    for oriented in (table.T, table):
        if len(oriented) == 2 and _first_out_of_sequence(oriented[0]) is None:
            return oriented[1]
    if table.shape[1] == 2:
        row = rows[_first_out_of_sequence(table[:, 0]) or 0]
        raise InputError(
            f"{path}, line {row.line}: of two columns the first must count the sites from 0 or 1, but holds "
            f"{row.values[0]:g}; if the commas are decimal commas, write points"
        )
    raise InputError(
        f"{path}, line {rows[0].line}: {table.shape[1]} columns; write one number per line, "
        "a site index and a number per line, or one row"
    )


def _first_out_of_sequence(indices: np.ndarray) -> int | None:
    wrong = np.flatnonzero(indices != np.arange(len(indices)) + (indices[0] == 1))
    return int(wrong[0]) if len(wrong) else None


def _array_rows(data: bytes, path: Path) -> list[_Row]:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(f"{path} is not a readable .npy file: {error}") from error
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{path} must hold a list of real numbers, not {array.dtype} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{path}: entry {np.flatnonzero(~np.isfinite(array))[0]} is not a finite number")
    return [_Row(i + 1, row) for i, row in enumerate(array.astype(float).reshape(len(array), -1).tolist())]


def _text_rows(text: str, path: Path) -> list[_Row]:
    rows: list[_Row] = []
    heading, could_be_decimals = [""], True
    for line, content in enumerate(plain(text).split("\n"), start=1):
        content = _COMMENT.split(content, maxsplit=1)[0].strip()
        if not (cells := _cells(content)):
            continue
        if not rows and _is_heading(cells, content):
            heading = cells
            continue
        rows.append(_Row(line, [number(cell, f"{path}, line {line}") for cell in cells]))
        could_be_decimals &= re.fullmatch(r"\d+,\d+", content) is not None

    names_index = heading[0].lower() in ("site", "sites", "i", "j", "index")
    if len(rows) > 1 and could_be_decimals and not names_index:
        raise InputError(
            f"{path}, line {rows[0].line}: the comma could be a decimal comma or follow a site index; "
            "write decimal points, or add the heading site,v"
        )
    first_column = np.array([row.values[0] for row in rows])
    if names_index and rows and len(rows[0].values) == 1 and _first_out_of_sequence(first_column) is None:
        raise InputError(f"{path}, line {rows[0].line}: there is a site index but no value")
    return rows


def _cells(line: str) -> list[str]:
    """Split at the strongest separator in the line. A comma inside a cell is then a decimal comma."""
    line = line.strip().strip("[]")
    if ";" in line or "\t" in line:
        cells = line.split(";" if ";" in line else "\t")
    elif '"' in line and re.fullmatch(r'[^"]*("[^"]*"[^"]*)+', line):
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^",\s]+)', line)]
    elif re.search(r"\s", line) and not re.search(r",\s|\s,|^,|,$", line):
        cells = line.split()
    else:
        cells = line.split(",")
    cells = [cell.strip(" \t\"'") for cell in cells]
    filled = [i for i, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1] if filled else []
    return [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells]


def _is_heading(cells: list[str], line: str) -> bool:
    """A line with a word in it, or a rule. A row of a table with a mistyped cell is neither."""
    if is_number(cells[0]) and re.search(r"[,;\t]", line):
        return False
    words = " ".join(cells).split()
    return any(word[0].isalpha() and not is_number(word) for word in words) or not any(map(str.isalnum, "".join(words)))
