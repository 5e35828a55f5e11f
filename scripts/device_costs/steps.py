"""The tasks of a step as a card gets them, and what can be counted from their sizes alone."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mps.kernels import choice
from mps.kernels.gpu import Cutter, Mapping
from mps.kernels.program import Kernel, TaskList, TaskShapes

# As in mps/kernels/source/products.h and pieces.h.
TILE_ROWS, TILE_COLUMNS, PANEL_DEPTH = 3, 4, 8
PANEL_SIDES = {Mapping.PANELS_OF_16: 16, Mapping.PANELS_OF_24: 24, Mapping.PANELS_OF_32: 32, Mapping.PANELS_OF_40: 40}


class Tasks(NamedTuple):
    """An entry for each task."""

    kernel: np.ndarray
    layers: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    depth: np.ndarray
    padded_depth: np.ndarray
    """With each term rounded up to whole steps of a panel."""
    terms: np.ndarray
    option: np.ndarray
    flops: np.ndarray
    """For one member."""
    mapping: np.ndarray
    pieces: np.ndarray
    launch: np.ndarray
    members: np.ndarray
    threads: np.ndarray
    shared_bytes: np.ndarray
    """These three are of a block of its launch."""
    lanes: np.ndarray
    share: np.ndarray
    """Of the batch, that takes part in its step."""

    @classmethod
    def of(cls, task_list: TaskList, lanes: int, share: float = 1.0, earlier_launches: int = 0) -> "Tasks":
        shapes, step = TaskShapes.of(task_list), _cutter(lanes)(task_list)
        _, tasks, terms = task_list.records()
        option, first_term, end_term = tasks[:, -3:].T.copy()
        steps_before = np.concatenate([[0], ceiling(terms[:, 0], PANEL_DEPTH).cumsum()])
        _, first_piece, pieces = np.unique(step.pieces[:, 0], return_index=True, return_counts=True)
        _, members, threads, first, _, shared_bytes = np.array(step.launches).T
        launch = np.searchsorted(first, first_piece, side="right") - 1
        return cls(
            *(shapes.kernel, shapes.layers, shapes.rows, shapes.columns, shapes.depth),
            padded_depth=PANEL_DEPTH * (steps_before[end_term] - steps_before[first_term]),
            terms=end_term - first_term,
            option=option,
            flops=shapes.flops,
            mapping=step.pieces[first_piece, 2],
            pieces=pieces,
            launch=earlier_launches + launch,
            members=members[launch],
            threads=threads[launch],
            shared_bytes=shared_bytes[launch],
            lanes=np.full(len(tasks), lanes),
            share=np.full(len(tasks), share),
        )

    @classmethod
    def joined(cls, steps: list["Tasks"]) -> "Tasks":
        return cls(*map(np.concatenate, zip(*steps, strict=True)))

    def take(self, chosen: np.ndarray) -> "Tasks":
        return Tasks(*(column[chosen] for column in self))

    @property
    def elements(self) -> np.ndarray:
        return self.layers * self.rows * self.columns

    @property
    def tile(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the sums that one thread keeps."""
        sides = [PANEL_SIDES.get(mapping, PANEL_DEPTH) // PANEL_DEPTH for mapping in Mapping]
        side, is_tiled = np.array(sides)[self.mapping], self.mapping == Mapping.TILES
        return np.where(is_tiled, TILE_ROWS, side), np.where(is_tiled, TILE_COLUMNS, side)

    @property
    def turns(self) -> np.ndarray:
        """The tiles of the output that a thread takes one after the other."""
        rows, columns = self.tile
        tiles = self.layers * ceiling(self.rows, rows) * ceiling(self.columns, columns)
        takes_turns = np.isin(self.mapping, [Mapping.TILES, Mapping.ELEMENTS])
        return np.where(takes_turns, ceiling(tiles, self.pieces * self.threads), 1)


@cache
def _cutter(lanes: int) -> Cutter:
    """For a batch that fills the card, so that no stages are done in turn."""
    return Cutter(choice.cpu_library(), 2**31, lanes)


def ceiling(count: np.ndarray, divisor: np.ndarray | int) -> np.ndarray:
    return -(-count // divisor)


def moved_bytes(tasks: Tasks) -> np.ndarray:
    """For one member, if each task reads and writes its numbers once."""
    operands = tasks.layers * tasks.depth * (tasks.rows + tasks.columns)
    passes = np.choose(tasks.kernel, [1, 2, 2, 2, 4 + tasks.depth, 2])
    return 8 * (passes * tasks.elements + np.where(tasks.kernel == Kernel.PRODUCTS, operands, 0))


def vector_passes(tasks: Tasks) -> np.ndarray:
    """How often the kernels of vectors.h and davidson.h read or write a whole vector."""
    count, steps = tasks.option + 1, tasks.depth - 1
    taking_in = np.where(count == 1, 16, 3 + 2 * count)
    combining = 1 + 3 * count
    next_direction = np.where(count < steps, 10 + 8 * count, 0)
    return np.where(tasks.kernel == Kernel.DAVIDSON, taking_in + combining + next_direction, 3)


def thread_flops(tasks: Tasks) -> np.ndarray:
    """About the most that one thread does for each task."""
    n, threads = tasks.rows, tasks.threads
    rows, columns = tasks.tile
    is_on_panels = np.isin(tasks.mapping, list(PANEL_SIDES))
    product = 2 * tasks.turns * rows * columns * np.where(is_on_panels, tasks.padded_depth, tasks.depth)
    shared_eigh = ceiling(n, threads) * n * 150 + 7 * n**3 // threads
    eigh = np.where(threads > 1, shared_eigh, n**2 * (9 * n + 40))
    is_shared = np.isin(tasks.mapping, [Mapping.WHOLE, Mapping.SUMS])
    shared = ceiling(tasks.flops, tasks.pieces * threads)
    return np.select([tasks.kernel == Kernel.EIGH, is_shared], [eigh, shared], product)


def panel_fullness(tasks: Tasks) -> float:
    """Of the multiply-adds that panels do, the share that is wanted."""
    on_panels = tasks.take(np.isin(tasks.mapping, list(PANEL_SIDES)))
    done = thread_flops(on_panels) * on_panels.threads * on_panels.pieces
    return float(on_panels.flops @ on_panels.share / max(done @ on_panels.share, 1))
