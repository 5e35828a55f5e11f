"""A campaign from start to end: skip what is stored, hand out the rest, and save it as it comes."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from mps.devices.device import Device, DeviceError
from mps.devices.interrupt import interruptible

from ..errors import InputError
from ..parallel.allotment import memory_per_worker, usable_cores
from ..parallel.dispatch import Dispatcher
from ..parallel.ranks import Ranks, own_ranks
from ..parallel.stopping import Stop, Stopped
from ..parallel.workers import Call, ask_all
from ..point import Point
from ..results import RESULT_TYPES
from ..table import Table
from .compute import compute
from .pacing import Pacer, Worker, rehearse
from .planner import Backlog, Batch
from .progress import Progress
from .resources import open_device, open_worker, worker_device, workers_at

if TYPE_CHECKING:
    from ..store.records import Records
    from .ledger import Entries, Ledger

_MOST_LOCAL_WORKERS = 16
_SECONDS_WORTH_A_WORKER = 1.5
_MOST_WORKERS_BESIDE_RANK_0 = 64
"""With more, rank 0 only dispatches, since every moment that it computes keeps others waiting."""

Note = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Options:
    device: str = "auto"
    output: Path | None = None
    recompute: bool = False
    batch_size: int | None = None
    workers: int | None = 1
    """Processes to use without a launcher. None means as many as the cores and the work justify."""


class Finished(NamedTuple):
    rows: Table
    saved: "Records | None"
    seconds: float


class Campaign:
    """Planned when made, which writes nothing, and computed by `run`. Remarks for the user go to `note`."""

    def __init__(self, points: Sequence[Point], options: Options, ranks: Ranks, note: Note) -> None:
        if options.recompute and not options.output:
            raise InputError("recompute needs the folder whose points are to be solved again: give -o DIR")
        self.points, self._options, self._ranks, self._note = points, options, ranks, note
        self._device, here = open_device(options.device, ranks)
        others = ask_all(ranks.others, partial(open_worker, options.device)) if ranks.others else []
        self._workers = workers_at([here, *others], options.device, note)
        self._workers *= 1 if ranks.others else ranks.size  # a dry run knows of other ranks only by their number
        kinds = Counter(worker.kind.upper() for worker in self._workers if worker)
        self.devices = " and the ".join(kinds) if others else here.description

        self._ledger: Ledger | None = None
        self.pending: Sequence[int] = range(len(points))
        if options.output:
            from ..store.folder import Store  # h5py is slow to import
            from . import ledger

            self._ledger = ledger.Ledger(Store(options.output, note), points, options.recompute)
            self.pending = np.flatnonzero(~self._ledger.is_done).tolist()
        self._backlog = Backlog(points, self.pending)
        self._backlog.require(max(worker.memory for worker in self._workers if worker))

        if options.workers not in (None, 1) and ranks.size > 1:
            note("--workers is ignored, since the launcher has started the workers")
        if self._device.kind == "cpu" and ranks.size == 1 and (count := self._local_workers()) > 1:
            with suppress(InputError):  # a point that does not fit beside others still fits alone
                self._backlog.require(memory := memory_per_worker(count))
                self._workers = [Worker("cpu", memory)] * count
        if sum(map(bool, self._workers[1:])) > _MOST_WORKERS_BESIDE_RANK_0:
            self._workers[0] = None

    @property
    def workers(self) -> int:
        return sum(map(bool, self._workers))

    def _local_workers(self) -> int:
        """One rank of a launcher stays one process unless told otherwise, as a scaling test expects."""
        worthwhile = min(usable_cores(), _MOST_LOCAL_WORKERS, int(self._backlog.seconds / _SECONDS_WORTH_A_WORKER))
        return min(self._options.workers or (1 if self._ranks.is_launched else worthwhile), len(self.pending))

    def rehearse(self) -> list[Batch]:
        """The batches, if every worker had the modelled speed of a core."""
        backlog = Backlog(self.points, self.pending)
        return rehearse(backlog, self._workers, self._options.batch_size, self._ranks.stop.time_limit)

    def run(self, log: Note | None = None, clock: Callable[[], float] = time.monotonic) -> Table:
        """The results, in the order of the points and with the `place` of each. After a stop, some are missing."""
        ranks, ledger = self._ranks, self._ledger
        if ledger:
            ledger.open()
        pacer = Pacer(self._backlog, self._workers, self._options.batch_size, ranks.stop.time_limit, clock)
        with ExitStack() as stack:
            progress = stack.enter_context(closing(Progress(len(self.pending), self._backlog.seconds, log)))
            others, ranks.stop.on_poll = ranks.others, progress.show
            stack.callback(setattr, ranks.stop, "on_poll", None)
            if ranks.size == 1 and len(self._workers) > 1:
                from ..parallel.local_workers import local_workers

                others = stack.enter_context(local_workers(len(self._workers) - 1, ranks.stop))
                stack.enter_context(threadpool_limits(1))
            work = _Work(pacer, ledger, self._device, ranks.stop, progress, self._note)
            Dispatcher(work, others, ranks.stop).run()
        if self._backlog:
            ranks.stop.request("the loss of the GPUs that could hold the rest")
        tables = [table for table in (*work.tables, *([ledger.close(work.stored)] if ledger else ())) if len(table)]
        found = Table.joined(tables or [Table.of(RESULT_TYPES[self.points[0].command], [], place=np.zeros(0, int))])
        return found.take(np.argsort(found["place"]))


class _Work:
    """The source of calls for the dispatcher, and the place where their outcomes gather."""

    def __init__(
        self, pacer: Pacer, ledger: "Ledger | None", device: Device, stop: Stop, progress: Progress, note: Note
    ) -> None:
        self._pacer, self._ledger, self._device = pacer, ledger, device
        self._stop, self._progress, self._note = stop, progress, note
        self.tables: list[Table] = []
        self.stored: list[int] = []
        """The places of the points whose results the folder will give."""

    def __bool__(self) -> bool:
        return bool(self._pacer.backlog)

    def next_call(self, worker: int) -> Call | None:
        if not (batch := self._pacer.next_batch(worker)):
            return None
        ledger = self._ledger
        saving = (ledger.store.folder, ledger.entries.take(np.array(batch.places))) if ledger else None
        if worker:
            return partial(work_elsewhere, batch.points, saving)
        return partial(_work, self._device, self._stop, batch.points, saving, self._note)

    def finish(self, worker: int, outcome: Finished | DeviceError | str) -> None:
        if isinstance(outcome, str):
            self._stop.request(outcome)
        elif isinstance(outcome, DeviceError):
            self._pacer.retire(worker)
            self._note(f"the card of rank {worker} has failed, and its points stay pending: {outcome}")
        else:
            batch = self._pacer.finish(worker, outcome.seconds)
            rows = outcome.rows.with_columns(place=np.array(batch.places))
            if self._ledger and outcome.saved:
                self._ledger.store.add(outcome.saved)
                self.stored += rows["place"][rows["converged"]].tolist()
                # A refinement that failed is reported, although the store prefers the earlier result.
                rows = rows.take(~rows["converged"])
            self.tables += [rows] if len(rows) else []
            self._progress.advance(len(batch.places), batch.seconds)


def _work(
    device: Device, stop: Stop, points: list[Point], saving: "tuple[Path, Entries] | None", log: Note | None = None
) -> Finished | DeviceError | str:
    """The results, the fault of the device, or the reason for a stop."""
    started = time.monotonic()
    try:
        with interruptible(stop.check):
            stop.check()
            results = compute(points, device, log, saving[0] / "states" if saving else None)
    except Stopped:
        return stop.reason
    except DeviceError as error:
        return error
    rows, saved = Table.of(type(results[0]), results), None
    if saving:
        from ..store import provenance, records

        folder, entries = saving
        saved = records.save_batch(
            folder, points[0].command, rows.with_columns(**entries._asdict()), provenance.computed_by(device)
        )
    return Finished(rows, saved, time.monotonic() - started)


def work_elsewhere(points: list[Point], saving: "tuple[Path, Entries] | None") -> Finished | DeviceError | str:
    return _work(worker_device(), own_ranks().stop, points, saving)
