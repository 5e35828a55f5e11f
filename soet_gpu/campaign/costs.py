"""Rough time and memory for one solve. A run corrects the times by what it measures, but must trust the memory."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.point import Point
from ..impurity.compression import MOST_IMPURITIES_FOR_SPLIT_CHAIN
from ..impurity.hardness import keeps_all_sites
from ..impurity.long_lattice import FEWEST_COORDINATES
from ..methods.hubbard.limits import bytes_to_diagonalise, dimension
from ..methods.soet.solve import needs_iteration


class Cost(NamedTuple):
    seconds: float
    """On one core, as a member of a large batch."""
    memory: float
    most_shares: int = 1
    """Into which it can be cut for several workers."""


@dataclass(frozen=True)
class _Model:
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
    lattice_seconds_per_element: float = 5e-8
    lattice_bytes_per_element: float = 0.13
    """These two are for each of χ², in DMRG on the full lattice with spin symmetry."""
    elements_without_spin_symmetry: float = 4.0
    copies_of_a_state: float = 12.0
    workspace_per_channel: float = 50.0
    widest_cheap_lattice_bond: float = 2000.0
    most_states_solved_directly: int = 4_200_000
    direct_bytes_per_state: float = 250.0
    bytes_per_member: float = 1.5e4
    seconds_per_state: float = 3e-5
    shortest_share_seconds: float = 1.5
    share_per_setup: float = 4.0
    """Each share of a point's clusters repeats its mean field, and should take this many times as long."""
    seconds_per_bethe: float = 0.05
    bethe_seconds_per_L3: float = 2e-9
    bethe_bytes_per_L2: float = 200.0
    bytes_on_the_host: float = 5e7
    typical_U: float = 6.0
    U_that_doubles_the_time: float = 4.0
    """Stronger coupling takes more iterations and wider bonds..."""
    saturating_U: float = 100.0
    """...up to this."""


_MODEL = _Model()


def cost(point: Point) -> Cost:
    """The time is for a typical U, and the memory for the point's own."""
    if point.method == "bethe":
        seconds = _MODEL.seconds_per_bethe + _MODEL.bethe_seconds_per_L3 * point.L**3
        return Cost(
            seconds,
            _MODEL.bytes_on_the_host * (not point.L) + _MODEL.bethe_bytes_per_L2 * point.L**2 + _MODEL.bytes_per_member,
        )
    if point.command == "increments":
        return _of_increments(point)
    if point.method == "ed":
        seconds = _MODEL.seconds_per_state * dimension(point) * point.states + _MODEL.seconds_per_solve
        return Cost(seconds, bytes_to_diagonalise(point) + _MODEL.bytes_on_the_host)
    if point.method == "dmrg":
        return _of_the_full_lattice(point)
    solves = _MODEL.solves_to_iterate if needs_iteration(point) else _MODEL.solves_otherwise
    sweeps, one_body = _of_sweeps(point), _of_one_body_work(point)
    return Cost(
        solves * (_MODEL.seconds_per_solve + one_body.seconds + sweeps.seconds),
        _MODEL.bytes_per_member + one_body.memory + sweeps.memory,
    )


def effort(couplings: np.ndarray, M: int) -> np.ndarray:
    """The time for points with these values of U/t, beside that at a typical one."""
    U = np.minimum(couplings, _MODEL.saturating_U) if M else np.full(len(couplings), _MODEL.typical_U)
    return (_MODEL.U_that_doubles_the_time + U) / (_MODEL.U_that_doubles_the_time + _MODEL.typical_U)


def _largest_bond(point: Point) -> float:
    return float(min(max(math.comb(point.sites, count) for count in point.particles), point.max_bond))


def _of_the_full_lattice(point: Point) -> Cost:
    """Environments count only as far as they would not go to scratch files."""
    is_spin_adapted = point.states == 1 and abs(point.sz) <= 1 and not point.spin_field
    is_spin_adapted &= point.is_uniform or (point.lattice.is_chain and point.boundary == "open")
    hops = min(point.L, point.width) * (1 if point.boundary == "open" else 2) * (2 if point.t2 or point.hopping else 1)
    elements = _largest_bond(point) ** 2 * (1 if is_spin_adapted else _MODEL.elements_without_spin_symmetry)
    channels, bond = 2 + 2 * hops, _largest_bond(point)
    held = _MODEL.copies_of_a_state * point.sites + _MODEL.workspace_per_channel * (channels + 4 * point.states)
    memory = _MODEL.lattice_bytes_per_element * elements * (held + min(channels * point.sites, held / 2))
    seconds = _MODEL.lattice_seconds_per_element * elements * point.sites * channels * point.states
    if dimension(point) <= _MODEL.most_states_solved_directly:
        memory = max(memory, _MODEL.direct_bytes_per_state * dimension(point) * point.states)
    return Cost(seconds * max(1, bond / _MODEL.widest_cheap_lattice_bond), memory + _MODEL.bytes_per_member)


def _of_increments(point: Point) -> Cost:
    from ..methods.increments import costs

    own = costs.cost(point)
    shortest = max(_MODEL.shortest_share_seconds, _MODEL.share_per_setup * own.setup_seconds)
    shares = max(1, min(own.clusters, int(own.seconds / shortest)))
    return Cost(own.seconds + own.setup_seconds, own.memory, shares)


def _of_sweeps(point: Point) -> Cost:
    L, M, digits = point.L, point.M, max(2.0, -math.log10(point.tol))
    modes = _MODEL.modes_per_impurity * M + _MODEL.modes_per_digit * digits * M**0.5
    widening = (digits / 5 * max(1, math.log2(L) / 5)) ** _MODEL.bond_growth
    if keeps_all_sites(point):
        share = _MODEL.open_share if point.boundary == "open" else 1
        return _of_a_chain(_MODEL.modes_per_impurity * L, share * _largest_bond(point) ** 2)
    if M > MOST_IMPURITIES_FOR_SPLIT_CHAIN:
        bond = min(_MODEL.paired_bond_per_root_M * M**0.5 * widening, point.max_bond)
        return _of_a_chain(modes, _MODEL.paired_share * bond**2)
    seconds = _of_a_chain(modes, min(_MODEL.typical_bonds[M] * widening, point.max_bond) ** 2).seconds
    by_U = min(effort(np.array([point.U / point.t]), M)[0], _MODEL.most_memory_by_U)
    memory = 1e6 * _MODEL.typical_megabytes[M] * widening**2 * by_U
    memory *= 1 if point.is_uniform_ring else _MODEL.memory_with_potential
    return Cost(seconds, min(memory, _of_a_chain(modes, point.max_bond**2).memory))


def _of_a_chain(modes: float, elements: float) -> Cost:
    """`elements` is χ², or the share of it that the blocks hold."""
    return Cost(
        _MODEL.seconds_per_element * elements * modes * max(1, elements**0.5 / _MODEL.widest_cheap_bond),
        _MODEL.bytes_per_element * elements * (modes + _MODEL.modes_of_workspace),
    )


def _of_one_body_work(point: Point) -> Cost:
    L, has_mirror = point.L, point.is_uniform_ring
    if L >= FEWEST_COORDINATES * (2 if has_mirror else 1):
        seconds, memory = _MODEL.seconds_per_site * L, _MODEL.bytes_per_site * L
    else:
        seconds, memory = _MODEL.seconds_per_L2 * L**2, _MODEL.bytes_per_L2 * L**2
    if not needs_iteration(point):
        memory *= _MODEL.memory_without_iteration if point.M else _MODEL.memory_without_orbitals
    if has_mirror:
        return Cost(seconds, memory)
    return Cost(seconds * _MODEL.time_without_mirror, memory * _MODEL.memory_without_mirror)
