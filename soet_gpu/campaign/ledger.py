"""What a folder already holds of the points that are asked for, and under which generation the others will go in."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data import columns
from ..data.columns import at, find
from ..data.point import Label
from ..data.points import PointSource
from ..data.table import Table
from ..store.folder import Store
from ..store.gathering import gather
from ..store.index import Index
from ..store.keys import stored_keys
from ..store.plans import Requests, write_plan
from ..store.records import Block, Records, save_batch
from ..store.scratch import Pool, Scratch
from .compute import tabulated


class Ledger:
    """It writes nothing until `open`. To `recompute` is to ask for a new generation, which beats all earlier rows."""

    def __init__(self, store: Store, points: PointSource, recompute: bool) -> None:
        self.store, self._command = store, points.command
        index = store.index(self._command)
        asked = store.requests(index)
        self.points = points.preferring(partial(_is_known, index, asked)) if len(asked) else points
        (self._fingerprints, physics), self._tols = self.points.identities()
        own = index.locate(self._fingerprints)
        request = asked.find(own, self._fingerprints)
        wanted = _generations(index, own, asked, request, recompute)
        self.starts_afresh = recompute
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
        self._copies = _Copies(index.blocks, index.addresses[source[is_copied]], rest[is_copied])
        self.is_done[self._copies.places] = True
        self._failures = Pool(Scratch(store.folder))

    def entries(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """The columns that `save_batch` needs beside the results."""
        found = {"generation": self._generation, "has_bare_key": self._has_bare_key}
        return {name: columns.take(column, places) for name, column in found.items()}

    def open(self) -> None:
        """Record the request, so that `status` can count what is pending, and give stored numbers their new names."""
        if self._is_news:
            points = self._keys() if self._needs_keys else self._fingerprints
            write_plan(self.store.folder, self._command, points, self._tols, self._generation)
        blocks, addresses, places = self._copies
        order = np.argsort(addresses)
        for rows in gather(self.store.folder, blocks, addresses[order]):
            own = places[order[rows["position"]]]
            inputs = self.points.take(own).inputs()
            renamed = rows.with_columns(**{name: inputs[name].decoded() for name in Label._fields}, **self.entries(own))
            origin = {"copied_from": sorted(set(rows["part"].tolist()))}
            self.store.add(save_batch(self.store.folder, renamed, origin))
        self._copies = self._copies._replace(blocks=[])

    def add(self, places: np.ndarray, saved: Records) -> None:
        self.store.add(saved)
        self.is_done[places] = True
        if not saved.have_converged:
            self._failures.add(saved)

    def close(self) -> "StoredResults":
        """Merge the folder. A refinement that failed is reported, although the store prefers the earlier result."""
        index, failures, wanted = self.store.merge(), Index(self._failures.blocks()), self._fingerprints[self.is_done]
        entries = index.locate(wanted)
        addresses, converged = index.addresses[entries], columns.take(index["converged"], entries)
        if len(failures):
            failed = failures.locate(wanted)
            has_failed = ~at(failures["converged"], failed, True)
            addresses[has_failed] = sum(block.size for block in index.blocks) + failures.addresses[failed[has_failed]]
            converged = converged & ~has_failed
        is_found = entries >= 0  # unless someone has removed files meanwhile
        blocks = [*index.blocks, *failures.blocks]
        return StoredResults(self.store.folder, blocks, addresses[is_found], bool(converged[is_found].all()))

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

    blocks: list[Block]
    addresses: np.ndarray
    places: np.ndarray


class StoredResults(NamedTuple):
    """Those of a campaign's points that are finished."""

    folder: Path
    blocks: list[Block]
    addresses: np.ndarray
    have_converged: bool

    @property
    def size(self) -> int:
        return len(self.addresses)

    def pieces(self, only: Collection[str] = (), in_order: bool = True) -> Iterator[Table]:
        return gather(self.folder, self.blocks, self.addresses if in_order else np.sort(self.addresses), only)


def _batches(points: PointSource) -> list[slice]:
    """Whose potentials fit in memory."""
    return columns.cuts(columns.joined([chunk.column("sites") + 1 for _, chunk in points.chunks()]), 2**20)


def _is_known(index: Index, asked: Requests, points: PointSource) -> np.ndarray:
    """Whether each point has converged, or waits for its first result."""
    (fingerprints, _), _ = points.identities()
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
