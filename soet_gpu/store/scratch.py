"""Tables that wait on disk, and the pooling of small parts into large blocks."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Collection
from functools import cached_property, partial
from pathlib import Path
from typing import IO

from ..data.table import Table
from ..errors import InputError
from . import records
from .records import Block, Records

_MOST_POOLED = 512
"""Each small table costs some kilobytes of its own."""


class Scratch:
    """A nameless file in the `folder`, or else among the system's temporary files. So its pickles are our own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def put(self, table: Table) -> int:
        """Returns the offset."""
        try:
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(table, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            cause = f"cannot write to {self._folder}: {error.strerror}"
            raise InputError(f"{cause}; results saved so far are kept") from error
        return offset

    def get(self, offset: int, only: Collection[str] = ()) -> Table:
        self._file.seek(offset)
        return pickle.load(self._file)

    @cached_property
    def _file(self) -> IO[bytes]:
        if not os.access(self._folder, os.W_OK):
            self._folder = Path(tempfile.gettempdir())
        file = tempfile.TemporaryFile(dir=self._folder, prefix=".")  # noqa: SIM115
        weakref.finalize(self, file.raw.close)
        return file


class Pool:
    """The blocks of many files. Without a `scratch` file, pooled rows can be indexed but not read."""

    def __init__(self, scratch: Scratch | None) -> None:
        self._scratch, self._blocks = scratch, list[Block]()
        self._waiting, self._waiting_bytes = list[Table](), 0

    def add(self, found: Records) -> None:
        self._blocks += found.blocks
        if found.rows:
            self._waiting.append(found.rows)
            self._waiting_bytes += records.bytes_of(found.rows)
        if self._waiting_bytes >= records.BLOCK_BYTES / 2 or len(self._waiting) >= _MOST_POOLED:
            table, scratch = Table.joined(self._waiting), self._scratch
            self._blocks.append(Block.of(table, partial(scratch.get, scratch.put(table)) if scratch else _not_kept))
            self._waiting, self._waiting_bytes = [], 0

    def blocks(self) -> list[Block]:
        if not self._waiting:
            return list(self._blocks)
        table = Table.joined(self._waiting)
        self._waiting = [table]
        return [*self._blocks, Block.of(table, lambda only: table)]


def _not_kept(only: Collection[str]) -> Table:
    raise RuntimeError("these rows were read only to be indexed")
