"""Ending the job when a rank dies. `srun` would let the others wait for it until the time limit."""

import os
import socket
import sys
import threading
from typing import Any

import psutil

_SECONDS_BETWEEN_LOOKS = 1.0
_LOOKS_BETWEEN_BEATS, _MOST_SILENT_LOOKS = 10, 300
"""Looks are counted, and not seconds, so that a job that was suspended raises no alarm."""
_SECONDS_TO_ABORT = 3.0
_STOPPED = 3


class Watch:
    """Each rank watches the one before it: its process if that is in sight, and in any case its heartbeat."""

    def __init__(self, world: Any) -> None:
        self._ring, self._ended = world.Dup(), threading.Event()
        self._before, self._after = (world.rank - 1) % world.size, (world.rank + 1) % world.size
        mine = socket.gethostname(), os.getpid(), _start_of(os.getpid())
        host, self._process, self._start = self._ring.sendrecv(mine, self._after, source=self._before)
        self._is_in_sight = host == mine[0] and self._start is not None and _start_of(self._process) == self._start
        self._sent = self._received = 0
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        looks = silent = 0
        while not self._ended.wait(_SECONDS_BETWEEN_LOOKS):
            looks, silent = looks + 1, silent + 1
            if (self._is_in_sight and _start_of(self._process) is None) or silent > _MOST_SILENT_LOOKS:
                print(
                    f"soet: rank {self._before} has died or is cut off; with -o, the same command resumes",
                    file=sys.stderr,
                    flush=True,
                )
                self._abort()
            if looks % _LOOKS_BETWEEN_BEATS == 0:
                self._ring.send(None, self._after)  # so short that it never waits
                self._sent += 1
            while self._ring.iprobe(self._before):
                self._ring.recv(source=self._before)
                self._received, silent = self._received + 1, 0

    def _abort(self) -> None:
        """MPI waits for the launcher's answer, which never comes to a host that is cut off."""
        threading.Timer(_SECONDS_TO_ABORT, os._exit, [_STOPPED]).start()
        self._ring.Abort(_STOPPED)

    def end(self) -> None:
        """No rank leaves before the one that watches it has stopped doing so, or with a beat unread."""
        self._ring.Barrier()
        self._ended.set()
        self._thread.join()
        for _ in range(self._ring.allgather(self._sent)[self._before] - self._received):
            self._ring.recv(source=self._before)


def _start_of(process: int) -> float | None:
    try:
        found = psutil.Process(process)
        return None if found.status() == psutil.STATUS_ZOMBIE else round(found.create_time())
    except psutil.Error:
        return None
