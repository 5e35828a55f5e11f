"""The functionals and the density-functional approximations (DFAs), by the names that users type."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any, TypeAlias

import numpy as np

from mps.devices.backend import Array

from ..data.point import Definition, Point
from ..data.points import Points
from . import learned, lieb_bethe
from .balda import balda
from .bath import BathFunctional
from .bethe_table import Bethe
from .correlation import Functional
from .non_local import NonLocalBath
from .single_impurity import dimer, siam
from .sites import Sites
from .user_code import UserBath
from .user_formula import UserCorrelation

Bath: TypeAlias = BathFunctional | lieb_bethe.LiebBetheBath | NonLocalBath


def _no_warnings(U: np.ndarray, occupations: np.ndarray, sites: Sites, is_uniform: np.ndarray) -> np.ndarray:
    return np.full(len(U), "")


@dataclass(frozen=True)
class Dfa:
    """BALDA with an `impurity_correlation`, as in the paper, unless it has a `bath` functional of its own."""

    label: str
    impurity_correlation: Functional = balda
    bath: Callable[[Array, int, Sites], Bath] | None = None
    """Takes U, M and the sites."""
    is_local: bool = True
    impurities: tuple[int, ...] = ()
    """The values of M, unless it takes any."""
    largest_U: float = inf
    """With impurities."""
    digest: Callable[[int], str] = lambda M: ""
    """Of the tables or weights that it reads for this M."""
    warnings: Callable[[np.ndarray, np.ndarray, Sites, np.ndarray], np.ndarray] = _no_warnings
    """Takes U/t, the occupations, the sites and whether each potential is uniform. Gives a message or "" for each."""

    def takes(self, M: int) -> bool:
        return M in self.impurities or not self.impurities


FUNCTIONALS: dict[str, Functional] = {"balda": balda, "siam": siam, "2l": dimer, "bethe": Bethe}
"""For `soet functional`."""

DFAS = {
    "ibalda": Dfa("iBALDA", balda),
    "siam-balda": Dfa("SIAM-BALDA", siam, impurities=(1,)),
    "2l-balda": Dfa("2L-BALDA", dimer, impurities=(1,)),
    "lieb-bethe": Dfa(
        "lieb-bethe",
        bath=lieb_bethe.LiebBetheBath,
        impurities=(0, 1, 2),
        largest_U=lieb_bethe.LARGEST_U,
        digest=lieb_bethe.digest,
        warnings=lieb_bethe.warnings,
    ),
    "learned": Dfa(
        "learned", bath=learned.LearnedBath, is_local=False, digest=learned.digest, warnings=learned.warnings
    ),
}
"""For `--dfa`."""


def default_dfa(M: int) -> str:
    return "2l-balda" if M == 1 else "ibalda"


def dfa_of(name: str, definition: Definition) -> Dfa:
    """A user's, if the `definition` holds one, and else ours of that name."""
    if definition.steps:
        return Dfa(name, partial(UserCorrelation, definition.steps), impurities=(1,))
    if definition.code:
        return Dfa(name, bath=partial(UserBath, definition.code), is_local=False)
    return DFAS[name]


def bath_functional(names: np.ndarray, definition: Definition, U: Array, M: int, sites: Sites) -> Bath:
    """For a batch with `U` on a device. Only the paper's DFAs, which have no digest, may be mixed among the `names`."""
    if own_bath := dfa_of(str(names[0]), definition).bath:
        return own_bath(U, M, sites)
    distinct, places = (names[:1], 0) if (names == names[0]).all() else np.unique(names, return_inverse=True)
    kinds = [dfa_of(str(name), definition).impurity_correlation for name in distinct]
    return BathFunctional(U, kinds, M, places)


def is_past_the_tables(points: Point | Points) -> Any:
    """Of some DFA. Points that agree in this, and in all but U and t, have the same `why_not`."""
    return _exceeds(points, min(dfa.largest_U for dfa in DFAS.values()))


def _exceeds(points: Point | Points, largest_U: float) -> Any:
    return points.U / points.t > largest_U * (1 + 1e-12)


def why_not(point: Point) -> str:
    dfa = dfa_of(point.dfa, point.definition)
    if not dfa.takes(point.M):
        *others, last = map(str, dfa.impurities)
        allowed = f"{', '.join(others)} and {last}" if others else last
        return f"{point.dfa} exists only for M = {allowed}"
    if point.M and _exceeds(point, dfa.largest_U):
        return f"the tables of {point.dfa} end at U/t = {dfa.largest_U:g}"
    return ""
