"""Stopping early: on a signal, at a deadline, or because another rank says so."""

import math
import signal
import time
from collections.abc import Callable
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_SECONDS_BETWEEN_EXCHANGES = 0.2


class Stopped(BaseException):
    """Abandons the batch in hand. Like KeyboardInterrupt, it passes through handlers of ordinary errors."""


class Stop:
    """The reason to stop, once there is one."""

    def __init__(self) -> None:
        self.reason = ""
        self.exchange: Callable[[Stop], None] | None = None
        """Tells other ranks of this one's reason, or learns theirs."""
        self._started = self._exchanged = time.monotonic()
        self.time_limit = math.inf
        """Seconds from the start."""

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason

    def on_signals(self) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, self._handle)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # the second Ctrl-C aborts
        self.request(signal.Signals(number).name)

    def poll(self) -> bool:
        now = time.monotonic()
        if now > self._started + self.time_limit:
            self.request("the time limit")
        if self.exchange and now > self._exchanged + _SECONDS_BETWEEN_EXCHANGES:
            self._exchanged = now
            self.exchange(self)
        return bool(self.reason)

    def check(self) -> None:
        if self.poll():
            raise Stopped
