"""A campaign from start to end: skip what is stored, hand out the rest, and save it as it comes."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from mps.devices.device import CPU

from ..data.points import PointSource
from ..errors import InputError
from ..parallel.allotment import memory_per_worker, usable_cores
from ..parallel.dispatch import MOST_WORKERS_BESIDE_RANK_0, Dispatcher, team_of
from ..parallel.ranks import Ranks
from ..parallel.workers import ask_all
from .bookkeeping import Bookkeeper
from .device_model import card_pays
from .outcome import HeldResults, Results
from .pacing import Pacer, Worker, rehearse
from .planner import Backlog, Batch, Group
from .progress import Progress
from .resources import open_device, open_worker, workers_at

if TYPE_CHECKING:
    from .ledger import Ledger

_MOST_LOCAL_WORKERS = 16
_SECONDS_WORTH_A_WORKER = 1.5

Note = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Options:
    device: str = "auto"
    output: Path | None = None
    recompute: bool = False
    batch_size: int | None = None
    workers: int | None = 1
    """Processes to use without a launcher. None means as many as the cores and the work justify."""
    is_dry_run: bool = False


class Campaign:
    """Planned when made, which writes nothing, and computed by `run`. Remarks for the user go to `note`."""

    def __init__(self, points: PointSource, options: Options, ranks: Ranks, note: Note) -> None:
        if options.recompute and not options.output:
            raise InputError("recompute needs the folder whose points are to be solved again: give -o DIR")
        self.points, self._options, self._ranks, self._note = points, options, ranks, note
        self._device, here = open_device(options.device, ranks)
        others = ask_all(ranks.others, partial(open_worker, options.device)) if ranks.others else []
        self._workers = workers_at([here, *others], options.device, note)
        self._workers *= 1 if ranks.others else ranks.size  # a dry run knows of other ranks only by their number

        team = team_of(ranks.others, ranks.stop)
        self._ledger: Ledger | None = None
        pending = np.arange(len(points), dtype=np.int32)
        if options.output:
            from ..store.folder import Store  # h5py is slow to import
            from . import ledger

            store = Store(options.output, note, only_counts=options.is_dry_run, team=team)
            self._ledger = ledger.Ledger(store, points, options.recompute, team)
            self.points, pending = self._ledger.points, pending[~self._ledger.is_done]
        self.pending, self._backlog = len(pending), Backlog(self.points, pending, team)

        if options.device == "auto":
            self._spare_the_cards()
        self._backlog.require(max(worker.memory for worker in self._workers if worker))
        self._choose_workers()
        self._backlog.share_among(self.workers)
        kinds = dict.fromkeys(worker.kind.upper() for worker in self._workers if worker)
        self.devices = " and the ".join(kinds) if others else self._device.description

    @property
    def workers(self) -> int:
        return sum(map(bool, self._workers))

    def rehearse(self) -> Iterator[Batch]:
        """The batches, if every worker had the modelled speed of a core."""
        return rehearse(self._backlog.copy(), self._workers, self._options.batch_size, self._ranks.stop.time_limit)

    def run(self, log: Note | None = None, clock: Callable[[], float] = time.monotonic) -> Results:
        ranks, ledger, backlog = self._ranks, self._ledger, self._backlog
        if ledger:
            ledger.open()
        pacer = Pacer(backlog, self._workers, self._options.batch_size, ranks.stop.time_limit, clock)
        with ExitStack() as stack:
            progress = stack.enter_context(closing(Progress(self.pending, backlog.seconds, log)))
            others, ranks.stop.on_poll = ranks.others, progress.show
            stack.callback(setattr, ranks.stop, "on_poll", None)
            if ranks.size == 1 and len(self._workers) > 1:
                from ..parallel.local_workers import local_workers

                others = stack.enter_context(local_workers(len(self._workers) - 1, ranks.stop))
                stack.enter_context(threadpool_limits(1))
            work = Bookkeeper(self.points, pacer, ledger, self._device, ranks.stop, progress, self._note, log)
            Dispatcher(work, others, ranks.stop).run()
        if backlog:
            ranks.stop.request("the loss of the GPUs that could hold the rest")
        backlog.groups.clear()  # to make room for the merge
        return ledger.close(ranks.stop) if ledger else HeldResults(work.tables)

    def _spare_the_cards(self) -> None:
        """Work that the model says a card would slow down goes to the CPU."""
        cards, groups = [worker for worker in self._workers if worker and worker.kind == "gpu"], self._backlog.groups
        if not cards:
            return

        def pays(group: Group, cores: int) -> bool:
            fits_the_host = group.cost.memory <= min(card.host_memory for card in cards)
            return not fits_the_host or card_pays(group.cost, group.solves / len(cards), cores)

        cores = self._most_local_workers() if self._ranks.size == 1 else 1
        if groups and not any(pays(group, cores) for group in groups):
            self._device, self._workers = CPU, [worker and worker.on_the_cpu() for worker in self._workers]
        for group in groups:
            group.suits_a_card = any(worker and worker.kind == "gpu" for worker in self._workers) and pays(group, 1)
        if count := sum(len(group.places) for group in groups if not group.suits_a_card):
            share = "this work" if count == self.pending else f"{count:,} of the points"
            self._note(f"the CPU takes {share}, since by our model a GPU would be slower; --device gpu overrides this")

    def _most_local_workers(self) -> int:
        """One rank of a launcher stays one process unless told otherwise, as a scaling test expects."""
        return self._options.workers or (1 if self._ranks.is_launched else min(usable_cores(), _MOST_LOCAL_WORKERS))

    def _choose_workers(self) -> None:
        if self._options.workers not in (None, 1) and self._ranks.size > 1:
            self._note("--workers is ignored, since the launcher has started the workers")
        if self._device.kind == "cpu" and self._ranks.size == 1:
            worthwhile = self._options.workers or int(self._backlog.seconds / _SECONDS_WORTH_A_WORKER)
            tasks = sum(group.solves * group.cost.most_shares for group in self._backlog.groups)
            if (count := min(self._most_local_workers(), worthwhile, tasks)) > 1:
                with suppress(InputError):  # a point that does not fit beside others still fits alone
                    self._backlog.require(memory := memory_per_worker(count))
                    self._workers = [Worker("cpu", memory)] * count
        if sum(map(bool, self._workers[1:])) > MOST_WORKERS_BESIDE_RANK_0:
            self._workers[0] = None
