"""Which quantities a report gives, and in what order. It all follows from the fields that a command declares."""

import numpy as np

from ..data.table import Table, Vectors
from ..schema.commands import Command
from ..schema.fields import Field
from ..schema.inputs import M

TOTAL = "total_energy_per_site"
IMPURITY_OCCUPATION = "impurity_occupation"
LOCAL_VALUES = (
    "The lattice is not uniform, so energy_per_site and double_occupation are local values at the impurities. "
    "That energy leaves out the potential; total_energy_per_site is the whole lattice's."
)


def reported(command: Command, is_uniform: bool) -> list[str]:
    """The intensive quantities. The total energy leads on a lattice that is not uniform."""
    if is_uniform or TOTAL not in command.fields:
        return list(command.leading)
    return [TOTAL, *command.leading]


def shown(command: Command, is_uniform: bool) -> list[str]:
    """The same for people. Only in an embedding do the two energies per site differ, so elsewhere one is enough."""
    names = reported(command, is_uniform)
    if TOTAL in names and not has_local_values(command):
        return [name for name in names if name != "energy_per_site"]
    return names


def gaps(command: Command) -> list[str]:
    return [name for name, field in command.fields.items() if field.is_gap]


def is_local(command: Command, quantity: str) -> bool:
    """Whether it is taken at the impurities, and not over the whole lattice."""
    return command.takes(M) and quantity != TOTAL


def has_local_values(command: Command) -> bool:
    """Whether it gives values at the impurities beside those of the whole lattice."""
    return command.takes(M) and TOTAL in command.fields


def has_impurity_occupation(command: Command) -> bool:
    return hasattr(command.result, IMPURITY_OCCUPATION)


def impurity_means(table: Table, profiles: Vectors | None) -> np.ndarray:
    """Of each row's profile, over its impurities. Without any, the site that the first would have stands in."""
    means = np.full(len(table), np.nan)
    if profiles is None or not has_impurity_occupation(table.command):
        return means
    known = np.flatnonzero(profiles.lengths)
    starts, lengths = profiles.starts[known], profiles.lengths[known]
    firsts, counts = table["first_impurity"][known], np.maximum(table["M"][known], 1)
    sums = np.zeros(len(known))
    for offset in range(counts.max(initial=0)):
        values = profiles.values[starts + (firsts + offset) % lengths]
        sums += np.where(offset < counts, values, 0)
    means[known] = sums / counts
    return means


def unit(field: Field, t: float) -> float:
    """Tolerances are in this unit."""
    return t if field.is_energy else 1.0
