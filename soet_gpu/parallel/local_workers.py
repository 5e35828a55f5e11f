"""Child processes that put the other cores to work when there is no launcher.

Threads gain next to nothing here, because each small block passes through the interpreter's lock and OpenBLAS's.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection

from ..errors import InputError
from .allotment import THREAD_VARIABLES
from .stopping import STOP_SIGNALS, Stop
from .team import preload, worker_team


@contextmanager
def local_workers(count: int, stop: Stop) -> Iterator[Executor]:
    """`count` processes that stop when `stop` does, and end with this process even if it is killed."""
    context = multiprocessing.get_context("spawn")
    listening, telling = context.Pipe(duplex=False)
    stop.exchange = lambda stop: telling.close() if stop.reason else None
    try:
        with listening, telling, ProcessPoolExecutor(count, context, _start_worker, (listening,)) as pool:
            # A signal to the whole group must not kill a child that has yet to set its handlers.
            signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
            try:
                for _ in range(count):
                    pool.submit(preload)
            finally:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            yield pool
    except BrokenExecutor as error:
        raise InputError("a worker process was killed, perhaps for lack of memory; try --workers 1") from error
    finally:
        stop.exchange = None


def _start_worker(listening: Connection) -> None:
    def follow_parent() -> None:
        listening.poll(None)  # returns once the other end is closed
        stop.request("the main process")
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    stop = worker_team().stop
    stop.on_signals()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=follow_parent, daemon=True).start()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
