"""Raw kernels: the CUDA source itself, compiled for the host and run thread by thread over its launch grid."""

import ctypes
import fcntl
import hashlib
import os
import re
import subprocess
import tempfile
from math import prod
from pathlib import Path

import numpy as np

from . import _array
from ._meter import meter

ORDERS = ("forwards", "backwards", "scattered")

_HERE = Path(__file__).parent
_KERNEL = r"(?m)^(?:KERNEL\((\w+)\)|__global__ void(?: __launch_bounds__\((\w+)\))?)\s+(\w+)"
# CUDA's limits.
_MOST_THREADS, _LARGEST_BLOCK, _LARGEST_GRID = 1024, (1024, 1024, 64), (2**31 - 1, 65535, 65535)
_MOST_ARGUMENT_BYTES, _MOST_SHARED_BYTES = 4096, 48 * 1024


class _Request(ctypes.Structure):
    """As in grid.h."""

    _fields_ = (
        ("sizes", ctypes.c_uint * 6),
        ("order", ctypes.c_int),
        ("shared_bytes", ctypes.c_int),
        ("omitted_barrier", ctypes.c_char_p),
        ("arguments", ctypes.POINTER(ctypes.c_char_p)),
        ("flops", ctypes.c_longlong),
        ("longest_thread_flops", ctypes.c_longlong),
        ("fault", ctypes.c_char_p),
    )


class CompileException(Exception):
    pass


class RawModule:
    def __init__(self, *, code, options=()):
        if meter.compiler_message:
            raise CompileException(meter.compiler_message)
        self._device, self._library = meter.current, _compiled(code, options)

    def get_function(self, name):
        return _Kernel(self._library, name, self._device)


def _compiled(code, options):
    source = '#include "grid.h"\n#line 1 "cuda.cu"\n' + code
    for *bounds, name in re.findall(_KERNEL, code):
        bound = "".join(bounds)
        source += f'EXPORT({name})\nextern "C" int most_threads_{name}() {{ return {bound or _MOST_THREADS}; }}\n'
    folder = Path(tempfile.gettempdir(), f"standin-kernels-{os.getuid()}")
    folder.mkdir(exist_ok=True)
    # The options name the source by its digest, so copies of it in other folders share one library.
    identity = source, [x for x in options if x[:2] != "-I"], [path.read_text() for path in sorted(_HERE.glob("*.h"))]
    library = folder / f"{hashlib.sha256(repr(identity).encode()).hexdigest()[:20]}.so"
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            # The fortified longjmp refuses to change stacks.
            flags = "-O2", "-shared", "-fPIC", "-fno-semantic-interposition", "-U_FORTIFY_SOURCE", f"-I{_HERE}"
            partial = library.with_suffix(".partial")
            command = [os.environ.get("CXX", "c++"), *flags, *options, "-x", "c++", "-", "-o", partial]
            subprocess.run(command, input=source, text=True, check=True)
            partial.rename(library)
    return ctypes.PyDLL(str(library))  # which keeps the GIL, as all launches share one set of fibres


class _Kernel:
    def __init__(self, library, name, device):
        self._name, self._device, self._launch = name, device, getattr(library, f"launch_{name}")
        self._most_threads = getattr(library, f"most_threads_{name}")()
        text = ctypes.create_string_buffer(256)
        getattr(library, f"describe_{name}")(text)
        self._parameters = text.value.decode().split()

    def __call__(self, grid, block, args, *, shared_mem=0):
        meter.compute(self._run, grid, block, args, shared_mem)

    def _run(self, grid, block, args, shared_mem):
        sizes = self._checked_sizes(grid, block, shared_mem)
        kinds, values = zip(*map(_argument, args), strict=True) if args else ((), ())
        if list(kinds) != self._parameters or sum(map(len, values)) > _MOST_ARGUMENT_BYTES:
            raise TypeError(f"{self._name} takes {self._parameters}, not {list(kinds)}")
        meter.device_calls += 1
        meter.launches += 1
        if meter.skips_kernels:
            return
        order = ORDERS.index(meter.order) if meter.order else meter.launches % len(ORDERS)
        arguments = (ctypes.c_char_p * len(values))(*values)
        request = _Request(sizes, order, shared_mem, meter.omitted_barrier.encode() or None, arguments)
        self._launch(ctypes.byref(request))
        if request.fault:
            raise RuntimeError(f"{self._name}: {request.fault.decode()}")
        meter.kernel_flops += request.flops
        meter.longest_thread_flops = max(meter.longest_thread_flops, request.longest_thread_flops)

    def _checked_sizes(self, grid, block, shared_bytes):
        if meter.current != self._device:
            raise RuntimeError("CUDA_ERROR_INVALID_HANDLE: the module was loaded on another device")
        sizes = (*grid, 1, 1)[:3] + (*block, 1, 1)[:3]
        are_within = all(1 <= size <= most for size, most in zip(sizes, _LARGEST_GRID + _LARGEST_BLOCK, strict=True))
        if not are_within or prod(block) > self._most_threads or not 0 <= shared_bytes <= _MOST_SHARED_BYTES:
            raise RuntimeError(f"CUDA_ERROR_INVALID_VALUE: grid {grid}, block {block}, {shared_bytes} shared bytes")
        return sizes


def _argument(value):
    """As CuPy passes it: an array as a bare pointer, a NumPy scalar or record by value, and nothing else."""
    if type(value) is _array.ndarray:
        return "pointer", np.uint64(_array.operand(value).ctypes.data).tobytes()
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size == 1):
        return f"{value.dtype.kind}{value.dtype.itemsize}", value.tobytes()
    raise TypeError(f"Unsupported type {type(value)}")
