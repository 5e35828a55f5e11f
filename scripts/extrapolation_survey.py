#!/usr/bin/env python3
"""Hold the errors that DMRG states under a bond limit against the true ones, on random lattices.

The truth is the Bethe ansatz for rings, free fermions at U = 0, and exact diagonalisation for the rest.
"""

import argparse
from collections.abc import Iterator

import numpy as np

import soet_gpu
from soet_gpu.lattice.geometry import Lattice
from soet_gpu.report.layout import table

KINDS = "ring", "free", "small"


def random_case(kind: str, random: np.random.Generator) -> tuple[dict, float]:
    """The options of a point, and its exact energy."""
    U = round(10 ** random.uniform(0, 1.1), 2)
    if kind == "ring":
        L = int(random.integers(7, 17)) * 2
        options = {"L": L, "N": 2 * int(random.integers(L // 5, L // 2 + 1)), "U": U}
        return options, soet_gpu.exact(**options, method="bethe")[0].total_energy
    if kind == "free":
        width = int(random.integers(1, 4))
        L = int(random.integers(20, 41)) // width
        v, pairs = random.uniform(-1, 1, L * width), int(random.integers(L * width // 4, L * width // 2 + 1))
        levels = np.linalg.eigvalsh(Lattice(L, "open", width).hopping() + np.diag(v))
        options = {"L": L, "width": width, "boundary": "open", "N": 2 * pairs, "U": 0, "potential": v}
        return options, 2 * levels[:pairs].sum()
    L, width = ((12, 1), (6, 2), (4, 3))[random.integers(3)]
    options = {"L": L, "width": width, "N": int(random.integers(7, 10)), "U": U, "t2": random.choice([0, -0.3, 0.3])}
    options |= {"boundary": str(random.choice(["open", "periodic"]))}
    return options, soet_gpu.exact(**options, method="ed", tol=1e-6)[0].total_energy


def survey(seed: int, count: int) -> Iterator[tuple[str, soet_gpu.HubbardResult, float]]:
    """Each lattice is solved under three bond limits. Results that a limit did not stop are left out."""
    for number in range(count):
        kind, random = KINDS[number % len(KINDS)], np.random.default_rng([seed, number])
        options, exact = random_case(kind, random)
        for max_bond in np.geomspace(40, 160, 3) * random.uniform(1, 2):
            (result,) = soet_gpu.exact(**options, method="dmrg", max_bond=round(max_bond), device="cpu")
            if not result.converged:
                yield kind, result, exact


def summary(kind: str, cases: list[tuple[soet_gpu.HubbardResult, float]]) -> dict[str, object]:
    true, stated, plain, estimate = np.array(
        [
            (abs(x.extrapolated_total_energy - exact), x.extrapolation_error, x.total_energy - exact, x.error_estimate)
            for x, exact in cases
        ]
    ).T
    return {
        "lattices": kind,
        "results": len(cases),
        "extrapolation covered": np.mean(true <= stated),
        "median stated/true": np.median(stated / true),
        "median gain": np.median(plain / true),
        "error_estimate covered": np.mean(plain <= 10 * estimate),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lattices", type=int, default=90)
    options = parser.parse_args()
    found = list(survey(options.seed, options.lattices))
    rows = [summary(kind, [case for own, *case in found if kind in (own, "all")]) for kind in (*KINDS, "all")]
    print(table(rows, {name: ".3g" for name, value in rows[0].items() if isinstance(value, float)}))
