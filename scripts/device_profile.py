#!/usr/bin/env python3
"""Count what each work asks of a GPU, on the tests' stand-in, and model its time on an A100. No GPU is used."""

import argparse
import json
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT / "tests" / "standin"), str(ROOT), str(ROOT / "scripts")]

from threadpoolctl import threadpool_limits

from device_costs.counting import Counts, count
from device_costs.model import A100, Launches, Model, array_seconds, cupy_seconds, moved_bytes
from device_costs.works import LARGEST_BATCH, WORKS, Work
from mps.devices.device import CPU
from soet_gpu.campaign.pacing import RULE
from soet_gpu.report.layout import table

METERED = (
    "device_calls",
    "launches",
    "host_syncs",
    "bytes_to_host",
    "peak_bytes",
    "hidden_copies",
    "bytes_to_device",
    "bytes_written",
)
SHOWN = "work", "batch", "device_calls", "launches", "host_syncs", "flops", "longest_thread_flops", "modelled_cores"
_USABLE_MEMORY = 0.8


def profile(name: str, runs_cuda_source: bool = False) -> list[dict[str, object]]:
    """A row for each batch of the work. The modelled fields are the same in all of them."""
    work = WORKS[name]
    runs_cuda_source &= work.suits_the_standin
    work.solve(work.batches[0], CPU, time.process_time)  # records the programs
    counts = [count(work, batch, runs_cuda_source) for batch in work.batches]
    modelled = _modelled(work, count(work, work.batches[0], False) if runs_cuda_source else counts[0])
    return [{"work": name} | _counted(each, runs_cuda_source) | modelled for each in counts]


def _counted(counts: Counts, ran_cuda_source: bool) -> dict[str, object]:
    members = [(step.shapes, step.share * counts.batch) for step in counts.steps]
    longest = (
        counts.meter.longest_thread_flops if ran_cuda_source else Launches.of(counts.steps).longest_thread_flops.max()
    )
    return {
        "batch": counts.batch,
        **{name: int(getattr(counts.meter, name)) for name in METERED},
        "bond_updates": counts.bond_updates,
        "flops": int(counts.meter.flops + sum(shapes.flops.sum() * batch for shapes, batch in members)),
        "kernel_bytes": int(sum(moved_bytes(shapes).sum() * batch for shapes, batch in members)),
        "longest_thread_flops": int(longest),
        "longest_thread_is_counted": ran_cuda_source,
    }


def _modelled(work: Work, few: Counts) -> dict[str, object]:
    many = count(work, work.large_batch, runs_cuda_source=False)
    model, core = _model(few, many), work.core_seconds(CPU, time.process_time)
    fitting = int(_USABLE_MEMORY * A100.memory * many.batch / many.meter.peak_bytes)
    sizes = [2**power for power in range(LARGEST_BATCH.bit_length())]
    batch = max([1, *(size for size in sizes if size <= fitting and model.seconds(size) <= RULE.longest_seconds)])
    return {
        "core_seconds_per_point": core,
        "host_seconds_per_point": model.host_seconds_per_point,
        "modelled_batch": batch,
        "modelled_parts": model.parts(batch),
        "modelled_seconds": {size: model.seconds(size) for size in sizes if size <= batch},
        "modelled_cores": round(batch * core / model.seconds(batch), 1),
        "modelled_cores_without_the_host": round(batch * core / (model.seconds(batch) - model.parts(batch)["host"]), 1),
    }


def _model(few: Counts, many: Counts) -> Model:
    """The host's time for a few points, scaled by the dispatch, is what the many would take if points were free."""
    meter = many.meter
    fixed = min(few.host_seconds * many.dispatch_seconds / few.dispatch_seconds, many.host_seconds)
    device_bytes, bus_bytes = meter.bytes_read + meter.bytes_written, meter.bytes_to_host + meter.bytes_to_device
    return Model(
        Launches.of(many.steps),
        host_seconds=fixed + cupy_seconds(meter.device_calls, {**meter.routines, "kernel": meter.launches}),
        host_seconds_per_point=(many.host_seconds - fixed) / (many.batch - few.batch),
        latency_seconds=meter.device_calls * A100.launch_seconds + meter.host_syncs * A100.wait_seconds,
        array_seconds_per_point=array_seconds(meter.flops + meter.kernel_flops, device_bytes, bus_bytes) / many.batch,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(WORKS)}; all by default")
    parser.add_argument("--json", action="store_true", help="every field, as JSON")
    parser.add_argument(
        "--run-cuda-source",
        action="store_true",
        help="count each thread's arithmetic as it runs, which is slow, and not from the tables",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.works if name not in WORKS]:
        parser.error(f"no work is called {unknown[0]}; choose from {', '.join(WORKS)}")
    with threadpool_limits(1):
        found = [row for name in options.works or WORKS for row in profile(name, options.run_cuda_source)]
    print(json.dumps(found, indent=1) if options.json else table([{key: row[key] for key in SHOWN} for row in found]))
