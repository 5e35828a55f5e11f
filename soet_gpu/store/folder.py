"""A campaign's folder. No file ever changes, and none is deleted before its rows are in another, so jobs need no locks.

plans/*.h5   the points that a command asked for
parts/*.h5   finished batches
results.h5   the best result for every point, from the parts that it lists
"""

import json
import math
import resource
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data import columns
from ..data.points import PointSource
from ..data.table import Table
from ..errors import InputError
from ..schema.commands import RUN, Command
from ..schema.results import AnyResult
from ..team import ALONE, Team
from . import parts, records
from .files import Changed, HeldFile, Unreadable, listing, new_writer, unique_name
from .gathering import gather
from .index import Index
from .merging import Sorted, write_merged
from .parts import PARTS, Scanned
from .plans import PLANS, Plan, Requests, command_of_plan, read_plan
from .records import AS_THIS_FILE, Layout, Part, Stretch

MERGED = "results.h5"
_MOST_PARTS_KEPT = 24
"""A merge replaces more than these by one copy of its own file."""
_PARTS_PER_CALL = 16
_SPARE_DESCRIPTORS = 256


class Status(NamedTuple):
    done: int
    failed: int
    pending: int


class Placed(NamedTuple):
    """Where the `entries` can be read."""

    entries: Index
    stretches: list[Stretch]
    addresses: np.ndarray


class Store:
    """Reads a folder at any moment. A file that cannot be used is named through `note`.

    Memory holds only an index of the rows. Every field of a file is read when the file is first met, so that a damaged
    number shows while its point can still be solved again. A store that `only_counts` spares itself that.
    """

    def __init__(
        self, folder: Path, note: Callable[[str], None], only_counts: bool = False, team: Team = ALONE
    ) -> None:
        self.folder, self._note, self._only_counts, self._team = folder, note, only_counts, team
        self._command: Command | None = None
        self._skipped: set[Path] = set()
        self._forget()

    def _forget(self) -> None:
        self._scanned: dict[Path, Scanned] = {}
        self._own_writers: set[str] = set()
        self._index: Index | None = None

    def index(self, command: Command | None = None) -> Index:
        """With a `command`, a folder of another one is refused."""
        if self._index is None:
            self._scan_merged()
            self._scan_parts()
            self._command = self._command or self._prevailing_command() or command
            for path in list(self._scanned):
                if self._is_foreign(path, self._scanned[path].command):
                    del self._scanned[path]
            self._index = Index([block for scanned in self._scanned.values() for block in scanned.blocks])
        if command and self._command and command is not self._command:
            raise InputError(f"{self.folder} holds results of `soet {self._command.name}`; choose another folder")
        return self._index

    def expect(self, writer: str) -> None:
        """Parts that this job has just written, which need no check for damage."""
        self._own_writers.add(writer)
        self._index = None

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
        return gather(self.folder, index.stretches, index.addresses[self._order(index)], only)

    def find(self, points: PointSource) -> list[AnyResult | None]:
        """The best result for each of the `points`, if it has one."""
        index = self.index(points.command)
        entries = index.locate(points.identities()[0].row)
        pieces = gather(self.folder, index.stretches, index.addresses[entries[entries >= 0]])
        results = (result for piece in pieces for result in piece.results())
        return [next(results) if entry >= 0 else None for entry in entries]

    def placed(self) -> Placed:
        """As the folder is, read by this process alone."""
        self._team = ALONE
        self._forget()
        index = self.index()
        return Placed(index, index.stretches, index.addresses)

    def part_count(self) -> int:
        return len(listing(self.folder / PARTS))

    def is_small(self) -> bool:
        """Whether a merge would take only a moment. Asking takes no longer on a large folder."""
        paths = [self.folder / MERGED, *listing(self.folder / PARTS)]
        return len(paths) <= 2 * _MOST_PARTS_KEPT and sum(map(_size, paths)) <= records.BLOCK_BYTES / 2

    def merge(self, team: Team | None = None) -> Placed:
        """Bring `results.h5` up to date."""
        if team and team is not self._team:
            self._team = team
            self._forget()
        try:
            return self._merge()
        except Changed:  # by another job, which cannot disturb files that this process holds open
            self._team = ALONE
            self._forget()
            return self._merge()

    def _merge(self) -> Placed:
        index, path = self.index(), self.folder / MERGED
        if not (len(index) and self._command) or list(self._scanned) == [path]:
            return Placed(index, index.stretches, index.addresses)
        if path in self._skipped and path.exists():
            self._move_aside(path)
        listed = {name: part for scanned in self._scanned.values() for name, part in scanned.parts.items()}
        merged_parts = [each for each in listing(self.folder / PARTS) if self._has_rows_of(each, listed)]
        copy = self.folder / PARTS / unique_name(new_writer()) if len(merged_parts) > _MOST_PARTS_KEPT else None
        if copy:
            listed[copy.name] = Part(AS_THIS_FILE, json.dumps({"copy_of": MERGED}))
        order = self._order(index)
        layout = Layout(self._command, len(index), index.widths, listed)
        rows = Sorted(index.stretches, index.addresses[order], columns.take(index.attempted_tol, order))
        written = write_merged(path, copy, layout, rows, self._team)
        if copy:
            self._team.run([partial(parts.remove, own) for own in self._split(merged_parts)])
        self._forget()
        addresses = np.empty(len(order), np.int32)
        addresses[order] = np.arange(len(order), dtype=np.int32)
        row_bytes = records.row_bytes_in(rows.stretches)[rows.addresses]
        return Placed(index, records.stretches_of(written, row_bytes), addresses)

    def _order(self, index: Index) -> np.ndarray:
        is_sorted = list(self._scanned) == [self.folder / MERGED] and index.has_every_row
        if is_sorted or not self._command:
            return np.arange(len(index), dtype=np.int32)
        return index.sorted_by(self._command.sorting)

    def _scan_merged(self) -> None:
        for path in listing(self.folder):
            if path.suffix == ".h5" and path.name != MERGED:
                self._skip(path, "it is not part of the campaign")
        path = self.folder / MERGED
        if path in self._scanned or not (path.exists() or path.is_symlink()):
            return
        try:
            file = HeldFile.of(path)
            command, listed, stretches = records.outline(file)
            blocks = self._indexed(command, stretches)
        except (Unreadable, Changed) as error:
            self._skip(path, error.reason)
        else:
            self._scanned[path] = Scanned(command, parts.with_sizes(listed, file.size), blocks)

    def _indexed(self, command: Command, stretches: list[Stretch]) -> list[records.Block]:
        calls = [partial(records.indexed, command, stretch, not self._only_counts) for stretch in stretches]
        try:
            blocks = self._team.run(calls)
        except Changed:  # other ranks go by the file's name, which may now be that of a newer file
            if self._team is ALONE:
                raise
            blocks = ALONE.run(calls)
        return [block._replace(stretch=stretch) for block, stretch in zip(blocks, stretches, strict=True)]

    def _scan_parts(self) -> None:
        """Until no new writer shows, since another job's merge can replace parts by one of a new writer."""
        seen: set[str] = set()
        while writers := {name: own for name, own in parts.by_writer(self.folder).items() if name not in seen}:
            seen |= writers.keys()
            listed = {name: part for scanned in self._scanned.values() for name, part in scanned.parts.items()}
            unread = {
                name: [path for path in own if not self._has_rows_of(path, listed)] for name, own in writers.items()
            }
            self._scan_writers([(name, own) for name, own in unread.items() if own])

    def _scan_writers(self, writers: list[tuple[str, list[Path]]]) -> None:
        count = sum(len(own) for _, own in writers)
        is_shared = self._team.size > 1 and count > _PARTS_PER_CALL
        holds = not is_shared and _has_room_for(count + len(self._scanned))
        calls = []
        for own in map(dict, self._split(writers)):
            unchecked = own.keys() if self._only_counts else own.keys() & self._own_writers
            calls.append(partial(parts.scan_writers, self.folder, own, set(unchecked), holds))
        for found in (self._team if is_shared else ALONE).run(calls):
            for path, scanned in found.items():
                if isinstance(scanned, Unreadable):
                    self._skip(path, scanned.reason)
                else:
                    self._scanned[path] = scanned

    def _split(self, items: list) -> list[list]:
        """Into a call for each rank, or more if they would be long."""
        size = min(math.ceil(len(items) / self._team.size), _PARTS_PER_CALL) or 1
        return [items[start : start + size] for start in range(0, len(items), size)]

    def _has_rows_of(self, path: Path, listed: dict[str, Part]) -> bool:
        return path.name in listed and listed[path.name].size == _size(path)

    def _prevailing_command(self) -> Command | None:
        """That of most files. In a tie the plans decide, since they are written first."""
        commands = []
        for path in listing(self.folder / PLANS):
            with suppress(Unreadable):  # it is named when the plans are read
                commands.append(command_of_plan(path))
        votes = Counter([*commands, *(scanned.command for scanned in self._scanned.values())])
        return votes.most_common(1)[0][0] if votes else None

    def _is_foreign(self, path: Path, command: Command) -> bool:
        if command is not self._command:
            self._skip(path, f"it belongs to `soet {command.name}`")
        return command is not self._command

    def _plans(self) -> Iterator[Plan]:
        for path in listing(self.folder / PLANS):
            try:
                command, plan = read_plan(path)
            except Unreadable as error:
                self._skip(path, error.reason)
            else:
                if not self._is_foreign(path, command):
                    yield plan

    def _move_aside(self, path: Path) -> None:
        aside = path.with_name(f"{unique_name(new_writer())}.unreadable")
        try:
            path.rename(aside)
        except OSError as error:
            raise InputError(f"cannot move the unreadable {path} aside: {error.strerror}") from error
        self._skipped.remove(path)
        self._note(f"moved the unreadable {path} to {aside.name}")

    def _require_folder(self) -> None:
        if not self.folder.is_dir():
            cause = "" if self.folder.exists() else ": it does not exist"
            raise InputError(f"{self.folder} is not a campaign folder{cause}")

    def _skip(self, path: Path, reason: str) -> None:
        if path not in self._skipped:
            self._skipped.add(path)
            self._note(f"skipped {path}: {reason}")


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _has_room_for(count: int) -> bool:
    """Whether this process may keep that many files open. It raises its own limit as far as that needs."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = 2 * count + _SPARE_DESCRIPTORS
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return True
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        return False
    return True
