#!/usr/bin/env python3
"""Solve SOET on random small lattices, and hold each result against dense diagonalisation in its own potential.

The lattices have barriers, wells and open shells, with U from 0 to 1000. Then come a weakly disordered open-shell
ring, and longer chains and rings with the learned DFA. For those only convergence is counted. The exit status is 1 if a
result is converged and wrong.
"""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations
from math import comb

import numpy as np
import scipy.linalg

import soet_gpu
from soet_gpu.lattice.geometry import hopping
from soet_gpu.report.layout import table

TOL = 1e-5
MOST_STATES = 1600
LOW_LEVELS = 0.1
"""The error of a result's potential can mix in the states that lie within this of the lowest."""
RING = {"L": 32, "N": 16, "U": 4, "boundary": "periodic", "shape": "disorder", "strength": 0.2}
OUTCOMES = "pure", "mixed", "not converged", "wrong"


def random_point(random: np.random.Generator, impurities: str) -> dict:
    L = int(random.integers(4, 11))
    pairs = int(random.choice([count for count in range(1, L) if comb(L, count) ** 2 <= MOST_STATES]))
    v = random.uniform(-1, 1, L) * random.choice([0, 0, 0.1, 2, 10])
    for _ in range(random.integers(0, 3)):
        first = random.integers(L)
        v[first : first + random.integers(1, 5)] += random.choice([-1, 1, 1]) * 10 ** random.uniform(0, 3)
    U = random.choice([0, 10 ** random.uniform(-2, 3), 10 ** random.uniform(0, 1.3), 10 ** random.uniform(1, 3)])
    boundary = str(random.choice(["open", "open", "periodic", "antiperiodic"]))
    M = {"M = 0": 0, "0 < M < L": int(random.integers(1, min(L, 7))), "M = L": L}[impurities]
    first = int(random.integers(L - M + 1)) if M else 0
    return {"L": L, "N": 2 * pairs, "U": U, "M": M, "first_impurity": first, "boundary": boundary, "potential": v}


def random_lattice(random: np.random.Generator) -> dict:
    """For `learned`. Half of them are at half filling or next to it, and traps hold Mott plateaus."""
    M = int(random.choice([0, 1, 2, 6], p=[0.45, 0.47, 0.05, 0.03]))
    L = int(random.integers(8, {0: 97, 1: 65, 2: 21, 6: 10}[M]))
    pairs = L // 2 + random.choice([-2, -1, -1, 0, 0, 1]) if random.random() < 0.5 else random.integers(1, L)
    x = np.linspace(-1, 1, L)
    shapes = (
        random.uniform(-0.5, 0.5, L) * random.choice([0.2, 1, 2, 4]),
        random.uniform(1, 10) * (x - random.choice([0, 0.2])) ** 2,
        random.uniform(0, 1.5) * np.cos(random.uniform(0, np.pi) * np.arange(L)),
        random.uniform(-3, 3) * (np.arange(L) == random.integers(L)),
    )
    v = sum((shape for shape in shapes if random.random() < 0.35), np.zeros(L))
    boundary = str(random.choice(["open", "auto", "periodic", "antiperiodic"], p=[0.6, 0.3, 0.05, 0.05]))
    first, U = int(random.integers(L - M + 1)) if M else 0, random.uniform(0.5, 10)
    return {"L": L, "N": 2 * int(pairs), "U": U, "M": M, "first_impurity": first, "boundary": boundary, "potential": v}


def low_states(one_body: np.ndarray, repulsion: np.ndarray, pairs: int) -> tuple[float, np.ndarray]:
    """The lowest energy, and ⟨a|n_i|b⟩ among the low states as (a, b, i)."""
    L = len(one_body)
    filled = np.array([[site in some for site in range(L)] for some in combinations(range(L), pairs)], dtype=int)
    of_one_spin, signs = np.diag(filled @ one_body.diagonal()), (-1) ** filled.cumsum(axis=1)
    for row, column in np.argwhere(filled @ filled.T == pairs - 1):
        to, source = (filled[row] - filled[column]).argmax(), (filled[column] - filled[row]).argmax()
        of_one_spin[row, column] = one_body[to, source] * signs[row, to] * signs[column, source]
    identity = np.eye(len(filled))
    H = np.kron(of_one_spin, identity) + np.kron(identity, of_one_spin)
    H += np.diag(((filled * repulsion) @ filled.T).ravel())
    levels, states = scipy.linalg.eigh(H, subset_by_index=(0, min(len(H), 40) - 1))
    states = states[:, levels < levels[0] + LOW_LEVELS]
    occupations = (filled[:, None] + filled).reshape(-1, L)
    return levels[0], np.einsum("xa,xb,xi->abi", states, states, occupations, optimize=True)


def error_of(result: soet_gpu.Result) -> float:
    """On the scale of `tol`. The result must be a mixture of ground states in a potential that is g'(n)."""
    L, U, n = result.L, result.U, result.occupations
    is_impurity = np.roll(np.arange(L) < result.M, result.first_impurity)
    w = result.embedding_potential - (result.potential if len(result.potential) else 0)
    one_body = hopping(L, result.boundary) + np.diag(result.embedding_potential)
    energy, densities = low_states(one_body, U * is_impurity, result.N // 2)

    g = (U * n**2 / 4 + soet_gpu.functional("balda", U=U, n=n).energy) * ~is_impurity
    in_energy = abs(result.total_energy + w @ n - g.sum() - energy)

    count = len(densities)
    rows = np.column_stack([densities.reshape(count**2, L), np.eye(count).ravel()])
    mixture = np.linalg.lstsq(rows.T, np.append(n, 1))[0]
    in_density = abs(mixture @ rows - np.append(n, 1)).max()

    nearby = np.clip(n + 10 * TOL * np.linspace(-1, 1, 5)[:, None], 0, 2)
    slopes = (U * nearby / 2 + soet_gpu.functional("balda", U=U, n=nearby).d_dn) * ~is_impurity
    beyond = np.maximum(np.maximum(slopes.min(axis=0) - w, w - slopes.max(axis=0)), 0)
    is_symmetric = result.N == L and np.ptp(result.embedding_potential - w) == 0  # there a constant is left open
    return max(in_energy / 10, in_density / 10, 0 if is_symmetric else beyond.max() / 100)


def outcome(result: soet_gpu.Result, checks: bool = True) -> str:
    if not result.converged:
        return "not converged"
    if checks and not error_of(result) <= TOL:
        return "wrong"
    return "mixed" if len(result.weights) > 1 else "pure"


def survey(seed: int, counts: dict[str, int]) -> Iterator[tuple[str, int, soet_gpu.Result]]:
    for impurities, count in counts.items():
        for number in range(count):
            point = random_point(np.random.default_rng([seed, number]), impurities)
            yield impurities, number, soet_gpu.solve(**point, dfa="ibalda", tol=TOL, device="cpu")


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lattices", type=int, nargs=3, default=[500, 2000, 200], help="for M = 0, between, and M = L")
    parser.add_argument("--rings", type=int, default=64, help="seeds of the disordered ring")
    parser.add_argument("--learned", type=int, default=1000, help="chains and rings for the learned DFA")
    options = parser.parse_args()
    counts = defaultdict(lambda: Counter(dict.fromkeys(OUTCOMES, 0)))

    def record(kind: str, number: int, result: soet_gpu.Result, found: str) -> None:
        counts[kind][found] += 1
        if found in ("not converged", "wrong"):
            print(f"{kind}, number {number}: {found}, {result} {result.message}", file=sys.stderr, flush=True)

    lattices = dict(zip(("M = 0", "0 < M < L", "M = L"), options.lattices, strict=True))
    for kind, number, result in survey(options.seed, lattices):
        record(kind, number, result, outcome(result))
    if options.rings:
        for result in soet_gpu.sweep(**RING, M=[0, 1], seed=range(options.rings), tol=TOL, device="cpu"):
            record(f"the ring, M = {result.M}", result.seed, result, outcome(result, checks=False))
    for number in range(options.learned):
        point = random_lattice(np.random.default_rng([options.seed, number]))
        result = soet_gpu.solve(**point, dfa="learned", tol=TOL, device="cpu")
        record("learned", number, result, outcome(result, checks=False))
    print(table([{"lattices": kind, **count} for kind, count in counts.items()]))
    return any(count["wrong"] for count in counts.values())


if __name__ == "__main__":
    sys.exit(main())
