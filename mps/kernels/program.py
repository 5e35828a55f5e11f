"""A recorded program, and the list of tasks that it becomes once the sizes of a step are known.

Their words are those of source/resolve.h and source/tasks.h. `resolve` is the array version of the first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from .sizes import Charge, Operation, Sectors, Size, SizeGraph, unpack

MOST_BUFFERS = 16
TASK_SIZES, TERM_SIZES = 8, 12
HEADER = 3 + MOST_BUFFERS
_GROUP, _TASK = 4, TASK_SIZES + 3


class Kernel(IntEnum):
    """As in source/tasks.h."""

    PRODUCTS, COPY, NORMALISE, EIGH, DAVIDSON, SELECT = range(6)


class TaskPattern(NamedTuple):
    """A task whose sizes are still formulas."""

    sizes: tuple[Size, ...]
    option: int
    terms: list[tuple[Size, ...]]
    is_per_sector: bool


@dataclass(frozen=True, eq=False)
class Program:
    """Buffer 0 is scratch memory. In the arrays, a size is a node and the index of a shift."""

    bond_count: int
    number_count: int
    margin: tuple[int, int]
    inputs: list[int]
    outputs: list[int]
    element_nodes: list[int]
    shifts: np.ndarray
    nodes: np.ndarray
    groups: np.ndarray
    tasks: np.ndarray
    terms: np.ndarray

    @cached_property
    def code(self) -> bytes:
        records = self.shifts, self.nodes, self.groups, self.tasks, self.terms
        roles = 1 + len(self.inputs) + len(self.outputs), sum(1 << index for index in self.outputs)
        header = [self.bond_count, self.number_count, *map(len, records), *self.margin, *roles, *self.element_nodes]
        return np.concatenate([header, *(record.ravel() for record in records)], dtype=np.int64).tobytes()

    @cached_property
    def in_order(self) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
        """From the inputs followed by the outputs to the buffers from 1 on."""
        positions = np.argsort(self.inputs + self.outputs).tolist()
        return itemgetter(*positions) if len(positions) > 1 else tuple

    def check(self, bonds: Sequence[Sectors], numbers: Sequence[int]) -> None:
        if (len(bonds), len(numbers)) != (self.bond_count, self.number_count):
            raise ValueError(f"the program takes {self.bond_count} bonds and {self.number_count} numbers")
        sizes = [*numbers, *(size for bond in bonds for size in bond.values())]
        if min(sizes, default=0) < 0:
            raise ValueError("sizes must not be negative")


def assemble(
    graph: SizeGraph,
    bond_count: int,
    number_count: int,
    buffers: Sequence[tuple[str, Size]],
    groups: Sequence[tuple[int, Kernel, Sequence[TaskPattern]]],
) -> Program:
    if len(buffers) > MOST_BUFFERS:
        raise ValueError(f"a program has at most {MOST_BUFFERS - 1} inputs and outputs")
    shifts: dict[Charge, int] = {0: 0}

    def words(sizes: Sequence[Size]) -> list[int]:
        return [word for size in sizes for word in (size.node, shifts.setdefault(size.shift, len(shifts)))]

    def array(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
        return np.array(rows, dtype=np.int64).reshape(-1, width)

    group_rows = []
    task_rows: list[list[int]] = []
    term_rows: list[list[int]] = []
    for stage, kernel, tasks in groups:
        group_rows.append((kernel, len(task_rows), len(task_rows) + len(tasks), stage))
        for sizes, option, terms, is_per_sector in tasks:
            task_rows.append([*words(sizes), option, len(term_rows), len(term_rows) + len(terms), is_per_sector])
            term_rows += map(words, terms)
    nodes = [(*node[:3], shifts.setdefault(node[3], len(shifts))) for node in graph.nodes]
    return Program(
        bond_count=bond_count,
        number_count=number_count,
        margin=graph.margin(),
        inputs=[index for index, (role, _) in enumerate(buffers) if role == "input"],
        outputs=[index for index, (role, _) in enumerate(buffers) if role == "output"],
        element_nodes=[size.node for _, size in buffers] + [graph.zero.node] * (MOST_BUFFERS - len(buffers)),
        shifts=array(list(map(unpack, shifts)), 2),
        nodes=array(nodes, 4),
        groups=array(group_rows, 4),
        tasks=array(task_rows, 2 * TASK_SIZES + 4),
        terms=array(term_rows, 2 * TERM_SIZES),
    )


class TaskList:
    """The tasks of one step, as a view of their `words`. A group holds the tasks of one kernel in one stage."""

    def __init__(self, words: np.ndarray) -> None:
        self.words, self.address = words, words.ctypes.data

    @property
    def length(self) -> int:
        """Of the `words`, those that are in use."""
        return self.words.item(0)

    @property
    def task_count(self) -> int:
        return self.words.item(2)

    @property
    def scratch_elements(self) -> int:
        return self.words.item(3)

    @property
    def elements(self) -> list[int]:
        """The size of each buffer, per member."""
        return self.words[3:HEADER].tolist()

    def records(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The groups, the tasks and the terms."""
        length, group_count, task_count = self.words[:3].tolist()
        tasks_at = HEADER + _GROUP * group_count
        terms_at = tasks_at + _TASK * task_count
        return (
            self.words[HEADER:tasks_at].reshape(-1, _GROUP),
            self.words[tasks_at:terms_at].reshape(-1, _TASK),
            self.words[terms_at:length].reshape(-1, TERM_SIZES),
        )


class TaskShapes(NamedTuple):
    """What sets the cost of each task of a step."""

    kernel: np.ndarray
    stage: np.ndarray
    layers: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    depth: np.ndarray
    """The inner sizes of its terms, added up. For a Davidson step, it is one more than the number of steps."""

    @classmethod
    def of(cls, task_list: TaskList) -> "TaskShapes":
        groups, tasks, terms = task_list.records()
        kernels, first_task, end_task, stages = groups.T
        kernel, stage = np.repeat([kernels, stages], end_task - first_task, axis=1)
        layers, rows, columns = tasks[:, :3].T.copy()
        first_term, end_term = tasks[:, -2:].T
        inner_before = np.concatenate([[0], terms[:, 0].cumsum()])
        return cls(kernel, stage, layers, rows, columns, inner_before[end_term] - inner_before[first_term])

    @property
    def elements(self) -> np.ndarray:
        return self.layers * self.rows * self.columns

    @property
    def flops(self) -> np.ndarray:
        """For one member. They are exact for products, and the usual estimates for the rest."""
        per_element = np.choose(self.kernel, [2 * self.depth, 0, 3, 9 * self.rows, 6 + 5 * self.depth, 4])
        return self.elements * per_element


def resolve(program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> TaskList:
    program.check(bonds, numbers)
    values, shifted = _evaluate(program, bonds, numbers)

    def sizes(records: np.ndarray, q: np.ndarray) -> np.ndarray:
        return values[records[:, 0::2], shifted[records[:, 1::2], q[:, None]]]

    patterns = program.tasks
    shapes = values[patterns[:, 0:6:2, None], shifted[patterns[:, 1:6:2]]]
    exists = shapes.all(axis=1)
    is_per_sector = patterns[:, -1:] == 1
    exists[:, 1:] &= is_per_sector
    pattern, q = np.nonzero(exists)
    option, first_term, end_term = patterns[pattern, -4:-1].T

    term_counts = end_term - first_term
    task_of_term = np.repeat(np.arange(len(q)), term_counts)
    earlier_terms = term_counts.cumsum() - term_counts
    place_in_task = np.arange(len(task_of_term)) - earlier_terms[task_of_term]
    terms = sizes(program.terms[first_term[task_of_term] + place_in_task], q[task_of_term])
    is_needed = terms[:, 0] > 0
    bounds = np.searchsorted(task_of_term[is_needed], np.arange(len(q) + 1))
    tasks = np.column_stack([sizes(patterns[pattern, :-4], q), option, bounds[:-1], bounds[1:]])
    groups = program.groups.copy()
    groups[:, 1:3] = np.searchsorted(pattern, groups[:, 1:3])

    header = [0, len(groups), len(tasks)], values[program.element_nodes, 0]
    words = np.concatenate([*header, groups.ravel(), tasks.ravel(), terms[is_needed].ravel()], dtype=np.int64)
    words[0] = len(words)
    return TaskList(words)


def _evaluate(program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each node on the cyclic grid of charges, and where each shift leads from each place on it."""
    charges = np.array([unpack(charge) for bond in bonds for charge in bond] or [(0, 0)])
    corner = charges.min(axis=0) - program.margin
    width, height = (charges.max(axis=0) + program.margin - corner + 1).tolist()
    count = width * height
    offsets = program.shifts @ (1, width)
    shifted = (np.arange(count) + offsets[:, None]) % count
    given = np.zeros((len(bonds), count), dtype=np.int64)
    rows = [row for row, bond in enumerate(bonds) for _ in bond]
    places = (charges[: len(rows)] - corner) @ (1, width)
    given[rows, places] = [size for bond in bonds for size in bond.values()]

    values = np.zeros((len(program.nodes), count), dtype=np.int64)
    for operation, nodes, first, second, shift in _node_groups(program):
        other = values[second[:, None], shifted[shift]]
        match operation:
            case Operation.CONSTANT:
                values[nodes] = first[:, None]
            case Operation.NUMBER:
                values[nodes] = np.array(numbers)[first, None]
            case Operation.BOND:
                values[nodes] = given[first]
            case Operation.ADD:
                values[nodes] = values[first] + other
            case Operation.MULTIPLY:
                values[nodes] = values[first] * other
            case Operation.START:
                values[nodes] = other.cumsum(axis=1) - other
            case Operation.TOTAL:
                values[nodes] = other.sum(axis=1, keepdims=True)
    return values, shifted


@cache
def _node_groups(program: Program) -> list[tuple[Any, ...]]:
    """Groups of nodes with one operation that need only earlier groups, and their operands."""
    depths: list[int] = []
    groups: dict[tuple[int, int], list[int]] = {}
    for node, (operation, first, second, _) in enumerate(program.nodes.tolist()):
        depths.append(1 + max(depths[first], depths[second]) if operation >= Operation.ADD else 0)
        groups.setdefault((depths[-1], operation), []).append(node)
    return [
        (operation, np.array(nodes), *program.nodes[nodes, 1:].T) for (_, operation), nodes in sorted(groups.items())
    ]
