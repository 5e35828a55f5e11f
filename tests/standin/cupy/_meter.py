"""The simulated devices, and the counts of what was asked of them."""

import math
import os
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Meter:
    devices: int = field(default_factory=lambda: int(os.environ.get("STANDIN_GPUS", 0)))
    has_driver: bool = True
    is_hip: bool = field(default_factory=lambda: os.environ.get("STANDIN_VENDOR") == "amd")
    compiler_message: str = field(default_factory=lambda: os.environ.get("STANDIN_COMPILER_MESSAGE", ""))
    """A fault to put in: no kernel of ours compiles."""
    current: int = 0
    capacity: float = math.inf
    order: str = ""
    """Of the threads and blocks of a launch. By default each launch takes the next of `_raw.ORDERS`."""
    omitted_barrier: str = ""
    """A fault to put in: the end of the name of a file, a colon, and the line of a barrier."""
    skips_kernels: bool = False
    """Launches are checked and counted, and their results left to the caller."""
    device_calls: int = 0
    launches: int = 0
    routines: Counter = field(default_factory=Counter)
    """How many of the calls went to each library routine."""
    slow_jacobi_matrices: int = 0
    solver_calls_to_live: float = field(default_factory=lambda: float(os.environ.get("STANDIN_LIFE", "inf")))
    hidden_copies: int = 0
    host_syncs: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    bytes_written: int = 0
    bytes_read: int = 0
    flops: int = 0
    """These three are of array operations."""
    own_seconds: float = 0
    """Of processor time, spent here on work that a card would do."""
    kernel_flops: int = 0
    longest_thread_flops: int = 0
    used_bytes: int = 0
    peak_bytes: int = 0

    def compute(self, function, *arguments, **keywords):
        """Do a card's work, which raises no floating-point warnings."""
        started = time.process_time()
        with np.errstate(all="ignore"):
            result = function(*arguments, **keywords)
        self.own_seconds += time.process_time() - started
        return result

    def survive_one_call(self):
        """A card that has failed stays so."""
        self.solver_calls_to_live -= 1
        if self.solver_calls_to_live < 0:
            raise RuntimeError("cudaErrorECCUncorrectable")

    def reset(self, **settings):
        vars(self).update(vars(Meter(used_bytes=self.used_bytes, **settings)))


meter = Meter()


class Allocation:
    """Device memory, which an array and its views share."""

    __slots__ = ("device", "size")

    def __init__(self, size):
        self.size, self.device = 0, meter.current
        if meter.used_bytes + size > meter.capacity:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.size = size
        meter.used_bytes += size
        meter.peak_bytes = max(meter.peak_bytes, meter.used_bytes)

    def __del__(self, meter=meter):
        meter.used_bytes -= self.size
