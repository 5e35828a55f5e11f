"""The parts of a folder, which between them hold every result. A process that saves keeps only a few.

It does so by folding its newest parts into one, and deleting them once that is safe on disk. A part's name ends in
that of its writer, so a reader that finds a part gone knows where to look for its rows.
"""

import json
import pickle
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mps.devices.interrupt import checkpoint

from ..data import columns
from ..data.table import Table
from ..schema.commands import Command
from .datasets import widths_of
from .files import Changed, HeldFile, Unreadable, creating, listing, new_writer, unique_name
from .gathering import gather
from .keys import stored_keys
from .records import (
    AS_THIS_FILE,
    Block,
    Layout,
    Part,
    Stretch,
    indexed,
    outline,
    row_bytes_in,
    row_bytes_of,
    stretches_of,
    widest,
)

PARTS = "parts"


@dataclass(frozen=True)
class _Folding:
    most_parts: int = 5
    size_ratio: float = 2.0
    """A part joins the newer ones unless it is this much larger. A row is then rewritten 7 times in 1,500 batches."""
    small_bytes: int = 2**20
    """Rewriting this much costs less than opening a file."""
    most_bytes_per_second: float = 1e7
    """Results that come faster cost less to compute than to fold, and wait for the merge."""


FOLDING = _Folding()


def count_to_fold(sizes: Sequence[int]) -> int:
    """How many of the newest parts of one writer."""
    if len(sizes) <= FOLDING.most_parts:
        return 0
    count = 2
    while count < len(sizes):
        if sizes[-count - 1] > max(FOLDING.size_ratio * sum(sizes[-count:]), FOLDING.small_bytes):
            break
        count += 1
    return count


class _Written(NamedTuple):
    path: Path
    size: int
    widths: Mapping[str, int]
    stretches: list[Stretch]


class PartWriter:
    """Saves the batches of one process, which have one `origin`."""

    def __init__(self, folder: Path, command: Command, origin: Mapping[str, object]) -> None:
        self.name, self._folder, self._command, self._provenance = new_writer(), folder, command, json.dumps(origin)
        self._parts: list[_Written] = []

    def save(self, rows: Table, seconds: float = np.inf) -> None:
        """Beside the results, the `rows` have their `generation`, and may have `has_bare_key`. They took `seconds`."""
        keys = stored_keys(rows, rows.columns.get("has_bare_key", False))
        rows = rows.with_columns(**keys, attempted_tol=rows["tol"])
        part = self._write([rows], row_bytes_of(rows), widths_of(rows.columns))
        if part.size <= FOLDING.small_bytes + FOLDING.most_bytes_per_second * seconds:
            self._parts.append(part)

    def fold(self) -> None:
        """If there are too many parts. A stop in the middle leaves them as they are."""
        if not (count := count_to_fold([part.size for part in self._parts])):
            return
        self._parts, folded = self._parts[:-count], self._parts[-count:]
        stretches = [stretch for part in folded for stretch in part.stretches]
        row_bytes = row_bytes_in(stretches)
        pieces = gather(self._folder, stretches, np.arange(len(row_bytes)))
        with suppress(Changed):  # another job has merged one of them, or one is damaged and will be named
            self._parts.append(self._write(pieces, row_bytes, widest(part.widths for part in folded)))
            remove([part.path for part in folded])

    def _write(self, pieces: Iterable[Table], row_bytes: np.ndarray, widths: Mapping[str, int]) -> _Written:
        path = self._folder / PARTS / unique_name(self.name)
        layout = Layout(self._command, len(row_bytes), widths, {path.name: Part(0, self._provenance)})
        with creating(path, "results", self._command) as file:
            layout.write(file, (rows.with_columns(part=columns.repeated(path.name, len(rows))) for rows in pieces))
            size = file.id.get_filesize()
        return _Written(path, size, widths, stretches_of(path, row_bytes))


def remove(paths: Sequence[Path]) -> None:
    """Files whose rows are safe in another. One that stays does no harm."""
    for path in paths:
        with suppress(OSError):
            path.unlink()


class Scanned(NamedTuple):
    command: Command
    parts: dict[str, Part]
    """Those whose rows it has."""
    blocks: list[Block]


def by_writer(folder: Path) -> dict[str, list[Path]]:
    """The parts that are there. A listing can miss both a fold's result and its sources, but two in a row cannot."""
    found = defaultdict(list)
    for path in sorted({*listing(folder / PARTS), *listing(folder / PARTS)}):
        found[path.stem.rpartition("-")[2]].append(path)
    return found


def scan_writers(
    folder: Path, parts: Mapping[str, Sequence[Path]], unchecked: Collection[str], holds: bool
) -> dict[Path, Scanned | Unreadable]:
    """The `parts` of some writers, or what they have been folded into. Files that it `holds` can be read for good."""
    found: dict[Path, Scanned | Unreadable] = {}
    for writer, paths in parts.items():
        for path, file in _opened(folder, writer, paths).items():
            scanned = file if isinstance(file, Unreadable) else _scan(path, file, writer not in unchecked)
            found[path] = scanned if holds else pickle.loads(pickle.dumps(scanned))  # which leaves only the names
    return found


def _opened(folder: Path, writer: str, paths: Sequence[Path]) -> dict[Path, HeldFile | Unreadable]:
    """All of one writer's parts, at one moment."""
    found: dict[Path, HeldFile | Unreadable] = {}
    for path in paths:
        try:
            found[path] = HeldFile.of(path)
        except Unreadable as error:
            if not path.is_symlink() and not path.exists():
                return _opened(folder, writer, by_writer(folder).get(writer, []))
            found[path] = error
    return found


def _scan(path: Path, file: HeldFile, checks_all_fields: bool) -> Scanned | Unreadable:
    try:
        command, parts, stretches = outline(file)
        blocks: list[Block] = []
        for stretch in stretches:
            if blocks:
                checkpoint()
            blocks.append(indexed(command, stretch, checks_all_fields))
    except (Unreadable, Changed) as error:
        return Unreadable(error.reason)
    # A part cannot state its own size, and a copy may bear another name.
    own = parts.get(path.name, Part(0, "{}"))
    return Scanned(command, with_sizes(parts, file.size) | {path.name: own._replace(size=file.size)}, blocks)


def with_sizes(parts: Mapping[str, Part], own_size: int) -> dict[str, Part]:
    return {name: part._replace(size=own_size) if part.size == AS_THIS_FILE else part for name, part in parts.items()}
