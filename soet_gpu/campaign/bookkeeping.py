"""The source of calls for the dispatcher on rank 0, and the place where their outcomes gather."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from mps.devices.device import CPU, Device, DeviceError

from ..data.points import PointSource
from ..data.table import Table
from ..parallel.stopping import Stop
from ..parallel.workers import Call
from .compute import combined
from .pacing import Pacer
from .planner import MEMORY_SHARE, Group
from .progress import Progress
from .tasks import Finished, Task, perform, perform_elsewhere, saved

if TYPE_CHECKING:
    from .ledger import Ledger


@dataclass
class Bookkeeper:
    points: PointSource
    pacer: Pacer
    ledger: "Ledger | None"
    device: Device
    stop: Stop
    progress: Progress
    note: Callable[[str], None]
    log: Callable[[str], None] | None

    def __post_init__(self) -> None:
        self.tables: list[Table] = []
        self._tasks: dict[int, Task] = {}
        self._shares = defaultdict[int, list[Any]](list)

    def __bool__(self) -> bool:
        return bool(self.pacer.backlog)

    def next_call(self, worker: int) -> Call | None:
        if not (batch := self.pacer.next_batch(worker)):
            return None
        part, ledger, serving = batch.part, self.ledger, self.pacer.serving(worker, batch.part)
        task = self._tasks[worker] = Task(
            self.points.take(part.waiting),
            memory=MEMORY_SHARE * serving.memory,
            is_for_the_cpu=serving.kind == "cpu",
            destination=ledger.destination if ledger else None,
            entries=ledger.entries(part.waiting) if ledger else {},
            share=(part.first % part.shares, part.shares) if part.shares > 1 else None,
        )
        return partial(perform_elsewhere, task) if worker else partial(perform, task, self.device, self.stop, self.log)

    def finish(self, worker: int, answer: Finished | DeviceError | str) -> None:
        task = self._tasks.pop(worker)
        if isinstance(answer, str):
            self.stop.request(answer)
        elif isinstance(answer, DeviceError):
            self.pacer.retire(worker)
            self.note(f"the card of rank {worker} has failed, and its points stay pending: {answer}")
        else:
            part = self.pacer.finish(worker, answer.seconds).part
            add = self._add_share if task.share else self._add
            add(task, part, answer.outcome)

    def _add(self, task: Task, part: Group, outcome: Any) -> None:
        if self.ledger:
            self.ledger.add(part.waiting, outcome)
        else:
            self.tables.append(outcome.with_columns(place=part.waiting))
        self.progress.advance(len(task.points), part.seconds)

    def _add_share(self, task: Task, part: Group, share: Any) -> None:
        shares = self._shares[int(part.waiting[0])]
        shares.append(share)
        if len(shares) == part.shares:
            rows = combined(task.points, shares, "cpu" if task.is_for_the_cpu else "gpu")
            self._add(task, part, saved(task, rows, CPU if task.is_for_the_cpu else self.device, self.stop))
        else:
            self.progress.advance(0, part.seconds)
