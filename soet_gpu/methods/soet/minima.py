"""Where the functional is concave, the energy can have several minima, and the descent ends in any one of them."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from mps.devices.backend import Array, namespace, to_host

from .batch import Inputs
from .outcomes import Outcomes
from .refinement import Refinement
from .stopping import Obstacle
from .systems import Systems, bath_functional
from .targets import SelfConsistency

SEPARATION = (
    "the functional is concave here and splits the lattice into regions at n = 1 and away from it; the energy has "
    "several minima, so the occupations may not be those of the lowest"
)
SADDLE = "the functional is so concave here that a density wave has a lower energy than this uniform density"
_LEAST_KINK = 1e-7
_LARGEST_RESPONSE = 1.0
"""Of an impurity's occupation to its own potential."""
_FLAT = 0.01
"""A step of the external potential that is too small to hold the edge of a Mott region in place."""
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True)
class _FromPotential(SelfConsistency):
    potential: Array

    def start(self, systems: Systems) -> Array:
        return self.potential


def with_lower_side(systems: Systems, outcomes: Outcomes) -> Outcomes:
    """A concave kink on the impurity, as in SIAM-BALDA at small U, may leave a minimum on each side of n = 1."""
    if systems.M != 1:
        return outcomes
    jump, excess = 2 * to_host(systems.kink.jump[:, 0]), outcomes.values["occupations"][:, 0] - 1
    is_near = abs(excess) < -jump * _LARGEST_RESPONSE
    members = np.flatnonzero((jump < -_LEAST_KINK) & is_near & (outcomes.obstacles == Obstacle.NONE))
    if not len(members):
        return outcomes
    w = (outcomes.values["embedding_potential"] - systems.inputs.external)[members]
    w[:, 0] -= (jump * np.sign(excess))[members]
    other = Refinement(systems.take(members), _FromPotential(namespace(systems.U).asarray(w)), iterates=True).run()
    gain = outcomes.values["total_energy"][members] - other.values["total_energy"]
    has_crossed = (other.values["occupations"][:, 0] - 1) * excess[members] <= 0
    return outcomes.replaced(members, other, (other.obstacles == Obstacle.NONE) & has_crossed & (gain > 0))


def warnings(inputs: Inputs, occupations: np.ndarray, xp: ModuleType) -> np.ndarray:
    """For self-consistent `occupations`: a text for each member, which is empty as a rule."""
    texts, M = np.full(len(inputs), "", object), inputs.shared.M
    is_pinned = occupations[:, M:] == 1
    is_edge = (is_pinned[:, 1:] != is_pinned[:, :-1]) & inputs.is_site[:, M + 1 :]
    if is_edge.any():
        rows = np.flatnonzero((is_edge & (abs(np.diff(inputs.external[:, M:])) < _FLAT)).any(axis=1))
        texts[rows[_curvature(inputs.take(rows), np.ones(len(rows)), xp) < 0]] = SEPARATION
    if not M:
        rows = np.flatnonzero(inputs.is_uniform & (inputs.boundary != "open"))
        rings = inputs.take(rows)
        texts[rows[_curvature(rings, rings.filling, xp) * _response_at_twice_kf(rings) < -1]] = SADDLE
    return texts


def _curvature(inputs: Inputs, n: np.ndarray, xp: ModuleType) -> np.ndarray:
    """g'' on the last site, on the side of `n` that faces away from 1."""
    if not len(inputs):
        return n
    g, below = bath_functional(inputs, xp.asarray(inputs.U)), np.minimum(n, 2 - n) - _DIFFERENCE_STEP
    sites = xp.ones(inputs.external.shape)
    first, second = (g(xp.asarray(x)[:, None] * sites).d_dn for x in (below, below - _DIFFERENCE_STEP))
    return to_host(first - second)[np.arange(len(inputs)), inputs.L - 1] / _DIFFERENCE_STEP


def _response_at_twice_kf(rings: Inputs) -> np.ndarray:
    """Lindhard's function of a closed shell, at its peak."""
    if not len(rings):
        return np.zeros(0)
    lattices, places = rings.distinct_lattices()
    found = []
    for L, N in zip(lattices.L.tolist(), lattices.N.tolist(), strict=True):
        pairs = min(N, 2 * L - N) // 2
        k = 2 * np.pi / L * (np.arange(pairs) - (pairs - 1) / 2)
        found.append(2 / L * (1 / (np.cos(k) - np.cos(k + 2 * np.pi * pairs / L))).sum())
    return np.array(found)[places]
