#!/usr/bin/env python3
"""Self-consistent points per second (L = 32, N = 24) against batch size, on one CPU core and on the GPU."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from mps.devices import CPU, Device
from soet_gpu.campaign.compute import choose_device, compute
from soet_gpu.inputs.grid import expand
from soet_gpu.report.tables import table

LARGEST_CPU_BATCH = 1024


def rate(device: Device, batch: int, M: int) -> float:
    """Results arrive on the host, so the clock stops only when the device has finished."""
    points = expand("run", [{"L": 32, "N": 24, "M": M, "U": 1 + 8 * (np.arange(batch) + 0.5) / batch}]).points
    started = time.perf_counter()
    converged = sum(result.converged for result in compute(points, device))
    return converged / (time.perf_counter() - started)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16, 64, 256, 1024, 4096])
    parser.add_argument("-M", type=int, default=1)
    options = parser.parse_args()
    best = choose_device("auto")
    print(f"device: {best.description}")
    devices = [CPU, best] if best.kind == "gpu" else [CPU]
    with threadpool_limits(1):
        for device in devices:
            rate(device, 2, options.M)  # imports, and the compilation of CuPy's kernels
        rows = [
            {"batch": batch} | {f"{d.kind} points/s": rate(d, batch, options.M) for d in fitting}
            for batch in options.batches
            if (fitting := [d for d in devices if d.kind == "gpu" or batch <= LARGEST_CPU_BATCH])
        ]
    print(table(rows, dict.fromkeys(("cpu points/s", "gpu points/s"), ".3g")))
