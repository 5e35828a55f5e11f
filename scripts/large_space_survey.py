#!/usr/bin/env python3
"""Hold `mps.ground_state` and `soet hubbard --method dmrg` against SciPy's Lanczos on 100,000 to 3 million states.

The lattices are chains with barriers, ladders, and frustrated chains at large U. The exit status is 1 if a result is
converged and wrong by more than `tol`.
"""

import argparse
import sys
import time
from collections import defaultdict
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

import mps
import soet_gpu
from soet_gpu.lattice.geometry import Lattice
from soet_gpu.lattice.order import site_order
from soet_gpu.report.layout import table

TOL = 1e-5
FEWEST_STATES, MOST_STATES = 100_000, 3_100_000
KINDS = "barriers", "ladder", "frustrated"
BOUNDARIES = "open", "open", "periodic", "antiperiodic"


class Problem(NamedTuple):
    lattice: Lattice
    v: np.ndarray
    U: float
    particles: tuple[int, int]

    @property
    def one_body(self) -> np.ndarray:
        return self.lattice.hopping() + np.diag(self.v)


class Verdict(NamedTuple):
    kind: str
    way: str
    states: int
    outcome: str
    seconds: float
    scipy_seconds: float


def random_problem(kind: str, random: np.random.Generator, most_states: int) -> Problem:
    L, boundary, U = int(random.integers(12, 15)), str(random.choice(BOUNDARIES)), 10 ** random.uniform(0, 1.3)
    lattice, v = Lattice(L, boundary), np.zeros(L)
    if kind == "barriers":
        v, first = random.uniform(-1, 1, L) * random.choice([0.1, 2, 6]), random.integers(L)
        v[first : first + random.integers(1, 4)] += random.choice([-1, 1, 1]) * 10 ** random.uniform(0, 2)
    elif kind == "ladder":
        L, width = ((6, 2), (7, 2), (4, 3))[random.integers(3)]
        lattice = Lattice(L, boundary, width, t2=random.choice([0, 0, -0.25]))
        v = random.uniform(-1, 1, L * width) * random.choice([0, 0, 1])
    else:
        lattice, U = lattice._replace(t2=random.choice([-1, 1]) * random.uniform(0.2, 1)), random.uniform(30, 60)
    sites = lattice.sites
    fillings = [(up, down) for up in range(sites) for down in (up, up - 1) if down > 0]
    sizes = np.array([comb(sites, up) * comb(sites, down) for up, down in fillings], float)
    weights = (sizes > FEWEST_STATES) * (sizes < most_states) / sizes**2.2  # the large ones take minutes
    return Problem(lattice, v, float(U), fillings[random.choice(len(sizes), p=weights / weights.sum())])


def among_determinants(one_body: np.ndarray, count: int) -> tuple[csr_array, np.ndarray]:
    """The one-body operator for `count` electrons of one spin, and the occupations of each determinant."""
    sites, entries = range(len(one_body)), []
    places = {filled: place for place, filled in enumerate(combinations(sites, count))}
    for filled, column in places.items():
        for rank, source in enumerate(filled):
            rest = filled[:rank] + filled[rank + 1 :]
            for target in (site for site in np.flatnonzero(one_body[source]).tolist() if site not in rest):
                moved = tuple(sorted((*rest, target)))
                entries.append(((-1) ** (rank + moved.index(target)) * one_body[target, source], places[moved], column))
    values, rows, columns = zip(*entries, strict=True)
    matrix = coo_array((values, (rows, columns)), shape=(len(places),) * 2).tocsr()
    return matrix, np.array([[site in filled for site in sites] for filled in places], float)


def lanczos_energy(problem: Problem) -> float:
    (up, ups), (down, downs) = (among_determinants(problem.one_body, count) for count in problem.particles)
    repulsion = problem.U * ups @ downs.T

    def multiply(vector: np.ndarray) -> np.ndarray:
        state = vector.reshape(repulsion.shape)
        return (repulsion * state + up @ state + (down @ state.T).T).ravel()

    operator = LinearOperator((repulsion.size,) * 2, multiply, dtype=float)
    start = np.random.default_rng(0).normal(size=repulsion.size)
    return float(eigsh(operator, 1, which="SA", v0=start, tol=1e-8, return_eigenvectors=False)[0])


def through_mps(problem: Problem) -> tuple[bool, float, float]:
    """Whether it converged, the energy, and the error that is allowed in it."""
    chain = mps.Chain.paired(site_order(problem.lattice), problem.particles)
    found = mps.ground_state(mps.hamiltonian(chain, [problem.one_body], np.full((1, len(chain)), problem.U)))
    return found.converged[0], found.energy[0], TOL


def through_hubbard(problem: Problem) -> tuple[bool, float, float]:
    lattice, (up, down) = problem.lattice, problem.particles
    geometry = {"L": lattice.L, "width": lattice.width, "boundary": lattice.boundary, "t2": lattice.t2}
    (result,) = soet_gpu.exact(
        **geometry, potential=problem.v, U=problem.U, N=up + down, method="dmrg", tol=TOL, device="cpu"
    )
    return result.converged, result.total_energy, 10 * TOL


def check(seed: int, number: int, most_states: int = MOST_STATES) -> Verdict:
    kind, way = KINDS[number % len(KINDS)], (through_mps, through_hubbard)[number % 2]
    problem, started = random_problem(kind, np.random.default_rng([seed, number]), most_states), time.process_time()
    converged, energy, allowed = way(problem)
    between = time.process_time()
    error = energy - lanczos_energy(problem)
    outcome = "not converged" if not converged else "right" if abs(error) <= allowed else "wrong"
    states = int(np.prod([comb(problem.lattice.sites, count) for count in problem.particles]))
    verdict = Verdict(kind, way.__name__[8:], states, outcome, between - started, time.process_time() - between)
    print(number, *verdict, f"{error:.1e}", problem.lattice[:5], problem.U, problem.particles, file=sys.stderr)
    return verdict


def summary(verdicts: list[Verdict]) -> dict[str, object]:
    ratios = [verdict.seconds / verdict.scipy_seconds for verdict in verdicts]
    counts = {name: sum(v.outcome == name for v in verdicts) for name in ("right", "not converged", "wrong")}
    return {"lattices": verdicts[0].kind, "way in": verdicts[0].way, **counts} | {
        "most states": max(verdict.states for verdict in verdicts),
        "time over SciPy's": sum(v.seconds for v in verdicts) / sum(v.scipy_seconds for v in verdicts),
        "median": np.median(ratios),
        "largest": max(ratios),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lattices", type=int, default=300)
    options, groups = parser.parse_args(), defaultdict(list)
    for verdict in (check(options.seed, number) for number in range(options.lattices)):
        groups[verdict.kind, verdict.way].append(verdict)
    rows = [summary(group) for _, group in sorted(groups.items())]
    print(table(rows, dict.fromkeys(("time over SciPy's", "median", "largest"), ".2f")))
    sys.exit(any(row["wrong"] for row in rows))
