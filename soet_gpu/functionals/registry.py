"""The functionals and the density-functional approximations (DFAs), by the names that users type."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from mps.devices.backend import Array

from .balda import balda
from .bethe_table import Bethe
from .correlation import Derivatives
from .single_impurity import dimer, siam

Functional: TypeAlias = Callable[[Array], Callable[[Array], Derivatives]]
"""Takes a column of U, and then occupations."""


class Dfa(NamedTuple):
    label: str
    impurity_correlation: Functional
    single_impurity_only: bool


FUNCTIONALS: dict[str, Functional] = {"balda": balda, "siam": siam, "2l": dimer, "bethe": Bethe}
"""For `soet functional`."""

DFAS = {
    "ibalda": Dfa("iBALDA", balda, single_impurity_only=False),
    "siam-balda": Dfa("SIAM-BALDA", siam, single_impurity_only=True),
    "2l-balda": Dfa("2L-BALDA", dimer, single_impurity_only=True),
}
"""For `--dfa`. All of them use BALDA for the bath."""
