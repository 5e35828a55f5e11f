"""The functionals and the density-functional approximations (DFAs), by the names that users type."""

from typing import NamedTuple

from .balda import Balda
from .correlation import Correlation
from .dimer import Dimer
from .siam import Siam


class Dfa(NamedTuple):
    label: str
    impurity_correlation: type[Correlation]
    single_impurity_only: bool


FUNCTIONALS: dict[str, type[Correlation]] = {"balda": Balda, "siam": Siam, "2l": Dimer}

DFAS = {
    "ibalda": Dfa("iBALDA", Balda, single_impurity_only=False),
    "siam-balda": Dfa("SIAM-BALDA", Siam, single_impurity_only=True),
    "2l-balda": Dfa("2L-BALDA", Dimer, single_impurity_only=True),
}
