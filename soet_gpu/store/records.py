"""The content of one results file: rows, and the parts in which they were saved."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..data import columns
from ..data.columns import Coded
from ..data.identity import fingerprints
from ..data.table import Table, Vectors, blank, dtype_of
from ..schema.commands import Command
from ..schema.fields import SITE_PAIRS, Field
from ..schema.inputs import POTENTIAL
from .datasets import Reader, Writer, widths_of, write_columns
from .files import Changed, Place, Unreadable, command_in, reading
from .keys import as_integers, coded_inputs

BLOCK_BYTES = 2**25
AS_THIS_FILE = -1
"""The size that a file gives for a part that is a copy of itself."""
_SCALAR_BYTES = 200
_KEPT_SHARE = 1 / 256
"""Of a block. The rows of a smaller file stay in memory, which spares opening it again."""
_VERDICT = "tol", "attempted_tol", "converged", "generation", "part"
_OF_THE_STORE = "key", "physics", "generation", "attempted_tol"


class Part(NamedTuple):
    size: int
    provenance: str


class Stretch(NamedTuple):
    """Some rows of a file."""

    read: Callable[[Collection[str]], Table]
    """Gives them, with all fields or at least the named ones."""
    size: int
    row_bytes: int


class Block(NamedTuple):
    """A stretch, with what is kept in memory to find its rows, choose among them and sort them."""

    stretch: Stretch
    widths: dict[str, int]
    hashes: dict[str, np.ndarray]
    """`key` and `physics` as integers, and the two fingerprints."""
    coded: dict[str, Coded]
    """The inputs and the verdict."""


class Outline(NamedTuple):
    command: Command
    parts: dict[str, Part]
    stretches: list[Stretch]


class Layout(NamedTuple):
    """What must be known before the first row of a file is written."""

    command: Command
    size: int
    widths: Mapping[str, int]
    parts: Mapping[str, Part]

    def writer(self, file: h5py.File, chunk_rows: int = 0) -> Writer:
        axes = {name: _stored_axis(field) for name, field in self.command.arrays.items()}
        return Writer(file, "point", self.size, self.widths, axes, chunk_rows)

    def stored_columns(self, rows: Table) -> dict[str, Any]:
        names, places = Coded.of(rows["part"]), {name: place for place, name in enumerate(self.parts)}
        part_index = names.decoded(np.array([places[name] for name in names.values]))
        return {name: rows[name] for name in (*_OF_THE_STORE, *self.command.fields)} | {"part_index": part_index}

    def write(self, file: h5py.File, pieces: Iterable[Table]) -> None:
        writer = self.writer(file)
        for rows in pieces:
            writer.append(self.stored_columns(rows))
        self.finish(file, writer)

    def finish(self, file: h5py.File, writer: Writer) -> None:
        writer.name_axes()
        sizes, origins = zip(*self.parts.values(), strict=True)
        texts = {"part_name": np.array(list(self.parts), object), "provenance": np.array(origins, object)}
        write_columns(file, "part", texts | {"part_size": np.array(sizes)})


def _stored_axis(field: Field) -> str:
    """A matrix lies flat."""
    return "pair" if field.axes == SITE_PAIRS else "_by_".join(field.axes)


def widest(widths: Iterable[Mapping[str, int]]) -> dict[str, int]:
    found: dict[str, int] = {}
    for each in widths:
        found |= {name: max(width, found.get(name, 0)) for name, width in each.items()}
    return found


def row_bytes_of(rows: Table) -> np.ndarray:
    return _row_bytes((rows[name].lengths for name in rows.command.arrays), len(rows))


def row_bytes_in(stretches: Sequence[Stretch]) -> np.ndarray:
    return np.repeat(np.array([each.row_bytes for each in stretches], np.int32), [each.size for each in stretches])


def _row_bytes(lengths: Iterable[np.ndarray], count: int) -> np.ndarray:
    return np.broadcast_to(_SCALAR_BYTES + 8 * sum(lengths), count)


def stretches_of(place: Place, row_bytes: np.ndarray, created: str | None = None) -> list[Stretch]:
    """A file that can be replaced is known by when it was `created`."""
    return [
        Stretch(partial(_read, place, created, rows), len(row_bytes[rows]), int(row_bytes[rows].mean()))
        for rows in columns.cuts(row_bytes, BLOCK_BYTES)
    ]


def outline(place: Place) -> Outline:
    with reading(place, "results") as file:
        command, count = command_in(file), len(file["key"])
        stored = [name for name in command.arrays if f"{name}_length" in file]
        row_bytes = _row_bytes((Reader(file, count).column(f"{name}_length", np.int64) for name in stored), count)
        listed = Reader(file, len(file["part_name"]))
        details = map(Part, listed.column("part_size", np.int64).tolist(), listed.column("provenance", object))
        parts = dict(zip(listed.column("part_name", object), details, strict=True))
        if row_bytes.sum() > BLOCK_BYTES * _KEPT_SHARE:
            return Outline(command, parts, stretches_of(place, row_bytes, file.attrs["created"]))
        kept = partial(_kept, _read_rows(file, slice(None), ()))
        return Outline(command, parts, [Stretch(kept, count, int(row_bytes.mean()))])


def indexed(command: Command, stretch: Stretch, checks_all_fields: bool) -> Block:
    """Reading all fields shows any damage while its point can still be solved again."""
    needed = [name for name, field in command.fields.items() if field.input or field.type is str]
    needed += "key", "converged", "error_estimate", "bond_dimension", *(f"{name}_length" for name in command.arrays)
    rows = stretch.read(() if checks_all_fields else needed)
    inputs = coded_inputs(rows)
    key, (fingerprint, of_physics) = as_integers(rows["key"]), fingerprints(inputs)
    physics = key if np.array_equal(rows["key"], rows["physics"]) else as_integers(rows["physics"])
    hashes = {"key": key, "physics": physics, "fingerprint": fingerprint, "physics_fingerprint": of_physics}
    coded = {name: inputs[name] for name in command.sorting}
    coded |= {name: Coded.of(rows[name]) for name in _VERDICT}
    coded |= {name: Coded.of(column) for name, column in _shortfall(rows).items()}
    potential = inputs.get(POTENTIAL.digest_column) or Coded.of(columns.repeated("", len(rows)))
    coded["has_listed_potential"] = Coded.of(potential.decoded(potential.values != ""))
    return Block(stretch, widths_of(rows.columns), hashes, coded)


def _shortfall(rows: Table) -> dict[str, np.ndarray]:
    """What tells the better of two rows that did not converge. It is 0 for one that did."""
    error = np.nan_to_num(rows["error_estimate"], nan=np.inf)
    return {
        "unconverged_error": np.where(rows["converged"], 0, error),
        "unconverged_bond": np.where(rows["converged"], 0, rows["bond_dimension"]),
    }


def read_generations(file: h5py.File, reader: Reader) -> np.ndarray:
    return reader.column("generation", np.int64) if "generation" in file else columns.repeated(0, len(reader))


def _kept(rows: Table, only: Collection[str]) -> Table:
    return rows


def _read(place: Place, created: str | None, rows: slice, only: Collection[str]) -> Table:
    try:
        with reading(place, "results") as file:
            if created not in (None, file.attrs["created"]):
                raise Unreadable("it was replaced")
            return _read_rows(file, rows, only)
    except Unreadable as error:
        raise Changed(str(place), str(error)) from error


def _read_rows(file: h5py.File, rows: slice, only: Collection[str]) -> Table:
    """If `only` names NAME_length, that array comes with its lengths and no values."""
    command, reader = command_in(file), Reader(file, len(file["key"]), rows)
    version, found = file.attrs["format_version"], {}
    for name, field in command.fields.items():
        is_wanted = not only or name in only or name == "tol"
        if not is_wanted and f"{name}_length" not in only:
            continue
        if field.since > version:
            found[name] = _absent(field, reader)
        elif not field.axes:
            found[name] = reader.column(name, dtype_of(field))
        elif is_wanted:
            found[name] = reader.vectors(name)
        else:
            found[name] = Vectors.packed([], reader.column(f"{name}_length", np.int64))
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
