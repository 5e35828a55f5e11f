"""The functionals and the density-functional approximations (DFAs), by the names that users type."""

from collections.abc import Callable
from typing import NamedTuple

from mps.backend import Array

from .balda import balda
from .correlation import Correlation
from .dimer import dimer
from .siam import siam


class Dfa(NamedTuple):
    label: str
    impurity_correlation: Callable[[Array], Correlation]
    single_impurity_only: bool


FUNCTIONALS: dict[str, Callable[[Array], Correlation]] = {"balda": balda, "siam": siam, "2l": dimer}

DFAS = {
    "ibalda": Dfa("iBALDA", balda, single_impurity_only=False),
    "siam-balda": Dfa("SIAM-BALDA", siam, single_impurity_only=True),
    "2l-balda": Dfa("2L-BALDA", dimer, single_impurity_only=True),
}
