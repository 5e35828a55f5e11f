"""The memory that a job may use. Schedulers and containers grant less than the node has, and kill past it."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from mps.devices import Device

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_PROCESS_ITSELF = 100e6


def memory_per_worker(device: Device, workers: int = 1) -> float:
    """Bytes for the arrays of each of `workers` processes on this node. Each has a GPU to itself."""
    if device.kind == "gpu":
        return device.free_memory()
    granted = min([math.inf, *_slurm_limits(), *_cgroup_limits()])
    return max(0, min(psutil.virtual_memory().available / workers, granted / workers - _PROCESS_ITSELF))


def _slurm_limits() -> Iterator[float]:
    """SLURM states megabytes, and 0 for the whole node."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(name, "")).isdigit() else 0
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    return (2**20 * size for size in (per_node, per_cpu * cpus) if size)


def _cgroup_limits() -> Iterator[float]:
    """Of this process's control group and those above it, in cgroup v2 and v1."""
    for line in _read(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            group, name = Path(path.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
            limits = (_read(_GROUPS / controllers / folder / name) for folder in (group, *group.parents))
            yield from (int(limit) for limit in limits if limit.isdigit())


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text().strip()
    return ""
