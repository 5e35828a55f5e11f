"""The content of one results file: rows, and the parts in which they were first saved."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..data import columns
from ..data.columns import Coded
from ..data.identity import DIGESTS, fingerprints
from ..data.results import ARRAY_AXES, INPUTS, RESULT_TYPES, fields_after
from ..data.table import Table, Vectors, blank, dtypes
from ..errors import InputError
from .datasets import Reader, Writer, widths_of, write_columns
from .files import Place, Unreadable, creating, reading, unique_name
from .keys import as_integers, coded_inputs, stored_keys

BLOCK_BYTES = 2**25
_SMALL_SHARE = 1 / 16
_SCALAR_BYTES = 200
FOR_THE_INDEX = frozenset({*INPUTS, *DIGESTS, "key", "converged"})
_VERDICT = "tol", "attempted_tol", "converged", "generation", "part"


class Part(NamedTuple):
    size: int
    provenance: str


class Block(NamedTuple):
    """What is kept in memory of some rows, to find them, choose among them and sort them."""

    read: Callable[[Collection[str]], Table]
    """Gives the rows, with all fields or at least the named ones."""
    size: int
    row_bytes: int
    widths: dict[str, int]
    hashes: dict[str, np.ndarray]
    """`key` and `physics` as integers, and the two fingerprints."""
    coded: dict[str, Coded]
    """The inputs and the verdict."""

    @classmethod
    def of(cls, table: Table, read: Callable[[Collection[str]], Table]) -> "Block":
        inputs = coded_inputs(table)
        key, (fingerprint, of_physics) = as_integers(table["key"]), fingerprints(inputs)
        physics = key if np.array_equal(table["key"], table["physics"]) else as_integers(table["physics"])
        hashes = {"key": key, "physics": physics, "fingerprint": fingerprint, "physics_fingerprint": of_physics}
        coded = {name: inputs[name] for name in INPUTS if name in inputs}
        coded |= {name: Coded.of(table[name]) for name in _VERDICT}
        potential = inputs[DIGESTS["potential"]]
        coded["has_listed_potential"] = Coded.of(potential.decoded(potential.values != ""))
        return cls(read, len(table), bytes_of(table) // len(table), widths_of(table.columns), hashes, coded)


class Records(NamedTuple):
    """A large file is known by its `blocks`, and a small one gives its `rows`, which spares opening it again."""

    command: str
    blocks: list[Block]
    rows: Table | None
    parts: dict[str, Part]

    @property
    def have_converged(self) -> bool:
        verdicts = [self.rows["converged"]] if self.rows else [block.coded["converged"].values for block in self.blocks]
        return all(verdict.all() for verdict in verdicts)


def bytes_of(table: Table) -> int:
    lengths = (int(x.lengths.sum()) for x in table.columns.values() if isinstance(x, Vectors))
    return _SCALAR_BYTES * len(table) + 8 * sum(lengths)


def save_batch(folder: Path, command: str, rows: Table, origin: Mapping[str, object]) -> Records:
    """Write a new part. Beside the results, the `rows` have their `generation`, and may have `has_bare_key`."""
    path, provenance = folder / "parts" / unique_name(), json.dumps(origin)
    keys = stored_keys(command, rows, rows.columns.get("has_bare_key", False))
    rows = rows.with_columns(**keys, attempted_tol=rows["tol"], part=columns.repeated(path.name, len(rows)))
    write_records(path, command, [rows], len(rows), widths_of(rows.columns), {path.name: Part(0, provenance)})
    parts = {path.name: Part(path.stat().st_size, provenance)}
    if bytes_of(rows) <= BLOCK_BYTES * _SMALL_SHARE:
        return Records(command, [], rows, parts)
    stretches = columns.cuts(_row_bytes((rows[name].lengths for name in ARRAY_AXES[rows.kind]), len(rows)), BLOCK_BYTES)
    return Records(command, [Block.of(rows.take(own), partial(_read, path, own)) for own in stretches], None, parts)


def write_records(
    path: Path, command: str, pieces: Iterable[Table], count: int, widths: Mapping[str, int], parts: Mapping[str, Part]
) -> None:
    kind, places = RESULT_TYPES[command], {name: place for place, name in enumerate(parts)}
    axes = {name: "pair" if len(along) == 2 else along[0] for name, along in ARRAY_AXES[kind].items()}
    with creating(path, "results", command) as file:
        writer = Writer(file, "point", count, widths, axes)
        for rows in pieces:
            names = Coded.of(rows["part"])
            found = {name: rows[name] for name in ("key", "physics", "generation", "attempted_tol", *dtypes(kind))}
            writer.append(found | {"part_index": names.decoded(np.array([places[name] for name in names.values]))})
        sizes, origins = zip(*parts.values(), strict=True)
        texts = {"part_name": np.array(list(parts), object), "provenance": np.array(origins, object)}
        write_columns(file, "part", texts | {"part_size": np.array(sizes)})


def scan(place: Place, only: Collection[str] = ()) -> Records:
    """It reads all fields, or `only` some, so that damage to them shows at once."""
    with reading(place, "results") as file:
        command, count = file.attrs["command"], len(file["key"])
        stored = [name for name in ARRAY_AXES[RESULT_TYPES[command]] if f"{name}_length" in file]
        lengths = (Reader(file, count).column(f"{name}_length", np.int64) for name in stored)
        sizes, listed = _row_bytes(lengths, count), Reader(file, len(file["part_name"]))
        details = map(Part, listed.column("part_size", np.int64).tolist(), listed.column("provenance", object))
        parts = dict(zip(listed.column("part_name", object), details, strict=True))
        if sizes.sum() <= BLOCK_BYTES * _SMALL_SHARE and isinstance(place, Path):
            return Records(command, [], _read_rows(file, slice(None), only), parts)
        stretches = columns.cuts(sizes, BLOCK_BYTES)
        blocks = [Block.of(_read_rows(file, rows, only), partial(_read, place, rows)) for rows in stretches]
        return Records(command, blocks, None, parts)


def read_generations(file: h5py.File, reader: Reader) -> np.ndarray:
    return reader.column("generation", np.int64) if "generation" in file else columns.repeated(0, len(reader))


def _row_bytes(lengths: Iterable[np.ndarray], count: int) -> np.ndarray:
    return np.broadcast_to(_SCALAR_BYTES + 8 * sum(lengths), count)


def _read(place: Place, rows: slice, only: Collection[str]) -> Table:
    try:
        with reading(place, "results") as file:
            return _read_rows(file, rows, only)
    except Unreadable as error:
        raise InputError(f"{place} changed while it was being read; run the command again") from error


def _read_rows(file: h5py.File, rows: slice, only: Collection[str]) -> Table:
    """Fields that an older format lacks get their defaults."""
    kind, reader = RESULT_TYPES[file.attrs["command"]], Reader(file, len(file["key"]), rows)
    version = file.attrs["format_version"]
    absent = fields_after(kind, version)

    def field(name: str) -> np.ndarray | Vectors:
        if name == "total_energy_per_site" and name in absent:
            L, total, per_site = (reader.column(x, float) for x in ("L", "total_energy", "energy_per_site"))
            return np.where(np.isinf(L), per_site, total / L)
        if name == "weights" and name in absent:  # the releases knew only pure states
            return Vectors.of(np.ones((len(reader), 1)), columns.repeated(1, len(reader)))
        if name in absent:
            return blank(kind, name, len(reader))
        return reader.vectors(name) if name in ARRAY_AXES[kind] else reader.column(name, dtypes(kind)[name])

    found = {name: field(name) for name in dtypes(kind) if name in only or not only or name == "tol"}
    if not only or "key" in only:
        keys, parts = reader.column("key", "S32"), Coded.of(reader.column("part_index", np.int64))
        listed = Reader(file, len(file["part_name"]), slice(parts.values[0], parts.values[-1] + 1))
        found |= {
            "key": keys,
            "physics": reader.column("physics", "S32") if version > 1 else keys,
            "generation": read_generations(file, reader),
            "attempted_tol": reader.column("attempted_tol", float),
            "part": parts.decoded(listed.column("part_name", object)[parts.values - parts.values[0]]),
        }
    return Table(kind, found)
