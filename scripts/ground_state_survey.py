#!/usr/bin/env python3
"""Hold every way to a ground state against dense diagonalisation on random lattices, and free fermions on long chains.

The exit status is 1 if a result is converged and wrong.
"""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
import scipy.linalg

import mps
import soet_gpu
from mps.search import direct
from soet_gpu.functionals.balda import balda
from soet_gpu.functionals.bath import BathFunctional
from soet_gpu.lattice.geometry import hopping
from soet_gpu.report.layout import table

TOL = 1e-5
MOST_STATES = 1600
SMALLEST_GAP = {"hubbard": 1e-7, "run": 1e-1}
"""Below it only energies are compared. For `run`, the error of its potential would mix the levels."""


class Lattice(NamedTuple):
    v: np.ndarray
    boundary: str
    U: float
    particles: tuple[int, int]

    @property
    def one_body(self) -> np.ndarray:
        return hopping(len(self.v), self.boundary) + np.diag(self.v)

    @property
    def options(self) -> dict:
        return {"L": len(self.v), "U": self.U, "boundary": self.boundary, "potential": self.v, "device": "cpu"}


class Exact(NamedTuple):
    energy: float
    gap: float
    occupations: np.ndarray
    double: np.ndarray


class Verdict(NamedTuple):
    way: str
    converged: bool
    error_per_allowed: float
    message: str


def small_lattice(random: np.random.Generator) -> Lattice:
    L = int(random.integers(4, 11))
    while True:
        up = int(random.integers(1, L))
        down = up if random.random() < 0.6 else int(random.integers(0, L + 1))
        if comb(L, up) * comb(L, down) <= MOST_STATES and comb(L, (up + down) // 2) ** 2 <= MOST_STATES:
            break
    v = random.uniform(-1, 1, L) * random.choice([0, 0, 0.1, 2, 10])
    for _ in range(random.integers(0, 3)):
        first = random.integers(L)
        v[first : first + random.integers(1, 5)] += random.choice([-1, 1, 1]) * 10 ** random.uniform(0, 3)
    U = random.choice([0, 10 ** random.uniform(-2, 3), 10 ** random.uniform(0, 1.3), 10 ** random.uniform(1, 3)])
    return Lattice(v, str(random.choice(["open", "open", "periodic", "antiperiodic"])), float(U), (up, down))


def long_chain(random: np.random.Generator) -> Lattice:
    L = int(random.integers(20, 41))
    v = random.uniform(-1, 1, L) * random.choice([0, 0.5])
    for first in random.integers(2, L - 4, random.integers(1, 4)):
        v[first:] += random.uniform(-1, 1)
        v[first : first + random.integers(2, 7)] += 10 ** random.uniform(0.5, 2.5)
    return Lattice(v, "open", 0.0, (int(random.integers(2, L // 3)),) * 2)


def dense(one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int]) -> Exact:
    L, matrices, filled = len(one_body), [], []
    if not repulsion.any() and L > 10:
        levels, orbitals = np.linalg.eigh(one_body)
        n = (orbitals[:, : particles[0]] ** 2).sum(axis=1)
        return Exact(2 * levels[: particles[0]].sum(), np.diff(levels)[particles[0] - 1], 2 * n, n * n)
    for count in particles:  # the one-body matrix among determinants, by the first order of their minors
        chosen = np.array([[site in some for site in range(L)] for some in combinations(range(L), count)], dtype=int)
        matrix, signs = np.diag(chosen @ one_body.diagonal()), (-1) ** chosen.cumsum(axis=1)
        for row, column in np.argwhere(chosen @ chosen.T == count - 1):
            to, source = (chosen[row] - chosen[column]).argmax(), (chosen[column] - chosen[row]).argmax()
            matrix[row, column] = one_body[to, source] * signs[row, to] * signs[column, source]
        matrices.append(matrix)
        filled.append(chosen)
    H = np.kron(matrices[0], np.eye(len(filled[1]))) + np.kron(np.eye(len(filled[0])), matrices[1])
    H += np.diag(((filled[0] * repulsion) @ filled[1].T).ravel())
    values, vectors = scipy.linalg.eigh(H, subset_by_index=(0, 1))
    weights = vectors[:, 0].reshape(len(filled[0]), -1) ** 2
    occupations = weights.sum(axis=1) @ filled[0] + weights.sum(axis=0) @ filled[1]
    return Exact(values[0], values[1] - values[0], occupations, (filled[0] * (weights @ filled[1])).sum(axis=0))


def through_mps(lattice: Lattice, exact: Exact, random: np.random.Generator) -> Iterator[Verdict]:
    L, repulsion = len(lattice.v), np.full((1, len(lattice.v)), lattice.U)
    for way in ("paired", "split", "warm start"):
        chain, start = getattr(mps.Chain, way if way == "split" else "paired")(range(L), lattice.particles), None
        if way == "warm start":
            elsewhere = hopping(L, "open") + np.diag(random.permutation(lattice.v))
            start = mps.ground_state(mps.hamiltonian(chain, [elsewhere], repulsion), None, mps.Settings(max_bond=32))
        found = mps.ground_state(mps.hamiltonian(chain, [lattice.one_body], repulsion), start)
        yield Verdict(f"mps, {way}", found.converged[0], abs(found.energy[0] - exact.energy) / TOL, found.message[0])


def through_hubbard(lattice: Lattice, exact: Exact) -> Iterator[Verdict]:
    up, down = lattice.particles
    methods = ["dmrg", "ed"] if len(lattice.v) <= 10 else ["dmrg"]
    for result in soet_gpu.exact(**lattice.options, N=up + down, sz=(up - down) / 2, method=methods):
        errors = [abs(result.total_energy - exact.energy) / min(10, result.L)]
        if exact.gap > SMALLEST_GAP["hubbard"] and not result.message:
            errors += (
                abs(result.double_occupation - exact.double.mean()),
                *abs(result.occupations - exact.occupations) / 10,
            )
        allowed = result.error_estimate + _rounding(lattice, exact)
        yield Verdict(f"hubbard, {result.method}", result.converged, max(errors) / allowed, result.message)


def through_run(lattice: Lattice, random: np.random.Generator) -> Iterator[Verdict]:
    """The state must be the ground state in the potential that the result itself gives."""
    L, pairs = len(lattice.v), max(1, sum(lattice.particles) // 2)
    for way, M in (("run, M = L", L), ("run, M < L", int(random.integers(1, min(L, 7)))))[L > 10 :]:
        first = int(random.integers(L - M + 1))
        result = soet_gpu.solve(**lattice.options, N=2 * pairs, M=M, first_impurity=first, dfa="ibalda")
        if not result.converged:
            yield Verdict(way, False, np.nan, result.message)
            continue
        one_body = hopping(L, lattice.boundary) + np.diag(result.embedding_potential)
        exact = dense(one_body, np.roll(lattice.U * (np.arange(L) < M), first), (pairs, pairs))
        n, w = result.occupations, result.embedding_potential - lattice.v
        g = BathFunctional(np.array([lattice.U]), [balda], M)(np.roll(n, -first)[None]).energy.sum()
        errors = [abs(result.total_energy + w @ n - g - exact.energy) / 10]
        if exact.gap > SMALLEST_GAP["run"]:
            errors += (
                *abs(n - exact.occupations) / 10,
                abs(result.double_occupation - exact.double[first : first + M].mean()),
            )
        yield Verdict(way, True, max(errors) / TOL, "")


def _rounding(lattice: Lattice, exact: Exact) -> float:
    """Of the dense diagonalisation itself."""
    scale = abs(lattice.v).sum() + len(lattice.v) * (2 + lattice.U)
    return 1e-15 * scale * (1 + (exact.gap > SMALLEST_GAP["hubbard"]) / max(exact.gap, 1e-100))


def survey(seed: int, lattices: int, chains: int) -> Iterator[tuple[str, Lattice, Verdict]]:
    for kind, draw, count in (("4 to 10 sites", small_lattice, lattices), ("20 to 40 sites", long_chain, chains)):
        for number in range(count):
            random = np.random.default_rng([seed, number])
            lattice = draw(random)
            exact = dense(lattice.one_body, np.full(len(lattice.v), lattice.U), lattice.particles)
            ways = through_mps(lattice, exact, random), through_hubbard(lattice, exact), through_run(lattice, random)
            yield from ((kind, lattice, verdict) for way in ways for verdict in way)


def outcome(verdict: Verdict) -> str:
    return "not converged" if not verdict.converged else "right" if verdict.error_per_allowed <= 1 else "wrong"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lattices", type=int, default=2000)
    parser.add_argument("--chains", type=int, default=100)
    parser.add_argument("--sweeps-only", action="store_true", help="treat small spaces as large ones are treated")
    options = parser.parse_args()
    if options.sweeps_only:
        direct.MOST_STATES = 0
    counts = defaultdict(lambda: Counter(dict.fromkeys(("right", "not converged", "wrong"), 0)))
    for kind, lattice, verdict in survey(options.seed, options.lattices, options.chains):
        counts[kind, verdict.way][outcome(verdict)] += 1
        if outcome(verdict) != "right":
            print(
                outcome(verdict), verdict, lattice._replace(v=lattice.v.round(3).tolist()), file=sys.stderr, flush=True
            )
    print(table([{"lattices": kind, "way in": way, **count} for (kind, way), count in counts.items()]))
    sys.exit(any(count["wrong"] for count in counts.values()))
