"""Finding a GPU, and the memory on it."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

_NO_DEVICE = 100


class DeviceError(RuntimeError):
    """There is no usable GPU. The message names what is missing."""


class Device(NamedTuple):
    xp: ModuleType
    kind: str
    description: str

    def free_memory(self) -> int:
        """Bytes that new arrays can take on a GPU."""
        return self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()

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
        matrices = cupy.ones((2, 2, 2))
        cupy.linalg.eigh(matrices @ matrices + 1)[0].get()
    except Exception as error:  # each CUDA library has its own error type
        raise DeviceError(f"CuPy cannot compute on device {index}: {_first_line(error)}") from error
    return Device(cupy, "gpu", f"GPU {index} ({cupy.cuda.runtime.getDeviceProperties(index)['name'].decode()})")


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), repr(error))
