#!/usr/bin/env python3
"""Measure the main job, what a second rank gains, what saving costs, and how the bookkeeping grows."""

import dataclasses
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import soet_gpu
from benchmarks.timing import ONE_THREAD, run_parts
from soet_gpu.inputs.grid import expand
from soet_gpu.store.records import save_batch
from soet_gpu.table import Table

BIN = Path(sys.executable).parent
ROUNDS = 3
# The child reports its own peak, since the figure from `wait4` includes this process's.
SOET = """
import atexit, sys
from benchmarks.timing import peak_megabytes
from soet_gpu.cli import main
atexit.register(lambda: sys.stderr.write(f"{peak_megabytes()}\\n"))
main()
"""


def soet(work: str, words: str, ranks: int = 0, environment: dict[str, str] | None = None) -> dict[str, object]:
    inherited = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    inherited["PYTHONPATH"] = str(Path(__file__).parent)
    launcher = [BIN / "mpirun", "-n", str(ranks)] if ranks else []
    started = time.perf_counter()
    run = subprocess.run(
        [*launcher, sys.executable, "-c", SOET, *words.split()],
        env=inherited | (environment or {}),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        check=True,
    )
    return {"work": work, "seconds": time.perf_counter() - started, "peak MB": round(float(run.stderr.split()[-1]))}


def with_ratios(rows: list[dict]) -> Iterator[dict]:
    return (row | {"ratio": rows[0]["seconds"] / row["seconds"]} for row in rows)


def median_of(runs: Sequence[dict]) -> dict:
    ratios = [run["ratio"] for run in runs]
    medians = {name: statistics.median(run[name] for run in runs) for name in ("seconds", "peak MB", "ratio")}
    return runs[0] | medians | {"range": f"{min(ratios):.2f} to {max(ratios):.2f}"}


def main_job() -> Iterator[dict]:
    yield soet(
        "120 points",
        "run -L 32,64 --filling 0.75,1 -U 1:10:1 --dfa ibalda,siam-balda,2l-balda --device cpu --workers 1",
    )


def ranks() -> Iterator[dict]:
    """A machine's speed drifts, so each ratio is taken within a round, and the median over the rounds is shown."""
    sweep = "run -L 32 -N 16:28:4 -U 0.008:10:0.008 --dfa ibalda,siam-balda,2l-balda --device cpu -o"
    rounds = []
    for turn in range(ROUNDS):
        ranked = soet("15,000 points, two ranks", f"{sweep} ranks{turn}", ranks=2)
        alone = soet("15,000 points, one core", f"{sweep} one{turn}", environment=ONE_THREAD)
        local = soet("15,000 points, two workers without MPI", f"{sweep} workers{turn} --workers 2")
        rounds.append(with_ratios([alone, ranked, local]))
    yield from map(median_of, zip(*rounds, strict=True))


def saving() -> Iterator[dict]:
    """What it costs to save as the job goes, against the largest batches and no folder."""
    sweep = "run -L 32 -N 16:28:4 -U 0.025:10:0.025 --dfa ibalda,siam-balda,2l-balda --device cpu --workers 1"
    rounds = []
    for turn in range(ROUNDS):
        whole = soet("4,800 points in batches of 1,024", f"{sweep} --batch-size 1024 --json", environment=ONE_THREAD)
        paced = soet("the same, paced and saved", f"{sweep} --json -o saved{turn}", environment=ONE_THREAD)
        rounds.append(with_ratios([whole, paced]))
    yield from map(median_of, zip(*rounds, strict=True))


def bookkeeping() -> Iterator[dict]:
    """The folder is filled with copies of one real result, so only the handling is measured."""
    model = soet_gpu.solve(L=32, N=24, U=4)
    for count in (10_000, 100_000):
        U, folder = f"0.001:{count / 10_000}:0.001", Path(f"store{count}")
        words = f"run -L 32 -N 10:28:2 -U {U} --device cpu -o {folder}"
        yield soet(f"plan {count:,}", f"{words} --dry-run")
        points = expand("run", [{"L": 32, "N": "10:28:2", "U": U}]).points
        for start in range(0, count, 250):
            batch = points[start : start + 250]
            results = [dataclasses.replace(model, N=point.N, U=point.U) for point in batch]
            keys = np.array([point.key for point in batch])
            save_batch(
                folder,
                "run",
                Table.of(type(model), results, key=keys, physics=keys, generation=np.zeros(len(keys), int)),
                {},
            )
        yield soet(f"status of unmerged {count:,}", f"status {folder}")
        yield soet(f"resume and merge {count:,}", words)
        yield soet(f"resume {count:,}", words)
        yield soet(f"status {count:,}", f"status {folder}")
        yield soet(f"export {count:,} as CSV", f"export {folder}")
        yield soet(f"export {count:,} as JSON", f"export {folder} --format json")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        run_parts(__doc__, main_job, ranks, saving, bookkeeping)
