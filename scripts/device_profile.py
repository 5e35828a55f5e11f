#!/usr/bin/env python3
"""Count what a self-consistent batch (L = 32, M = 1) asks of a GPU, on the tests' stand-in. It times nothing."""

import argparse
import json
import sys
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT / "tests" / "standin"), str(ROOT)]

import numpy as np
from cupy._meter import meter

from mps.devices.device import open_gpu
from mps.sweeps import sweep
from soet_gpu.campaign.compute import compute
from soet_gpu.inputs.grid import expand
from soet_gpu.report.layout import table

COUNTS = (
    "device_calls",
    "launches",
    "host_syncs",
    "bytes_to_host",
    "peak_bytes",
    "hidden_copies",
    "bytes_to_device",
    "bytes_written",
)


def profile(batch: int) -> dict[str, int]:
    """N = 24 with 2L-BALDA, and U spread evenly over 1 to 9."""
    points = expand("run", [{"L": 32, "N": 24, "U": 1 + 8 * (np.arange(batch) + 0.5) / batch}]).points
    meter.reset(devices=1)
    device, split, updates = open_gpu(), sweep.kept_sectors, 0

    def counted_split(*arguments):
        nonlocal updates
        updates += 1
        return split(*arguments)

    with mock.patch.object(sweep, "kept_sectors", counted_split):
        results = compute(points, device)
    if failed := [result.message for result in results if not result.converged]:
        sys.exit(f"batch {batch} did not converge: {failed[0]}")
    return {"batch": batch, **{name: int(getattr(meter, name)) for name in COUNTS}, "bond_updates": updates}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    as_json = parser.parse_args().json
    rows = [profile(batch) for batch in (1, 16, 256)]
    print(json.dumps(rows, indent=1) if as_json else table(rows))
