"""Computing one batch, so that trouble with one point costs no other point its result."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mps.devices.device import Device

from ..data import columns
from ..data.point import Point
from ..data.points import Points
from ..data.table import Table, Vectors, blank, dtype_of
from ..methods.method import HAS_FAILED, Columns, Workspace, method_of
from ..schema.inputs import POTENTIAL

_OUT_OF_MEMORY = "out of memory; lower --max-bond, raise --tol or give each worker more memory"
_NONE = Workspace()


class FailedShare(NamedTuple):
    message: str


def compute(points: Points, device: Device, workspace: Workspace = _NONE) -> Table:
    """A row for each point. A batch that raises is halved, until the memory suffices or the culprit is alone.

    If the fault is the device's own, this raises a `DeviceError`, and charges no point with it.
    """
    where = {"device": columns.repeated(device.kind, len(points))}
    try:
        outputs = where | method_of(points.command).solve(points, device.xp, workspace)
    except Exception as error:
        is_out_of_memory, message = isinstance(error, MemoryError), _message(error)
    else:
        failed = np.flatnonzero(outputs.pop(HAS_FAILED, False))
        return _with_retries(tabulated(points, outputs), failed, points, device, workspace)
    _recover(device, is_out_of_memory)  # only out here has the traceback let go of the batch's arrays
    if len(points) == 1:
        return tabulated(points, where | {"message": columns.repeated(message, 1)})
    halves = np.array_split(np.arange(len(points)), 2)
    return Table.joined([compute(points.take(half), device, workspace) for half in halves])


def _with_retries(table: Table, failed: np.ndarray, points: Points, device: Device, workspace: Workspace) -> Table:
    """A failed decomposition depends on rounding, so it seldom recurs once the point is alone."""
    if device.kind == "gpu" and len(failed):
        device.check()
    if len(points) == 1 or not len(failed):
        return table
    again = [compute(points.take(np.array([row])), device, workspace) for row in failed]
    rows = np.arange(len(points))
    rows[failed] = len(points) + np.arange(len(failed))
    return Table.joined([table, *again]).take(rows)


def compute_share(point: Point, index: int, count: int, device: Device, workspace: Workspace) -> Any:
    """One of `count` shares of a point, for `combined`."""
    try:
        return method_of(point.command).solve_share(point, index, count, device.xp, workspace)
    except Exception as error:
        is_out_of_memory, message = isinstance(error, MemoryError), _message(error)
    _recover(device, is_out_of_memory)
    return FailedShare(message)


def combined(point: Points, shares: list[Any], device_kind: str) -> Table:
    failures = [share.message for share in shares if isinstance(share, FailedShare)]
    if failures:
        outputs = {"message": columns.repeated(failures[0], 1)}
    else:
        outputs = method_of(point.command).combined(point.first, shares)
    outputs.pop(HAS_FAILED, None)
    return tabulated(point, outputs | {"device": columns.repeated(device_kind, 1)})


def _message(error: Exception) -> str:
    return _OUT_OF_MEMORY if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"


def _recover(device: Device, is_out_of_memory: bool) -> None:
    if device.kind == "gpu":
        with suppress(Exception):  # the check names a card that has failed
            device.release_memory()
        if not is_out_of_memory:
            device.check()


def tabulated(points: Points, outputs: Columns) -> Table:
    """The results of the `points`, from what their solver gave."""
    fields = points.command.fields
    found = _inputs_of(points)
    for name, column in outputs.items():
        found[name] = _times(column, points.t) if fields[name].is_energy else column
    found = {name: found[name] if name in found else blank(field, len(points)) for name, field in fields.items()}
    if "total_energy_per_site" in fields:
        sites = points.column("sites")
        per_site = found["total_energy"] / np.maximum(sites, 1)
        found["total_energy_per_site"] = np.where(sites > 0, per_site, found["energy_per_site"])
    for name, field in fields.items():
        if not field.axes:
            found[name] = columns.converted(columns.compact(found[name]), dtype_of(field))
    return Table(points.command.result, found)


def _inputs_of(points: Points) -> dict[str, Any]:
    command = points.command
    found: dict[str, Any] = {name: coded.decoded() for name, coded in points.inputs().items() if name in command.fields}
    for each in command.array_inputs:
        if each is not POTENTIAL:
            arrays = [getattr(family, each.name) for family in points.families]
            found[each.name] = Vectors.listed([array.values if array else () for array in arrays])[points.family]
        elif points.has_potential.any():
            found[each.name] = Vectors.of(points.potentials, points.column("sites") * points.has_potential)
    return found


def _times(column: np.ndarray | Vectors, t: np.ndarray) -> np.ndarray | Vectors:
    if (t == 1).all():
        return column
    if isinstance(column, Vectors):
        return Vectors.packed([column.flat() * np.repeat(t, column.lengths)], column.lengths)
    return column * t
