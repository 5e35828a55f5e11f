"""What a batch asks of a GPU, counted on the tests' stand-in."""

import copy
import ctypes
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from cupy._meter import Meter, meter

from mps.devices.device import open_gpu
from mps.kernels import choice, cpu
from mps.kernels.gpu import GpuPacking
from mps.kernels.program import TaskList
from mps.sweeps import sweep

from .steps import Tasks
from .works import Work

if sys.platform == "linux":
    # CuPy keeps freed memory in a pool. Handing it back to the system would here count as the host's time.
    _M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
    ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, -1)
    ctypes.CDLL(None).mallopt(_M_MMAP_MAX, 0)


@dataclass
class Counts:
    batch: int
    meter: Meter = field(init=False)
    steps: list[Tasks] = field(default_factory=list)
    step_launches: int = 0
    bond_updates: int = 0
    host_seconds: float = 0
    """Of processor time, without what the stand-in spends in place of the card."""
    dispatch_seconds: float = 0
    """The part of them that goes into cutting and launching steps, whatever the batch."""
    first_step_at: float = math.inf
    last_step_at: float = 0

    @property
    def solving_seconds(self) -> float:
        """The part of the host's from the first step to the last. Planning and saving are outside it."""
        return self.last_step_at - self.first_step_at

    def note_step(self, task_list: TaskList, packing: GpuPacking) -> None:
        launches = self.steps[-1].launch.max() + 1 if self.steps else 0
        self.steps.append(Tasks.of(task_list, packing.lanes, packing.batch / self.batch, launches))


def count(work: Work, batch: int, runs_cuda_source: bool, saves: bool = False) -> Counts:
    """If it `saves`, the batch is a whole campaign, from planning to the finished folder."""
    meter.reset(devices=1)
    counts = Counts(batch)
    with counting(counts, runs_cuda_source):
        if saves:
            counts.host_seconds = work.campaign_seconds(batch, host_clock)
        else:
            counts.host_seconds, _ = work.solve(batch, open_gpu(), host_clock)
    counts.meter = copy.copy(meter)
    return counts


def host_clock() -> float:
    return time.process_time() - meter.own_seconds


@contextmanager
def counting(counts: Counts, runs_cuda_source: bool) -> Iterator[None]:
    """Unless it runs the CUDA source, which is slow, the stand-in leaves the steps' arithmetic to the CPU kernels."""
    execute, kept_sectors = GpuPacking._execute, sweep.kept_sectors

    def counted_execute(packing: GpuPacking, task_list: TaskList, buffers: tuple) -> None:
        started, launches = host_clock(), meter.launches
        with _skipping_kernels(not runs_cuda_source):
            execute(packing, task_list, buffers)
        counts.first_step_at, counts.last_step_at = min(counts.first_step_at, started), host_clock()
        counts.dispatch_seconds += counts.last_step_at - started
        counts.step_launches += meter.launches - launches
        if task_list.task_count:
            meter.compute(counts.note_step, task_list, packing)
        if not runs_cuda_source:
            meter.compute(_on_the_cpu, packing, task_list, tuple(buffer._data for buffer in buffers))

    def counted_update(*arguments: object) -> object:
        counts.bond_updates += 1
        return kept_sectors(*arguments)

    with (
        mock.patch.object(GpuPacking, "_execute", counted_execute),
        mock.patch.object(sweep, "kept_sectors", counted_update),
    ):
        yield


@contextmanager
def _skipping_kernels(skips: bool) -> Iterator[None]:
    meter.skips_kernels = skips
    try:
        yield
    finally:
        meter.skips_kernels = False


def _on_the_cpu(packing: GpuPacking, task_list: TaskList, buffers: tuple[np.ndarray, ...]) -> None:
    """A pack of the GPU becomes several of the CPU's."""
    host = cpu.CpuPacking(choice.cpu_library(), packing.packs * packing.lanes, in_lanes=packing.lanes > 1)
    if packing.lanes == 1:
        host._execute(task_list, buffers)
        return
    parts = packing.lanes // host.lanes
    views = [x.reshape(*x.shape[:2], parts, host.lanes).swapaxes(1, 2) for x in buffers]
    copies = tuple(host._empty(x.shape[1]) for x in buffers)
    for view, narrow in zip(views, copies, strict=True):
        narrow.reshape(view.shape)[...] = view
    host._execute(task_list, copies)
    for view, narrow in zip(views, copies, strict=True):
        view[...] = narrow.reshape(view.shape)
