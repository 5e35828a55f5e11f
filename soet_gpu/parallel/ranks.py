"""The processes of a job: one alone, or the ranks that `mpirun` or `srun` started.

NumPy is not imported here, because its thread count must be set first.
"""

import os
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .allotment import THREAD_VARIABLES, allowed_cores, usable_cores
from .launchers import Launch, launch
from .stopping import Stop
from .workers import Answer, Call, Workers, answer

_DISPATCHER_PAUSE, _WORKER_PAUSE = 4e-3, 5e-4
"""Seconds between polls, since a waiting `recv` takes a whole core. Rank 0's polls slow its own batch."""


@dataclass
class Ranks:
    """This process's place in the job. Only rank 0 has the `others`, and none in a dry run."""

    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    is_launched: bool = False
    others: Workers | None = None
    stop: Stop = field(default_factory=Stop)


_own_ranks = Ranks()


def own_ranks() -> Ranks:
    """The ranks, as seen by a function that rank 0 sent to this rank."""
    return _own_ranks


def announced_ranks() -> Ranks:
    """As the launcher describes it, without starting MPI."""
    launched = launch()
    return Ranks((launched.size or 1) if launched else 1, is_launched=launched is not None)


@contextmanager
def join(preload: Callable[[], object]) -> Iterator[Ranks | None]:
    """Give rank 0 its workers. Those `preload`, serve it until it leaves the block, and then get None."""
    global _own_ranks
    if not (launched := launch()) or launched.size == 1:
        yield announced_ranks()
        return
    stop = Stop()
    stop.on_signals()
    MPI = _load_mpi(launched)
    if MPI.COMM_WORLD.size == 1:
        yield Ranks(is_launched=True, stop=stop)
        return
    from .watch import Watch

    world, node = MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    threads = usable_cores(node.allgather(allowed_cores()))
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    ranks = _own_ranks = Ranks(world.size, node.rank, node.size, is_launched=True, stop=stop)
    stop.exchange = channel = _StopChannel(world.Dup())
    watch, workers = Watch(world), _MpiWorkers(world, MPI.Status())
    try:
        if world.rank:
            with suppress(Exception):  # the first call meets the error again, and reports it
                preload()
            workers.serve()
            yield None
        else:
            ranks.others = workers
            yield ranks
    finally:
        if world.rank == 0:
            stop.request("the end of the job")
            channel(stop)
            workers.dismiss()
        elif not workers.is_dismissed:
            traceback.print_exc()
            world.Abort(1)
        channel.close()
        watch.end()
        MPI.Finalize()


class _MpiWorkers:
    """The workers on rank 0, and on every other rank its own end of the line."""

    def __init__(self, world: Any, status: Any) -> None:
        self.size, self.is_dismissed, self._world, self._status = world.size - 1, False, world, status
        self._unanswered = 0

    def send(self, worker: int, call: Call) -> None:
        self._world.send(call, worker)
        self._unanswered += 1

    def receive(self, seconds: float) -> tuple[int, Answer] | None:
        deadline = time.monotonic() + seconds
        while not (message := self._world.improbe(status=self._status)):
            if time.monotonic() > deadline:
                return None
            time.sleep(_DISPATCHER_PAUSE)
        self._unanswered -= 1
        return self._status.source, message.recv()

    def dismiss(self) -> None:
        while self._unanswered:
            self.receive(1.0)
        for worker in range(1, self.size + 1):
            self._world.send(None, worker)

    def serve(self) -> None:
        while not self.is_dismissed:
            if not (message := self._world.improbe(source=0)):
                time.sleep(_WORKER_PAUSE)
            elif call := message.recv():
                self._world.send(answer(call), 0)
            else:
                self.is_dismissed = True


def _load_mpi(launched: Launch) -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "a launcher started this job, but mpi4py finds no MPI library; "
            f"load the cluster's MPI module or install the mpich extra ({str(error).splitlines()[0]})"
        ) from error
    size = MPI.COMM_WORLD.size
    if launched.size not in (None, size) or launched.rank >= size:
        tasks = launched.size or f"at least {launched.rank + 1}"
        raise InputError(
            f"the launcher started {tasks} tasks, but the MPI world has {size}: mpi4py has loaded another MPI than "
            f"the launcher's ({MPI.get_vendor()[0]}); see docs/clusters.md, or try srun --mpi=pmi2. To run alone "
            f"from inside a task, unset {launched.variable}"
        )
    if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
        raise InputError("this MPI library lacks MPI_THREAD_MULTIPLE, which rank 0 needs to compute and dispatch")
    return MPI


class _StopChannel:
    """Rank 0 sends every other rank exactly one message: the reason to stop."""

    def __init__(self, world: Any) -> None:
        self._world, self._passed = world, False
        self._sends: list[Any] = []
        self._lock = threading.Lock()

    def __call__(self, stop: Stop) -> None:
        with self._lock:
            if not self._passed:
                self._exchange(stop)

    def _exchange(self, stop: Stop) -> None:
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
