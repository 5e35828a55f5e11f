"""What a worker does with a batch: it computes it and saves it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mps.devices.device import CPU, Device, DeviceError
from mps.devices.interrupt import interruptible

from ..data.points import Points
from ..data.table import Table
from ..methods.method import Workspace
from ..parallel.ranks import own_ranks
from ..parallel.stopping import Stop, Stopped
from .compute import compute, compute_share
from .resources import worker_device

if TYPE_CHECKING:
    from ..store.records import Records


class Task(NamedTuple):
    points: Points
    memory: float
    is_for_the_cpu: bool
    folder: Path | None
    entries: dict[str, np.ndarray]
    """Of the ledger."""
    is_fresh: bool
    share: tuple[int, int] | None
    """Its number and how many there are, if the task is a share of one point."""


class Finished(NamedTuple):
    outcome: "Table | Records | Any"
    seconds: float


def perform(
    task: Task, device: Device, stop: Stop, log: Callable[[str], None] | None = None
) -> Finished | DeviceError | str:
    """The outcome, the fault of the device, or the reason for a stop."""
    started, workspace = time.monotonic(), Workspace(log, task.folder, task.memory, task.is_fresh)
    device = CPU if task.is_for_the_cpu else device
    try:
        with interruptible(stop.check):
            stop.check()
            if task.share:
                share = compute_share(task.points.first, *task.share, device, workspace)
                return Finished(share, time.monotonic() - started)
            rows = compute(task.points, device, workspace)
    except Stopped:
        return stop.reason
    except DeviceError as error:
        return error
    return Finished(saved(task, rows, device), time.monotonic() - started)


def perform_elsewhere(task: Task) -> Finished | DeviceError | str:
    return perform(task, worker_device(), own_ranks().stop)


def saved(task: Task, rows: Table, device: Device) -> "Table | Records":
    """The `rows` themselves, if there is no folder."""
    if not task.folder:
        return rows
    from ..store import provenance, records  # h5py is slow to import

    return records.save_batch(task.folder, rows.with_columns(**task.entries), provenance.computed_by(device))
