"""The block of a tensor in the sector q, as a place in a buffer, and which blocks can overlap."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Literal, NamedTuple, TypeAlias

from .sizes import Charge, Size

Access: TypeAlias = Literal["read", "write"]


class Region:
    """A tensor, or one part of a partition of another region, with the last stages that read and write it.

    The parts of one partition are disjoint. Those of different partitions are taken to overlap.
    """

    def __init__(self, parent: "Region | None" = None, partition: Hashable = None) -> None:
        self._parent, self._partition = parent, partition
        self._parts: dict[tuple[Hashable, int], Region] = {}
        # The last stage to touch any part of each partition. None stands for the region as a whole.
        self._stages: dict[Access, dict[Hashable, int]] = {"read": {None: 0}, "write": {None: 0}}

    def part(self, partition: Hashable, index: int) -> "Region":
        if (partition, index) not in self._parts:
            self._parts[partition, index] = Region(self, partition)
        return self._parts[partition, index]

    def last(self, access: Access) -> int:
        """The last stage with that access to anything that overlaps this region."""
        region, latest = self, max(self._stages[access].values())
        while region._parent:
            for partition, stage in region._parent._stages[access].items():
                if stage > latest and partition != region._partition:
                    latest = stage
            region = region._parent
        return latest

    def note(self, access: Access, stage: int, partition: Hashable = None) -> None:
        stages = self._stages[access]
        if stage > stages.get(partition, 0):
            stages[partition] = stage
            if self._parent:
                self._parent.note(access, stage, self._partition)


@dataclass(eq=False)
class Tensor:
    """A stretch of a buffer."""

    buffer: int
    start: Size
    elements: Size
    is_input: bool
    region: Region = field(default_factory=Region)


class Block(NamedTuple):
    """Of its methods, only `row` could leave the buffer."""

    tensor: Tensor
    offset: Size
    shape: tuple[Size, ...]
    strides: tuple[Size, ...]
    region: Region
    shift: Charge = 0
    """From q to the sector in which the block lies."""

    @classmethod
    def contiguous(cls, tensor: Tensor, offset: Size, shape: Sequence[Size]) -> "Block":
        strides = [offset.graph.one]
        for size in reversed(shape):
            strides.insert(0, size * strides[0])
        return cls(tensor, offset, tuple(shape), tuple(strides[1:]), tensor.region)

    @property
    def varies(self) -> bool:
        """Whether there is a block in each sector, or only one."""
        return self.offset.varies or any(size.varies for size in self.shape)

    @property
    def is_contiguous(self) -> bool:
        return self.strides == Block.contiguous(self.tensor, self.offset, self.shape).strides

    def at(self, shift: Charge) -> "Block":
        """The block in the sector q + `shift`."""
        if not shift:
            return self
        shape = tuple([size.at(shift) for size in self.shape])
        strides = tuple([size.at(shift) for size in self.strides])
        return Block(self.tensor, self.offset.at(shift), shape, strides, self.region, self.shift + shift)

    def transpose(self, *axes: int) -> "Block":
        return self._replace(shape=tuple(self.shape[i] for i in axes), strides=tuple(self.strides[i] for i in axes))

    def split(self, axis: int, parts: Sequence[Size]) -> list["Block"]:
        """Slabs along an axis whose size is the sum of `parts`."""
        if total(parts) is not self.shape[axis]:
            raise ValueError(f"the parts do not add up to axis {axis}")
        slabs, before = [], self.offset.graph.zero
        partition = tuple(size.at(-self.shift) for size in (self.strides[axis], *parts))
        for index, part in enumerate(parts):
            shape = (*self.shape[:axis], part, *self.shape[axis + 1 :])
            offset = self.offset + before * self.strides[axis]
            slabs.append(self._replace(offset=offset, shape=shape, region=self.region.part(partition, index)))
            before += part
        return slabs

    def row(self, index: Size) -> "Block":
        """The block at that index of axis 0. The caller must keep the index below the size of the axis."""
        return self._replace(
            offset=self.offset + index * self.strides[0], shape=self.shape[1:], strides=self.strides[1:]
        )

    def diagonal(self, first: int, second: int) -> "Block":
        """The axis `first` runs along the diagonal, and the later axis `second` is gone."""
        if self.shape[first] is not self.shape[second]:
            raise ValueError("a diagonal needs two axes of the same size")
        shape, strides = list(self.shape), list(self.strides)
        del shape[second]
        strides[first] += strides.pop(second)
        return self._replace(shape=tuple(shape), strides=tuple(strides))

    def repeated(self, axis: int, size: Size) -> "Block":
        """The same numbers `size` times along an axis of length one, for reading."""
        shape, strides = list(self.shape), list(self.strides)
        if shape[axis] is not size.graph.one:
            raise ValueError(f"axis {axis} must have length one to be repeated")
        shape[axis], strides[axis] = size, size.graph.zero
        return self._replace(shape=tuple(shape), strides=tuple(strides))

    @property
    def whole(self) -> "Block":
        """All blocks of the tensor, as one vector."""
        return Block.contiguous(self.tensor, self.tensor.start, [self.tensor.elements])

    @property
    def stacked(self) -> "Block":
        """All blocks of a tensor of equally wide matrices, one below the other."""
        rows, columns = self.shape
        graph = rows.graph
        _, elements = graph.laid_out(rows * columns)
        if columns.varies or elements is not self.tensor.elements:
            raise ValueError("only whole matrices of one width can be stacked")
        _, all_rows = graph.laid_out(rows)
        return Block.contiguous(self.tensor, self.tensor.start, [all_rows, columns])


def total(parts: Sequence[Size]) -> Size:
    return reduce(add, parts)
