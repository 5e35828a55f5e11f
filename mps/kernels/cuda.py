"""The compiled kernels on a GPU. CuPy compiles source/cuda.cu through NVRTC, and caches it."""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from ..devices.backend import Array
from ..devices.interrupt import checkpoint
from .build import SOURCE, source_digest
from .launches import cut, launches, pieces
from .packing import Packing
from .program import MOST_BUFFERS, Program, TaskList, TaskShapes
from .sizes import Sectors

LANES = 32
"""A warp, so that reading one element of a pack is one coalesced access."""


def options() -> tuple[str, ...]:
    """The digest makes CuPy's cache notice a change in a header."""
    return "-std=c++17", f"-I{SOURCE}", f"-DSOURCE_DIGEST={source_digest()}"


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
    """With one lane, a thread block works on one member. With `LANES`, it works on that many side by side."""

    def __init__(self, xp: ModuleType, batch: int, lanes: int, resolve: Callable[..., TaskList]) -> None:
        super().__init__(xp, batch, lanes)
        self._resolver = resolve

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        return self._resolver(program, bonds, numbers)

    def _execute(self, task_list: TaskList, scratch_elements: int, buffers: list[Array]) -> None:
        checkpoint()
        shapes = TaskShapes.of(task_list)
        if not len(shapes.kernel):
            return
        buffers = [self._empty(scratch_elements), *buffers]
        run = function(self.xp, "run", current_device(self.xp, buffers))
        places = np.zeros((MOST_BUFFERS, 2), dtype=np.int64)
        places[: len(buffers)] = [(buffer.data.ptr, buffer.strides[0]) for buffer in buffers]
        cuts = cut(shapes, self.lanes)
        words = places.ravel(), task_list.words[: task_list.words[0]], pieces(shapes, cuts).ravel()
        upload = self.xp.asarray(np.concatenate(words))
        for launch in launches(shapes, cuts):
            grid, block = (launch.width * self.packs, self.lanes // launch.members), (launch.members, launch.threads)
            arguments = upload, np.int64(launch.first), np.int64(launch.end), np.int64(launch.width)
            run(grid, block, arguments, shared_mem=launch.shared_bytes)
