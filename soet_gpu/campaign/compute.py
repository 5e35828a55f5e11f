"""Computing one batch, so that trouble with one point costs no other point its result."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from inspect import signature
from pathlib import Path
from types import ModuleType
from typing import Any

from mps.devices.device import Device

from ..embedding.soet import solve_lieb, solve_soet
from ..impurity.solver import FAILURE
from ..point import Point
from ..points import Points
from ..results import AnyResult, result_of

_OUT_OF_MEMORY = "out of memory; lower --max-bond, raise --tol or give each worker more memory"


def compute(
    points: Sequence[Point], device: Device, log: Callable[[str], None] | None = None, folder: Path | None = None
) -> list[AnyResult]:
    """One result per point. A batch that raises is halved, until the memory suffices or the culprit is alone.

    If the fault is the device's own, this raises a `DeviceError`, and charges no point with it.
    """
    try:
        outputs = _solve(points, device.xp, log, folder)
    except MemoryError:
        message = _OUT_OF_MEMORY
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
    else:
        if device.kind == "gpu" and any(fields["message"] == FAILURE for fields in outputs):
            device.check()
        # A failed decomposition depends on rounding, so it seldom recurs once the point is alone.
        return [
            compute([point], device, log, folder)[0]
            if fields["message"] == FAILURE and len(points) > 1
            else result_of(point, **{"device": device.kind} | fields)
            for point, fields in zip(points, outputs, strict=True)
        ]
    # Only out here has the traceback let go of the batch's arrays.
    if device.kind == "gpu":
        with suppress(Exception):  # the check names a card that has failed
            device.release_memory()
        if message != _OUT_OF_MEMORY:
            device.check()
    if len(points) == 1:
        return [result_of(points[0], device=device.kind, message=message)]
    half = len(points) // 2
    return compute(points[:half], device, log, folder) + compute(points[half:], device, log, folder)


def _solve(
    points: Sequence[Point], xp: ModuleType, log: Callable[[str], None] | None, folder: Path | None
) -> list[dict[str, Any]]:
    if points[0].command == "hubbard":
        solve: Any = import_module("..hubbard.methods", __package__).solve_hubbard  # SciPy is slow to import
        return solve(points, xp, log, folder) if "log" in signature(solve).parameters else solve(points, xp)
    if points[0].command == "increments":
        return import_module("..expansion.solve", __package__).solve_increments(points, xp)
    solve = solve_soet if points[0].command == "run" else solve_lieb
    found = solve(Points.of(points), xp)
    if isinstance(found, dict):
        rows = zip(*(column.tolist() for column in found.values()), strict=True)
        return [dict(zip(found, row, strict=True)) for row in rows]
    return found
