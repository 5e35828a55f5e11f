"""What a worker does with a batch: it computes it and saves it."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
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
from ..schema.commands import Command
from .compute import compute, compute_share
from .resources import worker_device

if TYPE_CHECKING:
    from ..store.parts import PartWriter


class Destination(NamedTuple):
    """Where a job saves."""

    folder: Path
    job: str
    is_fresh: bool
    """Whether nothing that an earlier job saved may be used."""


class Task(NamedTuple):
    points: Points
    memory: float
    is_for_the_cpu: bool
    destination: Destination | None
    entries: dict[str, np.ndarray]
    """Of the ledger."""
    share: tuple[int, int] | None
    """Its number and how many there are, if the task is a share of one point."""


class Saved(NamedTuple):
    writer: str
    failures: Table | None
    """The rows that did not converge, with the `member` of the batch that each is."""


class Finished(NamedTuple):
    outcome: Table | Saved | Any
    """The last is a share of one point."""
    seconds: float


def perform(
    task: Task, device: Device, stop: Stop, log: Callable[[str], None] | None = None
) -> Finished | DeviceError | str:
    """The outcome, the fault of the device, or the reason for a stop."""
    started, workspace = time.monotonic(), Workspace(log, memory=task.memory)
    if task.destination:
        workspace = workspace._replace(folder=task.destination.folder, is_fresh=task.destination.is_fresh)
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
    outcome = saved(task, rows, device, stop, time.monotonic() - started)
    return Finished(outcome, time.monotonic() - started)


def perform_elsewhere(task: Task) -> Finished | DeviceError | str:
    return perform(task, worker_device(), own_ranks().stop)


def saved(task: Task, rows: Table, device: Device, stop: Stop, seconds: float = np.inf) -> Table | Saved:
    """The `rows` themselves, if there is no folder."""
    if not task.destination:
        return rows
    writer = _writer(task.destination, rows.command, device)
    writer.save(rows.with_columns(**task.entries), seconds)
    with suppress(Stopped), interruptible(stop.check):
        writer.fold()
    failed = np.flatnonzero(~rows["converged"])
    return Saved(writer.name, rows.copied(failed).with_columns(member=failed) if len(failed) else None)


@lru_cache(maxsize=2)
def _writer(destination: Destination, command: Command, device: Device) -> "PartWriter":
    """A process has one for its card and one for its CPU."""
    from ..store import parts, provenance  # h5py is slow to import

    return parts.PartWriter(destination.folder, command, provenance.computed_by(device))
