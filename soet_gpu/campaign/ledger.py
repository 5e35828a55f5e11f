"""What a folder already holds of the points that are asked for, and under which keys the others will go in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..point import Label, Point, row_key
from ..store.folder import Store
from ..store.records import best_rows, save_batch
from ..table import Table, dtypes


class Entries(NamedTuple):
    """The columns that a stored row has beside its result."""

    key: np.ndarray
    physics: np.ndarray
    generation: np.ndarray

    def take(self, places: np.ndarray) -> "Entries":
        return Entries(*(column[places] for column in self))


class Ledger:
    """It writes nothing until `open`. To `recompute` is to ask for a new generation, which beats all earlier rows."""

    def __init__(self, store: Store, points: Sequence[Point], recompute: bool) -> None:
        self.store, self._points = store, points
        self._tols, rows = np.array([point.tol for point in points]), store.rows_of(points[0].command)
        physics = np.array([point.physics for point in points], dtype="S32")
        keys, is_renamed = self._keys(rows, physics)
        own, asked = rows.find(keys), store.asked()
        stored = _at(rows["generation"], own, 0)
        wanted = np.array([asked[key].generation if key in asked else 0 for key in keys.tolist()]) if asked else stored
        if recompute and len(rows):
            is_under_way = ((stored < wanted) & (own >= 0)).any()
            wanted = np.full(
                len(keys), wanted.max() if is_under_way else max(wanted.max(), rows["generation"].max()) + 1
            )
        wanted = np.maximum(wanted, stored)

        self._sources = best_rows([rows], per="physics") if len(rows) else rows
        source = self._sources.find(physics, "physics")
        is_held = self._serves(rows, own, wanted) & ~is_renamed
        is_copied = self._serves(self._sources, source, wanted) & ~is_held
        self._copies, self._originals = np.flatnonzero(is_copied), source[is_copied]
        self.is_done = is_held | is_copied
        self.entries = Entries(keys, physics, wanted + (is_renamed & (wanted == stored)))

    def _serves(self, rows: Table, places: np.ndarray, generations: np.ndarray) -> np.ndarray:
        reached = _at(np.where(rows["converged"], rows["tol"], np.inf), places, np.inf)
        return (reached <= self._tols) & (_at(rows["generation"], places, -1) >= generations)

    def _keys(self, rows: Table, physics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A potential that was stored with no name, as all were in format 1, takes the first name that is asked for."""
        keys, is_renamed = physics.copy(), np.zeros(len(physics), dtype=bool)
        named = [(place, point) for place, point in enumerate(self._points) if point.label != Label()]
        if not named:
            return keys, is_renamed
        nameless, asked = rows.find(physics), self.store.asked()
        labels = [Label(*(row[name] for name in Label._fields)) for row in rows.take(nameless[nameless >= 0]).rows()]
        held = dict(zip(physics[nameless >= 0].tolist(), labels, strict=True))
        taken, known = set(np.delete(physics, [place for place, _ in named]).tolist()), set(rows["key"].tolist())
        for place, point in named:
            bare = bytes(physics[place])
            key, label = row_key(bare, point.label), held.get(bare, Label() if bare in asked else None)
            if point.potential and key not in known and bare not in taken and label in (Label(), point.label):
                taken.add(bare)
                is_renamed[place] = bare in held and label != point.label
            else:
                keys[place] = key
        return keys, is_renamed

    def open(self) -> None:
        """Record the request, and give stored numbers a row under each new name."""
        self.store.announce(self.entries.key, self._tols, self.entries.generation)
        if not len(self._copies):
            return
        rows = self._sources.take(self._originals)
        labels = zip(*(self._points[place].label for place in self._copies.tolist()), strict=True)
        columns = {
            name: np.array(values, dtypes(rows.kind)[name]) for name, values in zip(Label._fields, labels, strict=True)
        }
        origin = {"copied_from": sorted(set(rows["part"].tolist()))}
        renamed = rows.with_columns(**columns, **self.entries.take(self._copies)._asdict())
        self.store.add(save_batch(self.store.folder, self._points[0].command, renamed, origin))

    def close(self, also: Sequence[int]) -> Table:
        """Merge the folder. Returns the rows of the points done before or `also` now, each with its `place`."""
        stored, places = self.store.merge(), np.append(np.flatnonzero(self.is_done), np.array(also, int))
        return stored.take(stored.find(self.entries.key[places])).with_columns(place=places)


def _at(column: np.ndarray, places: np.ndarray, absent: float) -> np.ndarray:
    return np.append(column, absent)[places]
