"""A campaign's folder. Files are only ever added, and `results.h5` replaced whole, so jobs need no locks.

plans/*.h5   the points that a command asked for
parts/*.h5   one finished batch each
results.h5   the best result for every point, from the parts that it lists
"""

import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data import columns
from ..data.table import Table
from ..errors import InputError
from ..schema.commands import RUN, Command
from .files import HeldFile, Unreadable, unique_name
from .gathering import gather
from .index import Index
from .plans import Plan, Requests, read_plan
from .records import Part, Records, scan, write_records
from .scratch import Pool, Scratch

MERGED = "results.h5"


class Status(NamedTuple):
    done: int
    failed: int
    pending: int


class Store:
    """Reads a folder at any moment. A file that cannot be used is named through `note`.

    Memory holds only an index of the rows. Every field of a file is read when the file is first met, so that a damaged
    number shows while its point can still be solved again. A store that `only_counts` does neither that nor `pieces`.
    """

    def __init__(self, folder: Path, note: Callable[[str], None], only_counts: bool = False) -> None:
        self.folder, self._note, self._only_counts = folder, note, only_counts
        self._command: Command | None = None
        self._skipped: set[Path] = set()
        self._merged_parts: dict[str, Part] | None = None
        self._index: Index | None = None
        self._forget()

    def index(self, command: Command | None = None, trusts_merged: bool = False) -> Index:
        """After reading the files that are new. With a `command`, a folder of another one is refused."""
        for path in self._files(self.folder, "*.h5"):
            if path.name != MERGED:
                self._skip(path, "it is not part of the campaign")
            elif self._merged_parts is None and (records := self._scan(path, trusts_merged)):
                self._merged_parts = records.parts
                self.add(records)
        for path in self._files(self.folder / "parts", "*"):
            size, known = path.stat().st_size if path.exists() else 0, self._parts.get(path.name)
            if not (known and known.size == size) and (records := self._scan(path)):
                # A part cannot state its own size, and a copy may bear another name.
                own = records.parts.get(path.name, Part(0, ""))
                self.add(records._replace(parts=records.parts | {path.name: own._replace(size=size)}))
        if command and self._command and self._command is not command:
            raise InputError(f"{self.folder} holds results of `soet {self._command.name}`; choose another folder")
        self._command = self._command or command
        self._index = self._index or Index(self._pool.blocks())
        return self._index

    def add(self, records: Records) -> None:
        """Take in what a file of the folder holds."""
        self._pool.add(records)
        self._index = None
        self._parts |= {name: Part(size, sys.intern(origin)) for name, (size, origin) in records.parts.items()}

    def requests(self, index: Index) -> Requests:
        return Requests(index, self._plans())

    def status(self) -> Status:
        self._require_folder()
        index = self.index()
        asked = self.requests(index)
        tols, is_current = asked.tol[: len(index)], index["generation"] >= asked.generation[: len(index)]
        done = int(np.count_nonzero(index["converged"] & (index["tol"] <= tols) & is_current))
        tried = int(np.count_nonzero((index.attempted_tol <= tols) & is_current))
        return Status(done, tried - done, len(asked) - tried)

    def pieces(self, only: Collection[str] = ()) -> Iterator[Table]:
        """The best result for each point, sorted by the inputs, with all fields or `only` some."""
        self._require_folder()
        index = self.index()
        if not len(index):
            return iter([Table.of((self._command or RUN).result, [])])
        return gather(self.folder, index.blocks, index.addresses[self._order(index)], only)

    def merge(self) -> Index:
        """Bring `results.h5` up to date."""
        index, path = self.index(), self.folder / MERGED
        if not len(index) or self._parts == self._merged_parts:
            return index
        if path in self._skipped and path.exists():
            self._move_aside(path)
        order, widths = self._order(index), index.blocks[0].widths
        pieces = (
            piece.with_columns(attempted_tol=columns.take(index.attempted_tol, order[piece["position"]]))
            for piece in gather(self.folder, index.blocks, index.addresses[order])
        )
        widths = {name: max(block.widths[name] for block in index.blocks) for name in widths}
        write_records(path, self._command or RUN, pieces, len(index), widths, self._parts)
        del index, order
        self._forget()
        # Another job may have replaced the file already, so it is read like any other.
        return self.index(trusts_merged=True)

    def _forget(self) -> None:
        self._pool, self._parts = Pool(None if self._only_counts else Scratch(self.folder)), dict[str, Part]()
        self._merged_parts = self._index = None

    def _order(self, index: Index) -> np.ndarray:
        is_sorted = self._parts == self._merged_parts and len(index) == sum(block.size for block in index.blocks)
        return np.arange(len(index), dtype=np.int32) if is_sorted else index.sorted_by_inputs(self._command or RUN)

    def _move_aside(self, path: Path) -> None:
        aside = path.with_name(f"{unique_name()}.unreadable")
        try:
            path.rename(aside)
        except OSError as error:
            raise InputError(f"cannot move the unreadable {path} aside: {error.strerror}") from error
        self._note(f"moved the unreadable {path} to {aside.name}")

    def _require_folder(self) -> None:
        if not self.folder.is_dir():
            raise InputError(
                f"{self.folder} is not a campaign folder" + ("" if self.folder.exists() else ": it does not exist")
            )

    def _scan(self, path: Path, is_trusted: bool = False) -> Records | None:
        try:
            place = HeldFile.of(path) if path == self.folder / MERGED else path
            records = scan(place, is_trusted or self._only_counts)
            self._check_command(records.command)
        except Unreadable as error:
            self._skip(path, str(error))
            return None
        return records

    def _plans(self) -> Iterator[Plan]:
        for path in self._files(self.folder / "plans", "*"):
            try:
                command, plan = read_plan(path)
                self._check_command(command)
                yield plan
            except Unreadable as error:
                self._skip(path, str(error))

    def _check_command(self, command: Command) -> None:
        if self._command not in (None, command):
            raise Unreadable(f"it belongs to `soet {command.name}`")
        self._command = command

    def _files(self, folder: Path, pattern: str) -> Iterator[Path]:
        try:
            paths = sorted(folder.iterdir()) if folder.is_dir() else []
        except OSError as error:
            raise InputError(f"cannot read {folder}: {error.strerror}") from error
        return (path for path in paths if path.match(pattern) and not path.name.startswith("."))

    def _skip(self, path: Path, reason: str) -> None:
        if path not in self._skipped:
            self._skipped.add(path)
            self._note(f"skipped {path}: {reason}")
