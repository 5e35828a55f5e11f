"""A campaign's folder. Files are only ever added, and `results.h5` replaced whole, so jobs need no locks.

plans/*.h5   the points that a command asked for
parts/*.h5   one finished batch each
results.h5   the best result for every point, from the parts that it lists
"""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ..errors import InputError
from ..results import RESULT_TYPES, Result
from ..table import Table
from .columns import read_column, write_column
from .files import Unreadable, creating, reading, unique_name
from .records import Part, Records, best_rows, read_generations, read_records, sorted_by_inputs, write_records

MERGED = "results.h5"


class Status(NamedTuple):
    done: int
    failed: int
    pending: int


class Asked(NamedTuple):
    tol: float
    generation: int


class Store:
    """Reads a folder at any moment, and each file once. One that cannot be used is named through `note`."""

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self.folder, self._note = folder, note
        self._command = ""
        self._skipped: set[Path] = set()
        self._tables: list[Table] = []
        self._parts: dict[str, Part] = {}
        self._asked: dict[bytes, Asked] | None = None
        self._merged_parts: dict[str, Part] | None = None

    def rows_of(self, command: str) -> Table:
        """The best row for each key, with every field: a damaged number must show while its point can be redone."""
        self._best()
        if self._command not in ("", command):
            raise InputError(f"{self.folder} holds results of `soet {self._command}`; choose another folder")
        self._command = command
        return self._best() if not self._tables else self._tables[0]

    def announce(self, keys: np.ndarray, tols: np.ndarray, generations: np.ndarray) -> None:
        """Record what is asked for, so that `status` can count the pending points."""
        known, wanted = self.asked(), map(Asked, tols.tolist(), generations.tolist())
        if any(known.get(key) != entry for key, entry in zip(keys.tolist(), wanted, strict=True)):
            with creating(self.folder / "plans" / unique_name(), "plan", self._command) as file:
                write_column(file, "key", keys, "S32")
                write_column(file, "tol", tols, "f8")
                write_column(file, "generation", generations, "i8")

    def add(self, records: Records) -> None:
        """Take in what a file of the folder holds."""
        self._tables.append(records.rows)
        self._parts |= records.parts

    def status(self) -> Status:
        self._require_folder()
        rows, asked = self._best(only=("converged", "tol")), dict(self.asked())
        own = map(Asked, rows["tol"].tolist(), rows["generation"].tolist())
        tols, generations = np.array(list(map(asked.pop, rows["key"].tolist(), own))).reshape(-1, 2).T
        is_current = rows["generation"] >= generations
        done = int(np.sum(rows["converged"] & (rows["tol"] <= tols) & is_current))
        tried = int(np.sum((rows["attempted_tol"] <= tols) & is_current))
        return Status(done, tried - done, len(rows) + len(asked) - tried)

    def table(self) -> Table:
        """The best result for each point, sorted by the inputs."""
        self._require_folder()
        return sorted_by_inputs(self._best())

    def pieces(self, only: Collection[str] = ()) -> Iterator[Table]:
        """The rows of `table` in order, with at least the fields named in `only`, or all."""
        yield self.table()

    def merge(self) -> Table:
        """Bring `results.h5` up to date, and return its rows."""
        rows, path = self._best(), self.folder / MERGED
        if len(rows) and self._parts != self._merged_parts:
            if path in self._skipped and path.exists():
                aside = path.with_name(f"{unique_name()}.unreadable")
                try:
                    path.rename(aside)
                except OSError as error:
                    raise InputError(f"cannot move the unreadable {path} aside: {error.strerror}") from error
                self._note(f"moved the unreadable {path} to {aside.name}")
            write_records(path, self._command, Records(sorted_by_inputs(rows), self._parts))
        return rows

    def _require_folder(self) -> None:
        if not self.folder.is_dir():
            raise InputError(
                f"{self.folder} is not a campaign folder" + ("" if self.folder.exists() else ": it does not exist")
            )

    def _best(self, only: Collection[str] = ()) -> Table:
        """The best row for each key, after reading the files that are new."""
        for path in self._files(self.folder, "*.h5"):
            if path.name != MERGED:
                self._skip(path, "it is not part of the campaign")
            elif self._merged_parts is None and (records := self._read(path, only)):
                self._merged_parts = records.parts
                self.add(records)
        for path in self._files(self.folder / "parts", "*"):
            size, known = path.stat().st_size if path.exists() else 0, self._parts.get(path.name)
            if not (known and known.size == size) and (records := self._read(path, only)):
                # A part cannot state its own size, and a copy may bear another name.
                own = records.parts.get(path.name, Part(0, ""))
                self.add(Records(records.rows, records.parts | {path.name: own._replace(size=size)}))
        if not self._tables:
            empty = dict.fromkeys(("key", "physics", "generation", "attempted_tol"), np.zeros(0, int))
            return Table.of(RESULT_TYPES.get(self._command, Result), [], **empty)
        self._tables = [best_rows(self._tables)]
        return self._tables[0]

    def _read(self, path: Path, only: Collection[str]) -> Records | None:
        try:
            with reading(path, "results") as file:
                self._check_command(file)
                return read_records(file, only)
        except Unreadable as error:
            self._skip(path, str(error))
            return None

    def asked(self) -> dict[bytes, Asked]:
        """How each point was last asked for."""
        if self._asked is None:
            self._asked = dict(self._read_plans())
        return self._asked

    def _read_plans(self) -> Iterator[tuple[bytes, Asked]]:
        for path in self._files(self.folder / "plans", "*"):
            try:
                with reading(path, "plan") as file:
                    self._check_command(file)
                    keys = read_column(file, "key", "S32")
                    tols, generations = read_column(file, "tol", "f8", len(keys)), read_generations(file, len(keys))
                yield from zip(keys.tolist(), map(Asked, tols.tolist(), generations.tolist()), strict=True)
            except Unreadable as error:
                self._skip(path, str(error))

    def _check_command(self, file: h5py.File) -> None:
        command = file.attrs["command"]
        if command not in RESULT_TYPES or self._command not in ("", command):
            raise Unreadable(f"it belongs to `soet {command}`")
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
