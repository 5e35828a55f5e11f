"""Which kernels serve a batch."""

import os
from functools import cache
from types import ModuleType

import numpy as np

from . import cpu, table
from .arrays import ArrayPacking
from .cuda import CudaPacking
from .packing import Packing

_MOST_ROWS_IN_LANES = {"numpy": 64, "cupy": 64}
"""Larger blocks go to BLAS and LAPACK, or cuBLAS and cuSOLVER. The first is measured, and the second a guess."""
_SWITCH = {"": True, "on": True, "auto": True, "1": True, "off": False, "0": False}


def are_wanted() -> bool:
    value = os.environ.get("MPS_KERNELS", "")
    if value.strip().lower() not in _SWITCH:
        raise ValueError(f"MPS_KERNELS must be on or off, not {value!r}")
    return _SWITCH[value.strip().lower()]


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
    if xp is not np:
        return "cuda", "compiled by NVRTC on first use"
    library, account = _best_library()
    if library is None:
        return "arrays", f"no compiled kernels, as {account}"
    return library.target.name, f"the widest that this processor runs; {account}"


def suits_lanes(xp: ModuleType, batch: int, rows: int) -> bool:
    """Whether our own loops across the batch beat the libraries on blocks of up to `rows` rows."""
    if rows > _MOST_ROWS_IN_LANES[xp.__name__] or not are_wanted():
        return False
    return xp is not np or (batch > 1 and cpu_library() is not None)


def packing_for(xp: ModuleType, batch: int, rows: int) -> Packing:
    library, in_lanes = cpu_library(), suits_lanes(xp, batch, rows)
    if xp is np and library:
        return cpu.CpuPacking(library, batch, in_lanes)
    if in_lanes:
        return CudaPacking(xp, batch, cpu.Resolver(library) if library else table.resolve)
    return ArrayPacking(xp, batch)
