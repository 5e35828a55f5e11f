"""What the threads of our kernels go through for each task: instructions from the machine code, times their trips.

The trips follow from the task's sizes, as the loops in mps/kernels/source have them. Those that depend on the numbers
are assumed: the QL steps and the steps to a root of the secular equation.
"""

from functools import cache
from math import ceil, log2
from typing import NamedTuple

import numpy as np

from mps.kernels.gpu import Mapping
from mps.kernels.program import Kernel

from .machine_code import Mix, Routine, kernels
from .steps import PANEL_DEPTH, PANEL_SIDES, TILE_COLUMNS, TILE_ROWS, Tasks, ceiling, vector_passes

WARP = 32
CYCLES_PER_INSTRUCTION = 4
SHARED, CACHE, MEMORY = 30, 260, 470
"""Assumed cycles of waiting for shared memory, for the L2 cache and for the card's memory. A barrier is as SHARED."""

_QL_STEPS_PER_ROW, _SECULAR_STEPS = 2.2, 7
_MOST_BANDS, _ROWS_AT_ONCE = 8, 4
_SHARED_ELEMENTS = 48 * 1024 // 8


class Path(NamedTuple):
    """Through a thread block. The counts are of a whole warp at a time, added up over the warps."""

    cycles: float
    """That its slowest thread takes, if no other block is in its way."""
    instructions: float
    arithmetic: float
    accesses: float
    """To memory of any kind."""


def _trip(mix: Mix, wait: float = 0, warps: float = 1) -> np.ndarray:
    """A `Path` as a vector."""
    counts = mix.instructions, mix.arithmetic, mix.loads + mix.stores
    return np.array([CYCLES_PER_INSTRUCTION * mix.instructions + wait, *(warps * count for count in counts)], float)


def _iteration(routine: Routine, line: str, loads: int, wait: float, warps: float = 1) -> np.ndarray:
    """Of the loop round that `line`, which has so many `loads` before it is unrolled. A body waits once."""
    body = routine.innermost(line)
    return _trip(body, wait, warps) / max(round(body.loads / loads), 1)


def block_paths(tasks: Tasks) -> Path:
    """For the mean block of each task, as arrays."""
    found = np.zeros((len(tasks.kernel), len(Path._fields)))
    warps = ceiling(tasks.members * tasks.threads, WARP)
    is_product = tasks.kernel == Kernel.PRODUCTS
    for mapping in np.unique(tasks.mapping[is_product]):
        chosen = is_product & (tasks.mapping == mapping)
        found[chosen] = _products(Mapping(mapping), tasks.take(chosen))
    for kernel, paths in (
        (Kernel.COPY, _copies),
        (Kernel.NORMALISE, _vectors),
        (Kernel.DAVIDSON, _vectors),
        (Kernel.SELECT, _vectors),
    ):
        found[tasks.kernel == kernel] = paths(tasks.take(tasks.kernel == kernel))
    found[:, 1:] *= warps[:, None]
    for task in np.flatnonzero(tasks.kernel == Kernel.DAVIDSON):
        found[task] += _lone_eigh(int(tasks.option[task]) + 1)
    for task in np.flatnonzero(tasks.kernel == Kernel.EIGH):
        rows, threads = int(tasks.rows[task]), int(tasks.threads[task])
        found[task] = _lone_eigh(rows) if threads == 1 else _shared_eigh(rows, threads)
    entry = kernels()["products"].without("products(piece", "copy(piece").at_depth(0)
    return Path(*(found + _trip(entry, 3 * CACHE)).T)


@cache
def panel_step(mapping: Mapping) -> Mix:
    """One trip through the loop that fetches two panels and multiplies the last two."""
    return kernels()["products"].innermost(f"== {mapping.name})")


@cache
def _product_trips(mapping: Mapping) -> np.ndarray:
    """For a tile of the output, for one of its terms, and for a value of the summed index."""
    kernel = kernels()["products"]
    routine = kernel.through(f"== {mapping.name})")
    if mapping in PANEL_SIDES:
        step = _trip(panel_step(mapping), 3 * SHARED) / PANEL_DEPTH
        return np.array([_trip(routine.at_depth(0), CACHE), _trip(routine.at_depth(1), CACHE + MEMORY), step])
    if mapping == Mapping.SUMS:
        index = _iteration(kernel, "part += left(", 2, MEMORY)
        return np.array([_trip(routine.at_depth(0), 4 * SHARED), _trip(routine.at_depth(1), CACHE), index])
    line, loads = f"== {mapping.name})", 2
    if mapping == Mapping.TILES:  # a tile at the edge is charged as a whole one
        edges = "<ROWS, 3>", "<ROWS, 2>", "<ROWS, 1>", "product_tile_of<2>", "product_tile_of<1>"
        routine, loads = routine.without(*edges), TILE_ROWS + TILE_COLUMNS
    index = _iteration(kernel, line, loads, CACHE)
    return np.array([_trip(routine.at_depth(1), CACHE), _trip(routine.at_depth(2), CACHE + MEMORY), index])


def _products(mapping: Mapping, tasks: Tasks) -> np.ndarray:
    """For one warp."""
    depth = tasks.padded_depth if mapping in PANEL_SIDES else tasks.depth
    if mapping == Mapping.SUMS:
        depth = ceiling(depth, tasks.threads)
    trips = np.column_stack([np.ones(len(depth)), tasks.terms, depth])
    return tasks.turns[:, None] * (trips @ _product_trips(mapping))


@cache
def _copy_trip() -> np.ndarray:
    return _trip(kernels()["products"].innermost("== COPY)"), MEMORY)


def _copies(tasks: Tasks) -> np.ndarray:
    return tasks.turns[:, None] * _copy_trip()


@cache
def _vector_trips(kernel: Kernel) -> np.ndarray:
    """All that is done once, and an access to an element. Each loop is charged as the one of `add_multiple`."""
    vectors = kernels()["vectors"]
    once = vectors.through(f"== {kernel.name}) ").without("diagonalise(").at_depth(1)
    sums = 10 if kernel == Kernel.DAVIDSON else 1
    element = _iteration(vectors.within("method.find_direction"), "sum[i] += factor", 2, MEMORY)
    return np.array([_trip(once, sums * (4 * SHARED + MEMORY)), element / 3])


def _vectors(tasks: Tasks) -> np.ndarray:
    if not len(tasks.kernel):
        return np.zeros((0, len(Path._fields)))
    accesses = ceiling(tasks.columns, tasks.threads) * vector_passes(tasks)
    return np.column_stack([np.ones(len(accesses)), accesses]) @ _vector_trips(Kernel(tasks.kernel[0]))


@cache
def _lone_eigh(n: int) -> np.ndarray:
    """One thread's QL steps, in the cache. For 8 rows all other code is charged once, whether or not it runs."""
    kernel = kernels()["eigh"]
    routine = kernel.through(") eigh(work)")
    rotations = _QL_STEPS_PER_ROW * n * (n - 1) / 2
    path = _trip(Mix.of(routine.without("ql_step(n")), 4 * n * CACHE) * min(n / 8, 1)
    path += 4 / 3 * n**3 * _iteration(kernel, "sum[i] += factor", 2, CACHE)
    path += rotations * _trip(routine.through("ql_step(n").at_depth(3), CACHE)
    return path + rotations * n * _iteration(kernel, "lower[j] = s * x", 2, CACHE)


@cache
def _shared_eigh(n: int, threads: int) -> np.ndarray:
    warps = threads / WARP
    in_shared_memory = (_SHARED_ELEMENTS - 3 * threads - 13 * n) // n**2
    first_matrix = SHARED if in_shared_memory >= 1 else CACHE
    all_matrices = SHARED if in_shared_memory >= 3 else CACHE

    def over_a_matrix(rows: int, columns: int, line: str, loads: int, wait: int) -> np.ndarray:
        width = min(columns, threads)
        bands = min(threads // width, _MOST_BANDS)
        own_rows = ceil(rows / bands)
        with_the_rest = own_rows + (_ROWS_AT_ONCE - 1) * (own_rows % _ROWS_AT_ONCE)
        return ceil(columns / width) * with_the_rest * _eigh_iteration(line, loads, wait, ceil(width * bands / WARP))

    path = 5 * over_a_matrix(n, n, "rest[i * n + j] = x - overlap", 2, MEMORY)  # to fetch, keep and return matrices
    path += n * _trip(_around("reflect_columns(n"), 12 * SHARED, warps)
    path += n * _trip(_around("reflect_back(n"), 4 * SHARED, warps)
    for m in range(1, n):
        path += over_a_matrix(m, m, "sum += v[i] * x", 2, first_matrix)
        path += over_a_matrix(m, m, "rest[i * n + j] = x - v[i]", 3, first_matrix)
        path += over_a_matrix(m, n, "sum += v[i] * x", 2, max(first_matrix, all_matrices))
        path += over_a_matrix(m, n, "rest[i * n + j] = x - overlap", 2, max(first_matrix, all_matrices))

    turns, busy = ceil(n / threads), ceil(min(n, threads) / WARP)
    for level in range(ceil(log2(n))):
        size = ceil(n / 2**level)
        row = sum(
            trips * _eigh_iteration(line, loads, wait, busy)
            for trips, line, loads, wait in (
                (1, "rank += x[j]", 1, SHARED),
                (1, "const double both =", 4, 4 * SHARED),
                (1, "if (partners[k] < 0)", 9, 2 * all_matrices),
                (_SECULAR_STEPS + 1, "const double ratio =", 2, SHARED),
                (1, "square *= root_minus_pole", 4, SHARED),
                (1, "square += weight", 7, 2 * all_matrices),
            )
        )
        path += turns * (size * row + _SECULAR_STEPS * _trip(_around("find_root(Segment("), SHARED, busy))
        path += _trip(_around("sort_pole(Segment("), 6 * SHARED, warps) * 6  # the other parts of a join are no longer
        path += size * over_a_matrix(size, n, "sum += vectors[row", 2, all_matrices)
    return path


@cache
def _eigh_iteration(line: str, loads: int, wait: int, warps: int) -> np.ndarray:
    return _iteration(kernels()["eigh"], line, loads, wait, warps)


@cache
def _around(call: str) -> Mix:
    """All of a routine of `mps_eigh`, with one trip through each of its loops."""
    return Mix.of(kernels()["eigh"].through(call))
