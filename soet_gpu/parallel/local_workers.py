"""Child processes that put the other cores to work when there is no launcher.

Threads would gain little, because the tables of each step are asked for under the interpreter's lock.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait

from ..errors import InputError
from .allotment import THREAD_VARIABLES
from .ranks import own_ranks
from .stopping import STOP_SIGNALS, Stop
from .workers import Answer, Call, Workers, answer

_KILLED = "a worker process was killed, perhaps for lack of memory; try --workers 1"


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
    context = multiprocessing.get_context("spawn")
    listening, telling = context.Pipe(duplex=False)
    ours, theirs = zip(*(context.Pipe() for _ in range(count)), strict=True)
    children = [context.Process(target=_serve, args=(pipe, listening), daemon=True) for pipe in theirs]
    resource_tracker.ensure_running()  # which would otherwise unblock the signals as it starts
    # A signal to the whole group must not kill a child that has yet to set its handlers.
    signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        for child, pipe in zip(children, theirs, strict=True):
            child.start()
            pipe.close()
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    stop.exchange = lambda stop: telling.close() if stop.reason else None
    try:
        yield _Children(list(ours))
    finally:
        stop.exchange = None
        for pipe in (*ours, telling, listening):
            pipe.close()
        for child in children:
            child.join()


def _serve(pipe: Connection, listening: Connection) -> None:
    def follow_parent() -> None:
        listening.poll(None)  # returns once the other end is closed
        stop.request("the main process")
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    stop = own_ranks().stop
    stop.on_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=follow_parent, daemon=True).start()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with suppress(EOFError, OSError):
        while True:
            pipe.send(answer(pipe.recv()))
