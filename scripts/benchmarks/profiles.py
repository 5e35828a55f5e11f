"""Where our time goes, and our rate of arithmetic beside this machine's DGEMM."""

import cProfile
import pstats
import time
from pathlib import Path
from unittest import mock

import numpy as np

from mps.kernels.cpu import CpuPacking
from mps.kernels.packing import Packing
from mps.kernels.program import Kernel, TaskShapes

from . import ours
from .workload import solve

WORK = {
    "M = 1, batch of 500": ours.half_filled(1, 1e-7, 500),
    "self-consistent, L = 32": ours.self_consistent(32, 500),
    "one point alone": ours.half_filled(1, 1e-7, 1),
    "M = 3, batch of 16": ours.half_filled(3, 1e-5, 16),
    "self-consistent, L = 2048": ours.self_consistent(2048, 1),
    "full ring, χ = 500": {"L": 32, "U": 4, "method": "dmrg", "max_bond": 500},
}
STAGES = {
    "sweeps": [("sweep.py", "run_pass"), ("sweep.py", "_absorbed")],
    "measurement": [("densities.py", "banded_densities")],
    "compression": [("compression.py", "active_orbitals"), ("embedding.py", "site_occupations")],
    "orbitals": [("reference.py", "of")],
    "Newton step": [("descent.py", "advance")],
    "MPO": [("hamiltonian.py", "assembled")],
}


def dgemm_rate() -> float:
    matrix, times = np.ones((1500, 1500)), []
    for _ in range(5):
        started = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - started)
    return 2 * 1500**3 / min(times)


def operations(grid: dict) -> float:
    """Of the kernels, from their tables: the products, and 9n³ for an eigenproblem. One-body work is left out."""
    counts, execute = [], CpuPacking._execute

    def counted(packing, table, *arguments):
        shapes = TaskShapes.of(table)
        counts.append(packing.batch * shapes.flops @ np.isin(shapes.kernel, [Kernel.PRODUCTS, Kernel.EIGH]))
        execute(packing, table, *arguments)

    with mock.patch.object(CpuPacking, "_execute", counted), mock.patch.object(CpuPacking, "run", Packing.run):
        solve(grid)
    return sum(counts)


def shares_and_rates() -> list[dict[str, object]]:
    """Each workload runs twice: to count its arithmetic, and under the profiler."""
    peak, rows = dgemm_rate(), []
    for work, grid in WORK.items():
        count = operations(grid)
        with cProfile.Profile() as profiler:
            solve(grid)
        stats = pstats.Stats(profiler)
        spent = {(Path(file).name, name): entry[3] for (file, _, name), entry in stats.stats.items()}
        shares = {stage: sum(spent.get(key, 0) for key in keys) / stats.total_tt for stage, keys in STAGES.items()}
        shares |= {"other": 1 - sum(shares.values()), "in kernels": spent["cpu.py", "run"] / stats.total_tt}
        rate = count / stats.total_tt
        rows.append(
            {"work": work, **{stage: f"{share:.0%}" for stage, share in shares.items()}}
            | {"GFLOP/s": round(rate / 1e9, 1), f"of DGEMM ({peak / 1e9:.0f} GFLOP/s)": f"{rate / peak:.1%}"}
        )
    return rows
