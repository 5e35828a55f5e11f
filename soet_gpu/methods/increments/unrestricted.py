"""The lowest solution of unrestricted Hartree-Fock that a set of starts can find.

There may be many, and degenerate ones can give different sums. So the search works on the sites in an order that the
lattice itself decides, with the more numerous spin first. It then takes the same course however the lattice is given.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mps.devices.interrupt import checkpoint
from mps.search.hartree_fock import HartreeFock

from .fixed_point import DEGENERATE, TOLERANCE, Trial, fixed_point


@dataclass(frozen=True)
class _Search:
    starts_times_sites: int = 400
    most_starts: int = 32
    fewest_starts: int = 4
    faintest_moment: float = 0.02
    """From faint moments the most unstable wave grows first. Strong ones reach patterns that no wave leads to."""
    sharpest_filter: float = 12.0
    """How strongly a start may prefer opposite moments on the two ends of a bond."""
    scouting_steps: int = 30
    """Damped steps of all starts together, after which only the lowest few go on."""
    finalists: int = 6
    same_start: float = 1e-5
    """Scouts whose energies per site are this close are on their way to one solution, or to its images."""
    mixing: float = 0.5
    near: float = 3e-3
    most_iterations: int = 2000
    same_energy: float = 1e-9
    """Per site."""


_SEARCH = _Search()
_GENERIC = 0.5772156649
"""A number that brings about no coincidence."""


class Minimum(NamedTuple):
    potential: np.ndarray
    """(spin, site)."""
    energy: float
    """⟨H⟩ in its determinant."""
    iterations: int
    residual: float


def lowest_solution(one_body: np.ndarray, U: float, particles: tuple[int, int]) -> Minimum:
    if particles[0] < particles[1]:
        found = lowest_solution(one_body, U, particles[::-1])
        return found._replace(potential=found.potential[::-1])
    sites = len(one_body)
    signs = neel_signs(one_body, U, sum(particles))
    if signs is not None and signs.sum() == particles[0] - particles[1]:
        neel = np.array([1 + signs, 1 - signs]) / 2
        return _converged(_hamiltonian(one_body, U, particles), neel)

    order = canonical_order(one_body, doping=sum(particles) - sites)
    hamiltonian = _hamiltonian(one_body[np.ix_(order, order)], U, particles)
    solutions = [_converged(hamiltonian, start) for start in _scouted(hamiltonian, _starts(hamiltonian))]
    solutions = [each for each in solutions if each.residual <= TOLERANCE] or solutions
    lowest = min(each.energy for each in solutions)
    found = next(each for each in solutions if each.energy <= lowest + _SEARCH.same_energy * sites)
    return found._replace(potential=found.potential[:, np.argsort(order)])


def neel_signs(one_body: np.ndarray, U: float, N: int) -> np.ndarray | None:
    """+1 on the larger sublattice and -1 on the other, if the lattice is a bipartite Mott insulator.

    Without a potential, the Néel state then leads to the lowest solution (Bach, Lieb and Solovej, 1994).
    """
    sites = len(one_body)
    if sites != N or np.ptp(one_body.diagonal()) > U / 2:
        return None
    is_joined = (abs(one_body) > DEGENERATE) & ~np.eye(sites, dtype=bool)
    signs, reached, sign = np.zeros(sites), np.arange(sites) == 0, 1
    while reached.any():
        signs[reached] = sign
        neighbours = is_joined[reached].any(axis=0)
        if (signs[neighbours] == sign).any():
            return None
        reached, sign = neighbours & (signs == 0), -sign
    if not signs.all():
        return None
    return signs if signs.sum() >= 0 else -signs


def canonical_order(one_body: np.ndarray, doping: int) -> np.ndarray:
    """An order of the sites that depends neither on their numbers nor on the signs of their orbitals.

    A site is known by how likely an electron is to get from it to the sites before it. Sites that this cannot tell
    apart are images of each other, and any of them will do. Exchanging particles and holes changes nothing either.
    """
    sites = len(one_body)
    centred = one_body - one_body.diagonal().mean() * np.eye(sites)
    levels, orbitals = np.linalg.eigh(centred)
    depth = centred.diagonal() / (abs(levels).max() or 1)
    largest_hop = abs(centred - np.diag(centred.diagonal())).max() or 1
    phases = levels * _GENERIC * sites / largest_hop
    probability = sum(((orbitals * wave(phases)) @ orbitals.T) ** 2 for wave in (np.cos, np.sin))
    links = probability + _GENERIC * np.outer(depth, depth) * (1 + probability)
    keys = links.diagonal() + _GENERIC * (links**2).sum(axis=1) + np.sign(doping) * depth
    order = []
    for weight in np.random.default_rng(0).uniform(1, 2, sites):
        order.append(int(np.argmax(keys > keys.max() - DEGENERATE)))
        keys += weight * links[order[-1]]
        keys[order[-1]] = -np.inf
    return np.array(order)


def _hamiltonian(one_body: np.ndarray, U: float, particles: tuple[int, int]) -> HartreeFock:
    return HartreeFock(one_body[None, None], np.full((1, len(one_body)), U), particles)


def _starts(hamiltonian: HartreeFock) -> np.ndarray:
    """(start, spin, site): random moments, from faint to full, filtered more or less towards low exchange energy."""
    one_body = hamiltonian.one_body[0, 0]
    sites, random = len(one_body), np.random.default_rng(0)
    count = np.clip(_SEARCH.starts_times_sites // sites, _SEARCH.fewest_starts, _SEARCH.most_starts)
    exchange, waves = np.linalg.eigh(one_body**2 * (1 - np.eye(sites)))
    cost = (exchange - exchange[0]) / (-exchange[0] or 1)
    sharpness = _SEARCH.sharpest_filter * np.linspace(1, 0, count) ** 2
    moments = (random.normal(size=(count, sites)) @ waves * np.exp(-np.outer(sharpness, cost))) @ waves.T
    moments /= moments.std(axis=1, keepdims=True) + DEGENERATE
    size = np.where(np.arange(count) % 2, 1, _SEARCH.faintest_moment)
    moments = np.tanh(size[:, None] * moments) / 2
    filling = np.array(hamiltonian.particles)[:, None] / sites
    return filling + np.stack([moments, -moments], axis=1)


def _scouted(hamiltonian: HartreeFock, occupations: np.ndarray) -> list[np.ndarray]:
    """The few different ones that lie lowest after some steps."""
    for _ in range(_SEARCH.scouting_steps):
        checkpoint()
        found = hamiltonian.step(occupations, DEGENERATE)
        occupations = occupations + _SEARCH.mixing * (found.occupations - occupations)
    energy, finalists = found.energy / occupations.shape[2], list[np.ndarray]()
    while np.isfinite(energy).any() and len(finalists) < _SEARCH.finalists:
        is_lowest = energy <= energy.min() + _SEARCH.same_start
        finalists.append(occupations[is_lowest.argmax()])
        energy[is_lowest] = np.inf
    return finalists


def _converged(hamiltonian: HartreeFock, start: np.ndarray) -> Minimum:
    def trial(x: np.ndarray) -> Trial:
        found = hamiltonian.step(x.reshape(1, 2, -1), DEGENERATE)
        return Trial(_SEARCH.mixing * (found.occupations.ravel() - x), float(found.energy[0]))

    found = fixed_point(trial, start.ravel(), TOLERANCE, _SEARCH.most_iterations, _SEARCH.near)
    potential = hamiltonian.potential(found.x.reshape(1, 2, -1))[0]
    return Minimum(potential, found.energy, found.iterations, found.residual)
