"""What a batch asks of a GPU, counted on the tests' stand-in."""

import copy
import ctypes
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
from mps.kernels.cuda import CudaPacking
from mps.kernels.program import TaskList, TaskShapes
from mps.sweeps import sweep

from .model import Step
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
    steps: list[Step] = field(default_factory=list)
    bond_updates: int = 0
    host_seconds: float = 0
    """Of processor time, without what the stand-in spends in place of the card."""
    dispatch_seconds: float = 0
    """The part of them that goes into cutting and launching steps, whatever the batch."""


def count(work: Work, batch: int, runs_cuda_source: bool) -> Counts:
    meter.reset(devices=1)
    with counting(counts := Counts(batch), runs_cuda_source):
        counts.host_seconds, _ = work.solve(batch, open_gpu(), host_clock)
    counts.meter = copy.copy(meter)
    return counts


def host_clock() -> float:
    return time.process_time() - meter.own_seconds


@contextmanager
def counting(counts: Counts, runs_cuda_source: bool) -> Iterator[None]:
    """Unless it runs the CUDA source, which is slow, the stand-in leaves the steps' arithmetic to the CPU kernels."""
    execute, kept_sectors = CudaPacking._execute, sweep.kept_sectors

    def counted_execute(packing: CudaPacking, table: TaskList, scratch_elements: int, buffers: list) -> None:
        started = host_clock()
        with _skipping_kernels(not runs_cuda_source):
            execute(packing, table, scratch_elements, buffers)
        counts.dispatch_seconds += host_clock() - started
        counts.steps.append(Step(meter.compute(TaskShapes.of, table), packing.lanes, packing.batch / counts.batch))
        if not runs_cuda_source:
            meter.compute(_on_the_cpu, packing, table, scratch_elements, [buffer._data for buffer in buffers])

    def counted_update(*arguments: object) -> object:
        counts.bond_updates += 1
        return kept_sectors(*arguments)

    with (
        mock.patch.object(CudaPacking, "_execute", counted_execute),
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


def _on_the_cpu(packing: CudaPacking, table: TaskList, scratch_elements: int, buffers: list[np.ndarray]) -> None:
    """A pack of the GPU becomes several of the CPU's."""
    host = cpu.CpuPacking(choice.cpu_library(), packing.packs * packing.lanes, in_lanes=packing.lanes > 1)
    if packing.lanes == 1:
        host._execute(table, scratch_elements, buffers)
        return
    shape = packing.packs, packing.lanes // host.lanes
    views = [x.reshape(*x.shape[:2], shape[1], host.lanes).swapaxes(1, 2) for x in buffers]
    copies = [host._empty(x.shape[1]) for x in buffers]
    for view, narrow in zip(views, copies, strict=True):
        narrow.reshape(view.shape)[...] = view
    host._execute(table, scratch_elements, copies)
    for view, narrow in zip(views, copies, strict=True):
        view[...] = narrow.reshape(view.shape)
