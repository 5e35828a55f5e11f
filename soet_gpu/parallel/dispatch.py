"""Handing out work as workers become free. Worker 0 is the caller, while a thread serves the others."""

import threading
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

from mps.devices.interrupt import interruptible

from ..team import ALONE, Team
from .ranks import own_ranks
from .stopping import Stop, Stopped
from .workers import Answer, Call, Workers, answer

_SECONDS_BETWEEN_POLLS = 0.1
MOST_WORKERS_BESIDE_RANK_0 = 64
"""With more, rank 0 only dispatches, since every moment that it computes keeps others waiting."""


class CallSource(Protocol):
    """Its methods never run at the same time."""

    def __bool__(self) -> bool:
        """Whether any work waits."""

    def next_call(self, worker: int) -> Call | None: ...

    def finish(self, worker: int, outcome: Any) -> None: ...


class Dispatcher:
    """Runs until no worker has or gets a call, a call raises, or `stop` is requested."""

    def __init__(self, source: CallSource, others: Workers | None, stop: Stop) -> None:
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
        except BaseException as error:  # the line is broken, so nothing more will come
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


class Ranked(Team):
    """Rank 0 and the `others`."""

    def __init__(self, others: Workers, stop: Stop) -> None:
        self.size, self._others, self._stop = others.size + 1, others, stop

    def run(self, calls: Sequence[Call]) -> list[Any]:
        if len(calls) <= 1:
            return ALONE.run(calls)
        source = _Listed(calls, includes_rank_0=self._others.size <= MOST_WORKERS_BESIDE_RANK_0)
        Dispatcher(source, self._others, self._stop).run()
        if isinstance(source.error, Stopped):
            self._stop.request(str(source.error))
        if source.error:
            raise source.error
        if len(source.found) < len(calls):
            raise Stopped
        return [source.found[number] for number in range(len(calls))]


def team_of(others: Workers | None, stop: Stop) -> Team:
    return Ranked(others, stop) if others else ALONE


class _Listed:
    """An error ends these calls, but not the job, since the caller may have another way."""

    def __init__(self, calls: Sequence[Call], includes_rank_0: bool) -> None:
        self._waiting, self._includes_rank_0 = deque(enumerate(calls)), includes_rank_0
        self._numbers: dict[int, int] = {}
        self.found: dict[int, Any] = {}
        self.error: BaseException | None = None

    def __bool__(self) -> bool:
        return bool(self._waiting) and not self.error

    def next_call(self, worker: int) -> Call | None:
        if not (worker or self._includes_rank_0):
            return None
        self._numbers[worker], call = self._waiting.popleft()
        return partial(_answer_unless_stopped if worker else answer, call)

    def finish(self, worker: int, outcome: Answer) -> None:
        if outcome.error:
            self.error = self.error or outcome.error
        else:
            self.found[self._numbers[worker]] = outcome.value


def _answer_unless_stopped(call: Call) -> Answer:
    """On another rank."""
    try:
        with interruptible(own_ranks().stop.check):
            return answer(call)
    except Stopped:
        return Answer(None, Stopped(own_ranks().stop.reason))
