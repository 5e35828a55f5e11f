"""From the options of one or more grids to the points that exist."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from ..errors import InputError
from ..functionals.registry import DFAS
from ..impurity.lattice import CLOSING_BOND, closed_shell_boundary
from ..point import Point
from . import limits
from .potential import as_potential
from .values import choice, choices, integers, items, numbers, single

_COMMON = ("L", "N", "filling", "U", "t", "boundary", "tol", "max_bond")
GRID_KEYS = {
    "run": (*_COMMON, "M", "dfa", "density", "potential"),
    "lieb": (*_COMMON, "M"),
    "hubbard": (*_COMMON, "method", "potential"),
}
_DEFAULT_TOL = 1e-5
_FILLING_SLACK = 1e-5


class Grid(NamedTuple):
    points: list[Point]
    note: str
    """What was left out, if anything."""


def expand(command: str, grids: Sequence[Mapping[str, Any]]) -> Grid:
    """The union of `grids`. A point that occurs twice keeps its tighter tolerance."""
    axes = []
    for options in grids:
        axes.append(_Axes(command, options))
        if (size := sum(grid.size for grid in axes)) > limits.MOST_POINTS:
            raise InputError(f"the grid has {size:,} points or more, past the limit of {limits.MOST_POINTS:,}")
    points: dict[Point, Point] = {}
    reasons: Counter[str] = Counter()
    for grid in axes:
        for point in grid.points():
            if isinstance(point, str):
                reasons[point] += 1
                continue
            identity = point._replace(tol=0, max_bond=0) if len(axes) > 1 else point
            if identity not in points or point.tol < points[identity].tol:
                points[identity] = point
    summary = "; ".join(list(reasons)[:3]) + ("; ..." if len(reasons) > 3 else "")
    if not points:
        raise InputError(summary)
    return Grid(list(points.values()), f"left out {reasons.total()} combinations: {summary}" if reasons else "")


def couplings(U: Any, t: Any) -> tuple[list[float], list[float]]:
    """Checked values of U and t."""
    repulsions, hoppings = numbers("U", U), numbers("t", t)
    if min(repulsions) < 0:
        raise InputError(f"U must not be negative, got {min(repulsions):g}")
    if min(hoppings) <= 0:
        raise InputError(f"t must be positive, got {min(hoppings):g}")
    within("t", hoppings, limits.SMALLEST_T, limits.LARGEST_T)
    within("U/t", [max(repulsions) / min(hoppings)], 0, limits.LARGEST_U_OVER_T)
    return repulsions, hoppings


def within(name: str, values: list, lowest: float, highest: float) -> list:
    for value in values:
        if not lowest <= value <= highest:
            raise InputError(f"{name} = {value:g} is outside the limits {lowest:g} to {highest:g}")
    return values


class _Axes:
    """The checked values of one grid."""

    def __init__(self, command: str, options: Mapping[str, Any]) -> None:
        for key in ("L", "U"):
            if key not in options:
                raise InputError(f"{key} is required: give -{key}, or set {key} in a campaign file")
        if "N" in options and "filling" in options:
            raise InputError("give N or filling, not both")
        self._command = command
        self._sizes = _sizes(options["L"])
        self._U, self._t = couplings(options["U"], options.get("t", 1))
        self._counts = _electron_counts(options["N"]) if "N" in options else []
        self._fillings = [] if self._counts else within("filling", numbers("filling", options.get("filling", 1)), 0, 2)
        self._boundaries = choices("boundary", options.get("boundary", "auto"), ["auto", *CLOSING_BOND])
        self._methods = _methods(command, options)

        tol = single("tol", numbers("tol", options.get("tol", _DEFAULT_TOL)))
        self._tol = within("tol", [tol], limits.SMALLEST_TOL, limits.LARGEST_TOL)[0]
        bond = options.get("max_bond", 256 * max(2, round(-math.log10(tol)) - 1))
        self._max_bond = single("max_bond", within("max_bond", integers("max_bond", bond), 1, limits.LARGEST_BOND))

        self._potential = as_potential(options["potential"]) if "potential" in options else None
        if self._potential:
            values = self._potential.values
            within("the largest |v|/t", [float(abs(values).max()) / min(self._t)], 0, limits.LARGEST_V_OVER_T)
            if wrong := [L for L in self._sizes if len(values) != L]:
                raise InputError(f"the potential has {len(values)} values, but L = {wrong[0] or 'inf'}")
            self._potential = self._potential if values.any() else None

        axes = self._sizes, self._counts or self._fillings, self._U, self._t, self._boundaries, self._methods
        self.size = math.prod(map(len, axes))

    def points(self) -> Iterator[Point | str]:
        """Each point, or the reason why it does not exist."""
        for filling in self._fillings:
            if all(isinstance(first := _electrons_at(L, filling), str) for L in reversed(self._sizes)):
                raise InputError(first)
        for L in self._sizes:
            for electrons in [_electrons_at(L, n) for n in self._fillings] + [_electrons(L, N) for N in self._counts]:
                for U, t, boundary, method in product(self._U, self._t, self._boundaries, self._methods):
                    if isinstance(electrons, str):
                        yield electrons
                        continue
                    N, filling = electrons
                    actual = "periodic" if not L else closed_shell_boundary(N) if boundary == "auto" else boundary
                    common = self._command, L, N, filling, U, t, actual, self._tol, self._max_bond
                    point = Point(*common, *method, self._potential)
                    yield _why_not(point) or point


def _sizes(value: Any) -> list[int]:
    """0 stands for the infinite chain."""
    entries = items("L", value)
    finite = [entry for entry in entries if entry.lower() not in ("inf", "infinity", "∞")]
    sizes = within("L", integers("L", finite), 2, limits.LARGEST_L) if finite else []
    return sizes + [0] * (len(finite) < len(entries))


def _electron_counts(value: Any) -> list[int]:
    counts = within("N", integers("N", value), 0, 2 * limits.LARGEST_L)
    if odd := [N for N in counts if N % 2]:
        raise InputError(f"N must be even, got {odd[0]}; the nearest are {odd[0] - 1} and {odd[0] + 1}")
    return counts


def _electrons(L: int, N: int) -> tuple[int, float] | str:
    if not L:
        return "L = inf takes a filling, not N"
    return (N, N / L) if N <= 2 * L else f"N = {N} is more than 2L = {2 * L}"


def _electrons_at(L: int, filling: float) -> tuple[int, float] | str:
    if not L:
        return 0, filling
    N = 2 * round(filling * L / 2)
    if abs(N / L - filling) <= _FILLING_SLACK:
        return N, N / L
    below = 2 * math.floor(filling * L / 2)
    nearest = " and ".join(f"N = {count} (filling {count / L:.6g})" for count in (below, below + 2))
    return f"filling {filling:g} gives no even N at L = {L}: the nearest are {nearest}"


def _methods(command: str, options: Mapping[str, Any]) -> list[tuple[int, str, str, str]]:
    """Values of the fields M, dfa, density and method."""
    if command == "hubbard":
        if "method" not in options:
            raise InputError("method is required: give --method bethe, dmrg or ed")
        return [(0, "", "", method) for method in choices("method", options["method"], ["bethe", "dmrg", "ed"])]
    impurities = within("M", integers("M", options.get("M", 1)), 0, limits.LARGEST_L)
    if command == "lieb":
        return [(M, "", "", "") for M in impurities]

    pairs = [(M, "2l-balda" if M == 1 else "ibalda") for M in impurities if "dfa" not in options]
    for item in dict.fromkeys(items("dfa", options["dfa"]) if "dfa" in options else ()):
        spelled = re.fullmatch(r"(.*?)\((?:m ?= ?)? ?(\d{1,9}) ?\)", item, re.IGNORECASE)
        dfa = choice("dfa", spelled[1] if spelled else item, DFAS)
        if spelled and "M" in options and int(spelled[2]) not in impurities:
            raise InputError(f"dfa {item} means M = {spelled[2]}, which conflicts with the M given")
        pairs += [(int(spelled[2]), dfa)] if spelled else [(M, dfa) for M in impurities]
    densities = choices("density", options.get("density", "self-consistent"), ["self-consistent", "uniform"])
    return [(M, dfa, density, "") for M, dfa in dict.fromkeys(pairs) for density in densities]


def _why_not(point: Point) -> str:
    if not point.L and point.method != "bethe":
        return "L = inf needs `soet hubbard --method bethe`"
    if point.M > point.L:
        return f"M = {point.M} is more than L = {point.L}"
    if point.dfa and DFAS[point.dfa].single_impurity_only and point.M != 1:
        return f"{point.dfa} exists only for M = 1"
    if point.method == "bethe" and point.potential:
        return "the Bethe ansatz takes no potential"
    if point.method == "bethe" and point.L and point.boundary != closed_shell_boundary(point.N):
        return f"the Bethe ansatz needs a closed-shell ring, which is {closed_shell_boundary(point.N)} at N = {point.N}"
    return ""
