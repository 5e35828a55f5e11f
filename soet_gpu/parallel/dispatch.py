"""Handing out work as workers become free. Worker 0 is the caller, while a thread serves the others."""

import threading
from typing import Any, Protocol

from .stopping import Stop
from .workers import Answer, Call, Workers

_SECONDS_BETWEEN_POLLS = 0.1


class Source(Protocol):
    """Its methods never run at the same time."""

    def __bool__(self) -> bool:
        """Whether any work waits."""

    def next_call(self, worker: int) -> Call | None: ...

    def finish(self, worker: int, outcome: Any) -> None: ...


class Dispatcher:
    """Runs until no worker has or gets a call, a call raises, or `stop` is requested."""

    def __init__(self, source: Source, others: Workers | None, stop: Stop) -> None:
        self._source, self._others, self._stop = source, others, stop
        self._changed = threading.Condition()
        self._idle, self._away = list(range(1, others.size + 1)) if others else [], 0
        self._is_open, self._has_offers = True, False
        self._error: BaseException | None = None

    def run(self) -> None:
        call = self._next(0)
        server = threading.Thread(target=self._serve, args=(self._assign(),), daemon=True)
        if self._others:
            server.start()
        try:
            while call := call or self._wait_for_a_call():
                outcome, call = call(), None
                with self._changed:
                    self._source.finish(0, outcome)
                    self._has_offers = server.is_alive() and bool(self._source)
        except BaseException as error:
            self._fail(error)
        self._is_open = False
        if server.is_alive():
            server.join()
        if self._error:
            raise self._error

    def _next(self, worker: int) -> Call | None:
        return self._source.next_call(worker) if self._source and not self._stop.reason else None

    def _wait_for_a_call(self) -> Call | None:
        """While others work, they may yet hand something back."""
        with self._changed:
            while not (call := self._next(0)) and (self._away or (self._has_offers and not self._error)):
                self._changed.wait(_SECONDS_BETWEEN_POLLS)
                self._stop.poll()
            return call

    def _assign(self) -> list[tuple[int, Call]]:
        if not self._source:
            return []
        offers = [(worker, self._next(worker)) for worker in self._idle]
        self._idle = [worker for worker, call in offers if not call]
        self._away += len(offers) - len(self._idle)
        return [(worker, call) for worker, call in offers if call]

    def _serve(self, calls: list[tuple[int, Call]]) -> None:
        assert self._others
        try:
            while self._is_open or self._away:
                for worker, call in calls:
                    self._others.send(worker, call)
                answered = self._others.receive(_SECONDS_BETWEEN_POLLS if self._away else 0.01)
                self._stop.poll()
                with self._changed:
                    if answered:
                        self._take_in(*answered)
                    calls = self._assign() if self._is_open else []
                    self._has_offers = False
                    self._changed.notify()
        except BaseException as error:  # the others is broken, so nothing more will come
            self._fail(error)
            self._away, self._has_offers = 0, False

    def _take_in(self, worker: int, answer: Answer) -> None:
        self._away -= 1
        self._idle.append(worker)
        try:
            self._source.finish(worker, answer.unwrapped())
        except Exception as error:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self._error = self._error or error
        self._stop.request("an error")
