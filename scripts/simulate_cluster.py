#!/usr/bin/env python3
"""Simulate a large job. Rank 0 is real: grid, planner, dispatcher, pickling and the merged file. The workers are not.

A worker takes the time that one core is first measured to take here, scattered, and returns copies of one result.
The clock is rank 0's own, and skips whenever rank 0 would wait. The network and a shared file system are left out.
"""

import argparse
import heapq
import pickle
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.timing import peak_megabytes
from mps.devices.device import CPU
from soet_gpu.campaign.compute import tabulated
from soet_gpu.campaign.resources import Resources, open_worker
from soet_gpu.campaign.runner import Campaign, Options
from soet_gpu.campaign.tasks import Finished, Task, perform
from soet_gpu.data.columns import repeated
from soet_gpu.data.points import PointSource
from soet_gpu.data.table import Table
from soet_gpu.inputs.grid import expand
from soet_gpu.methods.method import method_of
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.parallel.stopping import Stop
from soet_gpu.parallel.workers import Answer
from soet_gpu.report.layout import table
from soet_gpu.store.keys import stored_keys
from soet_gpu.store.records import Part, Records

SCATTER = 0.1
"""Of the logarithm of the time, between workers and again between batches."""
MEASURED_BATCHES = {1: (64, 1024), 2: (8, 64), 3: (4, 16)}


def grid(M: int, count: int) -> PointSource:
    return expand("run", [{"L": 32, "N": "10:28:2", "M": M, "U": np.linspace(1, 10, count // 10)}]).points


class Costs(NamedTuple):
    """Of one core that solves a batch and saves it."""

    seconds_per_batch: float
    seconds_per_point: float
    """At a typical U."""
    result: Table

    @classmethod
    def measure(cls, M: int) -> "Costs":
        efforts, seconds = [], []
        with tempfile.TemporaryDirectory() as folder:
            for count in (1, *MEASURED_BATCHES[M]):
                points = grid(M, 10**5)
                batch = points.take(np.arange(count) % 10 * 10**4 + 5000 + np.arange(count) // 10)
                task = Task(batch, np.inf, True, Path(folder), {"generation": np.zeros(count, int)}, False, None)
                finished = perform(task, CPU, Stop())
                efforts.append(method_of(batch.command).effort(batch.first, batch.U).sum())
                seconds.append(finished.seconds)
        slope, offset = np.polyfit(efforts[1:], seconds[1:], 1)
        return cls(max(offset, 0), slope, finished.outcome.rows.take(slice(1)))


class Cluster:
    def __init__(self, size: int, costs: Costs) -> None:
        self.size, self.working, self.durations, self.skipped, self._offset = size, 0.0, [], 0.0, 0.0
        self._random, self._answers, self._costs = np.random.default_rng(0), [], costs
        self._slowness = self._random.lognormal(0, SCATTER, size + 1)
        self.first_call = self.last_answer = None

    def now(self) -> float:
        return time.perf_counter() + self._offset + self.skipped

    @contextmanager
    def _elsewhere(self):
        started = time.perf_counter()
        yield
        self._offset -= time.perf_counter() - started

    def send(self, worker: int, call) -> None:
        pickle.dumps(call)
        now = self.now()
        with self._elsewhere():
            if call.func is open_worker:
                seconds, value = 0.0, Resources("CPU", f"node {worker}", "", 2e9, "", False)
            else:
                self.first_call = self.first_call or now
                value = self._finished(worker, *call.args)
                seconds = value.seconds
            heapq.heappush(self._answers, (now + seconds, worker, pickle.dumps(Answer(value, None))))

    def _finished(self, worker: int, task: Task) -> Finished:
        points, name = task.points, f"{len(self.durations):08}.h5"
        slowness = self._slowness[worker] * self._random.lognormal(0, SCATTER)
        work = self._costs.seconds_per_point * method_of(points.command).effort(points.first, points.U).sum() * slowness
        self.working += work
        self.durations.append(work + self._costs.seconds_per_batch)
        inputs, rows = tabulated(points, {}), self._costs.result.take(np.zeros(len(points), int))
        rows = rows.with_columns(
            **{field: inputs[field] for field in ("N", "filling", "U", "boundary")},
            **{field: rows[field] + points.U for field in ("energy_per_site", "double_occupation", "total_energy")},
            **stored_keys(inputs),
            part=repeated(name, len(points)),
        )
        return Finished(Records(points.command, [], rows, {name: Part(0, "{}")}), self.durations[-1])

    def receive(self, seconds: float):
        if not self._answers:
            time.sleep(seconds)
            return None
        due, worker, message = heapq.heappop(self._answers)
        self.skipped += max(0.0, due - self.now())
        self.last_answer = self.now()
        return worker, pickle.loads(message)


def simulate(workers: int, count: int, M: int) -> dict[str, object]:
    costs = Costs.measure(M)
    cluster = Cluster(workers, costs)
    started = cluster.now()
    with tempfile.TemporaryDirectory() as folder:
        points, ranks = grid(M, count), Ranks(workers + 1, is_launched=True, others=cluster)
        results = Campaign(points, Options(device="cpu", output=Path(folder)), ranks, print).run(clock=cluster.now)
        ended = cluster.now()
    assert results.size == len(points)
    dispatching = cluster.last_answer - cluster.first_call
    return {
        "M": M,
        "ms a point": 1000 * costs.seconds_per_point,
        "s a batch": costs.seconds_per_batch,
        "batches": len(cluster.durations),
        "planning s": cluster.first_call - started,
        "dispatch s": dispatching,
        "rank 0 busy s": dispatching - cluster.skipped,
        "merging s": ended - cluster.last_answer,
        "efficiency": cluster.working / (workers + 1) / (ended - started),
        "peak MB": round(peak_megabytes()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1023, help="more than 64, so that rank 0 only dispatches")
    parser.add_argument("--points", type=int, default=10_000_000)
    parser.add_argument("-M", type=int, default=2, choices=MEASURED_BATCHES)
    options = parser.parse_args()
    row = simulate(options.workers, options.points, options.M)
    print(table([row], {name: ".3g" for name, value in row.items() if isinstance(value, float)}))
