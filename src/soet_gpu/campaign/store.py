"""A campaign's folder. Files are only ever added, and `results.h5` replaced whole, so jobs need no locks.

plans/*.h5   the points that a command asked for
parts/*.h5   one finished batch each
results.h5   the best result for every point, from the parts that it lists
"""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from ..errors import InputError
from ..point import Point
from ..results import INPUTS, RESULT_TYPES, AnyResult
from .columns import read_results, write_column, write_results
from .files import Unreadable, creating, reading, unique_name
from .provenance import blas_threads, software

MERGED = "results.h5"
_TEXT = h5py.string_dtype()


class Status(NamedTuple):
    done: int
    failed: int
    pending: int


class _Entry(NamedTuple):
    """One stored row. `attempted_tol` is the tightest tolerance at which its point was ever computed."""

    converged: bool
    tol: float
    attempted_tol: float
    part: str
    result: Any

    @property
    def rank(self) -> tuple[bool, float, str]:
        """The best row is converged, then tightest, then newest."""
        return self.converged, -self.tol, self.part

    def satisfies(self, tol: float) -> bool:
        return self.converged and self.tol <= tol


def save_batch(folder: Path, points: Sequence[Point], results: Sequence[AnyResult], device: str) -> None:
    name = unique_name()
    entries = {p.key: _Entry(r.converged, r.tol, r.tol, name, r) for p, r in zip(points, results, strict=True)}
    provenance = json.dumps(software() | {"device": device, "blas_threads": blas_threads()})
    _write(folder / "parts" / name, points[0].command, entries, {name: (0, provenance)})


class Store:
    """Reads a folder at any moment. A file that cannot be used is named once through `note`, and skipped."""

    def __init__(self, folder: Path, note: Callable[[str], None]) -> None:
        self._folder, self._note = folder, note
        self._command = ""
        self._skipped: set[Path] = set()
        self._parts: dict[str, tuple[int, str]] = {}
        self._merged_is_current = False

    def unfinished(self, points: Sequence[Point]) -> list[Point]:
        """The points with no converged result at their tolerance."""
        entries = self._entries(whole=True)  # a damaged number must show now, while its point can still be redone
        if self._command not in ("", points[0].command):
            raise InputError(f"{self._folder} holds results of `soet {self._command}`; choose another folder")
        return [point for point in points if not ((found := entries.get(point.key)) and found.satisfies(point.tol))]

    def announce(self, points: Sequence[Point]) -> None:
        """Record what is asked for, so that `status` can count the pending points."""
        asked, known = {point.key: point.tol for point in points}, self._asked()
        if any(known.get(key) != tol for key, tol in asked.items()):
            with creating(self._folder / "plans" / unique_name(), "plan", points[0].command) as file:
                write_column(file, "key", list(asked), "S32")
                write_column(file, "tol", list(asked.values()), "f8")

    def status(self) -> Status:
        self._require_folder()
        entries, asked = self._entries(whole=False), self._asked()
        done = sum(entry.satisfies(asked.get(key, entry.tol)) for key, entry in entries.items())
        tried = sum(entry.attempted_tol <= asked.get(key, entry.tol) for key, entry in entries.items())
        return Status(done, tried - done, len(asked.keys() | entries.keys()) - tried)

    def results(self) -> list[AnyResult]:
        """The best result for each point, sorted by the inputs."""
        self._require_folder()
        return [entry.result for entry in _sorted(self._entries(whole=True)).values()]

    def merge(self) -> dict[bytes, AnyResult]:
        """Bring `results.h5` up to date, and return its results by key."""
        entries, path = self._entries(whole=True), self._folder / MERGED
        if entries and not self._merged_is_current:
            if path in self._skipped and path.exists():
                aside = path.with_name(f"{unique_name()}.unreadable")
                try:
                    path.rename(aside)
                except OSError as error:
                    raise InputError(f"cannot move the unreadable {path} aside: {error.strerror}") from error
                self._note(f"moved the unreadable {path} to {aside.name}")
            _write(path, self._command, _sorted(entries), self._parts)
        return {key: entry.result for key, entry in entries.items()}

    def _require_folder(self) -> None:
        if not self._folder.is_dir():
            raise InputError(
                f"{self._folder} is not a campaign folder" + ("" if self._folder.exists() else ": it does not exist")
            )

    def _entries(self, whole: bool) -> dict[bytes, _Entry]:
        """The best row for each key. Unless `whole`, the rows come without their results, which is far quicker."""
        best: dict[bytes, _Entry] = {}
        self._parts = {}
        for path in self._files(self._folder, "*.h5"):
            if path.name == MERGED:
                self._read_into(best, path, whole)
            else:
                self._skip(path, "it is not part of the campaign")
        self._merged_is_current = bool(best)
        for path in self._files(self._folder / "parts", "*"):
            size = path.stat().st_size if path.exists() else 0
            if self._parts.get(path.name, (None,))[0] != size and self._read_into(best, path, whole):
                self._parts[path.name] = size, self._parts.get(path.name, (0, ""))[1]
                self._merged_is_current = False
        return best

    def _read_into(self, best: dict[bytes, _Entry], path: Path, whole: bool) -> bool:
        try:
            with reading(path, "results") as file:
                self._check_command(file)
                keys, parts = file["key"][:].tolist(), file["part_name"].asstr()[:]
                columns = [file[name][:].tolist() for name in ("converged", "tol", "attempted_tol")]
                results = read_results(file) if whole else [None] * len(keys)
                entries = list(map(_Entry, *columns, parts[file["part_index"][:]].tolist(), results))
                details = zip(file["part_size"][:].tolist(), file["provenance"].asstr()[:], strict=True)
                self._parts |= dict(zip(parts, details, strict=True))
        except Unreadable as error:
            self._skip(path, str(error))
            return False
        for key, entry in zip(keys, entries, strict=True):
            if rival := best.get(key):
                attempted = min(entry.attempted_tol, rival.attempted_tol)
                entry = (entry if entry.rank > rival.rank else rival)._replace(attempted_tol=attempted)
            best[key] = entry
        return True

    def _asked(self) -> dict[bytes, float]:
        """The tolerance at which each point was last asked for."""
        asked: dict[bytes, float] = {}
        for path in self._files(self._folder / "plans", "*"):
            try:
                with reading(path, "plan") as file:
                    self._check_command(file)
                    asked |= zip(file["key"][:].tolist(), file["tol"][:].tolist(), strict=True)
            except Unreadable as error:
                self._skip(path, str(error))
        return asked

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


def _sorted(entries: dict[bytes, _Entry]) -> dict[bytes, _Entry]:
    def order(item: tuple[bytes, _Entry]) -> tuple[Any, ...]:
        inputs = (getattr(item[1].result, name, 0) for name in INPUTS)
        return *(math.inf if value is None else value for value in inputs), item[0]

    return dict(sorted(entries.items(), key=order))


def _write(path: Path, command: str, entries: dict[bytes, _Entry], parts: dict[str, tuple[int, str]]) -> None:
    index = {name: i for i, name in enumerate(parts)}
    with creating(path, "results", command) as file:
        write_column(file, "key", list(entries), "S32")
        write_column(file, "attempted_tol", [entry.attempted_tol for entry in entries.values()], "f8")
        write_column(file, "part_index", [index[entry.part] for entry in entries.values()], "i8")
        write_results(file, [entry.result for entry in entries.values()])
        write_column(file, "part_name", list(parts), _TEXT, axis="part")
        write_column(file, "part_size", [size for size, _ in parts.values()], "i8", axis="part")
        write_column(file, "provenance", [text for _, text in parts.values()], _TEXT, axis="part")
