"""Reading any rows of many files in any order, in bounded memory. It is a distribution sort through a scratch file."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ..data import columns
from ..data.table import Table
from . import records
from .records import Block
from .scratch import Scratch


def gather(folder: Path, blocks: Sequence[Block], addresses: np.ndarray, only: Collection[str] = ()) -> Iterator[Table]:
    """The rows with these numbers among all `blocks` of the `folder`, in pieces. The column `position` counts them."""
    if (addresses[1:] >= addresses[:-1]).all():
        yield from _runs(blocks, addresses, np.arange(len(addresses), dtype=np.int32), only)
        return
    positions = np.argsort(addresses).astype(np.int32)
    runs = _runs(blocks, addresses[positions], positions, only)
    if len(leading := list(islice(runs, 2))) == 1:
        yield _by_position(leading[0])
        return
    row_bytes = np.repeat(np.array([x.row_bytes for x in blocks], np.int32), [x.size for x in blocks])
    pieces = columns.cuts(row_bytes[addresses], records.BLOCK_BYTES)
    del row_bytes
    runs = chain((leading.pop(0) for _ in range(2)), runs)
    yield from _distributed(runs, np.array([piece.stop for piece in pieces]), Scratch(folder))


def _runs(
    blocks: Sequence[Block], addresses: np.ndarray, positions: np.ndarray, only: Collection[str]
) -> Iterator[Table]:
    """For ascending `addresses`. Small blocks are joined."""
    starts = np.cumsum([0, *(block.size for block in blocks)])
    bounds, waiting, waiting_bytes = np.searchsorted(addresses, starts.astype(addresses.dtype)).tolist(), [], 0
    for block, start, first, end in zip(blocks, starts, bounds, bounds[1:], strict=False):
        if first == end:
            continue
        table, rows = block.read(only), addresses[first:end] - start
        is_whole = np.array_equal(rows, np.arange(block.size))
        waiting.append((table if is_whole else table.copied(rows)).with_columns(position=positions[first:end]))
        if (waiting_bytes := waiting_bytes + (end - first) * block.row_bytes) >= records.BLOCK_BYTES / 2:
            table, waiting, waiting_bytes = Table.joined(waiting), [], 0
            yield table
    if waiting:
        yield Table.joined(waiting)


def _distributed(runs: Iterable[Table], ends: np.ndarray, scratch: Scratch) -> Iterator[Table]:
    """Each piece holds the positions up to one of the `ends`."""
    offsets: list[list[int]] = [[] for _ in ends]
    for run in map(_by_position, runs):
        bounds = np.searchsorted(run["position"], [0, *ends])
        for piece in np.flatnonzero(np.diff(bounds)):
            offsets[piece].append(scratch.put(run.take(slice(bounds[piece], bounds[piece + 1]))))
    for own in offsets:
        yield _by_position(Table.joined([scratch.get(offset) for offset in own]))


def _by_position(table: Table) -> Table:
    return table.take(np.argsort(table["position"]))
