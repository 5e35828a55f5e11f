"""The content of one results file: rows, and the parts in which they were first saved."""

import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..results import INPUTS
from ..table import Table
from .columns import read_column, read_table, write_column, write_table
from .files import creating, unique_name


class Part(NamedTuple):
    size: int
    provenance: str


class Records(NamedTuple):
    """Beside the results, `rows` has the other columns of docs/format.md, with the name of its `part`."""

    rows: Table
    parts: dict[str, Part]


def save_batch(folder: Path, command: str, rows: Table, origin: Mapping[str, object]) -> Records:
    """Write a new part, given results with their `key`, `physics` and `generation`."""
    path = folder / "parts" / unique_name()
    provenance = json.dumps(origin)
    rows = rows.with_columns(attempted_tol=rows["tol"], part=np.array([path.name] * len(rows), dtype=object))
    write_records(path, command, Records(rows, {path.name: Part(0, provenance)}))
    return Records(rows, {path.name: Part(path.stat().st_size, provenance)})


def write_records(path: Path, command: str, records: Records) -> None:
    rows, parts = records
    index = {name: i for i, name in enumerate(parts)}
    with creating(path, "results", command) as file:
        write_column(file, "key", rows["key"], "S32")
        write_column(file, "physics", rows["physics"], "S32")
        write_column(file, "generation", rows["generation"], "i8")
        write_column(file, "attempted_tol", rows["attempted_tol"], "f8")
        write_column(file, "part_index", [index[name] for name in rows["part"].tolist()], "i8")
        write_table(file, rows)
        write_column(file, "part_name", list(parts), object, axis="part")
        write_column(file, "part_size", [part.size for part in parts.values()], "i8", axis="part")
        write_column(file, "provenance", [part.provenance for part in parts.values()], object, axis="part")


def read_records(file: h5py.File, only: Collection[str] = ()) -> Records:
    """With all result fields, or `only` some."""
    keys, names = read_column(file, "key", "S32"), read_column(file, "part_name", object)
    rows = read_table(file, len(keys), only).with_columns(
        key=keys,
        physics=read_column(file, "physics", "S32", len(keys)) if file.attrs["format_version"] > 1 else keys,
        generation=read_generations(file, len(keys)),
        attempted_tol=read_column(file, "attempted_tol", "f8", len(keys)),
        part=names[read_column(file, "part_index", "i8", len(keys))],
    )
    details = map(Part, read_column(file, "part_size", "i8").tolist(), read_column(file, "provenance", object))
    return Records(rows, dict(zip(names, details, strict=True)))


def read_generations(file: h5py.File, count: int) -> np.ndarray:
    return read_column(file, "generation", "i8", count) if file.attrs["format_version"] > 1 else np.zeros(count, int)


def best_rows(tables: Sequence[Table], per: str = "key") -> Table:
    """One row for each key, of its last generation: converged if any is, then the tightest, then the newest."""
    rows = Table.joined(tables)
    order = np.lexsort((-_ranks(rows["part"]), rows["tol"], ~rows["converged"], -rows["generation"], rows[per]))
    keys, generations = rows[per][order], rows["generation"][order]
    is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
    firsts = np.flatnonzero(is_first)
    is_current = generations == generations[firsts][is_first.cumsum() - 1]
    attempted = np.minimum.reduceat(np.where(is_current, rows["attempted_tol"][order], np.inf), firsts)
    return rows.take(order[firsts]).with_columns(attempted_tol=attempted)


def sorted_by_inputs(rows: Table) -> Table:
    inputs = [rows[name] for name in reversed(INPUTS) if name in rows.columns]
    return rows.take(np.lexsort([rows["key"], *(_ranks(x) if x.dtype == object else x for x in inputs)]))


def _ranks(texts: np.ndarray) -> np.ndarray:
    """Numbers that sort as the `texts` do."""
    ranks = {text: rank for rank, text in enumerate(sorted(set(texts.tolist())))}
    return np.array([ranks[text] for text in texts.tolist()], dtype=int)
