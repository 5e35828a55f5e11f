"""SOET as a method: its limits, its batches and their cost."""

import math
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ...data.point import Point
from ...data.points import Points
from ...functionals import registry
from ...impurity.compression import MOST_IMPURITIES_FOR_SPLIT_CHAIN
from ...impurity.hardness import FEWEST_SMOOTH_IMPURITIES, extremes, has_open_shell, has_smooth_errors, keeps_all_sites
from ...impurity.long_lattice import FEWEST_COORDINATES
from ...schema.inputs import POTENTIAL
from ..method import Columns, Cost, Method, Workspace
from .solve import STAND_IN_AT_HALF_FILLING, needs_iteration, solve_soet

_LEAST_SIZE_CLASS = 6
"""Lattices of up to 64 sites share batches. Above that, sizes within a factor of two do."""


class ImpurityMethod(Method):
    """It solves an impurity system, and may iterate on its potential."""

    @abstractmethod
    def iterates(self, point: Point) -> bool: ...

    def why_not(self, point: Point) -> str:
        if point.M > point.L:
            return f"M = {point.M} is more than L = {point.L}"
        is_open = point.boundary == "open"
        if point.M and point.first_impurity + (point.M if is_open else 1) > point.L:
            lattice = f"{'an open chain' if is_open else 'a ring'} of {point.L} sites, which count from 0"
            return f"M = {point.M} impurities from site {point.first_impurity} do not fit on {lattice}"
        return ""

    def traits(self, points: Points) -> list[np.ndarray]:
        return [points.spread > 0, points.first_impurity > 0, *extremes(points)]

    def traits_for_limits(self, points: Points) -> list[np.ndarray]:
        overhangs = points.first_impurity + points.column("M") > points.column("L")
        return [points.first_impurity * overhangs]

    def sharing_the_solve(self, point: Point) -> Point:
        """Up to a turn of a uniform ring."""
        has_no_place = not point.M or point.is_uniform_ring
        return point._replace(first_impurity=0) if has_no_place and point.first_impurity else point

    def batch_key(self, point: Point) -> Hashable:
        """Lattices are padded, so their sizes need only be alike."""
        size_class = max(_LEAST_SIZE_CLASS, (point.L - 1).bit_length())
        lattice = (point.L, point.N, point.boundary) if keeps_all_sites(point) else (size_class, point.is_uniform_ring)
        is_symmetric = point.is_particle_hole_symmetric
        spoils_extrapolation = is_symmetric and point.M >= FEWEST_SMOOTH_IMPURITIES and has_open_shell(point)
        return point.M, lattice, self.iterates(point), is_symmetric, spoils_extrapolation

    def cost(self, point: Point) -> Cost:
        iterates = self.iterates(point)
        solves = _MODEL.solves_to_iterate if iterates else _MODEL.solves_otherwise
        sweeps, one_body = _of_sweeps(point), _of_one_body_work(point, iterates)
        if point.M == 1 and not point.is_uniform and has_open_shell(point):
            sweeps = Cost(_MODEL.time_of_a_mixture * sweeps.seconds, _MODEL.memory_of_a_mixture * sweeps.memory)
        if _is_extrapolated(point):
            size, widening = point.M**2, _widening(point)
            memory = min(sweeps.memory, _MODEL.bytes_if_extrapolated * size * widening**2)
            sweeps = Cost(_MODEL.seconds_if_extrapolated * size * widening**3, memory)
        if point.dfa and not registry.dfa_of(point.dfa, point.definition).is_local:
            one_body = one_body._replace(seconds=one_body.seconds + _MODEL.non_local_seconds_per_site * point.L)
        return Cost(
            solves * (_MODEL.seconds_per_solve + one_body.seconds + sweeps.seconds),
            _MODEL.bytes_per_member + one_body.memory + sweeps.memory,
        )

    def effort(self, point: Point, couplings: np.ndarray) -> np.ndarray:
        return _effort(couplings) if point.M else np.ones(len(couplings))


class Soet(ImpurityMethod):
    terms = (POTENTIAL,)

    def iterates(self, point: Point) -> bool:
        return needs_iteration(point)

    def why_not(self, point: Point) -> str:
        return super().why_not(point) or registry.why_not(point)

    def traits_for_limits(self, points: Points) -> list[np.ndarray]:
        return [*super().traits_for_limits(points), registry.is_past_the_tables(points)]

    def sharing_the_solve(self, point: Point) -> Point:
        """At half filling the exact potential is known, and the paper's DFAs differ only by constants."""
        point = super().sharing_the_solve(point)
        if not point.is_particle_hole_symmetric:
            return point
        return point._replace(dfa=point.dfa if point.definition.digest else STAND_IN_AT_HALF_FILLING, density="uniform")

    def batch_key(self, point: Point) -> Hashable:
        return super().batch_key(point), self.sharing_the_solve(point).density, point.definition.digest

    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        return solve_soet(points, xp)


METHOD = Soet()


@dataclass(frozen=True)
class _CostModel:
    """Fitted to measured runs. Times hold to a factor of about three, and the memory of a ring to about two."""

    solves_to_iterate: int = 5
    solves_otherwise: int = 2
    seconds_per_solve: float = 1e-4
    seconds_per_L2: float = 1e-7
    bytes_per_L2: float = 35.0
    """These two are for orbitals, response and Newton step on a lattice that its mirror halves."""
    seconds_per_site: float = 5e-5
    bytes_per_site: float = 1.3e4
    """These two take their place on a long lattice."""
    non_local_seconds_per_site: float = 5e-5
    time_without_mirror: float = 4.0
    memory_without_mirror: float = 3.0
    memory_without_iteration: float = 0.7
    memory_without_orbitals: float = 0.11
    """Where there is no impurity either."""
    typical_bonds: tuple[int, ...] = (0, 18, 90, 190, 350, 600, 800, 1000, 1300)
    typical_megabytes: tuple[float, ...] = (0, 0.12, 6.5, 19, 48, 155, 350, 750, 1700)
    """Both are by M, on a split chain at L = 32 and five digits."""
    most_memory_by_U: float = 1.5
    memory_with_potential: float = 4.0
    """A trap can need two more precisions. Weak disorder and open chains do not, but can share its batch."""
    time_of_a_mixture: float = 40.0
    memory_of_a_mixture: float = 8.0
    """These two are for the four levels of an open shell in a potential."""
    seconds_if_extrapolated: float = 0.04
    bytes_if_extrapolated: float = 5.5e6
    """Both times M². Such points stop at rougher precisions, and from M = 5 they have spin symmetry."""
    paired_bond_per_root_M: float = 1500.0
    paired_share: float = 0.15
    """A paired chain has wider bonds, but in smaller blocks, which hold this share of the elements for the same χ."""
    open_share: float = 0.25
    """Likewise for the sites of an open chain, where one hop crosses each cut, beside those of a folded ring."""
    bond_growth: float = 1.5
    """The power of the digits, and of log L, by which bonds widen."""
    modes_per_impurity: float = 4.0
    modes_per_digit: float = 3.0
    """Times √M."""
    seconds_per_element: float = 9e-8
    bytes_per_element: float = 14.0
    """Of χ² for each mode of the chain..."""
    modes_of_workspace: int = 60
    """...and for the work on one bond."""
    widest_cheap_bond: float = 200.0
    """Beyond it the products set the time, which then grows with χ³."""
    bytes_per_member: float = 1.5e4
    typical_U: float = 6.0
    U_that_doubles_the_time: float = 4.0
    """Stronger coupling takes more iterations and wider bonds..."""
    saturating_U: float = 100.0
    """...up to this."""


_MODEL = _CostModel()


def _effort(couplings: np.ndarray) -> np.ndarray:
    U = np.minimum(couplings, _MODEL.saturating_U)
    return (_MODEL.U_that_doubles_the_time + U) / (_MODEL.U_that_doubles_the_time + _MODEL.typical_U)


def _is_extrapolated(point: Point) -> bool:
    lattice = (np.array(each) for each in (point.L, point.U / point.t, point.boundary))
    return point.is_particle_hole_symmetric and not keeps_all_sites(point) and has_smooth_errors(point.M, *lattice)


def _digits(point: Point) -> float:
    return max(2.0, -math.log10(point.tol))


def _widening(point: Point) -> float:
    return (_digits(point) / 5 * max(1, math.log2(point.L) / 5)) ** _MODEL.bond_growth


def _of_sweeps(point: Point) -> Cost:
    L, M, widening = point.L, point.M, _widening(point)
    modes = _MODEL.modes_per_impurity * M + _MODEL.modes_per_digit * _digits(point) * M**0.5
    if keeps_all_sites(point):
        share = _MODEL.open_share if point.boundary == "open" else 1
        return _of_a_chain(_MODEL.modes_per_impurity * L, share * point.widest_bond**2)
    if M > MOST_IMPURITIES_FOR_SPLIT_CHAIN:
        bond = min(_MODEL.paired_bond_per_root_M * M**0.5 * widening, point.max_bond)
        return _of_a_chain(modes, _MODEL.paired_share * bond**2)
    seconds = _of_a_chain(modes, min(_MODEL.typical_bonds[M] * widening, point.max_bond) ** 2).seconds
    by_U = min(_effort(np.array(point.U / point.t)).item(), _MODEL.most_memory_by_U)
    memory = 1e6 * _MODEL.typical_megabytes[M] * widening**2 * by_U
    memory *= 1 if point.is_uniform_ring else _MODEL.memory_with_potential
    return Cost(seconds, min(memory, _of_a_chain(modes, point.max_bond**2).memory))


def _of_a_chain(modes: float, elements: float) -> Cost:
    """`elements` is χ², or the share of it that the blocks hold."""
    return Cost(
        _MODEL.seconds_per_element * elements * modes * max(1, elements**0.5 / _MODEL.widest_cheap_bond),
        _MODEL.bytes_per_element * elements * (modes + _MODEL.modes_of_workspace),
    )


def _of_one_body_work(point: Point, iterates: bool) -> Cost:
    L, has_mirror = point.L, point.is_uniform_ring
    if L >= FEWEST_COORDINATES * (2 if has_mirror else 1):
        seconds, memory = _MODEL.seconds_per_site * L, _MODEL.bytes_per_site * L
    else:
        seconds, memory = _MODEL.seconds_per_L2 * L**2, _MODEL.bytes_per_L2 * L**2
    if not iterates:
        memory *= _MODEL.memory_without_iteration if point.M else _MODEL.memory_without_orbitals
    if has_mirror:
        return Cost(seconds, memory)
    return Cost(seconds * _MODEL.time_without_mirror, memory * _MODEL.memory_without_mirror)
