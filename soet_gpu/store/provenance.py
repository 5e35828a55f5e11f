"""What computed a result."""

import platform
from functools import cache
from importlib import metadata

import h5py
from threadpoolctl import threadpool_info

from mps.devices.device import Device
from mps.kernels import in_use

from ..version import __version__

_LIBRARIES = (
    *("numpy", "scipy", "opt_einsum", "cotengra", "h5py", "mpi4py"),
    *("cupy", "cupy-cuda12x", "cupy-cuda13x", "cupy-rocm-7-0"),
)


@cache
def software() -> dict[str, str]:
    versions = {"soet-gpu": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions | {"blas": blas()}


def computed_by(device: Device) -> dict[str, object]:
    threads = max((info["num_threads"] for info in threadpool_info()), default=0)
    return {**software(), "device": device.description, "kernels": in_use(device.xp)[0], "blas_threads": threads}


def blas() -> str:
    """The BLAS libraries that this process has loaded."""
    found = [info for info in threadpool_info() if info["user_api"] == "blas"]
    names = (f"{info['internal_api']} {info['version']} {info.get('architecture', '')}".strip() for info in found)
    return ", ".join(dict.fromkeys(names)) or "unknown"


def hdf5() -> str:
    return h5py.version.hdf5_version
