#!/usr/bin/env python3
"""Hold DMRG against a Lanczos solver of this script's own, on random lattices of 65,000 states and more.

They have hops from 1e-6 to 1, potentials, fields, V and U by site. By default the direct solver is turned off, so only
sweeps can solve them. Three in four go through `soet hubbard`, which must get the energy and the profiles right, and
the rest through `mps.ground_state`. The exit status is 1 if a result has no message and is wrong by more than `tol`.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from itertools import combinations
from math import comb
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import coo_array, csr_array

import mps
import soet_gpu
from mps.search import direct
from soet_gpu.lattice.geometry import Lattice
from soet_gpu.lattice.order import order_of_matrix
from soet_gpu.report.layout import table

TOL = 1e-5
STATES = 65_000, 150_000
SHAPES = "chain", "chain", "chain", "ring", "ladder", "frustrated"
OUTCOMES = "right", "flagged", "wrong"
MOST_LANCZOS_STEPS, RESIDUAL = 4000, 1e-8
ACCURACY = 3e-8
"""Of the Lanczos solver, on the scale of `tol`."""


class Problem(NamedTuple):
    shape: str
    hopping: np.ndarray
    potential: np.ndarray
    field: np.ndarray
    U: float
    u_profile: np.ndarray
    V: float
    particles: tuple[int, int]

    @property
    def one_body(self) -> np.ndarray:
        """For each spin."""
        return np.array([self.hopping + np.diag(self.potential + sign * self.field / 2) for sign in (1, -1)])

    @property
    def density_density(self) -> np.ndarray:
        return self.V * (self.hopping != 0)


class Solution(NamedTuple):
    energy: float
    occupations: np.ndarray | None = None
    double_occupations: np.ndarray | None = None
    message: str = ""
    error_estimate: float = np.nan


class Verdict(NamedTuple):
    shape: str
    outcome: str
    error_per_tol: float
    error_per_estimate: float
    seconds: float
    message: str


def random_problem(random: np.random.Generator, states: tuple[int, int] = STATES) -> Problem:
    shape = str(random.choice(SHAPES))
    L, particles = random_size(random, states, is_even=shape == "ladder")
    potential = random.uniform(-1, 1, L) * random.choice([0, 0, 0.01, 0.3, 2])
    potential += random_block(random, L, 0.2)
    field = random.uniform(-1, 1, L) * random.choice([0, 0, 0, 0, 0, 0, 0.03, 1])
    field += random_block(random, L, 0.15)
    U = random.choice([0, -random.uniform(0, 6), random.uniform(20, 50), *10 ** random.uniform(0, 1.3, 7)])
    u_profile = [np.ones(L), random.uniform(-0.5, 1.5, L), 1 + random_block(random, L, 1) / 4][
        random.choice(3, p=[0.6, 0.2, 0.2])
    ]
    V = random.choice([0, 0, random.uniform(-3, 5)])
    return Problem(shape, random_hopping(random, shape, L), potential, field, U, u_profile, V, particles)


def random_size(random: np.random.Generator, states: tuple[int, int], is_even: bool) -> tuple[int, tuple[int, int]]:
    """The sites, and the electrons of each spin."""
    sizes = [
        (L, (up, down))
        for L in range(4, 19, 1 + is_even)
        for up in range(1, L)
        for down in (up, up - 1, up - 2, up - 3)
        if down > 0 and states[0] < comb(L, up) * comb(L, down) <= states[1]
    ]
    weights = np.array([3.0 ** (down - up) for _, (up, down) in sizes])
    return sizes[random.choice(len(sizes), p=weights / weights.sum())]


def random_block(random: np.random.Generator, L: int, chance: float) -> np.ndarray:
    """A barrier or a well, of 1 to 50 on up to four sites."""
    values, first = np.zeros(L), random.integers(L)
    values[first : first + random.integers(1, 5)] = random.choice([-1, 1, 1]) * 10 ** random.uniform(0, 1.7)
    return values * (random.random() < chance)


def random_hopping(random: np.random.Generator, shape: str, L: int) -> np.ndarray:
    """Up to three times, some sites are all but cut off from the rest, by a factor from 1e-6 to 1."""
    boundary = str(random.choice(["periodic", "antiperiodic"])) if shape == "ring" else "open"
    t2 = random.choice([-1, 1]) * random.uniform(0.2, 1) if shape == "frustrated" else 0.0
    lattice = Lattice(L // 2, boundary, 2) if shape == "ladder" else Lattice(L, boundary, t2=t2)
    factors, sites = random.uniform(random.choice([1, 1, 0.5]), 1, (L, L)), np.arange(L)
    for _ in range(random.choice([0, 1, 1, 1, 2, 2, 3])):
        is_inside = np.roll(sites < random.integers(1, L), random.integers(L) * (shape == "ring"))
        if shape == "ladder" and random.random() < 0.3:
            is_inside = sites % 2 == 0
        is_cut = is_inside[:, None] != is_inside
        factors[is_cut] = 10 ** random.uniform(-6, 0)
    upper = np.triu(lattice.hopping() * factors)
    return upper + upper.T


def among_determinants(one_body: np.ndarray, count: int) -> tuple[csr_array, np.ndarray]:
    """The one-body operator for `count` electrons of one spin, and the occupations of each determinant."""
    sites, entries = range(len(one_body)), [(0.0, 0, 0)]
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


def by_lanczos(problem: Problem, seed: int = 0) -> Solution:
    """With no restart, which close levels would slow down. Single precision is enough to store the basis."""
    (up, ups), (down, downs) = map(among_determinants, problem.one_body, problem.particles)
    V = problem.density_density
    interaction = ups @ (np.diag(problem.U * problem.u_profile) + V) @ downs.T
    interaction += ((ups @ V * ups).sum(axis=1)[:, None] + (downs @ V * downs).sum(axis=1)) / 2
    vector = np.random.default_rng(seed).normal(size=interaction.shape)
    vector /= np.linalg.norm(vector)
    previous, basis, diagonal, beside = vector, [], [], [0.0]
    for step in range(1, MOST_LANCZOS_STEPS + 1):
        basis.append(vector.astype(np.float32))
        image = interaction * vector + up @ vector + (down @ vector.T).T - beside[-1] * previous
        diagonal.append(np.vdot(vector, image))
        image -= diagonal[-1] * vector
        beside.append(np.linalg.norm(image))
        previous, vector = vector, image / beside[-1]
        if step % 5 == 0:
            (energy,), weights = eigh_tridiagonal(diagonal, beside[1:-1], select="i", select_range=(0, 0))
            if abs(beside[-1] * weights[-1, 0]) < RESIDUAL:
                break
    state = sum(np.float32(weight) * each for weight, each in zip(weights[:, 0], basis, strict=True)).astype(float)
    chances = state**2 / np.vdot(state, state)
    occupations = chances.sum(axis=1) @ ups + chances.sum(axis=0) @ downs
    return Solution(energy, occupations, (ups * (chances @ downs)).sum(axis=0))


def through_hubbard(problem: Problem, method: str, tol: float = TOL) -> Solution:
    up, down = problem.particles
    options = {"hopping": problem.hopping, "potential": problem.potential, "N": up + down, "sz": (up - down) / 2}
    options |= {"U": problem.U, "V": problem.V, "u_profile": problem.u_profile}
    if problem.field.any():
        options["spin_field"] = problem.field
    (result,) = soet_gpu.exact(**options, method=method, tol=tol, device="cpu")
    return Solution(
        result.total_energy, result.occupations, result.double_occupations, result.message, result.error_estimate
    )


def through_mps(problem: Problem) -> Solution:
    chain = mps.Chain.paired(order_of_matrix(problem.hopping), problem.particles)
    one_body = problem.one_body if problem.field.any() else problem.one_body[0]
    repulsion = problem.U * problem.u_profile
    found = mps.ground_state(mps.hamiltonian(chain, [one_body], [repulsion], density_density=[problem.density_density]))
    return Solution(found.energy[0], message=found.message[0])


def error_of(found: Solution, exact: Solution) -> float:
    """On the scale of `tol`."""
    error = abs(found.energy - exact.energy) / 10
    if found.occupations is None:
        return error
    doubles = found.double_occupations - exact.double_occupations
    on_sites = max(abs(found.occupations - exact.occupations).max(), abs(doubles).max())
    return max(error, on_sites / 10, abs(doubles.mean()))


def check(
    seed: int, number: int, states: tuple[int, int] = STATES, solver: str = "sweeps", tol: float = TOL
) -> Verdict:
    problem, started = random_problem(np.random.default_rng([seed, number]), states), time.process_time()
    with mock.patch.object(direct, "MOST_STATES", 0 if solver == "sweeps" else states[1]):
        if solver == "ed":
            found = through_hubbard(problem, "ed", tol)
        else:
            found = through_mps(problem) if number % 4 == 3 else through_hubbard(problem, "dmrg", tol)
    seconds = time.process_time() - started
    error = error_of(found, by_lanczos(problem))
    outcome = "flagged" if found.message else "right" if error <= tol else "wrong"
    return Verdict(
        problem.shape, outcome, error / tol, error / (found.error_estimate + ACCURACY), seconds, found.message
    )


def summary(shape: str, verdicts: list[Verdict]) -> dict[str, object]:
    counts = Counter(verdict.outcome for verdict in verdicts)
    return {"lattices": shape, **{outcome: counts[outcome] for outcome in OUTCOMES}} | {
        "largest error/tol": max((each.error_per_tol for each in verdicts if not each.message), default=0.0),
        "short estimates": sum(each.error_per_estimate > 1 for each in verdicts if not each.message),
        "median seconds": np.median([verdict.seconds for verdict in verdicts]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lattices", type=int, default=500)
    parser.add_argument("--states", type=int, nargs=2, default=STATES, help="the fewest and the most in a space")
    parser.add_argument("--solver", choices=["sweeps", "direct", "ed"], default="sweeps", help="to be tried")
    parser.add_argument("--tol", type=float, default=TOL)
    options, by_shape = parser.parse_args(), defaultdict(list)
    for number in range(options.lattices):
        verdict = check(options.seed, number, options.states, options.solver, options.tol)
        print(number, *verdict, file=sys.stderr, flush=True)
        by_shape[verdict.shape].append(verdict)
        by_shape["all"].append(verdict)
    print(
        table(
            [summary(*each) for each in sorted(by_shape.items())], {"largest error/tol": ".2f", "median seconds": ".1f"}
        )
    )
    sys.exit(any(verdict.outcome == "wrong" for verdict in by_shape["all"]))
