#!/usr/bin/env python3
"""Count what each work asks of a GPU, on the tests' stand-in, and model its time on an A100. No GPU is used."""

import argparse
import json
import sys
import time
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT / "tests" / "standin"), str(ROOT / "tests"), str(ROOT), str(ROOT / "scripts")]

import numpy as np
from threadpoolctl import threadpool_limits

from device_costs.counting import Counts, count
from device_costs.model import A100, RANKS_ON_A_CARD, Launches, Model, array_seconds, cupy_seconds, lanes_are_faster
from device_costs.steps import PANEL_SIDES, Tasks, moved_bytes, panel_fullness, thread_flops
from device_costs.threads import panel_step
from device_costs.works import LARGEST_BATCH, WORKS, Work
from mps.devices.device import CPU
from mps.kernels import choice
from mps.kernels.program import Kernel
from soet_gpu.campaign.pacing import RULE
from soet_gpu.campaign.planner import MEMORY_SHARE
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
SHOWN = {
    "work": "work",
    "batch": "batch",
    "calls": "device_calls",
    "launches": "launches",
    "campaign's batch": "modelled_batch",
    "core's seconds": "core_seconds_per_point",
    "cores": "modelled_cores",
    "with one rank": "modelled_cores_with_one_rank",
}
_SMALL_WORK = Work("run", {"L": 6, "N": 4}, (1,), 1, 1)
_FEWEST_POINTS_WORTH_TIMING = 512


def profile(name: str, runs_cuda_source: bool = False) -> list[dict[str, object]]:
    """A row for each batch of the work. The modelled fields are the same in all of them."""
    work = WORKS[name]
    runs_cuda_source &= work.suits_the_standin
    work.solve(work.batches[0], CPU, time.process_time)  # records the programs
    # The stand-in has no clock worth asking, so the model chooses the layout.
    with mock.patch.object(choice, "lanes_are_faster", lambda *arguments: lanes_are_faster(*arguments[-2:])):
        counts = [count(work, batch, runs_cuda_source) for batch in work.batches]
        modelled = _modelled(work, counts[-1])
    return [{"work": name} | _counted(each, runs_cuda_source) | modelled for each in counts]


def _counted(counts: Counts, ran_cuda_source: bool) -> dict[str, object]:
    tasks = Tasks.joined(counts.steps)
    members = tasks.share * counts.batch
    longest = counts.meter.longest_thread_flops if ran_cuda_source else thread_flops(tasks).max()
    return {
        "batch": counts.batch,
        **{name: int(getattr(counts.meter, name)) for name in METERED},
        "bond_updates": counts.bond_updates,
        "flops": int(counts.meter.flops + tasks.flops @ members),
        "kernel_bytes": int(moved_bytes(tasks) @ members),
        "longest_thread_flops": int(longest),
        "longest_thread_is_counted": ran_cuda_source,
        "panel_fullness": round(panel_fullness(tasks), 2),
    }


def _modelled(work: Work, few: Counts) -> dict[str, object]:
    count(_SMALL_WORK, 1, runs_cuda_source=False, saves=True)  # a job pays the imports and the self-test once
    many = count(work, work.large_batch, runs_cuda_source=False, saves=True)
    model = _model(many, _host_seconds_per_point(few, many))
    core = work.core_seconds(CPU, time.process_time)

    fitting = MEMORY_SHARE * A100.memory / RANKS_ON_A_CARD / work.planned_bytes
    sizes = [2**power for power in range(LARGEST_BATCH.bit_length())]
    batch = max(1, min(int(fitting), LARGEST_BATCH))
    while batch > 1 and model.shared_seconds(batch) > RULE.longest_seconds:
        batch = int(0.9 * batch)
    by_kernel = np.bincount(model.launches.kernel, model.launches.seconds(batch), minlength=len(Kernel))
    parts, alone = model.parts(batch), model.seconds(batch)
    return {
        "core_seconds_per_point": core,
        "host_seconds_per_point": model.host_seconds_per_point,
        "modelled_batch": batch,
        "modelled_parts": parts,
        "modelled_kernels": {kernel.name.lower(): by_kernel[kernel] for kernel in Kernel},
        "modelled_seconds": {size: model.seconds(size) for size in sizes if size <= batch},
        "modelled_cores": round(RANKS_ON_A_CARD * batch * core / model.shared_seconds(batch), 1),
        "modelled_cores_with_one_rank": round(batch * core / alone, 1),
        "modelled_cores_without_the_host": round(batch * core / (alone - parts["host"]), 1),
        "panel_instructions_for_64_multiply_adds": panel_instructions(),
    }


def panel_instructions() -> dict[int, int]:
    """By the side of the panel."""
    steps = {side: panel_step(mapping) for mapping, side in PANEL_SIDES.items()}
    return {side: round(64 * step.instructions / step.multiply_adds) for side, step in steps.items()}


def _host_seconds_per_point(few: Counts, many: Counts) -> float:
    """Planning and saving are timed against a campaign of one small point.

    Within the solver, the time for a few points, scaled by the dispatch, is what the many would take if points were
    free. Only a large batch lifts the difference above the noise.
    """
    least = count(_SMALL_WORK, 1, runs_cuda_source=False, saves=True)
    outside, fixed_outside = (counts.host_seconds - counts.solving_seconds for counts in (many, least))
    seconds = max(outside - fixed_outside, 0)
    if many.batch >= _FEWEST_POINTS_WORTH_TIMING:
        fixed = few.solving_seconds * many.dispatch_seconds / few.dispatch_seconds
        seconds += max(many.solving_seconds - fixed, 0)
    return seconds / many.batch


def _model(many: Counts, host_seconds_per_point: float) -> Model:
    meter = many.meter
    fixed = many.host_seconds - many.batch * host_seconds_per_point
    device_bytes, bus_bytes = meter.bytes_read + meter.bytes_written, meter.bytes_to_host + meter.bytes_to_device
    launches = Launches.of(Tasks.joined(many.steps))
    further = len(launches.kernel) - many.step_launches  # a full card does no stages in turn
    calls, routines = meter.device_calls + further, {**meter.routines, "kernel": meter.launches + further}
    return Model(
        launches,
        host_seconds=fixed + cupy_seconds(calls, routines),
        host_seconds_per_point=host_seconds_per_point,
        calls=calls,
        waits=meter.host_syncs,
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
    if options.json:
        print(json.dumps(found, indent=1))
    else:
        shown = [{heading: row[field] for heading, field in SHOWN.items()} for row in found]
        print(table(shown, {"core's seconds": ".2g"}))
