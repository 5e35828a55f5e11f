"""The full model as a method: the terms, limits and cost of each of its three solvers, and the choice among them."""

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...data.point import Point
from ...data.points import Points
from ...lattice.geometry import Lattice, closed_shell_boundary
from ...lattice.order import has_column_cuts, site_order
from ...schema import inputs
from ..method import INFINITE_CHAIN, Columns, Cost, Method, Workspace, as_columns, lacking_term

MOST_STATES_FOR_DAVIDSON = 1_000_000
"""Beyond it, exact diagonalisation always takes the Lanczos method, which needs a quarter of the memory."""

_TERMS_ON_ANY_LATTICE = *inputs.OF_THE_LATTICE, inputs.POTENTIAL, inputs.SPIN_FIELD, inputs.V, inputs.U_PROFILE
_TERMS_WITH_CLOSE_LEVELS = inputs.HOPPING, inputs.SPIN_FIELD, inputs.V, inputs.U_PROFILE


@dataclass(frozen=True)
class _SizesForEd:
    states_for_ed: int = 300_000_000
    occupations_for_ed: int = 2_000_000_000
    """The configurations of one spin, times the sites."""
    states_always_for_ed: int = 70_000
    """`auto` diagonalises these on any lattice."""
    states_with_close_levels_for_ed: int = 1_000_000
    """And these, in seconds, where excited states are wanted or a term may bring levels close together."""
    states_of_wide_lattices_for_ed: int = 12_000_000
    """And these, in a minute or two, on lattices that the default bond limit of DMRG may not hold."""
    widest_cut_for_dmrg: float = 3.5
    """Rings (2) and ladders (3) of this size converge in a second or two. Three legs (4) may fall short."""


@dataclass(frozen=True)
class _SolverCosts:
    """Fitted to measured runs. Times hold to a factor of about three."""

    seconds_per_bethe: float = 0.05
    bethe_seconds_per_L3: float = 2e-9
    bethe_solves_for_gaps: float = 15.0
    bethe_bytes_per_L2: float = 200.0
    seconds_per_state: float = 3e-5
    seconds_per_diagonalisation: float = 1e-4
    bytes_on_the_host: float = 5e7
    bytes_per_member: float = 1.5e4
    seconds_per_element: float = 5e-8
    bytes_per_element: float = 0.13
    """These two are for each of χ², in DMRG with spin symmetry."""
    elements_without_spin_symmetry: float = 4.0
    copies_of_a_state: float = 12.0
    workspace_per_channel: float = 50.0
    bond_per_root_site: float = 3.5
    bond_per_hop: float = 4.0
    """The bond that meets `tol` grows as its inverse fourth root, and by this factor with each hop across a cut."""
    widest_cheap_bond: float = 2000.0
    """Beyond it the products set the time, which then grows with χ³."""
    most_states_solved_directly: int = 4_200_000
    direct_bytes_per_state: float = 250.0


_LIMITS, _MODEL = _SizesForEd(), _SolverCosts()


def dimension(point: Point) -> int:
    """How many states have the point's N and Sz."""
    return math.prod(math.comb(point.sites, count) for count in point.particles)


def gap_sectors(point: Point) -> dict[str, Point]:
    """The ground states that the gaps compare, as far as they exist, if each is solved as a point of its own."""
    if "gaps" not in point.measure or point.method == "bethe":
        return {}
    counts = {"fewer": point.N - 1, "same": point.N, "more": point.N + 1}
    sectors = {name: (N, N % 2 / 2) for name, N in counts.items()} | {"flipped": (point.N, point.sz + 1)}
    return {
        name: point._replace(N=N, filling=N / point.sites, sz=sz, states=1, measure=())
        for name, (N, sz) in sectors.items()
        if abs(sz) <= min(N, 2 * point.sites - N) / 2
    }


def _why_not_bethe(point: Point) -> str:
    advice = "; use --method ed or dmrg" if point.L else ""
    if point.sz or point.U < 0:
        return f"the Bethe ansatz takes only even N, sz = 0 and U ≥ 0{advice}"
    if point.states > 1 or set(point.measure) - {"gaps"}:
        return f"the Bethe ansatz gives no excited states and no measurements but the gaps{advice}"
    if point.L and point.boundary != closed_shell_boundary(point.N):
        return f"the Bethe ansatz needs a closed-shell ring, which is {closed_shell_boundary(point.N)} at N = {point.N}"
    return ""


def _cost_of_bethe(point: Point) -> Cost:
    seconds = _MODEL.seconds_per_bethe + _MODEL.bethe_seconds_per_L3 * point.L**3
    if "gaps" in point.measure:
        seconds *= _MODEL.bethe_solves_for_gaps
    memory = _MODEL.bethe_bytes_per_L2 * point.L**2 if point.L else _MODEL.bytes_on_the_host
    return Cost(seconds, memory + _MODEL.bytes_per_member, runs_on_a_card=False)


def _why_not_in_the_space(point: Point) -> str:
    if not point.L:
        return INFINITE_CHAIN
    if point.states > 1 and point.states > (size := dimension(point)):
        return f"states = {point.states} is more than the {size} that N = {point.N} and sz = {point.sz:g} allow"
    return ""


def _sectors(point: Point) -> list[Point]:
    return [point, *gap_sectors(point).values()]


def _occupations(point: Point) -> int:
    return point.sites * max(math.comb(point.sites, count) for count in point.particles)


def _why_not_ed(point: Point) -> str:
    if reason := _why_not_in_the_space(point):
        return reason
    for sector in _sectors(point):
        if dimension(sector) > _LIMITS.states_for_ed or _occupations(sector) > _LIMITS.occupations_for_ed:
            return (
                f"N = {sector.N} on {sector.sites} sites has about 1e{round(math.log10(dimension(sector)))} states, "
                "and is too large for exact diagonalisation; use --method dmrg"
            )
    return ""


def _cost_of_ed(point: Point) -> Cost:
    size, kept = max(map(dimension, _sectors(point))), max(2, point.states)
    vectors = 14 * (kept + 1) if size <= MOST_STATES_FOR_DAVIDSON else kept + 6
    memory = 8.0 * vectors * size + 60.0 * _occupations(point) + _MODEL.bytes_on_the_host
    seconds = _MODEL.seconds_per_state * dimension(point) * point.states + _MODEL.seconds_per_diagonalisation
    return Cost(seconds, memory, runs_on_a_card=False)


def _why_not_dmrg(point: Point) -> str:
    if reason := _why_not_in_the_space(point):
        return reason
    if "entropy" in point.measure and not has_column_cuts(point.lattice):
        cause = "puts the sites of this hopping in another order" if point.hopping else "folds a ring"
        return f"DMRG {cause}, and then has no entropy for the lattice's own cuts; use --method ed, or leave it out"
    return ""


def _cost_of_dmrg(point: Point) -> Cost:
    """Environments count only as far as they would not go to scratch files."""
    is_spin_adapted = point.states == 1 and abs(point.sz) <= 1 and not point.spin_field
    hops = min(point.L, point.width)  # across a cut
    if point.boundary != "open":
        hops *= 2
    if point.lattice.has_second_hops or point.hopping:
        hops *= 2
    channels, bond = 2 + (3 if point.V else 2) * hops, point.widest_bond
    per_square = 1 if is_spin_adapted else _MODEL.elements_without_spin_symmetry
    held = _MODEL.copies_of_a_state * point.sites + _MODEL.workspace_per_channel * (channels + 4 * point.states)
    memory = _MODEL.bytes_per_element * per_square * bond**2 * (held + min(channels * point.sites, held / 2))
    likely = min(bond, _bond_for_tol(point, hops))
    seconds = _MODEL.seconds_per_element * per_square * likely**2 * point.sites * channels * point.states
    if dimension(point) <= _MODEL.most_states_solved_directly:
        memory = max(memory, _MODEL.direct_bytes_per_state * dimension(point) * point.states)
    return Cost(seconds * max(1, likely / _MODEL.widest_cheap_bond), memory + _MODEL.bytes_per_member)


def _bond_for_tol(point: Point, hops: int) -> float:
    on_a_chain = _MODEL.bond_per_root_site * math.sqrt(point.sites * point.states) / point.tol**0.25
    return on_a_chain * _MODEL.bond_per_hop ** min(hops - 1, 8)


class _Solver(NamedTuple):
    title: str
    terms: Collection[inputs.Input]
    why_not: Callable[[Point], str]
    cost: Callable[[Point], Cost]

    def refusal(self, point: Point) -> str:
        if lacking := lacking_term(point, self.terms):
            takers = [name for name, other in _SOLVERS.items() if not lacking_term(point, other.terms)]
            advice = f"; use --method {' or '.join(takers)}" if takers and point.L else ""
            return f"{self.title} takes no {lacking.term}{advice}"
        return self.why_not(point)


_SOLVERS = {
    "bethe": _Solver("the Bethe ansatz", (), _why_not_bethe, _cost_of_bethe),
    "ed": _Solver("exact diagonalisation", _TERMS_ON_ANY_LATTICE, _why_not_ed, _cost_of_ed),
    "dmrg": _Solver("DMRG", _TERMS_ON_ANY_LATTICE, _why_not_dmrg, _cost_of_dmrg),
}


def has_bethe_solution(point: Point) -> bool:
    return not _SOLVERS["bethe"].refusal(point)


def best_method(point: Point) -> str:
    """The cheapest that can give what is asked, and can be relied on to converge."""
    if not point.L or has_bethe_solution(point):
        return "bethe"
    if _SOLVERS["ed"].refusal(point):
        return "dmrg"
    size = dimension(point)
    if size <= _LIMITS.states_always_for_ed or _SOLVERS["dmrg"].refusal(point):
        return "ed"
    may_have_close_levels = point.states > 1 or any(term in _TERMS_WITH_CLOSE_LEVELS for term in point.terms)
    if may_have_close_levels and size <= _LIMITS.states_with_close_levels_for_ed:
        return "ed"
    if size <= _LIMITS.states_of_wide_lattices_for_ed and _widest_cut(point.lattice) > _LIMITS.widest_cut_for_dmrg:
        return "ed"
    return "dmrg"


@lru_cache(maxsize=256)
def _widest_cut(lattice: Lattice) -> float:
    """The most hops that cross a bond of DMRG, each weighed by its square beside that of the largest."""
    order = site_order(lattice)
    forward = np.triu(lattice.hopping()[np.ix_(order, order)], 1) ** 2
    across = np.cumsum(forward.sum(axis=1) - forward.sum(axis=0))
    return float(across.max() / (forward.max() or 1))


class Hubbard(Method):
    terms = _TERMS_ON_ANY_LATTICE
    takes_the_infinite_chain = True

    def resolved(self, point: Point) -> Point:
        return point._replace(method=best_method(point)) if point.method == "auto" else point

    def resolved_by_releases(self, point: Point) -> Point:
        """They chose by size alone."""
        if point.method != "auto":
            return point
        if not point.L or (has_bethe_solution(point) and not point.measure):
            return point._replace(method="bethe")
        return point._replace(method="ed" if dimension(point) <= _LIMITS.states_always_for_ed else "dmrg")

    def why_not(self, point: Point) -> str:
        return _SOLVERS[point.method].refusal(point)

    def traits(self, points: Points) -> list[np.ndarray]:
        return [points.U < 0, points.has_potential, points.spread > 0]

    def batch_key(self, point: Point) -> Hashable:
        if point.method == "bethe":
            return point.method, point.L
        asked = point.method, point.states, point.measure
        return asked, point.lattice, point.particles, point.is_uniform_ring, frozenset(point.terms) - {inputs.POTENTIAL}

    def cost(self, point: Point) -> Cost:
        return _SOLVERS[point.method].cost(point)

    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        from .solve import solve_hubbard

        return as_columns(points.command, solve_hubbard(list(points), xp, workspace))


METHOD = Hubbard()
