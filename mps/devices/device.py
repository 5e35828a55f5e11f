"""Finding a GPU, and the memory on it."""

import os
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .backend import to_host

_NO_DEVICE = 100
_DEVICE_FILES = Path("/dev")


class DeviceError(RuntimeError):
    """There is no usable GPU. The message names what is missing."""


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
            matrices = self.xp.ones((2, 2, 2))
            largest = to_host(self.xp.linalg.eigh(matrices @ matrices + 1)[0])[:, -1]
        except Exception as error:  # each CUDA library has its own error type
            raise DeviceError(f"{self.description} cannot compute: {_first_line(error)}") from error
        if not np.allclose(largest, 6):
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
            raise DeviceError("CuPy is not installed; install the cuda12 or the cuda13 extra") from error
        raise DeviceError(f"CuPy is installed but does not load: {_first_line(error)}") from error
    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            raise DeviceError(f"the NVIDIA driver is missing or too old ({str(error).split(':')[0]})") from error
        count = 0
    if not count:
        raise DeviceError("no CUDA device is visible; check CUDA_VISIBLE_DEVICES and the job's GPU request")
    return count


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
    """Whether NVIDIA's driver shows a card that this process is not told to leave alone. It needs no CuPy."""
    return os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1") and any(_DEVICE_FILES.glob("nvidia[0-9]*"))


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), repr(error))
