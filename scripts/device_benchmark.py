#!/usr/bin/env python3
"""Write a short report to send us: versions, agreement, and points a second against batch size on each device.

The points are self-consistent, at L = 32 and N = 24.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mps.devices.device import CPU, Device
from soet_gpu.campaign.compute import compute
from soet_gpu.campaign.diagnosis import diagnose
from soet_gpu.campaign.resources import open_device
from soet_gpu.inputs.grid import expand
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.report.layout import table

LARGEST_CPU_BATCH = 1024


def measure(device: Device, batch: int, M: int) -> tuple[float, np.ndarray]:
    """Converged points a second, and their energies. These arrive on the host, so the device has finished."""
    points = expand("run", [{"L": 32, "N": 24, "M": M, "U": 1 + 8 * (np.arange(batch) + 0.5) / batch}]).points
    started = time.perf_counter()
    results = compute(points, device)
    rate = sum(result.converged for result in results) / (time.perf_counter() - started)
    return rate, np.array([result.energy_per_site for result in results])


def report(batches: list[int], M: int) -> str:
    findings, (best, _) = diagnose(), open_device("auto", Ranks())
    devices, rows = list(dict.fromkeys([CPU, best])), []
    with threadpool_limits(1):
        for device in devices:
            measure(device, 2, M)  # imports, and the compilation of CuPy's kernels
        for batch in batches:
            found = {d.kind: measure(d, batch, M) for d in devices if d.kind == "gpu" or batch <= LARGEST_CPU_BATCH}
            row = {"batch": batch} | {f"{kind} points/s": rate for kind, (rate, _) in found.items()}
            if len(found) == 2:
                row["largest difference"] = abs(found["cpu"][1] - found["gpu"][1]).max()
            rows += [row] if found else []
    rates = table(rows, {"cpu points/s": ".4g", "gpu points/s": ".4g", "largest difference": ".0e"})
    return f"{table([finding._asdict() for finding in findings])}\n\nM = {M}, on the {best.description}\n{rates}\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 64, 256, 1024, 4096])
    parser.add_argument("-M", type=int, default=1)
    parser.add_argument("-o", "--output", type=Path, default=Path("soet-device-report.txt"))
    options = parser.parse_args()
    options.output.write_text(text := report(options.batches, options.M))
    print(f"{text}\nThis is also in {options.output}.")
