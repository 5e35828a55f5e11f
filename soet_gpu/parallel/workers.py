"""The other processes of a job, as rank 0 sees them. Each answers one call at a time."""

import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ..errors import InputError

Call = Callable[[], Any]


class Answer(NamedTuple):
    value: Any
    error: BaseException | None

    def unwrapped(self) -> Any:
        if self.error:
            raise self.error
        return self.value


class Workers(Protocol):
    """Its workers are numbered from 1."""

    size: int

    def send(self, worker: int, call: Call) -> None: ...

    def receive(self, seconds: float) -> tuple[int, Answer] | None:
        """The next worker to answer, if one does in that time."""


def answer(call: Call) -> Answer:
    try:
        return Answer(call(), None)
    except InputError as error:
        return Answer(None, error)
    except Exception:  # sent as text, since not every error can be pickled
        return Answer(None, RuntimeError(f"a worker failed:\n{traceback.format_exc()}"))


def ask_all(others: Workers, call: Call) -> list[Any]:
    for worker in range(1, others.size + 1):
        others.send(worker, call)
    answers: dict[int, Answer] = {}
    while len(answers) < others.size:
        answers.update(filter(None, [others.receive(1.0)]))
    return [answers[worker].unwrapped() for worker in sorted(answers)]
