"""The cores and memory that a job may use. Schedulers and containers grant less than the node has.

NumPy is not imported here, because its thread count must be set first.
"""

import math
import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_BYTES_OF_A_PROCESS = 100e6
_ADDRESSES_FOR_LIBRARIES = 250e6
"""SciPy, HDF5 and the buffers of BLAS are mapped only when a point needs them."""


def allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def usable_cores(node: Sequence[set[int]] = ()) -> int:
    """This process's share, given the `allowed_cores` of each rank on its `node`. A thread variable can lower it."""
    mine = allowed_cores()
    rivals = sum(not mine.isdisjoint(cores) for cores in node)
    shares = [len(mine) // max(rivals, 1), *(quota // max(len(node), 1) for quota in _core_quotas())]
    return max(1, min([*shares, *filter(None, map(_variable, THREAD_VARIABLES))]))


def memory_per_worker(workers: int = 1) -> float:
    """Bytes of host memory for the arrays of each of `workers` processes on this node."""
    import psutil

    granted = min([math.inf, *_memory_limits()])
    shares = [psutil.virtual_memory().available / workers, granted / workers - _BYTES_OF_A_PROCESS]
    used = psutil.Process().memory_info()
    for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", used.rss))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            shares.append(limit - size - _ADDRESSES_FOR_LIBRARIES)
    return max(0, min(shares))


def _core_quotas() -> Iterator[int]:
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            yield math.ceil(int(words[0]) / int(words[1]))


def _memory_limits() -> Iterator[int]:
    megabytes = _variable("SLURM_MEM_PER_NODE"), _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE")
    yield from (2**20 * size for size in megabytes if size)  # 0 stands for the whole node
    for group in _control_groups("memory"):
        yield from map(int, filter(str.isdigit, _words(group / "memory.max") + _words(group / "memory.limit_in_bytes")))


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's group and those above it, in cgroup v2 and v1."""
    for line in _text(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_GROUPS / controllers / folder for folder in (group, *group.parents))


def _variable(name: str) -> int:
    return int(value) if (value := os.environ.get(name, "")).isdigit() else 0


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        return os.fsdecode(file.read())
    return ""
