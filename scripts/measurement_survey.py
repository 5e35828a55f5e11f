#!/usr/bin/env python3
"""How far the fields that DMRG measures lie from those of exact diagonalisation, in units of `tol`.

The lattices have 5 to 12 sites, and the direct solution of small spaces is turned off.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import soet_gpu
from mps.search import direct
from soet_gpu.report.layout import table

FIELDS = (
    *("occupations", "double_occupations", "magnetisations", "spin_correlations", "charge_correlations"),
    *("one_body_density", "pair_correlations", "onsite_pair_correlations", "entropies", "charge_gap", "spin_gap"),
)
TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6


def random_point(random: np.random.Generator) -> dict[str, Any]:
    point: dict[str, Any] = {"U": round(random.uniform(-4, 12), 2), "measure": "all,pair"}
    kind = random.choice(["chain", "ring", "ladder"], p=[0.5, 0.2, 0.3])
    if kind == "chain":
        point |= {"L": int(random.integers(5, 13)), "boundary": "open"}
    elif kind == "ring":  # which has no entropies in DMRG
        point |= {"L": int(random.integers(7, 11)), "measure": "spin,charge,one-body,gaps,pair"}
    else:
        point |= {"L": int(random.integers(4, 6)), "width": 2, "t2": random.choice([0, -0.3])}
    sites = point["L"] * point.get("width", 1)
    point["N"] = int(random.integers(3, sites + 1))
    terms = {
        "V": round(random.uniform(-1, 3), 2),
        "potential": random.uniform(-2, 2, sites),
        "spin_field": random.uniform(-0.5, 0.5, sites),
        "u_profile": random.uniform(0, 1.5, sites),
    }
    return point | {name: value for name, value in terms.items() if random.random() < 0.25}


def survey(seed: int, count: int) -> Iterator[tuple[soet_gpu.HubbardResult, soet_gpu.HubbardResult]]:
    """Results by sweeps and exact ones, where both are converged and neither warns of a degeneracy."""
    direct.MOST_STATES = 0
    for number in range(count):
        point = random_point(np.random.default_rng([seed, number]))
        (exact,) = soet_gpu.exact(**point, method="ed", tol=1e-7)
        (swept,) = soet_gpu.exact(**point, method="dmrg", tol=TOLERANCES[number % len(TOLERANCES)])
        if not exact.message and not swept.message:
            yield swept, exact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    errors = defaultdict(list)
    for swept, exact in survey(options.seed, options.count):
        for name in FIELDS:
            if (difference := abs(np.array(getattr(swept, name) - getattr(exact, name)))).size:
                errors[name].append(difference.max() / swept.tol)
    rows = [
        {"field": name, "lattices": len(found), "median": np.median(found), "largest": np.max(found)}
        for name, found in errors.items()
    ]
    print(table(rows, {"median": ".1g", "largest": ".2g"}))


if __name__ == "__main__":
    main()
