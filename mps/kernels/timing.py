"""Timing both layouts of a batch on the card itself, at the sizes where no count tells which is faster."""

from functools import cache
from types import ModuleType

import numpy as np

from .cuda import LANES, CudaPacking
from .program import resolve
from .recorder import Product, Recorder, recorded

_MEMBERS_PER_MULTIPROCESSOR = 8
_PRODUCTS_PER_EIGH = 12
"""About as in the update of a bond."""


@cache
def lanes_are_faster(xp: ModuleType, device: int, rows: int) -> bool:
    """For a bond whose largest block has that many rows, in a batch that fills the card."""
    batch = max(LANES, _MEMBERS_PER_MULTIPROCESSOR * xp.cuda.runtime.getDeviceProperties(device)["multiProcessorCount"])
    return milliseconds(xp, batch, LANES, rows) < milliseconds(xp, batch, 1, rows)


def milliseconds(xp: ModuleType, batch: int, lanes: int, rows: int) -> float:
    packing = CudaPacking(xp, batch, lanes, resolve)
    bond = dict(enumerate([rows // 8, rows // 2, rows, rows // 2, rows // 8]))
    matrices = packing.constants(*np.random.default_rng(0).normal(size=sum(size**2 for size in bond.values())))
    packing.run(_like_an_update(), [{0: 1}], [], packing.constants(1))  # compiles and loads the kernels
    start, end = xp.cuda.Event(), xp.cuda.Event()
    start.record()
    packing.run(_like_an_update(), [bond], [], matrices)
    end.record()
    end.synchronize()
    return xp.cuda.get_elapsed_time(start, end)


@recorded
def _like_an_update(r: Recorder) -> None:
    size = r.bond()
    matrix, square = r.tensor("input", size, size), r.tensor("scratch", size, size)
    r.sum(square, *[Product("xz,vz->xv", matrix, matrix)] * _PRODUCTS_PER_EIGH)
    r.eigh(square, r.tensor("output", size))
