"""Finding a GPU, and the memory on it."""

import os
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .backend import is_amd, to_host

_NO_DEVICE = 100
_DEVICE_FILES = Path("/dev")


class _Vendor(NamedTuple):
    driver: str
    platform: str
    extra: str
    """Of this package, that installs its CuPy."""
    device_files: str
    """The pattern of what its driver makes in /dev."""
    switches: tuple[str, ...]
    """The variables that can hide its cards."""


_NVIDIA = _Vendor("NVIDIA", "CUDA", "cuda12 or the cuda13", "nvidia[0-9]*", ("CUDA_VISIBLE_DEVICES",))
_AMD = _Vendor("AMD", "ROCm", "rocm", "kfd", ("ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES"))


class DeviceError(RuntimeError):
    """There is no usable GPU. The message names what is missing."""


class KernelError(DeviceError):
    """Our kernels do not compile for a card, or compute wrong numbers on it. No work should begin."""


class Device(NamedTuple):
    xp: ModuleType
    kind: str
    description: str

    def free_memory(self) -> int:
        """Bytes that new arrays can take on a GPU."""
        return self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()

    def card(self) -> str:
        """Tells a GPU from the others of its node, however a scheduler has numbered them."""
        return self.xp.cuda.runtime.deviceGetPCIBusId(self.xp.cuda.runtime.getDevice())

    def check(self) -> None:
        """Raise a `DeviceError` unless it still computes."""
        try:
            ones = self.xp.ones((2, 2, 2))
            solution = to_host(self.xp.linalg.solve(ones @ ones + self.xp.eye(2), ones))
        except Exception as error:  # each of the card's libraries has its own error type
            raise DeviceError(f"{self.description} cannot compute: {_first_line(error)}") from error
        if not np.allclose(solution, 1 / 5):
            raise DeviceError(f"{self.description} gives wrong numbers")

    def release_memory(self) -> None:
        if self.xp is not np:
            self.xp.get_default_memory_pool().free_all_blocks()


CPU = Device(np, "cpu", "CPU")


def gpu_count() -> int:
    """The number of visible GPUs, at least one."""
    try:
        import cupy
    except ImportError as error:
        if error.name == "cupy":
            present = _AMD if _shows_a_card(_AMD) and not _shows_a_card(_NVIDIA) else _NVIDIA
            raise DeviceError(f"CuPy is not installed; install the {present.extra} extra") from error
        raise DeviceError(f"CuPy is installed but does not load: {_first_line(error)}") from error
    runtime, vendor = cupy.cuda.runtime, _AMD if is_amd(cupy) else _NVIDIA
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            code = str(error).split(":")[0]
            raise DeviceError(_absence(vendor, f"the {vendor.driver} driver is missing or too old ({code})")) from error
        count = 0
    if not count:
        advice = f"check {vendor.switches[0]} and the job's GPU request"
        raise DeviceError(_absence(vendor, f"no {vendor.platform} device is visible; {advice}"))
    return count


def _absence(built_for: _Vendor, otherwise: str) -> str:
    """Why CuPy finds no card, which may be that the card is the other vendor's."""
    other = _NVIDIA if built_for is _AMD else _AMD
    if _shows_a_card(other) and not _shows_a_card(built_for):
        advice = f"install the {other.extra} extra in its place"
        return f"the card is {other.driver}'s, but CuPy is built for {built_for.platform}; {advice}"
    return otherwise


def open_gpu(local_rank: int = 0) -> Device:
    """Make a GPU current for this thread, and try it.

    A scheduler that binds GPUs shows each task only its own, so the modulus serves bound and unbound tasks.
    """
    index = local_rank % gpu_count()
    import cupy

    try:
        cupy.cuda.Device(index).use()
        name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise DeviceError(f"CuPy cannot open device {index}: {_first_line(error)}") from error
    device = Device(cupy, "gpu", f"GPU {index} ({name})")
    device.check()
    return device


def has_card() -> bool:
    """Whether a driver shows a card that this process is not told to leave alone. It needs no CuPy."""
    return _shows_a_card(_NVIDIA) or _shows_a_card(_AMD)


def _shows_a_card(vendor: _Vendor) -> bool:
    is_hidden = any(os.environ.get(switch) in ("", "-1") for switch in vendor.switches)
    return not is_hidden and any(_DEVICE_FILES.glob(vendor.device_files))


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), repr(error))
