#!/usr/bin/env python3
"""Kill campaigns at random moments, and see that no stored point is lost or changed. It exits with 1 if one is.

The points cost next to nothing, so nearly all the time goes into saving, folding and merging. Each job is a fork of
this process, which spares its start-up. The limits of the store are lowered, so that every merge replaces the parts.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import soet_gpu
from soet_gpu.cli import invoke
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.report.layout import table
from soet_gpu.store import folder as store
from soet_gpu.store.parts import PartWriter

POINTS = 14
WORDS = f"run -L 6 -N 4 -M 0 --density uniform -U 1:{POINTS} --batch-size 1 --device cpu --workers 1 -o out"


@contextmanager
def phase(name: str):
    Path("phase").write_text(name)
    yield
    Path("phase").write_text("other")


def job() -> None:
    """It notes what it is doing, and each point once it has been saved."""
    save = PartWriter.save

    def noted(writer, rows, seconds):
        with phase("saving"):
            save(writer, rows, seconds)
        with Path("saved").open("a") as saved:
            saved.write(f"{rows['U'][0]} {rows['total_energy'][0]}\n")

    PartWriter.save, PartWriter.fold = noted, phase("folding")(PartWriter.fold)
    store.Store.merge, store._MOST_PARTS_KEPT = phase("merging")(store.Store.merge), 1
    sys.stdout = sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
    os._exit(invoke(WORDS.split(), Ranks()))


def run(patience: float) -> bool:
    """Whether the job had to be killed."""
    Path("phase").write_text("other")
    if not (child := os.fork()):
        job()
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            assert status == 0, status
            return False
        time.sleep(0.001)
    os.kill(child, signal.SIGKILL)
    return os.waitpid(child, 0)[1] != 0


def faults(earlier: dict[float, float]) -> int:
    """Of the points that were seen `earlier` or noted as saved, which are then added to those."""
    lines = Path("saved").read_text().splitlines() if Path("saved").exists() else []
    earlier |= {float(line.split()[0]): float(line.split()[1]) for line in lines}
    stored = {result.U: result.total_energy for result in soet_gpu.load("out")} if Path("out").exists() else {}
    count = len(earlier.items() - stored.items())
    earlier |= stored
    return count


def survey(kills: int, seed: int) -> dict[str, int]:
    moments, phases, lost, duration = random.Random(seed), Counter[str](), 0, 0.0
    while phases.total() < kills:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            earlier, started = {}, time.monotonic()
            while run(moments.uniform(0, duration) if duration else 600):
                phases[Path("phase").read_text() or "other"] += 1
                lost += faults(earlier)
            duration = duration or time.monotonic() - started
            lost += faults(earlier) + POINTS - len(earlier)
    return {
        "kills": phases.total(),
        **{f"while {name}": count for name, count in phases.items()},
        "lost or changed": lost,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    soet_gpu.sweep(L=6, N=4, M=0, U=1, density="uniform")
    row = survey(options.kills, options.seed)
    print(table([row]))
    sys.exit(row["lost or changed"] > 0)
