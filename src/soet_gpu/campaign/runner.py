"""A campaign from start to end: skip what is stored, plan the rest, compute and save it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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
from .planner import Batch, Resources, plan
from .stopping import Stop, Stopped
from .team import Team, usable_cores, worker_team

if TYPE_CHECKING:
    from .store import Store

# Threads share the interpreter, which dispatches every block. More than a few only wait for it.
_MOST_THREADS = 4


@dataclass(frozen=True, kw_only=True)
class Options:
    device: str = "auto"
    output: Path | None = None
    batch_size: int | None = None
    threads: int | None = None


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
        threads = (options.threads or min(usable_cores(), _MOST_THREADS)) if on_cpu and team.size == 1 else 1
        memory = self.device.free_memory() / (team.local_size if on_cpu else 1)
        resources = Resources(team.size * threads, memory / threads, self.device.kind, options.batch_size)
        try:
            self.batches = plan(self.pending, resources)
        except InputError:
            # A point that does not fit beside others may still fit alone.
            threads, self.batches = 1, plan(self.pending, resources._replace(workers=team.size, memory=memory))
        self.workers = team.size * max(1, min(threads, len(self.batches)))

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
        if self._team.size > 1:
            there = partial(_work_on_rank, self._options.device, self._options.output)
            dispatcher.run(here, there, self._team.others, self.workers - 1)
        else:
            blas_threads = 1 if self.workers > 1 else self._options.threads
            with ThreadPoolExecutor(self.workers) as pool, threadpool_limits(blas_threads):
                dispatcher.run(here, here, pool, self.workers - 1)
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


def _work_on_rank(device: str, output: Path | None, batch: Batch) -> _Finished:
    team = worker_team()
    return _work(choose_device(device, team.local_rank), output, team.stop, batch)
