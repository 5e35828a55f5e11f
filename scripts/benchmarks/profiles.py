"""Where our time goes, and our rate of arithmetic beside this machine's DGEMM."""

import cProfile
import pstats
import sys
import time
from pathlib import Path

import numpy as np

from mps.devices import open_gpu

from . import ours

WORK = {
    "self-consistent, L = 32": ("run", {"L": 32, "filling": [0.5, 0.75], "U": np.linspace(1, 10, 100)}),
    "one solve, M = 3": ("run", {"L": 32, "U": [3, 4, 5], "M": 3}),
    "full ring, χ = 500": ("hubbard", {"L": 32, "U": 4, "method": "dmrg", "max_bond": 500}),
}
STAGES = {
    "H·θ": [("local_problem.py", "apply")],
    "eigensolver": [("davidson.py", "lowest")],
    "truncation": [("truncation.py", "split"), ("local_problem.py", "perturbation")],
    "environments": [("environment.py", "enlarge"), ("environment.py", "project")],
    "measurement": [("measure.py", "banded_densities")],
    "one-body": [("reference.py", "of"), ("compression.py", "compress"), ("descent.py", "advance")],
}


def dgemm_rate() -> float:
    matrix, times = np.ones((1500, 1500)), []
    for _ in range(5):
        started = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - started)
    return 2 * 1500**3 / min(times)


def shares_and_rates() -> list[dict[str, object]]:
    """Each workload runs twice: timed under the profiler, and on the CuPy stand-in to count its arithmetic."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "standin"))
    from cupy._meter import meter

    peak, rows = dgemm_rate(), []
    for work, (command, grid) in WORK.items():
        meter.reset(devices=1)
        ours.solve(command, grid, open_gpu())
        with cProfile.Profile() as profiler:
            ours.solve(command, grid)
        stats = pstats.Stats(profiler)
        spent = {(Path(file).name, name): entry[3] for (file, _, name), entry in stats.stats.items()}
        shares = {stage: sum(spent.get(key, 0) for key in keys) / stats.total_tt for stage, keys in STAGES.items()}
        shares["eigensolver"] -= shares["H·θ"]
        shares["other"] = 1 - sum(shares.values())
        rate = meter.flops / stats.total_tt
        rows.append(
            {"work": work, **{stage: f"{share:.0%}" for stage, share in shares.items()}}
            | {"GFLOP/s": round(rate / 1e9, 1), f"of DGEMM ({peak / 1e9:.0f} GFLOP/s)": f"{rate / peak:.1%}"}
        )
    return rows
