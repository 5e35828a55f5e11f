"""The table of one step, as in source/table.h, and the array version of source/resolve.h, which writes it."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .program import MOST_BUFFERS, TASK_SIZES, TERM_SIZES, Program
from .sizes import Operation, Sectors, unpack

HEADER = 3 + MOST_BUFFERS
_LAUNCH, _TASK = 4, TASK_SIZES + 3


class Table:
    """A view of the `words` of a table."""

    def __init__(self, words: np.ndarray) -> None:
        self.words, self.address = words, words.ctypes.data

    @property
    def elements(self) -> list[int]:
        """The size of each buffer, per member."""
        return self.words[3:HEADER].tolist()

    def records(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The launches, the tasks and the terms."""
        length, launch_count, task_count = self.words[:3].tolist()
        tasks_at = HEADER + _LAUNCH * launch_count
        terms_at = tasks_at + _TASK * task_count
        return (
            self.words[HEADER:tasks_at].reshape(-1, _LAUNCH),
            self.words[tasks_at:terms_at].reshape(-1, _TASK),
            self.words[terms_at:length].reshape(-1, TERM_SIZES),
        )


class Shapes(NamedTuple):
    """What sets the cost of each task of a table."""

    kernel: np.ndarray
    stage: np.ndarray
    layers: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    depth: np.ndarray
    """The inner sizes of its terms, added up. For a Davidson step, it is one more than the number of steps."""

    @classmethod
    def of(cls, table: Table) -> "Shapes":
        launches, tasks, terms = table.records()
        kernel, stage = np.repeat(launches[:, [0, 3]], launches[:, 2] - launches[:, 1], axis=0).T
        inner = np.concatenate([[0], terms[:, 0].cumsum()])
        layers, rows, columns = tasks[:, :3].T.copy()
        return cls(kernel, stage, layers, rows, columns, inner[tasks[:, -1]] - inner[tasks[:, -2]])

    @property
    def elements(self) -> np.ndarray:
        return self.layers * self.rows * self.columns

    @property
    def flops(self) -> np.ndarray:
        """For one member. They are exact for products, and the usual estimates for the rest."""
        per_element = np.choose(self.kernel, [2 * self.depth, 0, 3, 9 * self.rows, 6 + 5 * self.depth, 4])
        return self.elements * per_element


def resolve(program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> Table:
    program.arguments(bonds, numbers)
    values, shifted = _evaluate(program, bonds, numbers)

    def sizes(records: np.ndarray, q: np.ndarray) -> np.ndarray:
        return values[records[:, 0::2], shifted[records[:, 1::2], q[:, None]]]

    patterns = program.tasks
    exists = values[patterns[:, 0:6:2, None], shifted[patterns[:, 1:6:2]]].all(axis=1)
    exists[:, 1:] &= patterns[:, -1:] == 1
    pattern, q = np.nonzero(exists)
    option, first, end = patterns[pattern, -4:-1].T
    owner = np.repeat(np.arange(len(q)), end - first)
    candidate = np.arange(len(owner)) + (first - np.cumsum(end - first) + (end - first))[owner]
    terms = sizes(program.terms[candidate], q[owner])
    is_needed = terms[:, 0] > 0
    bounds = np.searchsorted(owner[is_needed], np.arange(len(q) + 1))
    tasks = np.column_stack([sizes(patterns[pattern, :-4], q), option, bounds[:-1], bounds[1:]])
    launches = program.launches.copy()
    launches[:, 1:3] = np.searchsorted(pattern, launches[:, 1:3])

    header = [0, len(launches), len(tasks)], values[program.element_nodes, 0]
    words = np.concatenate([*header, launches.ravel(), tasks.ravel(), terms[is_needed].ravel()], dtype=np.int64)
    words[0] = len(words)
    return Table(words)


def _evaluate(program: Program, bonds: Sequence[Sectors], numbers: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each node on the cyclic grid of charges, and where each shift leads from each place on it."""
    charges = np.array([unpack(charge) for bond in bonds for charge in bond] or [(0, 0)])
    corner = charges.min(axis=0) - program.margin
    width, height = (charges.max(axis=0) + program.margin - corner + 1).tolist()
    shifted = (np.arange(width * height) + (program.shifts @ (1, width))[:, None]) % (width * height)
    given = np.zeros((len(bonds), width * height), dtype=np.int64)
    rows = [row for row, bond in enumerate(bonds) for _ in bond]
    given[rows, ((charges - corner) @ (1, width))[: len(rows)]] = [size for bond in bonds for size in bond.values()]

    values = np.zeros((len(program.nodes), width * height), dtype=np.int64)
    for operation, nodes, first, second, shift in _stages(program):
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
def _stages(program: Program) -> list[tuple[Any, ...]]:
    """Groups of nodes with one operation that need only earlier groups, and their operands."""
    depths: list[int] = []
    groups: dict[tuple[int, int], list[int]] = {}
    for node, (operation, first, second, _) in enumerate(program.nodes.tolist()):
        depths.append(1 + max(depths[first], depths[second]) if operation >= Operation.ADD else 0)
        groups.setdefault((depths[-1], operation), []).append(node)
    return [
        (operation, np.array(nodes), *program.nodes[nodes, 1:].T) for (_, operation), nodes in sorted(groups.items())
    ]
