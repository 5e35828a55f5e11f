"""Which kernels serve a batch."""

import os
from functools import cache
from types import ModuleType

import numpy as np

from ..devices.backend import is_amd
from . import cpu
from .arrays import ArrayPacking
from .gpu import LANES, GpuPacking, lanes_are_faster
from .packing import Packing

_MOST_ROWS_IN_SIMD_LANES, _MOST_ROWS_IN_FULL_PACKS, _BATCH_THAT_FILLS_PACKS = 64, 128, 16
"""Measured. A pack of larger blocks no longer fits the cache, and then gains too little to pay for idle lanes."""
_ROWS_TOO_FEW_TO_SHARE, _FEWEST_MEMBERS_IN_A_WARP = 16, 8
"""One such block cannot keep a thread block busy, so a warp takes several members, if there are enough."""
_TIMED_ROWS, _TIMED_BATCHES = (24, 48, 96), (256, 1024, 4096)
"""Between tiny and large blocks, the card is asked. A smaller batch in lanes would leave most of it idle."""
_SWITCH = {"": True, "on": True, "auto": True, "1": True, "off": False, "0": False}


def are_wanted() -> bool:
    value = os.environ.get("MPS_KERNELS", "")
    if value.strip().lower() not in _SWITCH:
        raise ValueError(f"MPS_KERNELS must be on or off, not {value!r}")
    return _SWITCH[value.strip().lower()]


def are_compiled() -> bool:
    """Whether the compiled kernels serve. Those of a GPU need the CPU's library too, which cuts their steps."""
    return cpu_library() is not None


def cpu_library() -> cpu.Library | None:
    return _best_library()[0] if are_wanted() else None


@cache
def _best_library() -> tuple[cpu.Library | None, str]:
    try:
        return cpu.libraries()[-1], cpu.account()
    except cpu.Unavailable as error:
        return None, str(error)


def in_use(xp: ModuleType) -> tuple[str, str]:
    """The name of the kernels for arrays of `xp`, and why it is those."""
    if not are_wanted():
        return "arrays", "MPS_KERNELS is off"
    library, account = _best_library()
    if library is None:
        return "arrays", f"no compiled kernels, as {account}"
    if xp is np:
        return library.instruction_set.name, f"the widest that this processor runs; {account}"
    name, compiler = ("hip", "hipRTC") if is_amd(xp) else ("cuda", "NVRTC")
    return name, f"compiled by {compiler} on first use"


def suits_lanes(xp: ModuleType, batch: int, rows: int) -> bool:
    """Whether blocks of up to `rows` rows are done faster with several members side by side than one by one."""
    library = cpu_library() if batch > 1 else None
    if library is None:
        return False
    if xp is np:
        return rows <= (_MOST_ROWS_IN_FULL_PACKS if batch >= _BATCH_THAT_FILLS_PACKS else _MOST_ROWS_IN_SIMD_LANES)
    if rows <= _ROWS_TOO_FEW_TO_SHARE:
        return batch >= _FEWEST_MEMBERS_IN_A_WARP
    if batch < _TIMED_BATCHES[0] or rows > _TIMED_ROWS[-1]:
        return False
    timed_batch = max(size for size in _TIMED_BATCHES if size <= batch)
    timed_rows = min(size for size in _TIMED_ROWS if size >= rows)
    return lanes_are_faster(xp, library, xp.cuda.runtime.getDevice(), timed_batch, timed_rows)


def packing_for(xp: ModuleType, batch: int, rows: int) -> Packing:
    return packing_with(xp, batch, suits_lanes(xp, batch, rows))


def packing_with(xp: ModuleType, batch: int, in_lanes: bool) -> Packing:
    library = cpu_library()
    if library is None:
        return ArrayPacking(xp, batch)
    if xp is np:
        return cpu.CpuPacking(library, batch, in_lanes)
    return GpuPacking(xp, library, batch, LANES if in_lanes else 1)
