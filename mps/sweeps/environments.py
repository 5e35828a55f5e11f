"""The environments of a sweep. Those that do not fit in memory wait in scratch files."""

import os
import tempfile
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np

from ..devices.backend import Array, to_host

_SHARE_OF_MEMORY = 0.4
"""The state and the work on one bond take the rest."""


class _Spilled(NamedTuple):
    file: IO[bytes]
    """It has no name, and so vanishes with the process however that ends."""
    shape: tuple[int, ...]


class Environments:
    """One buffer for each cut. A sweep moves from cut to cut, so the furthest are the ones to put away."""

    def __init__(self, xp: ModuleType, memory: float, scratch: str | os.PathLike[str] | None) -> None:
        self._xp, self._room, self._scratch = xp, _SHARE_OF_MEMORY * memory, scratch
        self._held, self._spilled, self._bytes = dict[int, Array](), dict[int, _Spilled](), 0

    def __getitem__(self, cut: int) -> Array:
        if cut in self._held:
            return self._held[cut]
        file, shape = self._spilled[cut]
        file.seek(0)
        return self._xp.asarray(np.fromfile(file).reshape(shape))

    def __setitem__(self, cut: int, buffer: Array) -> None:
        if cut in self._spilled:
            self._spilled.pop(cut).file.close()
        self._bytes += 8 * (buffer.size - (self._held[cut].size if cut in self._held else 0))
        self._held[cut] = buffer
        while self._bytes > self._room and len(self._held) > 1:
            self._spill(max(self._held, key=lambda other: abs(other - cut)))

    def __del__(self) -> None:
        for spilled in self._spilled.values():
            spilled.file.close()

    def _spill(self, cut: int) -> None:
        buffer = self._held.pop(cut)
        self._bytes -= 8 * buffer.size
        file = tempfile.TemporaryFile(dir=self._scratch and os.fspath(self._scratch))  # noqa: SIM115
        self._spilled[cut] = _Spilled(file, buffer.shape)
        file.write(np.ascontiguousarray(to_host(buffer)).data)
