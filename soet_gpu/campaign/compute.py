"""Computing one batch, so that trouble with one point costs no other point its result."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

from mps.devices import CPU, Device, DeviceError, open_gpu
from mps.kernels import are_wanted

from ..embedding.soet import solve_lieb, solve_soet
from ..errors import InputError
from ..impurity.solver import FAILURE
from ..point import Point
from ..results import AnyResult, result_of


def check_kernel_switch() -> None:
    try:
        are_wanted()
    except ValueError as error:
        raise InputError(str(error)) from error


def choose_device(name: str, local_rank: int = 0) -> Device:
    """The device for `auto`, `cpu` or `gpu`."""
    check_kernel_switch()
    try:
        return CPU if name == "cpu" else open_gpu(local_rank)
    except DeviceError as error:
        if name == "gpu":
            raise InputError(f"cannot use a GPU: {error}") from error
        return CPU._replace(description=f"CPU (no GPU: {error})")


def compute(points: Sequence[Point], device: Device) -> list[AnyResult]:
    """One result per point. A batch that raises is halved, until the memory suffices or the culprit is alone."""
    try:
        outputs = _solver(points[0].command)(points, device.xp)
    except MemoryError:
        message = "out of memory; lower --max-bond, raise --tol or give each worker more memory"
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
    else:
        # A failed decomposition depends on rounding, so it seldom recurs once the point is alone.
        return [
            compute([point], device)[0]
            if fields["message"] == FAILURE and len(points) > 1
            else result_of(point, **{"device": device.kind} | fields)
            for point, fields in zip(points, outputs, strict=True)
        ]
    # Only out here has the traceback let go of the batch's arrays.
    device.release_memory()
    if len(points) == 1:
        return [result_of(points[0], device=device.kind, message=message)]
    half = len(points) // 2
    return compute(points[:half], device) + compute(points[half:], device)


def _solver(command: str) -> Callable[[Sequence[Point], ModuleType], list[dict[str, Any]]]:
    if command == "hubbard":
        from ..hubbard.methods import solve_hubbard  # SciPy is slow to import, and SOET does without it

        return solve_hubbard
    return solve_soet if command == "run" else solve_lieb
