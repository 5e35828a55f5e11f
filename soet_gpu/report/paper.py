"""The curves of the nine figures in Senjean, Nakatani, Tsuchiizu and Fromager, numbered as there."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..functionals.registry import DFAS
from .labels import method_label

_TOL = 1e-3
_METHODS = (("ibalda", 1), ("ibalda", 2), ("ibalda", 3), ("siam-balda", 1), ("2l-balda", 1))
_COUPLINGS = (1, 5, 10)


class Source(NamedTuple):
    """A grid to compute, and the fields to draw from it."""

    command: str
    grid: dict[str, Any]
    x: str
    y: str
    site: int | None = None


class Curve(NamedTuple):
    """`variant` tells apart the curves of one method."""

    panel: str
    method: str
    variant: str
    data: Source | tuple[np.ndarray, np.ndarray]


class Scope(NamedTuple):
    L: int
    U: str
    sizes: Sequence[int]
    electron_step: int


class PaperFigure(NamedTuple):
    name: str
    x_label: str
    y_label: str
    curves: Callable[[Scope], Iterator[Curve]]


def scope(quick: bool) -> Scope:
    return Scope(8, "0:10:2.5", (4, 6, 8), 2) if quick else Scope(32, "0:10:0.5", (4, 8, 16, 32, 64), 2)


def campaigns(figures: Sequence[int], quick: bool) -> dict[str, list[dict[str, Any]]]:
    """The grids that `figures` need, by command."""
    grids = defaultdict(list)
    for number in figures:
        for curve in FIGURES[number - 1].curves(scope(quick)):
            if isinstance(curve.data, Source):
                grids[curve.data.command].append(curve.data.grid)
    return grids


def _source(command: str, x: str, y: str, site: int | None = None, **grid: Any) -> Source:
    return Source(command, grid | {"tol": _TOL} | ({"method": "bethe"} if command == "hubbard" else {}), x, y, site)


def _impurity_correlation(scope: Scope) -> Iterator[Curve]:
    for L in scope.sizes:
        yield Curve(
            "half filling", "exact", f"L = {L}", _source("lieb", "U", "impurity_correlation_energy", L=L, U=scope.U)
        )


def _half_filling(quantity: str, scope: Scope) -> Iterator[Curve]:
    panel = f"L = N = {scope.L}"
    yield Curve(panel, "exact", "", _source("hubbard", "U", quantity, L=scope.L, U=scope.U))
    for dfa, M in _METHODS:
        yield Curve(panel, method_label(dfa, M), "", _source("run", "U", quantity, L=scope.L, U=scope.U, dfa=dfa, M=M))


def _derivative(name: str, scope: Scope) -> Iterator[Curve]:
    n = (
        np.linspace(0, 1, 201)
        if name != "d_dn"
        else np.concatenate([np.linspace(0, 1 - 1e-9, 201), np.linspace(1 + 1e-9, 2, 201)])
    )
    for U in _COUPLINGS:
        for dfa in (dfa for dfa, M in _METHODS if M == 1):
            values = DFAS[dfa].impurity_correlation(np.array([[float(U)]]))(n[None])
            yield Curve(f"U/t = {U}", method_label(dfa, 1), "", (n, getattr(values, name)[0]))
        if name != "d_dn":
            for command, variant in (("lieb", "impurity, L = 8"), ("hubbard", "per site, L = 8")):
                yield Curve(f"U/t = {U}", "exact", variant, _source(command, "filling", name, L=8, N="0:8:2", U=U))


def _electrons(scope: Scope, lowest_filling: float) -> list[int]:
    return [N for N in range(scope.L, 0, -scope.electron_step) if N >= lowest_filling * scope.L][::-1]


def _energy_against_filling(scope: Scope) -> Iterator[Curve]:
    for U in _COUPLINGS[:2]:
        panel, grid = f"U/t = {U}", {"L": scope.L, "N": _electrons(scope, 0.6), "U": U}
        yield Curve(panel, "exact", "", _source("hubbard", "filling", "energy_per_site", None, **grid))
        for dfa, M in _METHODS:
            for density in ("uniform", "self-consistent"):
                source = _source("run", "filling", "energy_per_site", None, **grid, dfa=dfa, M=M, density=density)
                yield Curve(panel, method_label(dfa, M), density, source)


def _occupations(sites: Sequence[tuple[str, int, int, str]], scope: Scope) -> Iterator[Curve]:
    for U in _COUPLINGS:
        yield Curve(f"U/t = {U}", "exact", "", (np.array([0.0, 1.0]), np.array([0.0, 1.0])))
        for dfa, M, site, variant in sites:
            source = _source(
                "run", "filling", "occupations", site, L=scope.L, N=_electrons(scope, 0), U=U, dfa=dfa, M=M
            )
            yield Curve(f"U/t = {U}", method_label(dfa, M), variant, source)


_E_C, _N = r"E_c^\mathrm{imp}", "filling $N/L$"
FIGURES = (
    PaperFigure("impurity_correlation_energy", "$U/t$", f"${_E_C}/t$", _impurity_correlation),
    PaperFigure("double_occupation", "$U/t$", "double occupation $d$", partial(_half_filling, "double_occupation")),
    PaperFigure("derivative_in_U", "occupation $n$", rf"$\partial {_E_C}/\partial U$", partial(_derivative, "d_dU")),
    PaperFigure("energy_at_half_filling", "$U/t$", "energy per site $e/t$", partial(_half_filling, "energy_per_site")),
    PaperFigure("energy_against_filling", _N, "energy per site $e/t$", _energy_against_filling),
    PaperFigure("derivative_in_t", "occupation $n$", rf"$\partial {_E_C}/\partial t$", partial(_derivative, "d_dt")),
    PaperFigure(
        "impurity_occupation",
        _N,
        "impurity occupation $n_0$",
        partial(_occupations, [(dfa, M, 0, "") for dfa, M in _METHODS if M < 3]),
    ),
    PaperFigure(
        "three_impurity_occupations",
        _N,
        "impurity occupation $n_i$",
        partial(_occupations, [("ibalda", 3, 1, "central site"), ("ibalda", 3, 0, "outer sites")]),
    ),
    PaperFigure(
        "derivative_in_n", "occupation $n$", rf"$\partial {_E_C}/\partial n\ /\ t$", partial(_derivative, "d_dn")
    ),
)
