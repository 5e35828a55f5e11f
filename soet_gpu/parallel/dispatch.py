"""Handing out tasks as workers become free, while the caller works too."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Generic, TypeVar

from .stopping import Stop

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Dispatcher(Generic[Task, Outcome]):
    """Takes tasks in order until none is left, one raises, or `stop` is requested. Each outcome goes to `receive`."""

    def __init__(self, tasks: Iterable[Task], receive: Callable[[Outcome], None], stop: Stop) -> None:
        self._waiting, self._receive, self._stop = deque(tasks), receive, stop
        self._changed = threading.Condition()
        self._away = 0
        self._error: BaseException | None = None

    def run(
        self, here: Callable[[Task], Outcome], there: Callable[[Task], Outcome], executor: Executor | None, slots: int
    ) -> None:
        """Work `here`, and keep the `slots` workers of `executor` busy with `there`."""
        first = self._next()
        try:
            for _ in range(slots):
                assert executor is not None
                self._send(executor, there)
            task = first
            while task is not None:
                outcome = here(task)
                with self._changed:
                    self._receive(outcome)
                task = self._next()
            self._wait()
        except BaseException as error:
            self._fail(error)
            self._wait()
        if self._error:
            raise self._error

    def _next(self) -> Task | None:
        with self._changed:
            return self._waiting.popleft() if self._waiting and not self._stop.reason else None

    def _send(self, executor: Executor, work: Callable[[Task], Outcome]) -> None:
        def on_done(future: Future[Outcome]) -> None:
            with self._changed:
                try:
                    self._receive(future.result())
                    self._send(executor, work)
                except BaseException as error:
                    self._fail(error)
                self._away -= 1
                self._changed.notify()

        with self._changed:
            if (task := self._next()) is not None:
                future = executor.submit(work, task)
                self._away += 1
                future.add_done_callback(on_done)

    def _fail(self, error: BaseException) -> None:
        self._error = self._error or error
        self._stop.request("an error")

    def _wait(self) -> None:
        with self._changed:
            while self._away:
                self._changed.wait(0.1)
                self._stop.poll()
