"""From the options of one or more grids to the points that exist."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

from ..errors import InputError
from ..lattice.geometry import closed_shell_boundary
from ..point import Definition, Point
from . import dfas, limits
from .electrons import Electrons
from .keywords import BEYOND_CHAINS, DEFAULTS, GRID_KEYS
from .landscapes import Landscapes
from .lattices import Lattices
from .values import choice, choices, integers, items, numbers, single, within

_MOST_STATES_TO_DIAGONALISE = 70_000
_NAMED_POSITIONS = ("centre", "center", "all")
_MEASUREMENTS = ("spin", "charge", "one-body", "entropy", "gaps")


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


def couplings(U: Any, t: Any, may_attract: bool = False) -> tuple[list[float], list[float]]:
    """Checked values of U and t."""
    repulsions, hoppings = numbers("U", U), numbers("t", t)
    if min(repulsions) < 0 and not may_attract:
        raise InputError(
            f"U must not be negative, got {min(repulsions):g}, since the functionals describe repulsion; "
            "`soet hubbard` takes an attraction"
        )
    if min(hoppings) <= 0:
        raise InputError(f"t must be positive, got {min(hoppings):g}")
    within("t", hoppings, limits.SMALLEST_T, limits.LARGEST_T)
    within("U/t", [max(map(abs, repulsions)) / min(hoppings)], 0, limits.LARGEST_U_OVER_T)
    return repulsions, hoppings


def accuracy(options: Mapping[str, Any]) -> tuple[float, int]:
    """Checked values of tol and max_bond."""
    tol = single(
        "tol",
        within("tol", numbers("tol", options.get("tol", DEFAULTS["tol"])), limits.SMALLEST_TOL, limits.LARGEST_TOL),
    )
    bond = integers("max_bond", options.get("max_bond", 256 * max(2, round(-math.log10(tol)) - 1)))
    return tol, single("max_bond", within("max_bond", bond, 1, limits.LARGEST_BOND))


class _Method(NamedTuple):
    M: int
    dfa: str = ""
    density: str = ""
    method: str = ""
    definition: Definition = Definition()
    states: int = 1
    measure: tuple[str, ...] = ()
    order: str = ""
    reference: str = ""


class _Axes:
    """The checked values of one grid."""

    def __init__(self, command: str, options: Mapping[str, Any]) -> None:
        _check_keys(command, options)
        self._command, self._lattices = command, Lattices(options)
        sizes = self._lattices.sizes
        self._U, self._t = couplings(options["U"], options.get("t", 1), may_attract=command == "hubbard")
        self._electrons = Electrons(
            options, [L * width for L, width in sizes], any_spin=command in ("hubbard", "increments")
        )
        self._methods = _methods(command, options, [U / t for U in self._U for t in {min(self._t), max(self._t)}])
        self._positions = _positions(options.get("first_impurity", 0))
        self._landscapes = Landscapes(options, sizes, min(self._t))
        self._tol, self._max_bond = accuracy(options)

        places = sum(L for L, _ in sizes) if "all" in self._positions else len(sizes) * len(self._positions)
        axes: tuple[Sized, ...] = self._electrons, self._U, self._t, self._lattices.bonds, self._methods
        self.size = places * math.prod(map(len, (*axes, self._landscapes, self._landscapes.spin_fields)))

    def points(self) -> Iterator[Point | str]:
        """Each point, or the reason why it does not exist."""
        for L, width in self._lattices.sizes:
            axes = self._U, self._t, self._lattices.bonds, self._methods, self._landscapes.spin_fields
            places = cache(partial(self._places, L))
            for count, U, t, bonds, how, field, (potential, label) in product(
                self._electrons.at(L * width), *axes, self._landscapes.at(L, width)
            ):
                if isinstance(count, str):
                    yield count
                    continue
                bonds = bonds.resolved(L, width, count)
                fields = count._asdict() | bonds._asdict() | how._asdict() | {"potential": potential, "label": label}
                fields |= {"U": U, "t": t, "tol": self._tol, "max_bond": self._max_bond, "spin_field": field}
                if how.reference == "auto":
                    fields["reference"] = "uhf" if count.N == L * width else "lda"
                for position in places(how.M, bonds.boundary):
                    point = Point(self._command, L, width=width, first_impurity=position, **fields)
                    point = with_best_method(point) if how.method == "auto" else point
                    yield _why_not(point) or point

    def _places(self, L: int, M: int, boundary: str) -> Iterable[int]:
        everywhere = range(max(1, L - M + 1 if boundary == "open" else L) if M else 1)
        named: dict[int | str, Iterable[int]] = {"all": everywhere, "centre": [max(0, L // 2 - M // 2)]}
        return dict.fromkeys(place for entry in self._positions for place in named.get(entry) or [int(entry)])


def _positions(value: Any) -> list[int | str]:
    found: list[int | str] = []
    for item in items("first_impurity", value):
        if item[0].isalpha():
            found.append(choice("first_impurity", item, _NAMED_POSITIONS).replace("center", "centre"))
        else:
            found += within("first_impurity", integers("first_impurity", item), 0, limits.LARGEST_L)
    return found


def _check_keys(command: str, options: Mapping[str, Any]) -> None:
    for key in (key for key in BEYOND_CHAINS if key in options and key not in GRID_KEYS[command]):
        takers = " and ".join(f"`soet {name}`" for name, keys in GRID_KEYS.items() if key in keys)
        cause = "has no spin field" if command == "increments" else "stays on chains, for which its functionals hold"
        raise InputError(f"`soet {command}` {cause}; {key} is for {takers}")
    for key in ("U",) if "hopping" in options else ("L", "U"):
        if key not in options:
            raise InputError(f"{key} is required: give -{key}, or set {key} in a campaign file")


def _methods(command: str, options: Mapping[str, Any], couplings: list[float]) -> list[_Method]:
    if command == "hubbard":
        if "method" not in options:
            raise InputError("method is required: give --method bethe, dmrg, ed or auto")
        methods = choices("method", options["method"], ["bethe", "dmrg", "ed", "auto"])
        states = single("states", within("states", integers("states", options.get("states", 1)), 1, limits.MOST_STATES))
        asked = choices("measure", options["measure"], [*_MEASUREMENTS, "all"]) if "measure" in options else []
        measure = tuple(name for name in _MEASUREMENTS if name in asked or "all" in asked)
        return [_Method(0, method=method, states=states, measure=measure) for method in methods]
    if command == "increments":
        orders = choices("order", options.get("order", DEFAULTS["order"]), ["sites", "bonds", "plaquettes"])
        references = choices("reference", options.get("reference", DEFAULTS["reference"]), ["auto", "lda", "uhf"])
        return [_Method(0, order=order, reference=reference) for order in orders for reference in references]
    impurities = within("M", integers("M", options.get("M", 1)), 0, limits.LARGEST_L)
    if command == "lieb":
        return [_Method(M) for M in impurities]

    chosen = dfas.pair_with_impurities(options, impurities, couplings)
    densities = choices("density", options.get("density", "self-consistent"), ["self-consistent", "uniform"])
    return [_Method(M, dfa, density, definition=definition) for M, dfa, definition in chosen for density in densities]


def with_best_method(point: Point) -> Point:
    """The cheapest exact method that serves."""
    if not point.L or not _why_not(point._replace(method="bethe")):
        return point._replace(method="bethe")
    states = math.prod(math.comb(point.sites, count) for count in point.particles)
    return point._replace(method="ed" if states <= _MOST_STATES_TO_DIAGONALISE else "dmrg")


def _why_not(point: Point) -> str:
    if not point.L and point.method != "bethe":
        return "L = inf needs `soet hubbard --method bethe`"
    if point.width == 1 and point.boundary_across != "open":
        return f"a lattice of width 1 cannot be {point.boundary_across} across: each site would be its own neighbour"
    if point.M > point.L:
        return f"M = {point.M} is more than L = {point.L}"
    if point.M and point.first_impurity + (point.M if point.boundary == "open" else 1) > point.L:
        lattice = f"{'an open chain' if point.boundary == 'open' else 'a ring'} of {point.L} sites, which count from 0"
        return f"M = {point.M} impurities from site {point.first_impurity} do not fit on {lattice}"
    if point.method == "bethe" and (point.sz or point.U < 0):
        return "the Bethe ansatz takes only even N, sz = 0 and U ≥ 0; use --method ed or dmrg"
    if point.dfa:
        return dfas.why_not(point)
    if point.method == "bethe" and point.potential:
        return "the Bethe ansatz takes no potential"
    if point.method == "bethe" and point.L and point.boundary != closed_shell_boundary(point.N):
        return f"the Bethe ansatz needs a closed-shell ring, which is {closed_shell_boundary(point.N)} at N = {point.N}"
    return ""
