#!/usr/bin/env python3
"""Hold `error_estimate` against the true error, on random points that nothing was tuned on.

The truth is the same point at a far tighter tolerance. The exit status is 1 if an estimate falls short.
"""

import argparse
import sys

import numpy as np

import soet_gpu
from soet_gpu.report.layout import table

WEIGHTS = {"energy_per_site": 1, "double_occupation": 1, "total_energy": 0.1, "occupations": 0.1}
BOND_LIMITS = {1: (4, 8, 12), 2: (16, 32, 64)}
FINEST = {0: 1e-10, 1: 1e-9, 2: 5e-7, 3: 1e-6, 4: 1e-6, 5: 1e-6, 6: 1e-6}
"""The tolerance of the truth, by M. Only tolerances ten or more times as large are checked."""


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


def error(result: soet_gpu.Result, truth: soet_gpu.Result) -> float:
    return max(weight * np.max(abs(getattr(result, name) - getattr(truth, name))) for name, weight in WEIGHTS.items())


def check(seed: int, M: int, grids: int) -> list[dict]:
    random, tols = np.random.default_rng([seed, M]), [10.0**-k for k in range(2, 9) if 10.0**-k > 9 * FINEST[M]]
    ratios, missed = {tol: [] for tol in tols}, dict.fromkeys(tols, 0)
    for grid in (random_grid(random, M) for _ in range(grids)):
        truths = soet_gpu.sweep(**grid, tol=FINEST[M])
        for tol in tols:
            for result, truth in zip(soet_gpu.sweep(**grid, tol=tol), truths, strict=True):
                missed[tol] += not result.converged
                if result.converged and truth.error_estimate < tol / 5:
                    ratios[tol].append(error(result, truth) / (result.error_estimate + truth.error_estimate))
                    if ratios[tol][-1] > 1:
                        print(f"short by {ratios[tol][-1]:.1f} at tol {tol:g}: {result}, {grid}", file=sys.stderr)
    return [
        {"M": M, "tol": tol, "points": len(found), "not converged": missed[tol], "short": sum(x > 1 for x in found)}
        | {"median error/estimate": np.median(found), "largest": max(found)}
        for tol, found in ratios.items()
    ]


def check_bond_limits(seed: int, M: int, grids: int) -> dict:
    """Results that the limit stopped count too, since their estimate must still hold."""
    random, ratios, missed = np.random.default_rng([seed, M]), [], 0
    for grid in (random_grid(random, M) for _ in range(grids)):
        truths = soet_gpu.sweep(**grid, tol=1e-6)
        for max_bond in BOND_LIMITS[M]:
            for result, truth in zip(soet_gpu.sweep(**grid, max_bond=max_bond), truths, strict=True):
                missed += not result.converged
                ratios.append(error(result, truth) / (result.error_estimate + truth.error_estimate))
    counts = {"points": len(ratios), "not converged": missed, "short": sum(ratio > 1 for ratio in ratios)}
    return (
        {"M": M, "tol": "bond limits"} | counts | {"median error/estimate": np.median(ratios), "largest": max(ratios)}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--grids", type=int, nargs=7, default=[30, 30, 8, 6, 4, 4, 4], help="for M = 0 to 6")
    options = parser.parse_args()
    rows = [row for M, grids in enumerate(options.grids) if grids for row in check(options.seed, M, grids)]
    rows += [check_bond_limits(options.seed, M, options.grids[M]) for M in BOND_LIMITS if options.grids[M]]
    print(table(rows, {"median error/estimate": ".2f", "largest": ".2f"}))
    sys.exit(any(row["short"] for row in rows))
