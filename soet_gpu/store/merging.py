"""Writing the best row of every point to one file, sorted by the inputs. Many ranks can share that work.

They need no parallel HDF5. First each rank deals out some rows by their place in the order. Then each encodes some
segments of that order as HDF5 chunks. Rank 0 lays out the file with room for those, and the ranks copy them in.
"""

import os
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np

from mps.devices.interrupt import checkpoint

from ..atomic import cannot_write, replacing
from ..data import columns
from ..data.columns import Coded
from ..data.table import Table
from ..team import Team
from . import records
from .files import HeldFile, Reserving, writing
from .gathering import Scratch, by_position, dealt, gather, runs
from .parts import remove
from .records import Layout, Stretch, row_bytes_in

_FEWEST_BLOCKS_TO_SHARE = 2
_MOST_SHARES = 1024
"""Each leaves two files while the merge lasts."""
_MOST_SEGMENT_ROWS = 2**14
_PAGE_BYTES = 4096
"""Chunks start on pages of their own, since some network file systems cannot share one between two writers."""


class Sorted(NamedTuple):
    """The rows to write, in their order."""

    stretches: Sequence[Stretch]
    addresses: np.ndarray
    attempted_tol: np.ndarray


class _Chunk(NamedTuple):
    dataset: str
    corner: tuple[int, ...]
    filter_mask: int
    start: int
    size: int
    """These two are in bytes."""


def write_merged(path: Path, copy: Path | None, layout: Layout, rows: Sorted, team: Team) -> HeldFile:
    """The file appears complete or not at all, and so does a `copy` of it before that."""
    row_bytes = row_bytes_in(rows.stretches)[rows.addresses]
    with replacing(path) as output:
        if team.size > 1 and row_bytes.sum(dtype=np.int64) > _FEWEST_BLOCKS_TO_SHARE * records.BLOCK_BYTES:
            with tempfile.TemporaryDirectory(".tmp", ".", path.parent, ignore_cleanup_errors=True) as scratch:
                _write_shared(output, layout, rows, _segment_rows(row_bytes), Path(scratch), team)
        else:
            with writing(output, "results", layout.command) as file:
                pieces = gather(path.parent, rows.stretches, rows.addresses)
                layout.write(file, (_with_attempts(piece, rows.attempted_tol, 0) for piece in pieces))
        output.flush()
        written = HeldFile.of(Path(output.name))
        if copy:
            _copy_file(written, copy, team)
    written.name = str(path)
    return written


def _with_attempts(piece: Table, attempted_tol: np.ndarray, start: int) -> Table:
    return piece.with_columns(attempted_tol=columns.take(attempted_tol, piece["position"] - start))


def _segment_rows(row_bytes: np.ndarray) -> int:
    """As many as fit in memory."""
    count = _MOST_SEGMENT_ROWS
    while count > 1:
        segment_bytes = np.add.reduceat(row_bytes, np.arange(0, len(row_bytes), count), dtype=np.int64)
        if segment_bytes.max() <= records.BLOCK_BYTES:
            break
        count //= 2
    return count


def _shares(count: int, team: Team) -> list[range]:
    bounds = np.linspace(0, count, min(count, team.size, _MOST_SHARES) + 1).astype(int)
    return [range(*pair) for pair in pairwise(bounds.tolist())]


def _write_shared(output: BinaryIO, layout: Layout, rows: Sorted, segment_rows: int, scratch: Path, team: Team) -> None:
    ends = np.arange(segment_rows, layout.size + segment_rows, segment_rows)
    dealings = team.run(list(_calls_to_deal(rows, ends, scratch, team)))
    (first_row,) = gather(scratch, rows.stretches, rows.addresses[:1])
    first_row = _with_attempts(first_row, rows.attempted_tol, 0)
    plan = _Encoding(layout, first_row, segment_rows, scratch)
    encoded = team.run(list(_calls_to_encode(plan, dealings, rows.attempted_tol, _shares(len(ends), team))))

    reserving = Reserving(output, max(chunk.size for _, chunks in encoded for chunk in chunks))
    with writing(reserving, "results", layout.command, alignment_interval=_PAGE_BYTES) as file:
        writer = layout.writer(file, segment_rows)
        writer.declare(layout.stored_columns(first_row))
        datasets = dict(file.items())
        copies = []
        for source, chunks in encoded:
            places = [
                reserving.reserve(datasets[each.dataset], each.corner, each.size, each.filter_mask) for each in chunks
            ]
            ranges = [(chunk.start, place, chunk.size) for chunk, place in zip(chunks, places, strict=True)]
            copies.append(partial(_move_ranges, source, Path(output.name), ranges))
        layout.finish(file, writer)
    output.flush()
    team.run([*copies, *(partial(remove, [path]) for path in scratch.glob("*.rows"))])


def _calls_to_deal(rows: Sorted, ends: np.ndarray, scratch: Path, team: Team) -> Iterator[partial[np.ndarray]]:
    starts = np.cumsum([0, *(stretch.size for stretch in rows.stretches)])
    positions = np.full(starts[-1], -1, np.int32)
    positions[rows.addresses] = np.arange(len(rows.addresses), dtype=np.int32)
    # Shares have equally many rows, as far as the stretches allow.
    for number, share in enumerate(columns.cuts(np.diff(starts), starts[-1] / min(team.size, _MOST_SHARES))):
        own = positions[starts[share.start] : starts[share.stop]]
        yield partial(_deal, number, rows.stretches[share], own, ends, scratch)


def _deal(
    number: int, stretches: Sequence[Stretch], positions: np.ndarray, ends: np.ndarray, scratch: Path
) -> np.ndarray:
    """Rows at the position -1 are left out. It returns (segment, number, offset) for each table put away."""
    addresses = np.flatnonzero(positions >= 0)
    tables = dealt(runs(stretches, addresses, positions[addresses]), ends.tolist(), Scratch(scratch, f"{number}.rows"))
    return np.array([(segment, number, offset) for segment, offset in tables], np.int64).reshape(-1, 3)


class _Encoding(NamedTuple):
    layout: Layout
    first_row: Table
    """It sets the fill values."""
    segment_rows: int
    scratch: Path


def _calls_to_encode(
    plan: _Encoding, dealings: Sequence[np.ndarray], attempted_tol: np.ndarray, shares: Sequence[range]
) -> Iterator[partial[tuple[Path, list[_Chunk]]]]:
    tables = np.concatenate(dealings)
    tables = tables[np.argsort(tables[:, 0], kind="stable")]
    pickled_plan = pickle.dumps(plan)  # once, since it lists thousands of parts
    for segments in shares:
        first, end = np.searchsorted(tables[:, 0], [segments.start, segments.stop])
        own = attempted_tol[segments.start * plan.segment_rows : segments.stop * plan.segment_rows]
        yield partial(_encode, pickled_plan, segments, tables[first:end], Coded.of(own))


def _encode(
    pickled_plan: bytes, segments: range, tables: np.ndarray, attempted_tol: Coded
) -> tuple[Path, list[_Chunk]]:
    """Write the `segments` at their own rows of a file that has nothing else, and say where its chunks are."""
    plan: _Encoding = pickle.loads(pickled_plan)
    layout, path, start = plan.layout, plan.scratch / f"{segments.start}.h5", segments.start * plan.segment_rows
    try:
        with path.open("w+b") as output, writing(output, "segments", layout.command) as file:
            writer = layout.writer(file, plan.segment_rows)
            writer.declare(layout.stored_columns(plan.first_row), start)
            for segment in segments:
                checkpoint()
                own = tables[tables[:, 0] == segment, 1:].tolist()
                pieces = [Scratch(plan.scratch, f"{number}.rows").get(offset) for number, offset in own]
                rows = _with_attempts(by_position(Table.joined(pieces)), attempted_tol.decoded(), start)
                writer.append(layout.stored_columns(rows))
            file.flush()
            return path, [chunk for name, dataset in file.items() for chunk in _chunks(name, dataset)]
    except OSError as error:
        raise cannot_write(plan.scratch.parent, error) from error


def _chunks(name: str, dataset: h5py.Dataset) -> Iterator[_Chunk]:
    for chunk in map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks())):
        yield _Chunk(name, chunk.chunk_offset, chunk.filter_mask, chunk.byte_offset, chunk.size)


def _copy_file(source: HeldFile, path: Path, team: Team) -> None:
    starts = range(0, source.size, records.BLOCK_BYTES)
    ranges = [(start, start, min(records.BLOCK_BYTES, source.size - start)) for start in starts]
    with replacing(path) as output:
        copy = partial(_copy_ranges, Path(source.name), Path(output.name))
        team.run([partial(copy, ranges[share.start : share.stop]) for share in _shares(len(ranges), team)])


def _move_ranges(source: Path, target: Path, ranges: Sequence[tuple[int, int, int]]) -> None:
    _copy_ranges(source, target, ranges)
    source.unlink()


def _copy_ranges(source: Path, target: Path, ranges: Sequence[tuple[int, int, int]]) -> None:
    """Each range is its start in the `source`, its start in the `target`, and its size."""
    try:
        with source.open("rb") as origin, target.open("r+b") as output:
            for start, place, size in ranges:
                checkpoint()
                origin.seek(start)
                output.seek(place)
                output.write(origin.read(size))
            output.flush()
            os.fsync(output.fileno())
    except OSError as error:
        raise cannot_write(target.parent, error) from error
