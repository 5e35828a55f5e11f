"""Which points each method can solve. This module is light to import, since every grid is checked with it."""

import math

from ...data.point import Point
from ...lattice.geometry import closed_shell_boundary
from ...lattice.order import has_column_cuts

MOST_STATES_FOR_DAVIDSON = 1_000_000
"""Beyond it, exact diagonalisation always takes the Lanczos method, which needs a quarter of the memory."""
_MOST_STATES_FOR_AUTO = 70_000
_MOST_STATES = 300_000_000
_MOST_OCCUPATIONS = 2_000_000_000
"""The configurations of one spin, times the sites."""


def why_not(point: Point) -> str:
    """Why the point's method cannot solve it, or nothing."""
    if reason := point.lattice.why_not():
        return reason
    if point.method == "bethe":
        return _why_not_bethe(point)
    if not point.L:
        return "L = inf needs `soet hubbard --method bethe`"
    if point.states > (size := dimension(point)):
        return f"states = {point.states} is more than the {size} that N = {point.N} and sz = {point.sz:g} allow"
    if point.method == "ed":
        return next(filter(None, map(_why_not_ed, [point, *gap_sectors(point).values()])), "")
    if "entropy" in point.measure and not has_column_cuts(point.lattice):
        cause = "puts the sites of this hopping in another order" if point.hopping else "folds a ring"
        return f"DMRG {cause}, and then has no entropy for the lattice's own cuts; use --method ed, or leave it out"
    return ""


def best_method(point: Point) -> str:
    """The cheapest exact method that serves."""
    if not point.L or not _why_not_bethe(point):
        return "bethe"
    return "ed" if dimension(point) <= _MOST_STATES_FOR_AUTO else "dmrg"


def dimension(point: Point) -> int:
    """How many states have the point's N and Sz."""
    return math.prod(math.comb(point.sites, count) for count in point.particles)


def bytes_to_diagonalise(point: Point) -> float:
    """The peak memory of exact diagonalisation, over the sectors that the point needs."""
    size = max(map(dimension, [point, *gap_sectors(point).values()]))
    kept = max(2, point.states)
    vectors = 14 * (kept + 1) if size <= MOST_STATES_FOR_DAVIDSON else kept + 6
    return 8.0 * vectors * size + 60.0 * _occupations(point)


def gap_sectors(point: Point) -> dict[str, Point]:
    """The ground states that the gaps compare, as far as they exist, and nothing if no gaps are measured."""
    if "gaps" not in point.measure:
        return {}
    counts = {"fewer": point.N - 1, "same": point.N, "more": point.N + 1}
    sectors = {name: (N, N % 2 / 2) for name, N in counts.items()} | {"flipped": (point.N, point.sz + 1)}
    return {
        name: point._replace(N=N, filling=N / point.sites, sz=sz, states=1, measure=())
        for name, (N, sz) in sectors.items()
        if abs(sz) <= min(N, 2 * point.sites - N) / 2
    }


def _occupations(point: Point) -> int:
    return point.sites * max(math.comb(point.sites, count) for count in point.particles)


def _why_not_ed(point: Point) -> str:
    if dimension(point) <= _MOST_STATES and _occupations(point) <= _MOST_OCCUPATIONS:
        return ""
    return (
        f"N = {point.N} on {point.sites} sites has about 1e{round(math.log10(dimension(point)))} states, "
        "and is too large for exact diagonalisation; use --method dmrg"
    )


def _why_not_bethe(point: Point) -> str:
    advice = "; use --method ed or dmrg" if point.L else ""
    if not point.lattice.is_chain:
        return f"the Bethe ansatz takes only rings, with no width, t2 or hopping file{advice}"
    if point.sz or point.U < 0:
        return f"the Bethe ansatz takes only even N, sz = 0 and U ≥ 0{advice}"
    if point.potential or point.spin_field:
        return f"the Bethe ansatz takes no {'potential' if point.potential else 'spin field'}"
    if point.states > 1 or point.measure:
        return f"the Bethe ansatz gives no excited states and no measurements{advice}"
    if point.L and point.boundary != closed_shell_boundary(point.N):
        return f"the Bethe ansatz needs a closed-shell ring, which is {closed_shell_boundary(point.N)} at N = {point.N}"
    return ""
