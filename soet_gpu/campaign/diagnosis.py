"""What this installation has, and whether each device computes the right thing."""

import subprocess
import sys
from typing import NamedTuple

import numpy as np

from mps.devices.device import CPU, Device, DeviceError, gpu_count, open_gpu
from mps.exact.diagonalise import exact_ground_state
from mps.kernels import in_use
from mps.kernels.self_test import check_kernels

from ..inputs.grid import expand
from ..lattice.geometry import hopping
from ..parallel.allotment import memory_per_worker, usable_cores
from ..schema.results import Result
from ..store.provenance import hdf5, software
from .compute import compute
from .resources import check_kernel_switch

# MPI is loaded in a child, because a library that does not fit can abort the process.
_MPI_PROBE = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(*MPI.Get_library_version().splitlines()[0].split())
"""


class Finding(NamedTuple):
    item: str
    state: str
    detail: str


def diagnose() -> list[Finding]:
    check_kernel_switch()
    versions = dict(software())
    findings = [
        Finding("BLAS", "ok", f"{versions.pop('blas')}; usable cores: {usable_cores()}"),
        Finding("packages", "ok", ", ".join(f"{name} {version}" for name, version in versions.items())),
        Finding("HDF5", "ok", hdf5()),
        Finding("kernels", "ok", ": ".join(in_use(np))),
        _mpi(),
        *examine(CPU),
    ]
    try:
        count = gpu_count()
    except DeviceError as error:
        return [*findings, Finding("GPU", "absent", str(error))]
    for index in range(count):
        try:
            findings += examine(open_gpu(index))
        except DeviceError as error:
            findings.append(Finding(f"GPU {index}", "failed", str(error)))
    return findings


def examine(device: Device) -> list[Finding]:
    item = f"{device.description} kernels"
    try:
        errors = check_kernels(device)
    except (DeviceError, MemoryError) as error:
        return [Finding(item, "failed", str(error))]
    detail = f"{in_use(device.xp)[0]}: all {len(errors)} within {max(errors.values()):.0e} of the array path"
    return [Finding(item, "ok", detail), _self_test(device)]


def _mpi() -> Finding:
    probe = subprocess.run([sys.executable, "-c", _MPI_PROBE], capture_output=True, text=True, check=False)
    if probe.returncode:
        return Finding("MPI", "absent", "no MPI library loads; load the cluster's MPI or install the mpich extra")
    return Finding("MPI", "ok", probe.stdout.strip().strip("\0"))


def _self_test(device: Device) -> Finding:
    """Solve two points self-consistently, and check their occupations by exact diagonalisation."""
    error = 0.0
    for result in compute(expand("run", [{"L": 6, "N": 4, "U": [2, 6]}]).points.whole(), device).results():
        if not (isinstance(result, Result) and result.converged):
            return Finding(device.description, "failed", result.message)
        one_body = hopping(6, result.boundary) + np.diag(result.embedding_potential)
        exact = exact_ground_state(one_body, result.U * np.eye(6)[0], (2, 2))
        error = max(error, abs(exact.occupations - result.occupations).max())
    free = device.free_memory() if device.kind == "gpu" else memory_per_worker()
    detail = f"self-test off by {error:.0e} from exact diagonalisation; {free / 1e9:.1f} GB free"
    return Finding(device.description, "ok" if error < 1e-4 else "failed", detail)
