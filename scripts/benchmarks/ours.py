"""Our side. Times cover all of a solve: compression, MPO, sweeps, measurement and the error estimate."""

import time
from typing import Any

import numpy as np

from mps.devices import CPU, Device
from soet_gpu.campaign.allotment import memory_per_worker
from soet_gpu.campaign.compute import compute
from soet_gpu.campaign.planner import Resources, plan
from soet_gpu.functionals.balda import balda
from soet_gpu.impurity.compression import compress
from soet_gpu.impurity.lattice import closed_shell_boundary, hopping
from soet_gpu.impurity.reference import Reference
from soet_gpu.inputs.grid import expand
from soet_gpu.results import AnyResult

from .timing import Timing


def solve(command: str, grid: dict[str, Any], device: Device = CPU) -> list[AnyResult]:
    points = expand(command, [grid]).points
    found = {}
    for batch in plan(points, Resources(1, memory_per_worker(CPU), "cpu")):
        found.update(zip(batch.points, compute(batch.points, device), strict=True))
    return [found[point] for point in points]


def timed(command: str, grid: dict[str, Any]) -> tuple[float, list[AnyResult]]:
    """Seconds per point, once imports and contraction plans are out of the way."""
    solve(command, {"L": 4, "U": 1, "method": "dmrg"} if command == "hubbard" else {"L": 4, "U": 1})
    started = time.perf_counter()
    results = solve(command, grid)
    return (time.perf_counter() - started) / len(results), results


def embedding_energy(result: AnyResult) -> float:
    """The energy of a half-filled iBALDA point's own Hamiltonian, with -U/2 on the impurities and 0 elsewhere."""
    per_site = balda(np.array([[result.U]]))(np.ones((1, 1))).energy.item()
    return result.total_energy - (result.L - result.M) * (result.U / 4 + per_site) - result.M * result.U / 2


def half_filled(M: int, tol: float, count: int) -> Timing:
    """`count` points around U = 4 on 32 sites. The energy and the number of orbitals are those at U = 4."""
    U = [4.0, *np.linspace(2, 6, count + 1)[1:-1] + 1e-3]
    seconds, (first, *_) = timed("run", {"L": 32, "U": U, "M": M, "dfa": "ibalda", "tol": tol})
    settings = f"tol {tol:g}, {count} points, {first.active_orbitals} orbitals, χ = {first.bond_dimension}"
    return Timing(seconds, embedding_energy(first), settings, first.active_orbitals)


def self_consistent(L: int, count: int) -> Timing:
    U = np.linspace(1, 10, count // 2)
    seconds, results = timed("run", {"L": L, "filling": [0.5, 0.75], "U": U, "dfa": "2l-balda"})
    assert all(result.converged for result in results)
    iterations = np.mean([result.iterations for result in results])
    return Timing(seconds, np.nan, f"tol 1e-05, {count} points, U from 1 to 10, {iterations:.1f} solves a point")


def full_ring(bond: int) -> Timing:
    seconds, (result,) = timed("hubbard", {"L": 32, "U": 4, "method": "dmrg", "max_bond": bond})
    return Timing(seconds, result.total_energy, f"χ ramped to {bond}, stated error {10 * result.error_estimate:.0e}")


def ring(M: int) -> tuple[np.ndarray, np.ndarray]:
    """The one-body matrix and the repulsion for L = N = 32 and U = 4."""
    repulsion = 4.0 * (np.arange(32) < M)
    return hopping(32, closed_shell_boundary(32)) - np.diag(repulsion / 2) * (M < 32), repulsion


def compressed(M: int, orbitals: int) -> tuple[np.ndarray, np.ndarray, int, float]:
    """That ring in our active orbitals: one-body matrix, repulsion, electrons and frozen energy."""
    reference = Reference.of(hopping(32, closed_shell_boundary(32))[None], np.array([16]))
    space = compress(reference, np.array([4.0]), np.full((1, M), 2.0), 1.0, at_least=orbitals - 2 * M)
    repulsion = 4.0 * (np.arange(space.one_body.shape[1]) < M)
    return space.one_body[0], repulsion, 2 * (M + sum(space.extras)), float(space.frozen_energy[0])
