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
from ..data.identity import fingerprints
from ..data.table import Table, Vectors, blank, dtype_of
from ..errors import InputError
from ..schema.commands import Command
from ..schema.fields import SITE_PAIRS, Field
from ..schema.inputs import POTENTIAL
from .datasets import Reader, Writer, widths_of, write_columns
from .files import Place, Unreadable, command_in, creating, reading, unique_name
from .keys import as_integers, coded_inputs, stored_keys

BLOCK_BYTES = 2**25
_SMALL_SHARE = 1 / 16
_SCALAR_BYTES = 200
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
        coded = {name: inputs[name] for name in table.command.sorting}
        coded |= {name: Coded.of(table[name]) for name in _VERDICT}
        potential = inputs.get(POTENTIAL.digest_column) or Coded.of(columns.repeated("", len(table)))
        coded["has_listed_potential"] = Coded.of(potential.decoded(potential.values != ""))
        return cls(read, len(table), bytes_of(table) // len(table), widths_of(table.columns), hashes, coded)


class Records(NamedTuple):
    """A large file is known by its `blocks`, and a small one gives its `rows`, which spares opening it again."""

    command: Command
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


def save_batch(folder: Path, rows: Table, origin: Mapping[str, object]) -> Records:
    """Write a new part. Beside the results, the `rows` have their `generation`, and may have `has_bare_key`."""
    path, provenance = folder / "parts" / unique_name(), json.dumps(origin)
    command, keys = rows.command, stored_keys(rows, rows.columns.get("has_bare_key", False))
    rows = rows.with_columns(**keys, attempted_tol=rows["tol"], part=columns.repeated(path.name, len(rows)))
    write_records(path, command, [rows], len(rows), widths_of(rows.columns), {path.name: Part(0, provenance)})
    parts = {path.name: Part(path.stat().st_size, provenance)}
    if bytes_of(rows) <= BLOCK_BYTES * _SMALL_SHARE:
        return Records(command, [], rows, parts)
    stretches = columns.cuts(_row_bytes((rows[name].lengths for name in command.arrays), len(rows)), BLOCK_BYTES)
    return Records(command, [Block.of(rows.take(own), partial(_read, path, own)) for own in stretches], None, parts)


def write_records(
    path: Path,
    command: Command,
    pieces: Iterable[Table],
    count: int,
    widths: Mapping[str, int],
    parts: Mapping[str, Part],
) -> None:
    places = {name: place for place, name in enumerate(parts)}
    axes = {name: _stored_axis(field) for name, field in command.arrays.items()}
    with creating(path, "results", command) as file:
        writer = Writer(file, "point", count, widths, axes)
        for rows in pieces:
            names = Coded.of(rows["part"])
            found = {name: rows[name] for name in ("key", "physics", "generation", "attempted_tol", *command.fields)}
            writer.append(found | {"part_index": names.decoded(np.array([places[name] for name in names.values]))})
        sizes, origins = zip(*parts.values(), strict=True)
        texts = {"part_name": np.array(list(parts), object), "provenance": np.array(origins, object)}
        write_columns(file, "part", texts | {"part_size": np.array(sizes)})


def _stored_axis(field: Field) -> str:
    """A matrix lies flat."""
    return "pair" if field.axes == SITE_PAIRS else "_by_".join(field.axes)


def scan(place: Place, only_the_index: bool = False) -> Records:
    """It reads all fields, so that damage to them shows at once, unless it is to read `only_the_index`."""
    with reading(place, "results") as file:
        command, count = command_in(file), len(file["key"])
        inputs = [name for name, field in command.fields.items() if field.input]
        only = {*inputs, "key", "converged"} if only_the_index else ()
        stored = [name for name in command.arrays if f"{name}_length" in file]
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
    command, reader = command_in(file), Reader(file, len(file["key"]), rows)
    version = file.attrs["format_version"]

    def column(field: Field) -> np.ndarray | Vectors:
        if field.since > version:
            return _absent(field, reader)
        return reader.vectors(field.name) if field.axes else reader.column(field.name, dtype_of(field))

    found = {name: column(field) for name, field in command.fields.items() if not only or name in (*only, "tol")}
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
    return Table(command.result, found)


def _absent(field: Field, reader: Reader) -> np.ndarray | Vectors:
    """A field that the file's format lacks."""
    if field.name == "total_energy_per_site":
        L, total, per_site = (reader.column(name, float) for name in ("L", "total_energy", "energy_per_site"))
        return np.where(np.isinf(L), per_site, total / L)
    if field.name == "weights":  # those releases knew only pure states
        return Vectors.of(np.ones((len(reader), 1)), columns.repeated(1, len(reader)))
    return blank(field, len(reader))
