#!/usr/bin/env python3
"""Write a short report to send us: versions, agreement, and each work's time on the card beside one core's.

The modelled times are those of device_profile.py, for an A100. Where they are far off, our model needs correcting.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from threadpoolctl import threadpool_limits

from device_costs.works import WORKS
from mps.devices.device import CPU, Device
from soet_gpu.campaign.diagnosis import diagnose
from soet_gpu.campaign.resources import open_device
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.report.layout import table

GROWTH = 8
"""From one batch to the next."""
FORMATS = dict.fromkeys(("gpu s", "modelled s", "cores", "modelled cores", "cpu s a point"), ".3g")


def modelled_seconds(names: list[str]) -> dict[str, dict[int, float]]:
    """By batch. The stand-in takes the place of CuPy, and so needs a process of its own."""
    command = [sys.executable, str(Path(__file__).with_name("device_profile.py")), "--json", *names]
    rows = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    return {row["work"]: {int(batch): seconds for batch, seconds in row["modelled_seconds"].items()} for row in rows}


def measure(name: str, card: Device, modelled: Mapping[int, float], largest: int) -> Iterator[dict[str, object]]:
    work, clock = WORKS[name], time.perf_counter
    core = work.core_seconds(CPU, clock)
    if card.kind != "gpu":
        yield {"work": name, "cpu s a point": core}
        return
    first = work.batches[0]
    difference = abs(work.solve(first, card, clock)[1] - work.solve(first, CPU, clock)[1]).max()  # also compiles
    for batch in sorted(size for size in modelled if size <= largest)[:: -(GROWTH.bit_length() - 1)][::-1]:
        seconds, _ = work.solve(batch, card, clock)
        yield {
            "work": name,
            "cpu s a point": core,
            "batch": batch,
            "gpu s": seconds,
            "modelled s": modelled[batch],
            "cores": batch * core / seconds,
            "modelled cores": batch * core / modelled[batch],
            "largest difference": f"{difference:.0e}",
        }


def report(names: list[str], largest: int, modelled: Mapping[str, Mapping[int, float]] | None = None) -> str:
    findings, (best, _) = diagnose(), open_device("auto", Ranks())
    modelled = modelled or (modelled_seconds(names) if best.kind == "gpu" else dict.fromkeys(names))
    with threadpool_limits(1):
        rows = [row for name in names for row in measure(name, best, modelled[name], largest)]
    return (
        f"{table([finding._asdict() for finding in findings])}\n\nOn the {best.description}\n{table(rows, FORMATS)}\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(WORKS)}; all by default")
    parser.add_argument("--largest-batch", type=int, default=65_536)
    parser.add_argument("-o", "--output", type=Path, default=Path("soet-device-report.txt"))
    options = parser.parse_args()
    if unknown := [name for name in options.works if name not in WORKS]:
        parser.error(f"no work is called {unknown[0]}; choose from {', '.join(WORKS)}")
    options.output.write_text(text := report(options.works or list(WORKS), options.largest_batch))
    print(f"{text}\nThis is also in {options.output}.")
