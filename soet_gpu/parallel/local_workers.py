"""Child processes that put the other cores to work when there is no launcher.

Threads would gain little, because the tables of each step are asked for under the interpreter's lock. The children
are not those of `multiprocessing`, which would run a user's script again in each of them.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait

from ..errors import InputError
from .allotment import THREAD_VARIABLES
from .ranks import own_ranks
from .stopping import STOP_SIGNALS, Stop
from .workers import Answer, Call, Workers, answer

_KILLED = "a worker process was killed, perhaps for lack of memory; try --workers 1"
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"


class _Children:
    def __init__(self, pipes: list[Connection]) -> None:
        self.size, self._pipes = len(pipes), pipes

    def send(self, worker: int, call: Call) -> None:
        try:
            self._pipes[worker - 1].send(call)
        except OSError as error:
            raise InputError(_KILLED) from error

    def receive(self, seconds: float) -> tuple[int, Answer] | None:
        ready = wait(self._pipes, seconds)
        try:
            return next(((worker, pipe.recv()) for worker, pipe in enumerate(self._pipes, 1) if pipe in ready), None)
        except (EOFError, OSError) as error:
            raise InputError(_KILLED) from error


@contextmanager
def local_workers(count: int, stop: Stop) -> Iterator[Workers]:
    """`count` processes that stop when `stop` does, and end with this process even if it is killed."""
    # Each of these two pipes tells the children one thing, by being closed.
    hearing_the_stop, telling_the_stop = Pipe(duplex=False)
    hearing_the_end, telling_the_end = Pipe(duplex=False)
    pipes, children = [], []
    stop.exchange = lambda stop: telling_the_stop.close() if stop.reason else None
    try:
        for _ in range(count):
            ours, theirs = Pipe()
            pipes.append(ours)
            with theirs:
                children.append(_start(theirs, hearing_the_stop, hearing_the_end))
        yield _Children(pipes)
    finally:
        stop.exchange = None
        for pipe in (*pipes, telling_the_stop, hearing_the_stop):
            pipe.close()
        for child in children:
            child.wait()
        telling_the_end.close()
        hearing_the_end.close()


def _start(*pipes: Connection) -> subprocess.Popen[bytes]:
    descriptors = [pipe.fileno() for pipe in pipes]
    # A signal to the whole group must not kill a child that has yet to set its handlers.
    earlier_mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        return subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, ",".join(map(str, descriptors)), *map(str, sys.path)],
            stdin=subprocess.DEVNULL,
            pass_fds=descriptors,
            env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier_mask)


def serve(descriptors: str) -> None:
    """In a child."""
    pipe, hearing_the_stop, hearing_the_end = (Connection(int(each)) for each in descriptors.split(","))

    def follow_parent() -> None:
        hearing_the_stop.poll(None)
        stop.request("the main process")
        hearing_the_end.poll(None)
        os._exit(1)

    stop = own_ranks().stop
    stop.on_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=follow_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(answer(pipe.recv()))
