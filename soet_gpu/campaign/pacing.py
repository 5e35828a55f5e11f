"""How much each worker gets next, from the rate that it has shown. Nothing is assumed of any device."""

import heapq
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .planner import Backlog, Batch, Group


@dataclass(frozen=True)
class _Rule:
    first_seconds: float = 1.5
    """Short, so that results and a rate come early."""
    share_of_elapsed: float = 0.5
    longest_seconds: float = 10.0
    """Batches lengthen as the job goes on, up to this. It is what a kill can lose, unless a point takes longer."""
    times_the_shortest: float = 3.0
    longest_for_overhead: float = 60.0
    """The shortest batch so far may have been all overhead, as on a GPU, so later ones outlast it, within reason."""
    share_of_time_limit: float = 0.25
    share_of_the_rest: float = 0.7
    """Of the time to the expected end, so that errors of the model can still be evened out."""
    fewest_solves: int = 16
    """Fewer fill no SIMD lanes and share no start, so a batch may last up to the longest time to hold this many."""
    most_growth: float = 8.0
    """From one batch of a worker to its next."""
    largest_batch: dict[str, int] = field(default_factory=lambda: {"cpu": 16384, "gpu": 65536})
    largest_swept_batch: int = 1024
    """A core gains nothing from more points with impurities."""


RULE = _Rule()


class Worker(NamedTuple):
    kind: str
    memory: float
    host_memory: float = 0.0
    """Beside a card."""

    def on_the_cpu(self) -> "Worker":
        return Worker("cpu", self.host_memory) if self.kind == "gpu" else self


@dataclass
class _Pace:
    rate: float = 1.0
    """Modelled seconds of work for each second."""
    last_work: float = math.inf
    due: float = 0.0
    batch: Batch | None = None
    kind: str = ""
    """Of the device that showed the rate."""


class Pacer:
    """A worker that is None gets no work. With a `batch_size`, time plays no part."""

    def __init__(
        self,
        backlog: Backlog,
        workers: Sequence[Worker | None],
        batch_size: int | None = None,
        time_limit: float = math.inf,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.backlog, self._workers, self._batch_size, self._clock = backlog, list(workers), batch_size, clock
        self._longest, self._begun = RULE.share_of_time_limit * time_limit, clock()
        self._paces = [_Pace() for _ in workers]
        self._shortest: dict[tuple[str, int], float] = {}
        # Sums over the workers, kept so that a batch costs the same however many there are.
        self._total_rate, self._busy_rate, self._rate_times_due = float(sum(map(bool, workers))), 0.0, 0.0

    def serving(self, number: int, group: Group) -> Worker:
        """A worker with a card may take a group on its CPU."""
        worker = self._workers[number]
        assert worker
        return worker if group.suits_a_card else worker.on_the_cpu()

    def next_batch(self, number: int) -> Batch | None:
        worker, pace, now = self._workers[number], self._paces[number], self._clock() - self._begun
        if not worker or (chosen := self.backlog.first_within(worker.memory)) is None:
            return None
        group = self.backlog.groups[chosen]
        worker = self.serving(number, group)
        if worker.kind != pace.kind:
            self._total_rate += 1 - pace.rate
            pace = self._paces[number] = _Pace(kind=worker.kind)
        worthwhile = RULE.fewest_solves * group.cost.seconds / pace.rate
        seconds = self._duration(now, self._shortest.get((worker.kind, chosen), 0), worthwhile)
        work = min(seconds * pace.rate, max(RULE.most_growth * pace.last_work, RULE.first_seconds))
        most = RULE.largest_swept_batch if worker.kind == "cpu" and group.largest.M else RULE.largest_batch[worker.kind]
        pace.batch = self.backlog.cut(
            chosen, math.inf if self._batch_size else work, worker.memory, self._batch_size or most
        )
        pace.due = now + pace.batch.part.seconds / pace.rate
        self._busy_rate += pace.rate
        self._rate_times_due += pace.rate * pace.due
        return pace.batch

    def _duration(self, now: float, shortest: float, worthwhile: float) -> float:
        steady = min(max(RULE.first_seconds, RULE.share_of_elapsed * now, worthwhile), RULE.longest_seconds)
        steady = max(steady, min(RULE.times_the_shortest * shortest, RULE.longest_for_overhead))
        rest = (self.backlog.seconds + max(self._rate_times_due - self._busy_rate * now, 0)) / self._total_rate
        fair = (
            math.inf
            if len(self._paces) == 1
            else max(RULE.share_of_the_rest * rest, min(rest, RULE.first_seconds), RULE.first_seconds / 3)
        )
        return min(steady, fair, self._longest)

    def finish(self, number: int, seconds: float) -> Batch:
        """The worker's batch took `seconds`."""
        pace = self._paces[number]
        batch = self._release(pace)
        work = batch.part.seconds
        if batch.part.solves > 1:
            key = pace.kind, batch.number
            self._shortest[key] = min(self._shortest.get(key, math.inf), seconds)
        if seconds > RULE.first_seconds / 3 or work > seconds * pace.rate:  # a sliver shows only overhead
            self._total_rate += (rate := work / max(seconds, 1e-3)) - pace.rate
            pace.rate, pace.last_work = rate, work
        return batch

    def retire(self, number: int) -> None:
        """The worker can do no more, and its points wait again."""
        self.backlog.put_back(self._release(self._paces[number]))
        self._workers[number] = None
        self._total_rate -= self._paces[number].rate

    def _release(self, pace: _Pace) -> Batch:
        batch, pace.batch = pace.batch, None
        assert batch
        self._busy_rate -= pace.rate
        self._rate_times_due -= pace.rate * pace.due
        return batch


def rehearse(
    backlog: Backlog, workers: Sequence[Worker | None], batch_size: int | None = None, time_limit: float = math.inf
) -> Iterator[Batch]:
    """The batches of a job in which every worker has the speed of the modelled core."""
    now, free = 0.0, [(0.0, number, 0.0) for number in range(len(workers))]
    pacer = Pacer(backlog, workers, batch_size, time_limit, lambda: now)
    while free:
        now, number, seconds = heapq.heappop(free)
        if seconds:
            pacer.finish(number, seconds)
        if batch := pacer.next_batch(number):
            yield batch
            heapq.heappush(free, (now + batch.part.seconds, number, batch.part.seconds))
