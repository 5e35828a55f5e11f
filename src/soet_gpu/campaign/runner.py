"""A campaign from start to end: skip what is stored, plan the rest, compute and save it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from threadpoolctl import threadpool_limits

from mps.devices import Device
from mps.interrupt import interruptible

from ..errors import InputError
from ..point import Point
from ..results import AnyResult
from .compute import choose_device, compute
from .dispatch import Dispatcher
from .local_workers import local_workers
from .planner import Batch, Resources, plan
from .stopping import Stop, Stopped
from .team import Team, usable_cores, worker_team

if TYPE_CHECKING:
    from .store import Store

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
    batch: Batch
    results: list[AnyResult]
    stopped_by: str = ""


class Campaign:
    """Planned when made, which writes nothing, and computed by `run`. Remarks for the user go to `note`."""

    def __init__(self, points: Sequence[Point], options: Options, team: Team, note: Callable[[str], None]) -> None:
        self.points, self._options, self._team = points, options, team
        self.device = choose_device(options.device, team.local_rank)
        self._store: Store | None = None
        self._computed: dict[Point, AnyResult] = {}
        self.pending = list(points)
        if options.output:
            from . import store  # h5py is slow to import

            self._store = store.Store(options.output, note)
            self.pending = self._store.unfinished(points)

        on_cpu = self.device.kind == "cpu"
        memory = self.device.free_memory() / (team.local_size if on_cpu else 1)
        resources = Resources(team.size, memory, self.device.kind, options.batch_size)
        self.batches, self.workers = plan(self.pending, resources), team.size
        if on_cpu and team.size == 1:
            worthwhile = int(sum(batch.seconds for batch in self.batches) / _SECONDS_WORTH_A_WORKER)
            workers = options.workers or min(usable_cores(), _MOST_LOCAL_WORKERS, worthwhile)
            if workers > 1:
                with suppress(InputError):  # a point that does not fit beside others still fits alone
                    self.batches = plan(self.pending, resources._replace(workers=workers, memory=memory / workers))
                    self.workers = max(1, min(workers, len(self.batches)))

    def run(self, progress: Callable[[int], None] = lambda count: None) -> list[AnyResult]:
        """The results of the points, in their order. After a stop, those that were not reached are missing."""
        stop, store = self._team.stop, self._store

        def receive(finished: _Finished) -> None:
            if finished.stopped_by:
                stop.request(finished.stopped_by)
            else:
                self._computed.update(zip(finished.batch.points, finished.results, strict=True))
                progress(len(finished.results))

        if store:
            store.announce(self.points)
        dispatcher = Dispatcher(self.batches, receive, stop)
        here = partial(_work, self.device, self._options.output, stop)
        there = partial(_work_elsewhere, self._options.device if self._team.size > 1 else "cpu", self._options.output)
        if self._team.size == 1 and self.workers > 1:
            with local_workers(self.workers - 1, stop) as pool, threadpool_limits(1):
                dispatcher.run(here, there, pool, self.workers - 1)
        else:
            dispatcher.run(here, there, self._team.others, self.workers - 1)
        return self._collect()

    def _collect(self) -> list[AnyResult]:
        found = self._computed
        if self._store:
            stored, pending = self._store.merge(), set(self.pending)
            found = found | {point: stored[point.key] for point in self.points if point not in pending}
        return [found[point] for point in self.points if point in found]


def _work(device: Device, output: Path | None, stop: Stop, batch: Batch) -> _Finished:
    try:
        with interruptible(stop.check):
            stop.check()
            results = compute(batch.points, device)
    except Stopped:
        return _Finished(batch, [], stop.reason)
    if output:
        from .store import save_batch

        save_batch(output, batch.points, results, device.description)
    return _Finished(batch, results)


def _work_elsewhere(device: str, output: Path | None, batch: Batch) -> _Finished:
    team = worker_team()
    return _work(choose_device(device, team.local_rank), output, team.stop, batch)
