#!/usr/bin/env python3
"""Hold `error_estimate` against the true error, on random points of SOET and on random full lattices.

The truth is the same point at a far tighter tolerance. The exit status is 1 if more than one estimate in 200 falls
short, or any by more than a factor of two. Results that warn of several minima are counted apart, since the truth may
rest in another.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

import soet_gpu
from soet_gpu.methods.soet.caveats import CONCAVE_KINK, SEPARATION
from soet_gpu.report.layout import table

WEIGHTS = {"energy_per_site": 1, "double_occupation": 1, "total_energy": 0.1, "occupations": 0.1}
BOND_LIMITS = {1: (4, 8, 12), 2: (16, 32, 64)}
FINEST = {0: 1e-10, 1: 1e-9, 2: 5e-7, 3: 1e-6, 4: 1e-6, 5: 1e-6, 6: 1e-6}
"""The tolerance of the truth, by M. Only tolerances ten or more times as large are checked."""
FINEST_ON_LATTICES = 1e-6
MOST_SHORT, LARGEST_SHORTFALL = 1 / 200, 2


class Comparison(NamedTuple):
    error: float
    estimate: float
    estimate_of_truth: float
    converged: bool
    has_several_minima: bool

    @property
    def shortfall(self) -> float:
        return self.error / (self.estimate + self.estimate_of_truth)


def random_grid(random: np.random.Generator, M: int) -> dict:
    if M > 3 or (M == 3 and random.random() < 0.5):
        return with_many_impurities(random, M)
    L = int(random.choice([12, 20, 32, 48, 64] if M <= 1 else [12, 16, 24]))
    grid = {
        "L": L,
        "M": M,
        "N": 2 * random.integers(1, L // 2 + 1, 3 if M <= 1 else 1),
        "U": 10 ** random.uniform(-0.3, 1.25, 3 if M <= 1 else 2),
    }
    grid["dfa"] = str(random.choice(["ibalda", "2l-balda", "siam-balda"])) if M == 1 else "ibalda"
    if random.random() < 0.4 or not M:
        shape = str(random.choice(["trap", "defect", "disorder"]))
        grid |= {"boundary": "open", "shape": shape, "strength": random.uniform(0.5, 2), "first_impurity": "centre"}
    return grid


def with_many_impurities(random: np.random.Generator, M: int) -> dict:
    """Mostly at half filling, where results are extrapolated. A doped point costs a hundred times as much."""
    is_doped = random.random() < 0.25
    L = int(random.choice([12, 14] if is_doped else [12, 16, 22, 32, 48]))
    N = L - 2 * random.integers(1, 4) if is_doped else L
    grid = {"L": L, "M": M, "N": N, "U": 10 ** random.uniform(-0.3, 1.25), "dfa": "ibalda"}
    if random.random() < 0.4:
        grid |= {"boundary": "open", "first_impurity": [0, "centre"][random.integers(2)]}
    return grid


def random_lattice(random: np.random.Generator) -> dict:
    """All are too large to be solved without sweeps."""
    kind = str(random.choice(["chain", "chain", "chain", "ring", "ladder", "frustrated"]))
    sites = int(random.choice([14, 16, 20, 28, 40])) if kind == "chain" else 14
    pairs, U = int(random.integers(sites // 3, sites // 2 + 1)), 10 ** random.uniform(0, 1.1, 2)
    grid = {"L": sites, "boundary": "open", "N": 2 * pairs, "U": U, "method": "dmrg", "max_bond": 2048}
    changes = {
        "ring": {"boundary": "auto"},
        "ladder": {"L": sites // 2, "width": 2},
        "frustrated": {"t2": random.uniform(-0.4, 0.4)},
    }
    if random.random() < 0.5:
        grid |= {"shape": str(random.choice(["trap", "defect", "disorder"])), "strength": random.uniform(0.5, 3)}
    return grid | changes.get(kind, {})


def error(result: soet_gpu.Result, truth: soet_gpu.Result) -> float:
    return max(weight * np.max(abs(getattr(result, name) - getattr(truth, name))) for name, weight in WEIGHTS.items())


def compared(result: soet_gpu.Result, truth: soet_gpu.Result) -> Comparison:
    estimates = result.error_estimate, truth.error_estimate
    is_warned = any(text in result.message + truth.message for text in (SEPARATION, CONCAVE_KINK))
    comparison = Comparison(error(result, truth), *estimates, result.converged, is_warned)
    if comparison.shortfall > 1:
        print(f"short by {comparison.shortfall:.1f} at tol {result.tol:g}: {result}", file=sys.stderr)
    return comparison


def at_tolerances(solve: Callable, grid: dict, finest: float) -> Iterator[Comparison]:
    truths = solve(**grid, tol=finest)
    for tol in (10.0**-k for k in range(2, 9) if 10.0**-k > 9 * finest):
        for result, truth in zip(solve(**grid, tol=tol), truths, strict=True):
            if truth.error_estimate < tol / 5:
                yield compared(result, truth)


def check(seed: int, M: int, grids: int) -> list[Comparison]:
    random = np.random.default_rng([seed, M])
    return [each for _ in range(grids) for each in at_tolerances(soet_gpu.sweep, random_grid(random, M), FINEST[M])]


def check_lattices(seed: int, count: int) -> list[Comparison]:
    grids = (random_lattice(np.random.default_rng([seed, len(FINEST), number])) for number in range(count))
    return [each for grid in grids for each in at_tolerances(soet_gpu.exact, grid, FINEST_ON_LATTICES)]


def check_bond_limits(seed: int, M: int, grids: int) -> list[Comparison]:
    """A result that the limit stopped must have an estimate that holds, too."""
    random, found = np.random.default_rng([seed, M]), []
    for grid in (random_grid(random, M) for _ in range(grids)):
        truths = soet_gpu.sweep(**grid, tol=1e-6)
        for max_bond in BOND_LIMITS[M]:
            found += map(compared, soet_gpu.sweep(**grid, max_bond=max_bond), truths)
    return found


def summary(work: str, found: list[Comparison]) -> dict:
    return {
        "work": work,
        "results": len(found),
        "not converged": sum(not each.converged for each in found),
        "short": sum(each.shortfall > 1 for each in found),
        "largest error/estimate": max(each.shortfall for each in found),
        "median estimate/error": 1 / np.median([each.error / each.estimate for each in found]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--grids", type=int, nargs=7, default=[30, 30, 8, 6, 4, 4, 4], help="for M = 0 to 6")
    parser.add_argument("--lattices", type=int, default=20, help="full ones, each at two values of U")
    options = parser.parse_args()
    seed, grids = options.seed, options.grids
    found = {f"M = {M}": check(seed, M, count) for M, count in enumerate(grids)}
    found["full lattices"] = check_lattices(seed, options.lattices)
    found |= {f"M = {M}, small max_bond": check_bond_limits(seed, M, grids[M]) for M in BOND_LIMITS}
    apart = [each for some in found.values() for each in some if each.has_several_minima]
    found = {work: [each for each in some if not each.has_several_minima] for work, some in found.items()}
    found = {"warned of several minima": apart} | found | {"all others": list(chain(*found.values()))}
    *_, whole = rows = [summary(work, some) for work, some in found.items() if some]
    print(table(rows, {"largest error/estimate": ".2f", "median estimate/error": ".1f"}))
    sys.exit(
        bool(whole["short"] > MOST_SHORT * whole["results"] or whole["largest error/estimate"] > LARGEST_SHORTFALL)
    )
