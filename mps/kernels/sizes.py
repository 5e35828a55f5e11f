"""Sizes as formulas in the charge q of a sector, so that one recording serves any bond."""

from enum import IntEnum
from typing import TypeAlias

Charge: TypeAlias = int
"""(N↑, N↓) packed into one integer, so that charges add and hash at native speed."""

Sectors: TypeAlias = dict[Charge, int]
"""The number of states of each charge on a bond. A bond's charge is all that lies to its left."""

SPIN_CHARGE = (1, 1 << 20)


def unpack(charge: Charge) -> tuple[int, int]:
    """(N↑, N↓), or their changes."""
    down = (charge + SPIN_CHARGE[1] // 2) // SPIN_CHARGE[1]
    return charge - down * SPIN_CHARGE[1], down


class Operation(IntEnum):
    """As in source/resolve.h. START and TOTAL add up a size over the sectors before q, and over all."""

    CONSTANT, NUMBER, BOND, ADD, MULTIPLY, START, TOTAL = range(7)


class Size:
    """The value of a `node` at the charge q + `shift`. Equal formulas are the same object."""

    __slots__ = ("graph", "node", "shift", "varies")

    def __init__(self, graph: "SizeGraph", node: int, shift: Charge, varies: bool) -> None:
        self.graph, self.node, self.shift, self.varies = graph, node, shift, varies

    def at(self, shift: Charge) -> "Size":
        """The same size in the sector q + `shift`."""
        return self.graph.shifted(self.node, self.shift + shift) if shift and self.varies else self

    def __add__(self, other: "Size") -> "Size":
        zero = self.graph.zero
        if self is zero:
            return other
        return self if other is zero else self.graph.join(Operation.ADD, self, other)

    def __mul__(self, other: "Size") -> "Size":
        zero, one = self.graph.zero, self.graph.one
        if self is zero or other is one:
            return self
        if other is zero or self is one:
            return other
        return self.graph.join(Operation.MULTIPLY, self, other)


class SizeGraph:
    """All sizes of a program, as nodes (operation, first operand, second operand, its shift) in a fit order."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Operation, int, int, Charge], int] = {}
        self._varies: list[bool] = []
        self._reach: list[set[Charge]] = []
        self._sizes: dict[tuple[int, Charge], Size] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def constant(self, value: int) -> Size:
        return self.given(Operation.CONSTANT, value)

    def given(self, operation: Operation, value: int) -> Size:
        is_bond = operation is Operation.BOND
        return self.shifted(self._node((operation, value, 0, 0), is_bond, {0} if is_bond else set()), 0)

    def join(self, operation: Operation, first: Size, second: Size) -> Size:
        if second.varies and not first.varies:
            first, second = second, first
        shift = second.shift - first.shift if second.varies else 0
        key = operation, first.node, second.node, shift
        node = self.nodes.get(key)
        if node is None:
            reach = self._reach[first.node] | {shift + further for further in self._reach[second.node]}
            node = self._node(key, first.varies, reach)
        return self.shifted(node, first.shift)

    def laid_out(self, volume: Size) -> tuple[Size, Size]:
        """Where the block of each sector starts if they lie in the order of their charges, and their total volume."""
        if not volume.varies:
            return self.zero, volume
        start = self._node((Operation.START, 0, volume.node, volume.shift), True, set())
        total = self._node((Operation.TOTAL, 0, volume.node, volume.shift), False, set())
        return self.shifted(start, 0), self.shifted(total, 0)

    def shifted(self, node: int, shift: Charge) -> Size:
        if (size := self._sizes.get((node, shift))) is None:
            size = self._sizes[node, shift] = Size(self, node, shift, self._varies[node])
        return size

    def margin(self) -> tuple[int, int]:
        """How far from q, in N↑ and N↓, any size looks at a bond."""
        shifts = {shift + further for node, shift in self._sizes for further in self._reach[node]}
        ups, downs = zip((0, 0), *map(unpack, shifts), strict=True)
        return max(map(abs, ups)), max(map(abs, downs))

    def _node(self, key: tuple[Operation, int, int, Charge], varies: bool, reach: set[Charge]) -> int:
        if key not in self.nodes:
            self.nodes[key] = len(self.nodes)
            self._varies.append(varies)
            self._reach.append(reach)
        return self.nodes[key]
