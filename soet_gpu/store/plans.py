"""What the commands on a folder have asked for."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data import columns
from ..schema.commands import Command
from .datasets import Reader, write_columns
from .files import command_in, creating, new_writer, reading, unique_name
from .index import Index
from .keys import as_integers
from .records import read_generations

PLANS = "plans"


class Plan(NamedTuple):
    points: np.ndarray
    """Fingerprints, or if it `has_keys` the keys as integers."""
    tol: np.ndarray
    generation: np.ndarray
    has_keys: bool = False

    def entries(self, index: Index) -> np.ndarray:
        """Of its points, or -1."""
        if not self.has_keys:
            return index.locate(self.points)
        by_key, by_physics = (columns.find(index[name], self.points) for name in ("key", "physics"))
        return np.where(by_key >= 0, by_key, by_physics)


def write_plan(folder: Path, command: Command, points: np.ndarray, tol: np.ndarray, generation: np.ndarray) -> None:
    """The `points` are fingerprints, or keys as results have them."""
    with creating(folder / PLANS / unique_name(new_writer()), "plan", command) as file:
        name = "key" if points.dtype.kind == "S" else "fingerprint"
        write_columns(file, "point", {name: points, "tol": tol, "generation": generation})


def command_of_plan(path: Path) -> Command:
    with reading(path, "plan") as file:
        return command_in(file)


def read_plan(path: Path) -> tuple[Command, Plan]:
    """Also the command."""
    with reading(path, "plan") as file:
        reader, has_keys = Reader(file, len(file["tol"])), "key" in file
        points = as_integers(reader.column("key", "S32")) if has_keys else reader.column("fingerprint", np.uint64)
        plan = Plan(points, reader.column("tol", float), read_generations(file, reader), has_keys)
        return command_in(file), plan


class Requests:
    """How each point was last asked for. Those that the `index` has come first, in its order, and then the others."""

    def __init__(self, index: Index, plans: Iterable[Plan]) -> None:
        self.tol, self.generation = np.array(index["tol"]), np.array(index["generation"])
        self.is_asked = np.zeros(len(index), bool)
        self.has_pending_keys = False
        """Whether a plan of an earlier release names points that have no row. These have no fingerprint either."""
        self._pending = np.zeros(0, np.uint64)
        for plan in plans:
            self._add(plan, plan.entries(index))

    def __len__(self) -> int:
        return len(self.tol)

    def find(self, entries: np.ndarray, fingerprints: np.ndarray) -> np.ndarray:
        """The place here of points that have these `entries` in the index, or -1."""
        places, is_new = np.array(entries), entries < 0
        pending = columns.find(self._pending, fingerprints[is_new])
        places[is_new] = np.where(pending < 0, -1, len(self) - len(self._pending) + pending)
        return places

    def _add(self, plan: Plan, entries: np.ndarray) -> None:
        places = self.find(entries, plan.points)
        if count := int(np.count_nonzero(is_new := places < 0)):
            places[is_new] = len(self) + np.arange(count)
            self._pending = np.concatenate([self._pending, plan.points[is_new]])
            self.tol, self.generation, self.is_asked = (
                np.pad(column, (0, count)) for column in (self.tol, self.generation, self.is_asked)
            )
            self.has_pending_keys |= plan.has_keys
        self.tol[places], self.generation[places], self.is_asked[places] = plan.tol, plan.generation, True
