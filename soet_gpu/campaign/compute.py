"""Computing one batch, so that trouble with one point costs no other point its result."""

from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from mps.devices.device import Device

from ..data.columns import repeated
from ..data.point import Point
from ..data.points import Points
from ..data.table import Table
from ..impurity.solver import FAILURE
from ..methods.lieb.solve import solve_lieb
from ..methods.soet.solve import solve_soet
from ..methods.workspace import Workspace
from .tabulation import as_columns, tabulated

if TYPE_CHECKING:
    from ..methods.increments.shares import Share

_OUT_OF_MEMORY = "out of memory; lower --max-bond, raise --tol or give each worker more memory"
_NONE = Workspace()


def compute(points: Points, device: Device, workspace: Workspace = _NONE) -> Table:
    """A row for each point. A batch that raises is halved, until the memory suffices or the culprit is alone.

    If the fault is the device's own, this raises a `DeviceError`, and charges no point with it.
    """
    rows, where = np.arange(len(points)), {"device": repeated(device.kind, len(points))}
    try:
        outputs = where | _solve(points, device.xp, workspace)
    except Exception as error:
        message = _message(error)
    else:
        table, has_failed = tabulated(points, outputs), outputs["message"] == FAILURE
        if device.kind == "gpu" and has_failed.any():
            device.check()
        if len(points) == 1 or not has_failed.any():
            return table
        # A failed decomposition depends on rounding, so it seldom recurs once the point is alone.
        again = [compute(points.take(row), device, workspace) for row in rows[has_failed, None]]
        return Table.joined([table, *again]).take(np.where(has_failed, len(rows) + has_failed.cumsum() - 1, rows))
    _recover(device, message)  # only out here has the traceback let go of the batch's arrays
    if len(points) == 1:
        return tabulated(points, where | {"message": repeated(message, 1)})
    return Table.joined([compute(points.take(half), device, workspace) for half in np.array_split(rows, 2)])


def compute_share(point: Point, index: int, count: int, device: Device, workspace: Workspace) -> "Share":
    """One of `count` shares of the clusters of one point of `soet increments`."""
    from ..methods.increments.shares import Share
    from ..methods.increments.solve import solve_share

    try:
        return solve_share(point, index, count, device.xp, workspace)
    except Exception as error:
        message = _message(error)
    _recover(device, message)
    return Share.refused(message)


def _solve(points: Points, xp: ModuleType, workspace: Workspace) -> dict[str, Any]:
    """The last two solvers need SciPy, which is slow to import."""
    match command := points.families[0].command:
        case "run":
            return solve_soet(points, xp)
        case "lieb":
            return solve_lieb(points, xp)
        case "hubbard":
            from ..methods.hubbard.solve import solve_hubbard

            return as_columns(command, solve_hubbard(list(points), xp, workspace))
        case _:
            from ..methods.increments.solve import solve_increments

            return as_columns(command, solve_increments(list(points), xp, workspace))


def _message(error: Exception) -> str:
    return _OUT_OF_MEMORY if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"


def _recover(device: Device, message: str) -> None:
    if device.kind == "gpu":
        with suppress(Exception):  # the check names a card that has failed
            device.release_memory()
        if message != _OUT_OF_MEMORY:
            device.check()
