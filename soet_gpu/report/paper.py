"""The nine figures in Senjean, Nakatani, Tsuchiizu and Fromager, numbered as there, and their data."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps

from ..data.points import PointSource
from ..functionals.registry import DFAS
from ..inputs.grid import expand
from ..schema.results import AnyResult
from . import drawing
from .export import write_csv
from .labels import method_label

_TOL = 1e-3
_METHODS = (("ibalda", 1), ("ibalda", 2), ("ibalda", 3), ("siam-balda", 1), ("2l-balda", 1))
_COUPLINGS = (1, 5, 10)
_Coordinates = tuple[np.ndarray, np.ndarray]


class Sweep(NamedTuple):
    """A grid to compute, and the fields to draw from it."""

    command: str
    grid: dict[str, Any]
    x: str
    y: str
    site: int | None = None


class PaperCurve(NamedTuple):
    """`variant` tells apart the curves of one method."""

    panel: str
    method: str
    variant: str
    data: Sweep | _Coordinates


class Scope(NamedTuple):
    L: int
    U: str
    sizes: Sequence[int]
    electron_step: int


class PaperFigure(NamedTuple):
    name: str
    x_label: str
    y_label: str
    curves: Callable[[Scope], Iterator[PaperCurve]]


def scope(quick: bool) -> Scope:
    return Scope(8, "0:10:2.5", (4, 6, 8), 2) if quick else Scope(32, "0:10:0.5", (4, 8, 16, 32, 64), 2)


def campaigns(figures: Sequence[int], quick: bool) -> dict[str, list[dict[str, Any]]]:
    """The grids that `figures` need, by command."""
    grids = defaultdict(list)
    for number in figures:
        for curve in FIGURES[number - 1].curves(scope(quick)):
            if isinstance(curve.data, Sweep):
                grids[curve.data.command].append(curve.data.grid)
    return grids


def _sweep(command: str, x: str, y: str, site: int | None = None, **grid: Any) -> Sweep:
    return Sweep(command, grid | {"tol": _TOL}, x, y, site)


_by_bethe = partial(_sweep, "hubbard", method="bethe")


def _impurity_correlation(scope: Scope) -> Iterator[PaperCurve]:
    for L in scope.sizes:
        sweep = _sweep("lieb", "U", "impurity_correlation_energy", L=L, U=scope.U)
        yield PaperCurve("half filling", "exact", f"L = {L}", sweep)


def _half_filling(quantity: str, scope: Scope) -> Iterator[PaperCurve]:
    panel = f"L = N = {scope.L}"
    yield PaperCurve(panel, "exact", "", _by_bethe("U", quantity, L=scope.L, U=scope.U))
    for dfa, M in _METHODS:
        sweep = _sweep("run", "U", quantity, L=scope.L, U=scope.U, dfa=dfa, M=M)
        yield PaperCurve(panel, method_label(dfa, M), "", sweep)


def _derivative(name: str, scope: Scope) -> Iterator[PaperCurve]:
    n = np.linspace(0, 1, 201)
    if name == "d_dn":  # it jumps at half filling
        n = np.concatenate([np.linspace(0, 1 - 1e-9, 201), np.linspace(1 + 1e-9, 2, 201)])
    for U in _COUPLINGS:
        for dfa in (dfa for dfa, M in _METHODS if M == 1):
            values = DFAS[dfa].impurity_correlation(np.array([[float(U)]]))(n[None])
            yield PaperCurve(f"U/t = {U}", method_label(dfa, 1), "", (n, getattr(values, name)[0]))
        if name != "d_dn":
            grid: dict[str, Any] = {"L": 8, "N": "0:8:2", "U": U}
            yield PaperCurve(f"U/t = {U}", "exact", "impurity, L = 8", _sweep("lieb", "filling", name, **grid))
            yield PaperCurve(f"U/t = {U}", "exact", "per site, L = 8", _by_bethe("filling", name, **grid))


def _electrons(scope: Scope, lowest_filling: float) -> list[int]:
    return [N for N in range(scope.L, 0, -scope.electron_step) if N >= lowest_filling * scope.L][::-1]


def _energy_against_filling(scope: Scope) -> Iterator[PaperCurve]:
    for U in _COUPLINGS[:2]:
        panel, grid = f"U/t = {U}", {"L": scope.L, "N": _electrons(scope, 0.6), "U": U}
        yield PaperCurve(panel, "exact", "", _by_bethe("filling", "energy_per_site", None, **grid))
        for dfa, M in _METHODS:
            for density in ("uniform", "self-consistent"):
                sweep = _sweep("run", "filling", "energy_per_site", None, **grid, dfa=dfa, M=M, density=density)
                yield PaperCurve(panel, method_label(dfa, M), density, sweep)


def _occupations(sites: Sequence[tuple[str, int, int, str]], scope: Scope) -> Iterator[PaperCurve]:
    for U in _COUPLINGS:
        yield PaperCurve(f"U/t = {U}", "exact", "", (np.array([0.0, 1.0]), np.array([0.0, 1.0])))
        for dfa, M, site, variant in sites:
            sweep = _sweep("run", "filling", "occupations", site, L=scope.L, N=_electrons(scope, 0), U=U, dfa=dfa, M=M)
            yield PaperCurve(f"U/t = {U}", method_label(dfa, M), variant, sweep)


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


def write(number: int, results: Mapping[int, AnyResult], quick: bool, folder: Path) -> Path:
    """Write a PNG, a PDF and a CSV from `results` by key, and return the first. Unconverged points are left out."""
    entry = FIGURES[number - 1]
    curves = list(entry.curves(scope(quick)))
    titles = list(dict.fromkeys(curve.panel for curve in curves))
    figure = drawing.Page(figsize=(8.5, 1.8 + 2.6 * len(titles)), layout="constrained")
    panels = figure.subplots(len(titles), squeeze=False, sharex=True)[:, 0]
    rows = []
    for curve in curves:
        points = _points(curve.data, results)
        rows += [
            {"panel": curve.panel, "method": curve.method, "variant": curve.variant, "x": float(x), "y": float(y)}
            for x, y in points
        ]
        panel = panels[titles.index(curve.panel)]
        panel.plot([x for x, _ in points], [y for _, y in points], linewidth=drawing.LINE_WIDTH, **_look(curve, curves))
    for place, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        drawing.title_panel(panel, title, place if len(titles) > 1 else None)
        panel.set_ylabel(entry.y_label)
        panel.grid(alpha=0.25)
    panels[-1].set_xlabel(entry.x_label)
    lines = {line.get_label(): line for panel in panels for line in panel.lines}
    figure.legend(handles=list(lines.values()), loc="outside right center", frameon=False, fontsize=9, handlelength=3)

    stem = folder / f"figure{number}_{entry.name}"
    path = drawing.write(figure, stem, ("png", "pdf"))
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as stream:
        write_csv(rows, stream)
    return path


def fingerprints(points: PointSource) -> list[int]:
    return points.whole().fingerprints().row.tolist()


def _points(sweep: Sweep | _Coordinates, results: Mapping[int, AnyResult]) -> list[tuple[float, float]]:
    if not isinstance(sweep, Sweep):
        return list(zip(*sweep, strict=True))
    found = (results[key] for key in fingerprints(expand(sweep.command, [sweep.grid]).points))
    pairs = [(getattr(result, sweep.x), getattr(result, sweep.y)) for result in found if result.converged]
    return pairs if sweep.site is None else [(x, y[sweep.site]) for x, y in pairs]


def _look(curve: PaperCurve, curves: list[PaperCurve]) -> dict[str, Any]:
    variants = list(dict.fromkeys(other.variant for other in curves if other.method == curve.method))
    place = variants.index(curve.variant)
    look = {
        "label": ", ".join(filter(None, (curve.method, curve.variant))),
        "color": drawing.METHOD_COLOURS[curve.method],
    }
    is_series_in_L = len(variants) > 2
    if is_series_in_L and curve.variant == variants[-1]:
        return look | {"linestyle": "--"}
    if is_series_in_L:
        return look | {"color": colormaps["viridis_r"](0.2 + place / 5)}
    if curve.method == "exact" and curve.variant:
        return look | {"linestyle": "none", "marker": "os"[place], "fillstyle": ("full", "none")[place]}
    marker = "." if isinstance(curve.data, Sweep) and curve.method != "exact" else None
    return look | {"linestyle": ("-", "--")[place], "marker": marker}
