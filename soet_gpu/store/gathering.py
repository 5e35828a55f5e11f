"""Reading any rows of many files in any order, in bounded memory. It is a distribution sort through a scratch file."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np

from mps.devices.interrupt import checkpoint

from ..atomic import cannot_write
from ..data import columns
from ..data.table import Table
from . import records
from .records import Stretch, row_bytes_in


class Scratch:
    """Tables that wait on disk. The file is in a private folder of ours or has no name, so its pickles are our own."""

    def __init__(self, folder: Path, name: str = "") -> None:
        """Without a `name`, it goes among the system's temporary files if the `folder` cannot be written."""
        self._folder, self._name = folder, name

    def put(self, table: Table) -> int:
        """Returns the offset."""
        try:
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(table, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise cannot_write(self._folder, error) from error
        return offset

    def get(self, offset: int, only: Collection[str] = ()) -> Table:
        self._file.seek(offset)
        return pickle.load(self._file)

    @cached_property
    def _file(self) -> IO[bytes]:
        if self._name:
            file = (self._folder / self._name).open("a+b")
        else:
            if not os.access(self._folder, os.W_OK):
                self._folder = Path(tempfile.gettempdir())
            file = tempfile.TemporaryFile(dir=self._folder, prefix=".")  # noqa: SIM115
        weakref.finalize(self, file.raw.close)
        return file


def gather(
    folder: Path, stretches: Sequence[Stretch], addresses: np.ndarray, only: Collection[str] = ()
) -> Iterator[Table]:
    """The rows with these numbers among all `stretches`, in pieces. The column `position` counts them."""
    if (addresses[1:] >= addresses[:-1]).all():
        yield from runs(stretches, addresses, np.arange(len(addresses), dtype=np.int32), only)
        return
    positions = np.argsort(addresses).astype(np.int32)
    unsorted = runs(stretches, addresses[positions], positions, only)
    if len(leading := list(islice(unsorted, 2))) == 1:
        yield by_position(leading[0])
        return
    ends = [piece.stop for piece in columns.cuts(row_bytes_in(stretches)[addresses], records.BLOCK_BYTES)]
    scratch = Scratch(folder)
    offsets: list[list[int]] = [[] for _ in ends]
    for piece, offset in dealt(chain((leading.pop(0) for _ in range(2)), unsorted), ends, scratch):
        offsets[piece].append(offset)
    for own in offsets:
        checkpoint()
        yield by_position(Table.joined([scratch.get(offset) for offset in own]))


def runs(
    stretches: Sequence[Stretch], addresses: np.ndarray, positions: np.ndarray, only: Collection[str] = ()
) -> Iterator[Table]:
    """The rows at ascending `addresses`, with their `positions`. Small stretches are joined."""
    starts = np.cumsum([0, *(stretch.size for stretch in stretches)])
    bounds = np.searchsorted(addresses, starts.astype(addresses.dtype)).tolist()
    waiting, waiting_bytes = [], 0
    for stretch, start, first, end in zip(stretches, starts, bounds, bounds[1:], strict=False):
        if first == end:
            continue
        table, rows = stretch.read(only), addresses[first:end] - start
        if not np.array_equal(rows, np.arange(stretch.size)):
            table = table.copied(rows)
        waiting.append(table.with_columns(position=positions[first:end]))
        waiting_bytes += (end - first) * stretch.row_bytes
        if waiting_bytes >= records.BLOCK_BYTES / 4:
            table, waiting, waiting_bytes = Table.joined(waiting), [], 0
            checkpoint()
            yield table
    if waiting:
        yield Table.joined(waiting)


def dealt(tables: Iterable[Table], ends: Sequence[int], scratch: Scratch) -> Iterator[tuple[int, int]]:
    """Put the rows in the `scratch` file by piece, each of which has the positions up to one of the `ends`.

    It gives the number of a piece and an offset, for each table and piece that have rows in common.
    """
    for table in map(by_position, tables):
        bounds = np.searchsorted(table["position"], [0, *ends])
        for piece in np.flatnonzero(np.diff(bounds)).tolist():
            yield piece, scratch.put(table.take(slice(bounds[piece], bounds[piece + 1])))


def by_position(table: Table) -> Table:
    return table.take(np.argsort(table["position"]))
