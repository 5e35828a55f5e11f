"""Which parts of a tensor can overlap, and the last stages of a program that read and write them."""

from collections.abc import Hashable
from typing import Literal, TypeAlias

Access: TypeAlias = Literal["read", "write"]


class Region:
    """A tensor, or one part of a partition of another region.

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
