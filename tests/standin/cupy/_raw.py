"""Raw kernels: the CUDA source itself, compiled for the host and run thread by thread over its launch grid."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from . import _array
from ._meter import meter

_HEADER = Path(__file__).with_name("grid.h")
_MOST_THREADS, _LARGEST_GRID, _MOST_ARGUMENT_BYTES = 1024, (2**31 - 1, 65535, 65535), 4096


class RawModule:
    def __init__(self, *, code, options=()):
        self._device, self._library = meter.current, _compiled(code, options)

    def get_function(self, name):
        return _Kernel(self._library, name, self._device)


def _compiled(code, options):
    names = re.findall(r"__global__ void (\w+)", code)
    source = _HEADER.read_text() + code + "".join(f"EXPORT({name})\n" for name in names)
    folder = Path(tempfile.gettempdir(), f"standin-kernels-{os.getuid()}")
    folder.mkdir(exist_ok=True)
    library = folder / f"{hashlib.sha256(repr((source, options)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        command = [os.environ.get("CXX", "c++"), "-O2", "-shared", "-fPIC", *options, "-x", "c++", "-", "-o", partial]
        subprocess.run(command, input=source, text=True, check=True)
        partial.rename(library)
    return ctypes.CDLL(str(library))


class _Kernel:
    def __init__(self, library, name, device):
        self._name, self._device, self._launch = name, device, getattr(library, f"launch_{name}")
        text = ctypes.create_string_buffer(256)
        getattr(library, f"describe_{name}")(text)
        self._parameters = text.value.decode().split()

    def __call__(self, grid, block, args):
        if meter.current != self._device:
            raise RuntimeError("CUDA_ERROR_INVALID_HANDLE: the module was loaded on another device")
        grid, block = ((*sizes, 1, 1)[:3] for sizes in (grid, block))
        is_within = all(size <= most for size, most in zip(grid, _LARGEST_GRID, strict=True))
        if min(grid + block) < 1 or np.prod(block) > _MOST_THREADS or not is_within:
            raise RuntimeError(f"CUDA_ERROR_INVALID_VALUE: grid {grid}, block {block}")
        kinds, values = zip(*map(_argument, args), strict=True)
        if list(kinds) != self._parameters or sum(map(len, values)) > _MOST_ARGUMENT_BYTES:
            raise TypeError(f"{self._name} takes {self._parameters}, not {list(kinds)}")
        meter.device_calls += 1
        meter.launches += 1
        self._launch((ctypes.c_uint * 6)(*grid, *block), (ctypes.c_char_p * len(values))(*values))


def _argument(value):
    """As CuPy passes it: an array as a bare pointer, a NumPy scalar or record by value, and nothing else."""
    if type(value) is _array.ndarray:
        return "pointer", np.uint64(_array.operand(value).ctypes.data).tobytes()
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size == 1):
        return f"{value.dtype.kind}{value.dtype.itemsize}", value.tobytes()
    raise TypeError(f"Unsupported type {type(value)}")
