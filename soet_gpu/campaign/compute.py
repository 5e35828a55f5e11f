"""Computing one batch, so that trouble with one point costs no other point its result."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

from mps.devices.device import Device

from ..embedding.soet import solve_lieb, solve_soet
from ..impurity.solver import FAILURE
from ..point import Point
from ..results import AnyResult, result_of

_OUT_OF_MEMORY = "out of memory; lower --max-bond, raise --tol or give each worker more memory"


def compute(points: Sequence[Point], device: Device) -> list[AnyResult]:
    """One result per point. A batch that raises is halved, until the memory suffices or the culprit is alone.

    If the fault is the device's own, this raises a `DeviceError`, and charges no point with it.
    """
    try:
        outputs = _solver(points[0].command)(points, device.xp)
    except MemoryError:
        message = _OUT_OF_MEMORY
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
    else:
        if device.kind == "gpu" and any(fields["message"] == FAILURE for fields in outputs):
            device.check()
        # A failed decomposition depends on rounding, so it seldom recurs once the point is alone.
        return [
            compute([point], device)[0]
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
    return compute(points[:half], device) + compute(points[half:], device)


def _solver(command: str) -> Callable[[Sequence[Point], ModuleType], list[dict[str, Any]]]:
    if command == "hubbard":
        from ..hubbard.methods import solve_hubbard  # SciPy is slow to import, and SOET does without it

        return solve_hubbard
    return solve_soet if command == "run" else solve_lieb
