"""Our side, today and in the last release. Times cover all of a point, with its error estimate."""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import mps
import soet_gpu
from soet_gpu.functionals.balda import balda
from soet_gpu.impurity.compression import active_orbitals
from soet_gpu.impurity.embedding import frozen_energy, spectrum_of
from soet_gpu.inputs.grid import expand
from soet_gpu.lattice.geometry import closed_shell_boundary, hopping
from soet_gpu.methods.hubbard.model import site_order
from soet_gpu.methods.soet.systems import Parameters, Systems

from .timing import ONE_THREAD, Timing

RELEASE = "0173a4a"
_HERE = Path(__file__).parent


@cache
def release_folder() -> str:
    """A folder with the release in it. It shares our NumPy and SciPy."""
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    source = f"git+{_HERE.resolve().parents[1].as_uri()}@{RELEASE}"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, source]
    subprocess.run(install, capture_output=True, check=True)
    return folder


def timed(grid: dict, released: bool = False, repeats: int = 1, threads: int = 1) -> Timing:
    """In a fresh process. The energy and the sizes are those of the grid's first point."""
    run = subprocess.run(
        [sys.executable, _HERE / "workload.py"],
        input=json.dumps([grid, repeats], default=np.ndarray.tolist),
        env=os.environ
        | dict.fromkeys(ONE_THREAD, str(threads))
        | ({"PYTHONPATH": release_folder()} if released else {}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    found = json.loads(run.stdout)
    first, orbitals = found["first"], found["first"].get("active_orbitals", 0)
    settings = f"{found['converged']} of {found['count']} converged, {found['solves']:.1f} solves a point"
    settings += f", χ = {first['bond_dimension']}" + f", {orbitals} orbitals" * bool(orbitals)
    if "clusters" in first:
        return Timing(
            found["seconds"], first["total_energy"], f"{first['clusters']} clusters", 0, found["peak_megabytes"]
        )
    return Timing(found["seconds"], _energy(first, found["last_energy"]), settings, orbitals, found["peak_megabytes"])


def _energy(result: dict, last_energy: float) -> float:
    """Of a half-filled iBALDA point, the energy of its own Hamiltonian: -U/2 on the impurities and 0 elsewhere.

    It is that of the last solve, since a peer could extrapolate from there as we do.
    """
    L, U, M = result["L"], result["U"], result.get("M")
    if M is None or result["N"] != L:
        return result["total_energy"]
    return last_energy - (L - M) * (U / 4 + balda(np.array([[U]]))(np.ones((1, 1))).energy.item()) - M * U / 2


def half_filled(M: int, tol: float, count: int) -> dict:
    """`count` points on 32 sites, of which the first has U = 4."""
    return {"L": 32, "U": [4.0, *np.linspace(2, 6, count + 1)[1:-1] + 1e-3], "M": M, "dfa": "ibalda", "tol": tol}


def self_consistent(L: int, count: int) -> dict:
    if count == 1:
        return {"L": L, "filling": 0.75, "U": 4}
    return {"L": L, "filling": [0.5, 0.75], "U": np.linspace(1, 10, count // 2)}


def ring(M: int) -> tuple[np.ndarray, np.ndarray]:
    """The one-body matrix and the repulsion for L = N = 32 and U = 4."""
    repulsion = 4.0 * (np.arange(32) < M)
    return hopping(32, closed_shell_boundary(32)) - np.diag(repulsion / 2) * (M < 32), repulsion


def in_site_order(grid: dict) -> tuple[np.ndarray, np.ndarray, int]:
    """The one-body matrix, the repulsion and N of a point of `soet hubbard`, with the sites in its order."""
    point = expand("hubbard", [grid]).points.first
    order = site_order(point)
    return point.one_body[np.ix_(order, order)], np.full(point.sites, point.U), point.N


def ground_state(grid: dict) -> Timing:
    """The public `mps.ground_state` on that point."""
    one_body, repulsion, N = in_site_order(grid)
    soet_gpu.exact(L=12, U=1, method="dmrg", max_bond=32)  # as workload.py does first
    started = time.perf_counter()
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(len(one_body)), (N // 2, N // 2)), [one_body], [repulsion])
    found = mps.ground_state(hamiltonian, settings=mps.Settings(max_bond=grid["max_bond"]))
    return Timing(time.perf_counter() - started, float(found.energy[0]), f"χ = {found.state.bond_dimension}")


def compressed(M: int, orbitals: int) -> tuple[np.ndarray, np.ndarray, int, float]:
    """That ring in our active orbitals: one-body matrix, repulsion, electrons and frozen energy."""
    points = expand("run", [{"L": 32, "U": 4, "M": M}]).points.whole()
    systems, shift = Systems.of(Parameters.of(points), np), np.full((1, M), 2.0)
    reference = systems.reference(np.zeros((1, 32)), 0 * shift)
    space = active_orbitals(spectrum_of(reference, systems.U), systems.U, shift, 1.0, at_least=orbitals - 2 * M)
    repulsion = 4.0 * (np.arange(space.one_body.shape[1]) < M)
    return space.one_body[0], repulsion, 2 * (M + sum(space.extras)), float(frozen_energy(reference, space)[0])
