#!/usr/bin/env python3
"""Simulate a large job. Only the solving and saving of batches is made up; planning and merging really run.

A batch takes the time that one core is first measured to take here, scattered, and gives copies of one result. Its
worker folds parts as a real one does, and those that it ends with are really written. Every other call to a worker runs
here, and takes its own CPU time on the simulated clock. The network and a shared file system are left out.
It needs up to 4 kB of disk for each point.
"""

import argparse
import heapq
import os
import pickle
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.timing import peak_megabytes
from mps.devices.device import CPU
from soet_gpu.campaign.compute import compute, tabulated
from soet_gpu.campaign.resources import Resources, open_worker
from soet_gpu.campaign.runner import Campaign, Options
from soet_gpu.campaign.tasks import Finished, Saved, Task
from soet_gpu.data.columns import repeated
from soet_gpu.data.points import Points, PointSource
from soet_gpu.data.table import Table
from soet_gpu.inputs.grid import expand
from soet_gpu.methods.method import method_of
from soet_gpu.parallel.dispatch import team_of
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.parallel.workers import Answer, answer
from soet_gpu.report.layout import table
from soet_gpu.schema.commands import RUN
from soet_gpu.store.parts import FOLDING, PartWriter, count_to_fold
from soet_gpu.store.records import row_bytes_of
from soet_gpu.team import ALONE, Team

SCATTER = 0.1
"""Of the logarithm of the time, between workers and again between batches."""
MEASURED_BATCHES = {1: (64, 1024), 2: (8, 64), 3: (4, 16)}
FOUR_HOURS = 4 * 3600


def grid(M: int, count: int, team: Team = ALONE) -> PointSource:
    return expand(RUN, [{"L": 32, "N": "10:28:2", "M": M, "U": np.linspace(1, 10, count // 10)}], team).points


def effort(points: Points) -> float:
    return method_of(RUN).effort(points.families[0], points.U).sum()


def copies(result: Table, points: Points) -> Table:
    inputs, rows = tabulated(points, {}), result.take(np.zeros(len(points), int))
    return rows.with_columns(
        **{field: inputs[field] for field in ("N", "filling", "U", "boundary")},
        **{field: rows[field] + points.U for field in ("energy_per_site", "double_occupation", "total_energy")},
        generation=repeated(0, len(points)),
    )


class Costs(NamedTuple):
    """Of one core that solves a batch and saves it."""

    seconds_to_warm_up: float
    """The first batch also records the programs of the kernels."""
    seconds_per_batch: float
    seconds_per_point: float
    """At a typical U."""
    seconds_to_fold_a_point: float
    result: Table

    @classmethod
    def measure(cls, M: int) -> "Costs":
        efforts, seconds, points = [], [], grid(M, 10**5)
        with tempfile.TemporaryDirectory() as folder:
            few, many = MEASURED_BATCHES[M]
            for count in (few, many, few, many):
                batch = points.take(np.arange(count) % 10 * 10**4 + 5000 + np.arange(count) // 10)
                started = time.process_time()
                rows = compute(batch, CPU)
                PartWriter(Path(folder), RUN, {}).save(rows.with_columns(generation=repeated(0, count)))
                seconds.append(time.process_time() - started)
                efforts.append(effort(batch))
            result, writer = rows.take(slice(1)), PartWriter(Path(folder), RUN, {})
            folded = np.arange(1000 * (FOLDING.most_parts + 1))
            for places in np.split(folded, FOLDING.most_parts + 1):
                writer.save(copies(result, points.take(places)))
            started = time.process_time()
            writer.fold()
            folding = (time.process_time() - started) / len(folded)
        slope, offset = np.polyfit(efforts[2:], seconds[2:], 1)
        return cls(max(seconds[0] - seconds[2], 0), max(offset, 0), slope, folding, result)


class Cluster:
    """The clock is the CPU time of rank 0, and skips whenever that would wait."""

    def __init__(self, size: int, costs: Costs, folder: Path, M: int, count: int) -> None:
        self.size, self._costs, self._folder, self._points = size, costs, folder, grid(M, count)
        self._random, self._answers = np.random.default_rng(0), []
        self._slowness = self._random.lognormal(0, SCATTER, size + 1)
        self._writers = defaultdict(lambda: PartWriter(folder, RUN, {}))
        self._parts = defaultdict(list)
        """Of each worker: the places of the points in each part that is yet to be written."""
        self._batches_out, self._offset = 0, 0.0
        self._row_bytes = int(row_bytes_of(costs.result)[0])
        self.working, self.batches, self.skipped, self.most_files, self._part_count = 0.0, 0, 0.0, 0, 0
        self.first_batch = self.last_batch = None

    def now(self) -> float:
        return time.process_time() + self._offset + self.skipped

    @contextmanager
    def _elsewhere(self):
        started = time.process_time()
        yield
        self._offset -= time.process_time() - started

    def send(self, worker: int, call) -> None:
        message = pickle.dumps(call)
        now = self.now()
        with self._elsewhere():
            started, is_a_batch = time.process_time(), isinstance(call.args[0], Task)
            if call.func is open_worker:
                found = Answer(Resources("CPU", f"node {worker}", "", 2e9, "", False), None)
            elif is_a_batch:
                self.first_batch = self.first_batch or now
                found = Answer(self._finished(worker, *call.args), None)
            else:
                found = answer(pickle.loads(message))
            reply = pickle.dumps(found)
            seconds = found.value.seconds if is_a_batch else time.process_time() - started
            self._batches_out += is_a_batch
            heapq.heappush(self._answers, (now + seconds, worker, is_a_batch, reply))

    def _finished(self, worker: int, task: Task) -> Finished:
        slowness = self._slowness[worker] * self._random.lognormal(0, SCATTER)
        work = self._costs.seconds_per_point * effort(task.points) * slowness
        self.working, self.batches = self.working + work, self.batches + 1
        parts, seconds = self._parts[worker], work + self._costs.seconds_per_batch
        if not parts:
            seconds += self._costs.seconds_to_warm_up
        parts.append(self._places_of(task.points))
        self._part_count += 1
        if count := count_to_fold([len(places) * self._row_bytes for places in parts]):
            parts[-count:] = [np.concatenate(parts[-count:])]
            self._part_count -= count - 1
            seconds += self._costs.seconds_to_fold_a_point * len(parts[-1])
        # At worst every worker is in a fold, and so has one part too many and the fold's own file.
        self.most_files = max(self.most_files, self._part_count + 2 * self.size)
        return Finished(Saved(self._writers[worker].name, None), seconds)

    def _places_of(self, points: Points) -> np.ndarray:
        per_N = len(self._points) // 10
        return ((points.column("N") - 10) // 2 * per_N + np.rint((points.U - 1) / 9 * (per_N - 1))).astype(np.int32)

    def receive(self, seconds: float):
        if not self._answers:
            time.sleep(seconds)
            return None
        due, worker, is_a_batch, reply = heapq.heappop(self._answers)
        self.skipped += max(0.0, due - self.now())
        with self._elsewhere():
            if is_a_batch:
                self.last_batch, self._batches_out = self.now(), self._batches_out - 1
                if not self._batches_out:
                    self._write_parts()
            elif not self._answers:
                self.most_files = max(self.most_files, self.files())
        return worker, pickle.loads(reply)

    def _write_parts(self) -> None:
        while self._parts:
            worker, parts = self._parts.popitem()
            for places in parts:
                self._writers[worker].save(copies(self._costs.result, self._points.take(places)))

    def files(self) -> int:
        return sum(len(names) for _, _, names in os.walk(self._folder))


def campaign_on(cluster: Cluster, M: int, count: int, folder: Path) -> tuple[Campaign, Ranks]:
    ranks = Ranks(cluster.size + 1, is_launched=True, others=cluster)
    points = grid(M, count, team_of(cluster, ranks.stop))
    return Campaign(points, Options(device="cpu", output=folder), ranks, print), ranks


def whole_job(workers: int, count: int, M: int, folder: Path) -> dict[str, object]:
    costs = Costs.measure(M)
    cluster = Cluster(workers, costs, folder, M, count)
    started = cluster.now()
    results = campaign_on(cluster, M, count, folder)[0].run(clock=cluster.now)
    ended = cluster.now()
    assert results.size == count
    return {
        "M": M,
        "ms a point": 1000 * costs.seconds_per_point,
        "s a batch": costs.seconds_per_batch,
        "batches": cluster.batches,
        "planning s": cluster.first_batch - started,
        "solving s": cluster.last_batch - cluster.first_batch,
        "merging s": ended - cluster.last_batch,
        "efficiency": cluster.working / (workers + 1) / (ended - started),
        "before the merge": cluster.working / (workers + 1) / (cluster.last_batch - started),
        "most files": cluster.most_files,
        "files left": cluster.files(),
        "peak MB": round(peak_megabytes()),
    }


def four_hours(workers: int, count: int, M: int, folder: Path) -> dict[str, object]:
    """The points are made so dear that the job is stopped shortly before their end. Then it is planned again."""
    mean_effort = effort(grid(M, 1000).whole()) / 1000
    costs = Costs.measure(M)._replace(seconds_per_point=1.05 * FOUR_HOURS * workers / (count * mean_effort))
    cluster = Cluster(workers, costs, folder, M, count)
    campaign, ranks = campaign_on(cluster, M, count, folder)
    deadline = cluster.now() + FOUR_HOURS

    def clock() -> float:
        if cluster.now() > deadline:
            ranks.stop.request("the early signal")
        return cluster.now()

    finished = campaign.run(clock=clock).size
    stopped = cluster.now()
    row = {"batches": cluster.batches, "points": finished, "stop s": stopped - cluster.last_batch}
    row["files left"] = cluster.files()
    del campaign
    campaign, _ = campaign_on(cluster, M, count, folder)
    assert campaign.pending == count - finished
    return row | {"most files": cluster.most_files, "planning again s": cluster.now() - stopped}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1023, help="more than 64, so that rank 0 only dispatches")
    parser.add_argument("--points", type=int, default=10_000_000)
    parser.add_argument("-M", type=int, default=1, choices=MEASURED_BATCHES)
    parser.add_argument("--four-hours", action="store_true", help="stop after four hours, and plan the folder again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        simulate = four_hours if options.four_hours else whole_job
        row = simulate(options.workers, options.points, options.M, Path(scratch))
    print(table([row], {name: ".3g" for name, value in row.items() if isinstance(value, float)}))
