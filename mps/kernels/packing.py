"""A batch laid out for the kernels, and what every way of running them shares."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod
from types import ModuleType

import numpy as np

from ..devices.backend import Array, namespace, to_host
from .program import Program, TaskList
from .sizes import Sectors

_FLOAT = np.dtype(np.float64)
_MOST_WORTH_SENDING = 8192
"""So many numbers cross the bus in about the time that a launch takes."""


class Packing(ABC):
    """A buffer has the shape (packs, elements, lanes). Spare lanes repeat the last member, and so change nothing."""

    def __init__(self, xp: ModuleType, batch: int, lanes: int) -> None:
        self.xp, self.batch, self.lanes = xp, batch, lanes
        self.packs = -(-batch // lanes)

    def pack(self, values: Array) -> Array:
        """A buffer that holds the numbers of each member in `values`."""
        values = values.reshape(self.batch, values.size // self.batch)
        if self.lanes == 1:
            return self.xp.ascontiguousarray(values)[:, :, None]
        full, elements = self.batch // self.lanes, values.shape[1]
        buffer = self._empty(elements)
        if full:
            buffer[:full] = values[: full * self.lanes].reshape(full, self.lanes, elements).swapaxes(1, 2)
        if full < self.packs:
            rest = np.minimum(np.arange(full * self.lanes, self.packs * self.lanes), self.batch - 1)
            buffer[full] = values[rest].swapaxes(0, 1)
        return buffer

    def constants(self, *values: float) -> Array:
        """A buffer in which every member has the same `values`."""
        column = np.array(values, dtype=float)[:, None]
        shape = self.packs, len(values), self.lanes
        if self.xp is not np and prod(shape) <= _MOST_WORTH_SENDING:
            return self.xp.asarray(np.broadcast_to(column, shape).copy())
        buffer = self._empty(len(values))
        buffer[:] = self.xp.asarray(column)
        return buffer

    def unpack(self, *buffers: Array) -> Array:
        """The `buffers` end to end, with shape (batch, elements)."""
        joined = buffers[0] if len(buffers) == 1 else self.xp.concatenate(buffers, axis=1)
        return joined.swapaxes(1, 2).reshape(self.packs * self.lanes, joined.shape[1])[: self.batch]

    def largest(self, buffer: Array) -> np.ndarray:
        """The largest value of each element over the batch, on the host."""
        if buffer.size == buffer.shape[1]:
            return to_host(buffer).ravel()
        if buffer.size <= _MOST_WORTH_SENDING:
            return to_host(buffer).max(axis=(0, 2))
        return to_host(buffer.max(axis=(0, 2)))

    def run(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int], *inputs: Array) -> list[Array]:
        """The outputs of `program`."""
        task_list = self._resolve(program, bonds, numbers)
        if len(inputs) != len(program.inputs):
            raise ValueError(f"the program takes {len(program.inputs)} inputs, not {len(inputs)}")
        elements = task_list.elements
        outputs = [self._empty(elements[index]) for index in program.outputs]
        self._execute(task_list, program.in_order((*inputs, *outputs)))
        return outputs

    def _check(self, task_list: TaskList, buffers: tuple[Array, ...]) -> None:
        for buffer, elements in zip(buffers, task_list.elements[1:], strict=False):
            if not isinstance(buffer, self.xp.ndarray) or buffer.dtype != _FLOAT:
                found = f"{namespace(buffer).__name__} {getattr(buffer, 'dtype', type(buffer).__name__)}"
                raise TypeError(f"a buffer must be a {self.xp.__name__} array of float64, not {found}")
            shape = self.packs, elements, self.lanes
            if buffer.shape != shape:
                raise ValueError(f"expected a buffer of shape {shape}, got {buffer.shape}")
            _, step, lane_step = buffer.strides
            if (elements > 1 and step != 8 * self.lanes) or (elements and self.lanes > 1 and lane_step != 8):
                raise ValueError(f"each pack of a buffer must be contiguous, but its strides are {buffer.strides}")

    def _empty(self, elements: int) -> Array:
        return self.xp.empty((self.packs, elements, self.lanes))

    @abstractmethod
    def _resolve(self, program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList: ...

    @abstractmethod
    def _execute(self, task_list: TaskList, buffers: tuple[Array, ...]) -> None:
        """`buffers` are those from 1 on. Nothing has checked them yet."""
