"""Computing one batch, so that trouble with one point costs no other point its result."""

from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from mps.devices.device import Device

from ..columns import repeated
from ..embedding.soet import solve_lieb, solve_soet
from ..facilities import Facilities
from ..impurity.solver import FAILURE
from ..point import Point
from ..points import Points
from ..table import Table
from .tabulation import as_columns, tabulated

if TYPE_CHECKING:
    from ..expansion.shares import Share

_OUT_OF_MEMORY = "out of memory; lower --max-bond, raise --tol or give each worker more memory"
_NONE = Facilities()


def compute(points: Points, device: Device, facilities: Facilities = _NONE) -> Table:
    """A row for each point. A batch that raises is halved, until the memory suffices or the culprit is alone.

    If the fault is the device's own, this raises a `DeviceError`, and charges no point with it.
    """
    rows, where = np.arange(len(points)), {"device": repeated(device.kind, len(points))}
    try:
        outputs = where | _solve(points, device.xp, facilities)
    except Exception as error:
        message = _message(error)
    else:
        table, has_failed = tabulated(points, outputs), outputs["message"] == FAILURE
        if device.kind == "gpu" and has_failed.any():
            device.check()
        if len(points) == 1 or not has_failed.any():
            return table
        # A failed decomposition depends on rounding, so it seldom recurs once the point is alone.
        again = [compute(points.take(row), device, facilities) for row in rows[has_failed, None]]
        return Table.joined([table, *again]).take(np.where(has_failed, len(rows) + has_failed.cumsum() - 1, rows))
    _recover(device, message)  # only out here has the traceback let go of the batch's arrays
    if len(points) == 1:
        return tabulated(points, where | {"message": repeated(message, 1)})
    return Table.joined([compute(points.take(half), device, facilities) for half in np.array_split(rows, 2)])


def compute_share(point: Point, index: int, count: int, device: Device, facilities: Facilities) -> "Share":
    """One of `count` shares of the clusters of one point of `soet increments`."""
    from ..expansion.shares import Share
    from ..expansion.solve import solve_share

    try:
        return solve_share(point, index, count, device.xp, facilities)
    except Exception as error:
        message = _message(error)
    _recover(device, message)
    return Share.refused(message)


def _solve(points: Points, xp: ModuleType, facilities: Facilities) -> dict[str, Any]:
    """The last two solvers need SciPy, which is slow to import."""
    match command := points.families[0].command:
        case "run":
            return solve_soet(points, xp)
        case "lieb":
            return solve_lieb(points, xp)
        case "hubbard":
            from ..hubbard.methods import solve_hubbard

            return as_columns(command, solve_hubbard(list(points), xp, facilities))
        case _:
            from ..expansion.solve import solve_increments

            return as_columns(command, solve_increments(list(points), xp, facilities))


def _message(error: Exception) -> str:
    return _OUT_OF_MEMORY if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"


def _recover(device: Device, message: str) -> None:
    if device.kind == "gpu":
        with suppress(Exception):  # the check names a card that has failed
            device.release_memory()
        if message != _OUT_OF_MEMORY:
            device.check()
