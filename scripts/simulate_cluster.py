#!/usr/bin/env python3
"""Simulate a large job. Rank 0 is real: grid, planner, dispatcher, pickling and the merged file. The workers are not.

A worker takes the modelled time of its batch, scattered, plus a fixed overhead, and returns copies of one result.
The clock is rank 0's own, and skips whenever rank 0 would wait.
"""

import argparse
import heapq
import pickle
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import soet_gpu
from benchmarks.timing import peak_megabytes
from soet_gpu.campaign.costs import cost, effort
from soet_gpu.campaign.resources import Resources, open_worker
from soet_gpu.campaign.runner import Campaign, Finished, Options
from soet_gpu.inputs.grid import expand
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.parallel.workers import Answer
from soet_gpu.report.layout import table
from soet_gpu.store.records import Part, Records
from soet_gpu.table import Table

OVERHEAD_SECONDS, SCATTER = 0.2, 0.1
"""For each batch. The scatter is that of the logarithm, between workers and again between batches."""


class Cluster:
    def __init__(self, size: int) -> None:
        self.size, self.working, self.durations, self.skipped, self._offset = size, 0.0, [], 0.0, 0.0
        self._random, self._answers = np.random.default_rng(0), []
        self._slowness = self._random.lognormal(0, SCATTER, size + 1)
        self._model = Table.of(soet_gpu.Result, [soet_gpu.solve(L=32, N=24, U=4)])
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

    def _finished(self, worker: int, points, saving) -> Finished:
        work = (
            cost(points[0]).seconds
            * sum(map(effort, points))
            * self._slowness[worker]
            * self._random.lognormal(0, SCATTER)
        )
        self.working += work
        self.durations.append(work + OVERHEAD_SECONDS)
        rows, name = self._model.take(np.zeros(len(points), int)), f"{len(self.durations):08}.h5"
        rows = Table.of(rows.kind, rows.results())  # each row with arrays of its own
        stored = rows.with_columns(
            **saving[1]._asdict(), attempted_tol=rows["tol"], part=np.array([name] * len(rows), object)
        )
        return Finished(rows, Records(stored, {name: Part(0, "{}")}), self.durations[-1])

    def receive(self, seconds: float):
        if not self._answers:
            time.sleep(seconds)
            return None
        due, worker, message = heapq.heappop(self._answers)
        self.skipped += max(0.0, due - self.now())
        self.last_answer = self.now()
        return worker, pickle.loads(message)


def simulate(workers: int, count: int, M: int) -> dict[str, object]:
    cluster = Cluster(workers)
    started = cluster.now()
    with tempfile.TemporaryDirectory() as folder:
        points = expand("run", [{"L": 32, "N": "10:28:2", "M": M, "U": np.linspace(1, 10, count // 10)}]).points
        ranks = Ranks(workers + 1, is_launched=True, others=cluster)
        results = Campaign(points, Options(device="cpu", output=Path(folder)), ranks, print).run(clock=cluster.now)
        ended = cluster.now()
    assert len(results) == len(points)
    dispatching = cluster.last_answer - cluster.first_call
    return {
        "M": M,
        "batches": len(cluster.durations),
        "median s": np.median(cluster.durations),
        "planning s": cluster.first_call - started,
        "dispatch s": dispatching,
        "rank 0 busy s": dispatching - cluster.skipped,
        "merging s": ended - cluster.last_answer,
        "efficiency in dispatch": cluster.working / workers / dispatching,
        "overall": cluster.working / workers / (ended - started),
        "peak MB": round(peak_megabytes()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1000, help="more than 64, so that rank 0 only dispatches")
    parser.add_argument("--points", type=int, default=1_000_000)
    parser.add_argument("-M", type=int, default=3)
    options = parser.parse_args()
    row = simulate(options.workers, options.points, options.M)
    print(table([row], dict.fromkeys(row, ".3g")))
