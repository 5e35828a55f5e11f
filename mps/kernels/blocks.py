"""The block of a tensor in the sector q, as a place in a buffer. Only `row` could leave that buffer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple

from .regions import Region
from .sizes import Charge, Size


@dataclass(eq=False)
class Tensor:
    """A stretch of a buffer."""

    buffer: int
    start: Size
    elements: Size
    is_input: bool
    region: Region = field(default_factory=Region)


class Block(NamedTuple):
    tensor: Tensor
    offset: Size
    shape: tuple[Size, ...]
    strides: tuple[Size, ...]
    region: Region
    shift: Charge = 0
    """From q to the sector in which the block lies."""

    @classmethod
    def contiguous(cls, tensor: Tensor, offset: Size, shape: Sequence[Size]) -> "Block":
        strides = [offset.formulas.one]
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
        shape, strides = (tuple([size.at(shift) for size in sizes]) for sizes in (self.shape, self.strides))
        return Block(self.tensor, self.offset.at(shift), shape, strides, self.region, self.shift + shift)

    def transpose(self, *axes: int) -> "Block":
        return self._replace(shape=tuple(self.shape[i] for i in axes), strides=tuple(self.strides[i] for i in axes))

    def split(self, axis: int, parts: Sequence[Size]) -> list["Block"]:
        """Slabs along an axis whose size is the sum of `parts`."""
        if total(parts) is not self.shape[axis]:
            raise ValueError(f"the parts do not add up to axis {axis}")
        slabs, before = [], self.offset.formulas.zero
        partition = tuple(size.at(-self.shift) for size in (self.strides[axis], *parts))
        for index, part in enumerate(parts):
            shape = (*self.shape[:axis], part, *self.shape[axis + 1 :])
            offset, region = self.offset + before * self.strides[axis], self.region.part(partition, index)
            slabs.append(self._replace(offset=offset, shape=shape, region=region))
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
        if shape[axis] is not size.formulas.one:
            raise ValueError(f"axis {axis} must have length one to be repeated")
        shape[axis], strides[axis] = size, size.formulas.zero
        return self._replace(shape=tuple(shape), strides=tuple(strides))

    @property
    def whole(self) -> "Block":
        """All blocks of the tensor, as one vector."""
        return Block.contiguous(self.tensor, self.tensor.start, [self.tensor.elements])

    @property
    def stacked(self) -> "Block":
        """All blocks of a tensor of equally wide matrices, one below the other."""
        rows, columns = self.shape
        formulas = rows.formulas
        if columns.varies or formulas.laid_out(rows * columns)[1] is not self.tensor.elements:
            raise ValueError("only whole matrices of one width can be stacked")
        return Block.contiguous(self.tensor, self.tensor.start, [formulas.laid_out(rows)[1], columns])


def total(parts: Sequence[Size]) -> Size:
    return reduce(add, parts)
