"""A recorded program, in the words that source/resolve.h reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .sizes import Charge, Formulas, Sectors, Size, unpack

MOST_BUFFERS = 16
TASK_SIZES, TERM_SIZES = 8, 12


class Kernel(IntEnum):
    """As in source/table.h."""

    PRODUCTS, COPY, NORMALISE, EIGH, DAVIDSON, SELECT = range(6)


class Task(NamedTuple):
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
    launches: np.ndarray
    tasks: np.ndarray
    terms: np.ndarray

    @cached_property
    def code(self) -> bytes:
        records = self.shifts, self.nodes, self.launches, self.tasks, self.terms
        header = [self.bond_count, self.number_count, *map(len, records), *self.margin, *self.element_nodes]
        return np.concatenate([header, *(record.ravel() for record in records)], dtype=np.int64).tobytes()

    def arguments(self, bonds: Sequence[Sectors], numbers: Sequence[int]) -> list[int]:
        """The numbers and then, for each bond, how many sectors it has, their charges and their sizes."""
        words, sizes = list(numbers), [0, *numbers]
        for bond in bonds:
            words += len(bond), *bond, *bond.values()
            sizes += bond.values()
        if (len(bonds), len(numbers)) != (self.bond_count, self.number_count):
            raise ValueError(f"the program takes {self.bond_count} bonds and {self.number_count} numbers")
        if min(sizes) < 0:
            raise ValueError("sizes must not be negative")
        return words


def assemble(
    formulas: Formulas,
    bond_count: int,
    number_count: int,
    buffers: Sequence[tuple[str, Size]],
    launches: Sequence[tuple[int, Kernel, Sequence[Task]]],
) -> Program:
    if len(buffers) > MOST_BUFFERS:
        raise ValueError(f"a program has at most {MOST_BUFFERS - 1} inputs and outputs")
    shifts: dict[Charge, int] = {0: 0}

    def words(sizes: Sequence[Size]) -> list[int]:
        return [word for size in sizes for word in (size.node, shifts.setdefault(size.shift, len(shifts)))]

    def array(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
        return np.array(rows, dtype=np.int64).reshape(-1, width)

    launch_rows, task_rows, term_rows = [], list[list[int]](), list[list[int]]()
    for stage, kernel, tasks in launches:
        launch_rows.append((kernel, len(task_rows), len(task_rows) + len(tasks), stage))
        for sizes, option, terms, is_per_sector in tasks:
            task_rows.append([*words(sizes), option, len(term_rows), len(term_rows) + len(terms), is_per_sector])
            term_rows += map(words, terms)
    nodes = [(*node[:3], shifts.setdefault(node[3], len(shifts))) for node in formulas.nodes]
    return Program(
        bond_count=bond_count,
        number_count=number_count,
        margin=formulas.margin(),
        inputs=[index for index, (role, _) in enumerate(buffers) if role == "input"],
        outputs=[index for index, (role, _) in enumerate(buffers) if role == "output"],
        element_nodes=[size.node for _, size in buffers] + [formulas.zero.node] * (MOST_BUFFERS - len(buffers)),
        shifts=array(list(map(unpack, shifts)), 2),
        nodes=array(nodes, 4),
        launches=array(launch_rows, 4),
        tasks=array(task_rows, 2 * TASK_SIZES + 4),
        terms=array(term_rows, 2 * TERM_SIZES),
    )
