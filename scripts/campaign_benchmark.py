#!/usr/bin/env python3
"""Measure the main job, what a second rank gains, what saving costs, and the time and memory of handling points."""

import compileall
import io
import itertools
import json
import os
import signal
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.ours import RELEASE, release_folder
from benchmarks.timing import ONE_THREAD, run_parts

BIN = Path(sys.executable).parent
SCRIPTS = Path(__file__).resolve().parent
ROUNDS = 3
MEMBERS = 4096, 1024, 32, 8, 2, 1
"""Of a batch at L = 32 whose memory is measured, by M."""
LONGEST_SECONDS = 900
"""M = 5 on the longest ring takes far longer, but has reached the bond limit by then."""
# The child reports its own peak, since the figure from `wait4` includes this process's.
SOET = """
import atexit, sys
from benchmarks.timing import peak_megabytes
from soet_gpu.cli import main
atexit.register(lambda: sys.stderr.write(f"{peak_megabytes()}\\n"))
main()
"""


def soet(work: str, words: str, ranks: int = 0, environment: dict[str, str] | None = None, code: str = "") -> dict:
    """`code` is a folder with another version of the package."""
    inherited = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    inherited["PYTHONPATH"] = os.pathsep.join(filter(None, (code, str(SCRIPTS))))
    launcher = [BIN / "mpirun", "-n", str(ranks)] if ranks else []
    started = time.perf_counter()
    run = subprocess.run(
        [*launcher, sys.executable, "-c", SOET, *words.split()],
        env=inherited | (environment or {}),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        check=False,
    )
    if run.returncode not in ((0, 3) if "--time-limit" in words else (0,)):
        raise RuntimeError(f"soet {words} ended with status {run.returncode}: {run.stderr}")
    return {"work": work, "seconds": time.perf_counter() - started, "peak MB": round(float(run.stderr.split()[-1]))}


def with_ratios(rows: list[dict]) -> Iterator[dict]:
    return (row | {"ratio": rows[0]["seconds"] / row["seconds"]} for row in rows)


def median_of(runs: Sequence[dict]) -> dict:
    ratios = [run["ratio"] for run in runs]
    medians = {name: statistics.median(run[name] for run in runs) for name in ("seconds", "peak MB", "ratio")}
    return runs[0] | medians | {"range": f"{min(ratios):.2f} to {max(ratios):.2f}"}


def main_job() -> Iterator[dict]:
    words = "run -L 32,64 --filling 0.75,1 -U 1:10:1 --dfa ibalda,siam-balda,2l-balda --device cpu --workers 1"
    yield from with_ratios([soet(f"120 points, {RELEASE}", words, code=release_folder()), soet("120 points", words)])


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


def million() -> Iterator[dict]:
    """Points that cost next to nothing, so that only their handling is measured."""
    words = "run -M 0 --density uniform -L 32 -N 12:30:2 -U 0.0001:10:0.0001 --device cpu --workers 1 -o FOLDER"
    steps = {"solve": words, "again": words, "dry run": f"{words} --dry-run", "status": "status FOLDER"}
    for work, command in steps.items():
        released = soet(f"{work}, {RELEASE}", command.replace("FOLDER", "released"), 0, ONE_THREAD, release_folder())
        yield from with_ratios([released, soet(work, command.replace("FOLDER", "million"), environment=ONE_THREAD)])
    yield soet(f"again, on the folder of {RELEASE}", words.replace("FOLDER", "released"), environment=ONE_THREAD)
    for report in ("export", "average", "converge"):
        released = soet(f"{report}, {RELEASE}", f"{report} released", 0, ONE_THREAD, release_folder())
        yield from with_ratios([released, soet(report, f"{report} million", environment=ONE_THREAD)])
    yield from stops(words.replace("FOLDER", "million").replace(":10:", ":15:"))


def stops(words: str) -> Iterator[dict]:
    """From the signal to the exit, at several moments of a job that adds points to a large folder."""
    for delay in (1, 2, 4, 8):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        job = subprocess.Popen([BIN / "soet", *words.split()], env=os.environ | ONE_THREAD, **quiet)
        time.sleep(delay)
        started = time.perf_counter()
        job.send_signal(signal.SIGUSR1)
        status = job.wait()
        yield {"work": f"a stop after {delay} s, with status {status}", "seconds": time.perf_counter() - started}


def memory() -> Iterator[dict]:
    """The planner's estimate for one batch, beside what the batch adds to the peak of a trivial run."""
    trivial = soet("", "run -L 32 -N 24 -U 1 --device cpu --workers 1", environment=ONE_THREAD)["peak MB"]
    for M, L in itertools.product(range(6), (32, 512, 8192)):
        count = max(1, MEMBERS[M] * 32 // L)
        U = ",".join(map(str, np.linspace(4, 5, count)))
        words = f"run -L {L} --filling 0.75 -M {M} -U {U} --batch-size {count} --device cpu --workers 1"
        words += f" --time-limit {LONGEST_SECONDS}"
        planned = subprocess.run([BIN / "soet", *words.split(), "--dry-run", "--json"], capture_output=True, check=True)
        row, estimate = soet(f"M = {M}, L = {L}, {count} points", words, 0, ONE_THREAD), json.loads(planned.stdout)[0]
        used = row["peak MB"] - trivial
        yield row | {"used MB": used, "planned MB": estimate["memory_mb"], "ratio": estimate["memory_mb"] / used}


def host() -> Iterator[dict]:
    """The host's own time for a further point in a batch on the stand-in's GPU."""
    rows = []
    archive = subprocess.run(["git", "-C", SCRIPTS.parent, "archive", RELEASE], stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as checkout:
        checkout.extractall("checkout", filter="data")  # the release needs its own probe and stand-in
    for work, folder, scripts in ((RELEASE, release_folder(), Path("checkout/scripts")), ("today", "", SCRIPTS)):
        probe = [sys.executable, scripts / "benchmarks" / "host_time.py"]
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": folder}
        output = subprocess.run(probe, env=environment, stdout=subprocess.PIPE, check=True).stdout
        rows.append({"work": f"a point of m1, {work}", "seconds": float(output)})
    yield from with_ratios(rows)


if __name__ == "__main__":
    for package in ("mps", "soet_gpu"):  # as pip does for the release
        compileall.compile_dir(SCRIPTS.parent / package, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        run_parts(__doc__, main_job, ranks, saving, million, memory, host)
