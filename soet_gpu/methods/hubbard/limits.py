"""The size of a point's space, and the other spaces that its gaps need."""

import math

from ...data.point import Point

MOST_STATES_FOR_DAVIDSON = 1_000_000
"""Beyond it, exact diagonalisation always takes the Lanczos method, which needs a quarter of the memory."""


def dimension(point: Point) -> int:
    """How many states have the point's N and Sz."""
    return math.prod(math.comb(point.sites, count) for count in point.particles)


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
