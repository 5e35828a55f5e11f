"""A campaign from start to end: skip what is stored, plan the rest, compute and save it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mps.devices import Device
from mps.interrupt import interruptible

from ..errors import InputError
from ..parallel.allotment import memory_per_worker, usable_cores
from ..parallel.dispatch import Dispatcher
from ..parallel.local_workers import local_workers
from ..parallel.stopping import Stop, Stopped
from ..parallel.team import Team, worker_team
from ..point import Point
from ..results import RESULT_TYPES
from ..table import Table
from .compute import choose_device, compute
from .planner import Batch, Resources, plan

if TYPE_CHECKING:
    from ..store.folder import Store
    from ..store.records import Records

_MOST_LOCAL_WORKERS = 16
_SECONDS_WORTH_A_WORKER = 4.0


@dataclass(frozen=True, kw_only=True)
class Options:
    device: str = "auto"
    output: Path | None = None
    batch_size: int | None = None
    workers: int | None = 1
    """Processes to use without a launcher. None means as many as the cores and the work justify."""


class _Finished(NamedTuple):
    rows: Table
    saved: "Records | None"


class Campaign:
    """Planned when made, which writes nothing, and computed by `run`. Remarks for the user go to `note`."""

    def __init__(self, points: Sequence[Point], options: Options, team: Team, note: Callable[[str], None]) -> None:
        self.points, self._options, self._team = points, options, team
        self.device = choose_device(options.device, team.local_rank)
        self._store: Store | None = None
        self._keys, self._tols = _keys(points), np.array([point.tol for point in points])
        self._is_stored = np.zeros(len(points), dtype=bool)
        if options.output:
            from ..store import folder as store  # h5py is slow to import

            self._store = store.Store(options.output, note)
            self._is_stored = self._store.finished(points[0].command, self._keys, self._tols)
        self.pending = list(compress(points, ~self._is_stored))

        if options.workers not in (None, 1) and team.size > 1:
            note("--workers is ignored, since the launcher has started the workers")
        self.batches, self.workers = self._plan(team.size, team.local_size), team.size
        if self.device.kind == "cpu" and team.size == 1 and (workers := self._local_workers()) > 1:
            with suppress(InputError):  # a point that does not fit beside others still fits alone
                self.batches = self._plan(workers, workers)
                self.workers = max(1, min(workers, len(self.batches)))

    def _plan(self, workers: int, on_this_node: int) -> list[Batch]:
        memory, time_limit = memory_per_worker(self.device, on_this_node), self._team.stop.time_limit
        return plan(self.pending, Resources(workers, memory, self.device.kind, self._options.batch_size, time_limit))

    def _local_workers(self) -> int:
        """One rank of a launcher stays one process unless told otherwise, as a scaling test expects."""
        if self._options.workers or self._team.is_launched:
            return self._options.workers or 1
        worthwhile = int(sum(batch.seconds for batch in self.batches) / _SECONDS_WORTH_A_WORKER)
        return min(usable_cores(), _MOST_LOCAL_WORKERS, worthwhile)

    def run(self, progress: Callable[[int], None] = lambda count: None) -> Table:
        """The results of the points, in their order. After a stop, those that were not reached are missing."""
        stop, store = self._team.stop, self._store
        tables = [Table.of(RESULT_TYPES[self.points[0].command], [], key=self._keys[:0])]

        def receive(outcome: _Finished | str) -> None:
            if isinstance(outcome, str):
                stop.request(outcome)
                return
            tables.append(outcome.rows)
            if store and outcome.saved:
                store.add(outcome.saved)
            progress(len(outcome.rows))

        if store:
            store.announce(self._keys, self._tols)
        self._dispatch(receive)
        if store:
            # A refinement that failed is reported, although the store prefers the earlier result.
            stored = store.merge()
            tables.append(stored.take(stored.find(self._keys[self._is_stored])))
        found = Table.joined([table for table in tables if len(table)] or tables)
        rows = found.find(self._keys)
        return found.take(rows[rows >= 0])

    def _dispatch(self, receive: Callable[[_Finished | str], None]) -> None:
        team, output = self._team, self._options.output
        dispatcher = Dispatcher(self.batches, receive, team.stop)
        here = partial(_work, self.device, output, team.stop)
        there = partial(_work_elsewhere, self._options.device if team.size > 1 else "cpu", output)
        if team.size == 1 and self.workers > 1:
            with local_workers(self.workers - 1, team.stop) as pool, threadpool_limits(1):
                dispatcher.run(here, there, pool, self.workers - 1)
        else:
            dispatcher.run(here, there, team.others, self.workers - 1)


def _keys(points: Sequence[Point]) -> np.ndarray:
    return np.array([point.key for point in points], dtype="S32")


def _work(device: Device, output: Path | None, stop: Stop, batch: Batch) -> _Finished | str:
    """The batch's results, or the reason why it was stopped."""
    try:
        with interruptible(stop.check):
            stop.check()
            results = compute(batch.points, device)
    except Stopped:
        return stop.reason
    rows = Table.of(type(results[0]), results, key=_keys(batch.points))
    if not output:
        return _Finished(rows, None)
    from ..store.records import save_batch

    return _Finished(rows, save_batch(output, batch.points[0].command, rows, device))


def _work_elsewhere(device: str, output: Path | None, batch: Batch) -> _Finished | str:
    team = worker_team()
    return _work(choose_device(device, team.local_rank), output, team.stop, batch)
