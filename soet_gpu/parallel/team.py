"""The processes of a job: one alone, or the ranks that `mpirun` or `srun` started.

NumPy is not imported here, because its thread count must be set first.
"""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, cast

from ..errors import InputError
from .allotment import THREAD_VARIABLES, allowed_cores, usable_cores
from .stopping import Stop

# mpirun inside a SLURM job sets its own variables beside SLURM's, so it comes first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_DISPATCHER_PAUSE, _WORKER_PAUSE = 4e-3, 1e-4
"""Seconds between polls. MPI may move only a few kB per poll of the sender, but rank 0's polls slow its own batch."""


@dataclass
class Team:
    """This process's place in the job. `others` runs work on the other ranks, and only rank 0 has it."""

    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    is_launched: bool = False
    others: Executor | None = None
    stop: Stop = field(default_factory=Stop)


_worker_team = Team()


def worker_team() -> Team:
    """The team, as seen by a function that rank 0 sent to this rank."""
    return _worker_team


def preload() -> None:
    """Import the solver and the store while rank 0 is still planning."""
    for module in ("..campaign.runner", "..store.records"):
        import_module(module, __package__)


def launcher() -> tuple[int | None, int]:
    """The task count that a launcher announced, or None if it gave none, and this task's number."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return (None, int(os.environ["PMIX_RANK"])) if "PMIX_RANK" in os.environ else (1, 0)


@contextmanager
def join() -> Iterator[Team | None]:
    """Give rank 0 its team. The other ranks serve it until it leaves the block, and then get None."""
    global _worker_team
    tasks, _ = launcher()
    if tasks == 1:
        yield Team(is_launched=any(size in os.environ for size, _ in _LAUNCHERS))
        return
    stop = Stop()
    stop.on_signals()
    MPI = _load_mpi(tasks)
    from mpi4py.futures import MPICommExecutor

    world, node = MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    threads = usable_cores(node.allgather(allowed_cores()))
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    os.environ["MPI4PY_FUTURES_BACKOFF"] = str(_WORKER_PAUSE if world.rank else _DISPATCHER_PAUSE)
    team = _worker_team = Team(world.size, node.rank, node.size, is_launched=True, stop=stop)
    stop.exchange = channel = _StopChannel(world)
    try:
        if world.rank:
            with suppress(Exception):  # the first task meets the error again, and reports it
                preload()
        with MPICommExecutor(MPI.COMM_WORLD, root=0) as executor:
            team.others = cast(Executor, executor)
            try:
                yield team if world.rank == 0 else None
            finally:
                stop.request("the end of the job")
                channel(stop)
    finally:
        channel.close()


def _load_mpi(tasks: int | None) -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "a launcher started this job, but mpi4py finds no MPI library; "
            f"load the cluster's MPI module or install the mpich extra ({str(error).splitlines()[0]})"
        ) from error
    if tasks not in (None, MPI.COMM_WORLD.size):
        raise InputError(
            f"the launcher started {tasks} tasks, but the MPI world has {MPI.COMM_WORLD.size}: mpi4py has loaded "
            f"another MPI than the launcher's ({MPI.get_vendor()[0]}); see docs/clusters.md, or try srun --mpi=pmi2"
        )
    if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
        raise InputError("this MPI library lacks MPI_THREAD_MULTIPLE, which rank 0 needs to compute and dispatch")
    return MPI


class _StopChannel:
    """Rank 0 sends every other rank exactly one message: the reason to stop."""

    def __init__(self, world: Any) -> None:
        self._world, self._passed = world, False
        self._sends: list[Any] = []

    def __call__(self, stop: Stop) -> None:
        if self._passed:
            return
        if self._world.rank == 0 and stop.reason:
            self._sends = [self._world.isend(stop.reason, rank) for rank in range(1, self._world.size)]
            self._passed = True
        elif self._world.rank and self._world.iprobe(source=0):
            stop.request(self._world.recv(source=0))
            self._passed = True

    def close(self) -> None:
        if self._world.rank and not self._passed:
            self._world.recv(source=0)
        for send in self._sends:
            send.wait()
