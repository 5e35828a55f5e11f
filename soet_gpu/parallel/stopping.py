"""Stopping early: on a signal, at a deadline, or because another rank says so."""

import ctypes
import math
import signal
import time
from collections.abc import Callable
from contextlib import suppress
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
        self.on_poll: Callable[[], None] | None = None
        self._started = self._exchanged = time.monotonic()
        self.time_limit = math.inf
        """Seconds from the start."""

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason

    def on_signals(self) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, self._handle)
        _handle_once(signal.SIGINT)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # the second Ctrl-C aborts
        self.request(signal.Signals(number).name)

    def poll(self) -> bool:
        now = time.monotonic()
        if now > self._started + self.time_limit:
            self.request("the time limit")
        if now > self._exchanged + _SECONDS_BETWEEN_EXCHANGES:
            self._exchanged = now
            if exchange := self.exchange:
                exchange(self)
            if on_poll := self.on_poll:
                on_poll()
        return bool(self.reason)

    def check(self) -> None:
        if self.poll():
            raise Stopped


def _handle_once(number: int) -> None:
    """Let the system restore the default action. Python's handler could do so only after a long LAPACK call."""
    with suppress(AttributeError):  # only glibc has it
        handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))(number)
        ctypes.CDLL(None).sysv_signal(number, ctypes.c_void_p(handler))
