"""The compiled kernels on a GPU. CuPy compiles source/cuda.cu through NVRTC, and caches it."""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from ..devices.backend import Array
from ..devices.interrupt import checkpoint
from .build import SOURCE, source_digest
from .packing import Packing
from .program import MOST_BUFFERS, Kernel, Program
from .sizes import Sectors
from .table import Table

LANES = 32
"""A warp, so that reading one element of a pack is one coalesced access."""
_SHARES = {Kernel.PRODUCTS: 4, Kernel.COPY: 4, Kernel.SELECT: 8}
"""Threads per member and task, for the kernels whose rows are independent."""


def options() -> tuple[str, ...]:
    """The digest makes CuPy's cache notice a change in a header."""
    return "-std=c++17", f"-I{SOURCE}", f"-DLANES={LANES}", f"-DSOURCE_DIGEST={source_digest()}"


@cache
def function(xp: ModuleType, name: str, device: int) -> Any:
    return _module(xp, device).get_function(f"mps_{name}")


@cache
def _module(xp: ModuleType, device: int) -> Any:
    return xp.RawModule(code=(SOURCE / "cuda.cu").read_text(), options=options())


def current_device(xp: ModuleType, arrays: Sequence[Array]) -> int:
    """Its number, once it is clear that it holds all the `arrays`."""
    device = xp.cuda.runtime.getDevice()
    if any(array.device.id != device for array in arrays):
        raise ValueError(f"every array must be on the current device, {device}")
    return device


class CudaPacking(Packing):
    def __init__(self, xp: ModuleType, batch: int, resolve: Callable[..., Table]) -> None:
        super().__init__(xp, batch, LANES)
        self._resolver = resolve

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> Table:
        return self._resolver(program, bonds, numbers)

    def _execute(self, table: Table, scratch_elements: int, buffers: list[Array]) -> None:
        checkpoint()
        buffers = [self._empty(scratch_elements), *buffers]
        device = current_device(self.xp, buffers)
        places = np.zeros((MOST_BUFFERS, 2), dtype=np.int64)
        places[: len(buffers)] = [(buffer.data.ptr, buffer.strides[0]) for buffer in buffers]
        upload = self.xp.asarray(np.concatenate([places.ravel(), table.words[: table.words[0]]]))
        for kernel, first, end, _ in table.records()[0].tolist():
            if end > first:
                launch = function(self.xp, Kernel(kernel).name.lower(), device)
                launch((end - first, self.packs), (LANES, _SHARES.get(kernel, 1)), (upload, np.int64(first)))
