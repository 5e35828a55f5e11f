"""From the table of a step to launches on a GPU.

Each task is cut into pieces, one for a thread block, in the way that suits its shape. All pieces of a stage share a
launch. source/cuda.cu reads them.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .program import Kernel, TaskShapes

# As in source/shares.h, products.h, gpu_products.h and gpu_eigh.h.
MOST_THREADS = 256
TILE_ROWS, TILE_COLUMNS = 3, 4
SMALL_PANEL, LARGE_PANEL, PANEL_DEPTH = 32, 64, 16
MOST_ROWS_FOR_ONE_THREAD = 8

_BYTES_FOR_SUMS, _BYTES_FOR_PANELS = 8 * 2 * MOST_THREADS, 8 * 2 * PANEL_DEPTH * (LARGE_PANEL + 1)
MOST_ROWS_IN_LANES = 32
"""Of an eigenproblem. A larger one needs all threads of a block, whatever the layout of its buffers."""
_FEWEST_ROWS_FOR_PANELS, _FEWEST_ROWS_FOR_LARGE_PANELS = 12, 96
"""Narrower blocks would leave most of a panel empty."""
_DEEPEST_LARGE_TILE = 2048
"""Beyond this depth a thread takes fewer sums, so that it does not hold up its launch."""
_DEPTH_PER_ELEMENT_FOR_SUMS, _SHORTEST_SHARED_SUM = 8, 128
_ELEMENTS_PER_THREAD = 4
_MOST_PIECES_IN_TURN, _MOST_FLOPS_IN_TURN = 4, 1000
"""A stage of so few pieces, with so little for each thread, takes one block about as long as a launch takes."""


class Mapping(IntEnum):
    """What the threads of a block do with a task. As in source/gpu_products.h."""

    WHOLE = 0
    """They share all of it."""
    TILES = 1
    """Each keeps a tile of the output in its registers."""
    ELEMENTS = 2
    """Each takes single elements of the output."""
    SUMS = 3
    """They share the sum for one element."""
    SMALL_PANELS = 4
    LARGE_PANELS = 5
    """They load panels of the operands into shared memory, and each keeps a tile."""


class Cuts(NamedTuple):
    """How each task of a table is cut."""

    mapping: np.ndarray
    pieces: np.ndarray
    members: np.ndarray
    """In one thread block."""
    threads: np.ndarray
    """That one member's piece can keep busy."""


class Launch(NamedTuple):
    """The pieces from `first` to `end`, on `width` thread blocks for each group of `members`."""

    first: int
    end: int
    width: int
    members: int
    threads: int
    """For each member."""
    shared_bytes: int


def cut(shapes: TaskShapes, lanes: int) -> Cuts:
    is_eigh = shapes.kernel == Kernel.EIGH
    large_eighs = np.bincount(shapes.stage, is_eigh & (shapes.rows > MOST_ROWS_IN_LANES))
    members = np.where(large_eighs[shapes.stage] > 0, 1, lanes)
    mapping, most = _mapping(shapes, members), MOST_THREADS // members

    tiles = _tiles(shapes, mapping)
    for_elements = _ceiling(tiles, _ELEMENTS_PER_THREAD)
    for_whole = np.where(is_eigh, np.where(shapes.rows > MOST_ROWS_FOR_ONE_THREAD, tiles // 4, 1), for_elements)
    threads = np.choose(mapping, [for_whole, tiles, for_elements, shapes.depth, most, most])
    pieces = np.where(mapping >= Mapping.SUMS, tiles, np.where(mapping == Mapping.WHOLE, 1, _ceiling(threads, most)))
    return Cuts(mapping, pieces, members, np.minimum(threads, most))


def pieces(shapes: TaskShapes, cuts: Cuts) -> np.ndarray:
    """A row for each `Piece` of source/gpu_products.h."""
    tasks = np.arange(len(cuts.pieces))
    columns = shapes.kernel, cuts.mapping, tasks, cuts.pieces - cuts.pieces.cumsum(), cuts.pieces
    rows = np.repeat(np.column_stack(columns), cuts.pieces, axis=0)
    rows[:, 3] += np.arange(len(rows))
    return rows


def launches(shapes: TaskShapes, cuts: Cuts) -> list[Launch]:
    """One for each stage, except that small stages in a row are done in turn by one block."""
    starts = np.flatnonzero(np.diff(shapes.stage, prepend=-1))
    needs = cuts.members, cuts.threads, cuts.mapping, shapes.flops // (cuts.pieces * cuts.threads)
    stages = np.column_stack([np.add.reduceat(cuts.pieces, starts), np.maximum.reduceat(needs, starts, axis=1).T])
    found, first, last_is_small = list[Launch](), 0, False
    for count, members, threads, mapping, flops in stages.tolist():
        shared_bytes = _BYTES_FOR_PANELS if mapping >= Mapping.SMALL_PANELS else _BYTES_FOR_SUMS
        launch = Launch(first, first + count, count, members, threads, shared_bytes)
        is_small = count <= _MOST_PIECES_IN_TURN and flops <= _MOST_FLOPS_IN_TURN
        if is_small and last_is_small and members == found[-1].members:
            launch = _in_turn(found.pop(), launch)
        found.append(launch)
        first, last_is_small = launch.end, is_small
    return found


def thread_flops(shapes: TaskShapes, cuts: Cuts, threads: np.ndarray) -> np.ndarray:
    """About the most that one thread does in a piece of each task, if each member has that many `threads`."""
    rows, is_eigh = shapes.rows, shapes.kernel == Kernel.EIGH
    in_turn = _ceiling(_tiles(shapes, cuts.mapping), cuts.pieces * threads)
    sums = np.choose(cuts.mapping, [in_turn, in_turn * TILE_ROWS * TILE_COLUMNS, in_turn, 1 / threads, 4, 16])
    shared_eigh = _ceiling(rows, threads) * rows * (5 * rows + 150) + 3 * rows**3 // threads
    eigh = np.where(rows > MOST_ROWS_FOR_ONE_THREAD, shared_eigh, rows**2 * (9 * rows + 40))
    return np.where(is_eigh, eigh, sums * np.maximum(shapes.flops // shapes.elements, 1))


def _tiles(shapes: TaskShapes, mapping: np.ndarray) -> np.ndarray:
    rows = np.array([1, TILE_ROWS, 1, 1, SMALL_PANEL, LARGE_PANEL])[mapping]
    columns = np.array([1, TILE_COLUMNS, 1, 1, SMALL_PANEL, LARGE_PANEL])[mapping]
    return shapes.layers * _ceiling(shapes.rows, rows) * _ceiling(shapes.columns, columns)


def _mapping(shapes: TaskShapes, members: np.ndarray) -> np.ndarray:
    narrowest, is_shallow = np.minimum(shapes.rows, shapes.columns), shapes.depth <= _DEEPEST_LARGE_TILE
    rules = [
        (shapes.kernel == Kernel.COPY, Mapping.ELEMENTS),
        (shapes.kernel != Kernel.PRODUCTS, Mapping.WHOLE),
        (shapes.depth >= np.maximum(_DEPTH_PER_ELEMENT_FOR_SUMS * shapes.elements, _SHORTEST_SHARED_SUM), Mapping.SUMS),
        ((members > 1) & is_shallow, Mapping.TILES),
        ((members > 1) | (np.minimum(narrowest, shapes.depth) < _FEWEST_ROWS_FOR_PANELS), Mapping.ELEMENTS),
        ((narrowest >= _FEWEST_ROWS_FOR_LARGE_PANELS) & is_shallow, Mapping.LARGE_PANELS),
    ]
    mapping = np.full(len(members), Mapping.SMALL_PANELS.value)
    for applies, choice in reversed(rules):  # so that the first rule that applies wins
        mapping[applies] = choice.value
    return mapping


def _in_turn(earlier: Launch, later: Launch) -> Launch:
    threads, shared_bytes = max(earlier.threads, later.threads), max(earlier.shared_bytes, later.shared_bytes)
    return Launch(earlier.first, later.end, 1, later.members, threads, shared_bytes)


def _ceiling(count: np.ndarray, divisor: np.ndarray | int) -> np.ndarray:
    return -(-count // divisor)
