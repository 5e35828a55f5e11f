"""What a folder already holds of the points that are asked for, and under which generation the others will go in."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mps.devices.interrupt import interruptible

from ..data import columns
from ..data.columns import at, find
from ..data.point import Label
from ..data.points import PointSource
from ..data.table import Table
from ..parallel.stopping import Stop, Stopped
from ..store.files import new_writer
from ..store.folder import Placed, Store
from ..store.gathering import Scratch, gather
from ..store.index import Index
from ..store.keys import stored_keys
from ..store.parts import PartWriter
from ..store.plans import Requests, write_plan
from ..store.records import Stretch, row_bytes_of
from ..team import ALONE, Team
from .compute import tabulated
from .tasks import Destination, Saved

_MOST_PARTS_AT_THE_START = 256
"""A job on many ranks merges more than these first, or else each requeue would add its own few for each rank."""


class Ledger:
    """It writes nothing until `open`. To `recompute` is to ask for a new generation, which beats all earlier rows."""

    def __init__(self, store: Store, points: PointSource, recompute: bool, team: Team) -> None:
        self.store, self._command, self._team = store, points.command, team
        self.destination = Destination(store.folder, new_writer(), is_fresh=recompute)
        index = store.index(self._command)
        asked = store.requests(index)
        self.points = points.preferring(partial(_is_known, index, asked, team)) if len(asked) else points
        (self._fingerprints, physics), self._tols = self.points.identities(team)
        own = index.locate(self._fingerprints)
        request = asked.find(own, self._fingerprints)
        wanted = _generations(index, own, asked, request, recompute)
        is_renamed = self._take_over_nameless_rows(index, own, physics) if len(index) else False
        self._has_bare_key = columns.compact(at(index.has_bare_key, own, False))
        self._generation = columns.compact(np.maximum(wanted, at(index["generation"], own, 0) + is_renamed))
        self._is_news = not (
            at(asked.is_asked, request, False).all()
            and (asked.tol[request] == self._tols).all()
            and (asked.generation[request] == self._generation).all()
        )
        self._needs_keys = asked.has_pending_keys
        del asked, request

        self.is_done = _serves(index, own, self._tols, wanted) & ~np.asarray(is_renamed)
        rest = np.flatnonzero(~self.is_done) if len(index) else np.zeros(0, int)
        source = _best_with_physics(index, physics[rest])
        is_copied = _serves(index, source, columns.take(self._tols, rest), wanted[rest])
        self._copies = _Copies(index.stretches, index.addresses[source[is_copied]], rest[is_copied])
        self.is_done[self._copies.places] = True
        self._failures = _Failures(Scratch(store.folder), [], [])

    def entries(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that a `PartWriter` needs beside the results."""
        found = {"generation": self._generation, "has_bare_key": self._has_bare_key}
        return {name: columns.take(column, places) for name, column in found.items()}

    def open(self) -> None:
        """Record the request, so that `status` can count what is pending, and give stored numbers their new names."""
        if self._is_news:
            points = self._keys() if self._needs_keys else self._fingerprints
            write_plan(self.store.folder, self._command, points, self._tols, self._generation)
        self._save_copies()
        if self._team.size > 1 and self.store.part_count() > _MOST_PARTS_AT_THE_START:
            self.store.merge()

    def _save_copies(self) -> None:
        stretches, addresses, places = self._copies
        order = np.argsort(addresses)
        for rows in gather(self.store.folder, stretches, addresses[order]):
            own = places[order[rows["position"]]]
            inputs = self.points.take(own).inputs()
            label = {name: inputs[name].decoded() for name in Label._fields}
            writer = PartWriter(self.store.folder, self._command, {"copied_from": sorted(set(rows["part"].tolist()))})
            writer.save(rows.with_columns(**label, **self.entries(own)))
            self.store.expect(writer.name)
        self._copies = self._copies._replace(stretches=[])

    def add(self, places: np.ndarray, saved: Saved) -> None:
        self.store.expect(saved.writer)
        self.is_done[places] = True
        if saved.failures:
            self._failures.add(places[saved.failures["member"]], saved.failures)

    def close(self, stop: Stop) -> "StoredResults":
        """Merge the folder, unless it is large and the job must stop."""
        placed = None
        if self.store.is_small():
            placed = self.store.merge(ALONE)
        elif not stop.poll():
            with suppress(Stopped), interruptible(stop.check):
                placed = self.store.merge()
        locate = partial(self._locate, placed)
        return StoredResults(
            self.store.folder, int(self.is_done.sum()), not self._failures.places, bool(placed), locate
        )

    def _locate(self, placed: Placed | None) -> tuple[list[Stretch], np.ndarray]:
        """A refinement that failed is reported, although the store prefers the earlier result."""
        index, stretches, of_entries = placed or self.store.placed()
        addresses = np.array(at(of_entries, index.locate(self._fingerprints), -1))
        if self._failures.places:
            failed = np.concatenate(self._failures.places)
            addresses[failed] = sum(stretch.size for stretch in stretches) + np.arange(len(failed))
        is_found = self.is_done & (addresses >= 0)  # unless someone has removed files meanwhile
        return [*stretches, *self._failures.stretches], addresses[is_found]

    def _take_over_nameless_rows(self, index: Index, own: np.ndarray, physics: np.ndarray) -> np.ndarray:
        """A potential that was stored with no name, as all were in format 1, takes the first name that is asked for."""
        is_renamed = np.zeros(len(own), bool)
        named = np.flatnonzero((own < 0) & (physics != self._fingerprints))
        nameless = find(index["fingerprint"], physics[named]) if len(named) else named
        is_free = at(index["has_listed_potential"], nameless, False) & ~np.isin(nameless, own)
        rows, firsts = np.unique(nameless[is_free], return_index=True)
        own[named[is_free][firsts]], is_renamed[named[is_free][firsts]] = rows, True
        return is_renamed

    def _keys(self) -> np.ndarray:
        batches = (self.points.take(np.arange(rows.start, rows.stop)) for rows in _batches(self.points))
        return np.concatenate([stored_keys(tabulated(batch, {}))["key"] for batch in batches])


class _Copies(NamedTuple):
    """The `places` of points whose numbers are stored at the `addresses` under another name."""

    stretches: list[Stretch]
    addresses: np.ndarray
    places: np.ndarray


class _Failures(NamedTuple):
    """The rows of this job that did not converge, and the `places` of their points."""

    scratch: Scratch
    stretches: list[Stretch]
    places: list[np.ndarray]

    def add(self, places: np.ndarray, rows: Table) -> None:
        read = partial(self.scratch.get, self.scratch.put(rows))
        self.stretches.append(Stretch(read, len(rows), int(row_bytes_of(rows).mean())))
        self.places.append(places)


@dataclass
class StoredResults:
    """Those of a campaign's points that are finished. They are looked up only if they are wanted."""

    folder: Path
    size: int
    have_converged: bool
    is_merged: bool
    locate: Callable[[], tuple[list[Stretch], np.ndarray]]

    @cached_property
    def _located(self) -> tuple[list[Stretch], np.ndarray]:
        return self.locate()

    def pieces(self, only: Collection[str] = (), in_order: bool = True) -> Iterator[Table]:
        stretches, addresses = self._located
        return gather(self.folder, stretches, addresses if in_order else np.sort(addresses), only)


def _batches(points: PointSource) -> list[slice]:
    """Whose potentials fit in memory."""
    return columns.cuts(
        columns.joined([chunk.column("sites") + 1 for _, chunk in points.chunks(np.arange(len(points)))]), 2**20
    )


def _is_known(index: Index, asked: Requests, team: Team, points: PointSource) -> np.ndarray:
    """Whether each point has converged, or waits for its first result."""
    (fingerprints, _), _ = points.identities(team)
    entries = index.locate(fingerprints)
    is_waiting = (entries < 0) & (asked.find(entries, fingerprints) >= 0)
    return at(index["converged"], entries, False) | is_waiting


def _generations(index: Index, own: np.ndarray, asked: Requests, request: np.ndarray, recompute: bool) -> np.ndarray:
    stored, wanted = at(index["generation"], own, 0), at(asked.generation, request, 0)
    if recompute and len(index):
        is_under_way = ((stored < wanted) & (own >= 0)).any()
        newest = wanted.max() if is_under_way else max(wanted.max(), index["generation"].max()) + 1
        wanted = columns.repeated(newest, len(own))
    return columns.compact(np.maximum(wanted, stored))


def _serves(index: Index, entries: np.ndarray, tols: np.ndarray, generations: np.ndarray) -> np.ndarray:
    is_accurate = at(index["converged"], entries, False) & (at(index["tol"], entries, np.inf) <= tols)
    return is_accurate & (at(index["generation"], entries, -1) >= generations)


def _best_with_physics(index: Index, physics: np.ndarray) -> np.ndarray:
    """Under any name: of the last generation, converged if any is, and then the tightest."""
    if not len(physics):
        return np.zeros(0, int)
    order = columns.sorting([-index["generation"], ~index["converged"], index["tol"]], len(index))
    distinct, firsts = np.unique(index["physics_fingerprint"][order], return_index=True)
    return at(order[firsts], find(distinct, physics), -1)
