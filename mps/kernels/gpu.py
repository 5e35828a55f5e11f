"""The compiled kernels on a GPU. CuPy compiles source/cuda.cu, through NVRTC or hipRTC, and caches it.

The host's library turns a step into tasks and cuts those into pieces for thread blocks, as source/cut.h tells.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from math import inf
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..devices.backend import Array
from ..devices.interrupt import checkpoint
from .build import SOURCE, source_digest
from .cpu import Library, Resolver
from .packing import Packing
from .program import MOST_BUFFERS, Program, TaskList
from .recorder import Product, Recorder, recorded
from .sizes import Sectors

LANES = 32
"""A warp, so that reading one element of a pack is one coalesced access."""
ENTRIES = "products", "vectors", "eigh"
"""In the order of `Entry` in source/pieces.h."""
_PLACES_WORDS, _PIECE_WORDS, _LAUNCH_WORDS = 2 * MOST_BUFFERS, 2, 6
_MOST_NUMBERS_IN_A_PACK = 2**32 - 1
"""Of one buffer, since the kernels' offsets have 32 bits."""

_MOST_TIMINGS, _MILLISECONDS_OF_TIMING = 5, 100
_PRODUCTS_PER_EIGH = 12
"""About as in the update of a bond."""


class Mapping(IntEnum):
    """What the threads of a block do with a task. As in source/pieces.h."""

    WHOLE, TILES, ELEMENTS, SUMS, PANELS_OF_16, PANELS_OF_24, PANELS_OF_32, PANELS_OF_40 = range(8)


class CutStep(NamedTuple):
    """A step as a card gets it."""

    words: np.ndarray
    """To upload: room for the places of the buffers, the task list, and the pieces."""
    first_piece: int
    """Where the pieces start, in units of their size."""
    launches: list[list[int]]
    """The entry, members and threads of a block, the first piece, the number of pieces, and the shared bytes."""

    @property
    def pieces(self) -> np.ndarray:
        """A row for each: its task, kernel, mapping and index within the task."""
        return self.words.view(np.int32).reshape(-1, 4)[self.first_piece :]


class Cutter:
    """Cuts steps with the compiled `Cutter`. Each one replaces the last."""

    def __init__(self, library: Library, packs: int, lanes: int) -> None:
        self._cut, self._layout = library.functions.mps_cut, (packs, lanes)
        self._allocate(1 << 12)

    def _allocate(self, length: int) -> None:
        self._words, self._launches = np.zeros(length, np.int64), np.empty(length, np.int64)
        self._words_at, self._launches_at = self._words.ctypes.data, self._launches.ctypes.data

    def __call__(self, task_list: TaskList) -> CutStep:
        """A task has more words than a launch, so where the list fits, the launches do."""
        length = task_list.length
        first_piece = -(-(_PLACES_WORDS + length) // _PIECE_WORDS)
        start = end = first_piece * _PIECE_WORDS
        while True:
            if end > len(self._words):
                self._allocate(2 * end)
            room = (len(self._words) - start) // _PIECE_WORDS
            count = self._cut(task_list.address, *self._layout, self._launches_at, self._words_at + 8 * start, room)
            end = start + count * _PIECE_WORDS
            if count <= room:
                break
        self._words[_PLACES_WORDS : _PLACES_WORDS + length] = task_list.words[:length]
        launches = self._launches[1 : 1 + _LAUNCH_WORDS * self._launches.item(0)]
        return CutStep(self._words[:end], first_piece, launches.reshape(-1, _LAUNCH_WORDS).tolist())


class _Uploaded(NamedTuple):
    step: CutStep
    words: Array
    buffers: tuple[Array, ...]
    """The `words` hold only their addresses, so this keeps them alive."""
    device: int


class GpuPacking(Packing):
    """With one lane, a thread block works on one member. With `LANES`, it works on that many side by side."""

    def __init__(self, xp: ModuleType, library: Library, batch: int, lanes: int) -> None:
        super().__init__(xp, batch, lanes)
        self._resolver, self._cutter = Resolver(library), Cutter(library, self.packs, lanes)

    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
        return self._resolver(program, bonds, numbers)

    def _execute(self, task_list: TaskList, buffers: tuple[Array, ...]) -> None:
        checkpoint()
        self._check(task_list, buffers)
        if task_list.task_count:
            self._launch(self._upload(task_list, buffers))

    def _upload(self, task_list: TaskList, buffers: tuple[Array, ...]) -> _Uploaded:
        elements = task_list.elements
        if max(elements) * self.lanes > _MOST_NUMBERS_IN_A_PACK:
            raise MemoryError("one member of a step needs an array of over 34 GB, which the kernels cannot address")
        device = current_device(self.xp, buffers)
        buffers = self._empty(elements[0]), *buffers
        step = self._cutter(task_list)
        places = [word for buffer in buffers for word in (buffer.data.ptr, buffer.strides[0])]
        step.words[: len(places)] = places
        return _Uploaded(step, self.xp.asarray(step.words), buffers, device)

    def _launch(self, uploaded: _Uploaded) -> None:
        step, words, _, device = uploaded
        for entry, members, threads, first, width, shared_bytes in step.launches:
            kernel = function(self.xp, ENTRIES[entry], device)
            grid = width * self.packs, self.lanes // members
            arguments = words, np.int32(step.first_piece + first), np.int32(width)
            kernel(grid, (members, threads), arguments, shared_mem=shared_bytes)

    def milliseconds(self, rows: int) -> float:
        """The card's own time for a step like the update of a bond whose largest block has that many `rows`.

        The host's work comes before the clock starts. Another process on the card can only add to a timing, so the
        shortest of several counts.
        """
        bond = timed_bond(rows)
        numbers = np.random.default_rng(0).normal(size=sum(size**2 for size in bond.values())) / rows**0.5
        task_list = self._resolve(like_an_update(), [bond], [])
        uploaded = self._upload(task_list, (self.constants(*numbers), self._empty(sum(bond.values()))))
        shortest, spent = inf, 0.0
        for _ in range(_MOST_TIMINGS):
            start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
            start.record()
            self._launch(uploaded)
            end.record()
            end.synchronize()
            taken = self.xp.cuda.get_elapsed_time(start, end)
            shortest, spent = min(shortest, taken), spent + taken
            if spent > _MILLISECONDS_OF_TIMING:
                break
        return shortest


@cache
def lanes_are_faster(xp: ModuleType, library: Library, device: int, batch: int, rows: int) -> bool:
    """Ask the card itself, for a batch like this one. Beyond a batch that fills the card, nothing changes."""
    for entry in ENTRIES:
        function(xp, entry, device)  # compiled and loaded before any clock starts
    multiprocessors = xp.cuda.runtime.getDeviceProperties(device)["multiProcessorCount"]
    batch = min(batch, LANES * multiprocessors)
    in_lanes, alone = (GpuPacking(xp, library, batch, lanes).milliseconds(rows) for lanes in (LANES, 1))
    return in_lanes < alone


def timed_bond(rows: int) -> Sectors:
    return dict(enumerate([rows // 8, rows // 2, rows, rows // 2, rows // 8]))


@recorded
def like_an_update(r: Recorder) -> None:
    """Each product waits for the last one, and goes through memory."""
    size = r.bond()
    matrix = r.tensor("input", size, size)
    latest, spare = r.tensor("scratch", size, size), r.tensor("scratch", size, size)
    r.copy(latest, matrix)
    for _ in range(_PRODUCTS_PER_EIGH - 1):
        latest, spare = r.sum(spare, Product("xy,yz->xz", matrix, latest)), latest
    r.sum(spare, Product("xz,vz->xv", latest, latest))
    r.eigh(spare, r.tensor("output", size))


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
    for array in arrays:
        if array.device.id != device:
            raise ValueError(f"every array must be on the current device, {device}")
    return device
