"""A few seconds of work shared among forks of this process, which need not import anything again."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from .allotment import usable_cores

_Outcome = TypeVar("_Outcome")


def in_forks(tasks: Sequence[Callable[[], _Outcome]], efforts: Sequence[float]) -> Iterator[_Outcome]:
    """What each task returns, in order. Those of a fork that fails are done here, so errors are raised as usual."""
    cores = usable_cores() if sys.platform == "linux" else 1
    own, *others = _shares(efforts, max(1, min(cores, len(tasks))))
    if not others:
        yield from (task() for task in tasks)
        return
    context, forks = multiprocessing.get_context("fork"), []
    with suppress(OSError):  # no more processes are allowed
        for share in others:
            receiver, sender = context.Pipe(duplex=False)
            fork = context.Process(target=_work, args=(tasks, share, sender), daemon=True)
            fork.start()
            sender.close()
            forks.append((fork, receiver))
    outcomes = {place: tasks[place]() for place in own}
    for fork, receiver in forks:
        with receiver, suppress(EOFError):
            outcomes |= receiver.recv()
        fork.join()
    for place, task in enumerate(tasks):
        yield outcomes[place] if place in outcomes else task()


def _shares(efforts: Sequence[float], count: int) -> list[list[int]]:
    """The largest task goes first, each to the share that has least."""
    shares: list[list[int]] = [[] for _ in range(count)]
    for place in sorted(range(len(efforts)), key=efforts.__getitem__, reverse=True):
        lightest = min(shares, key=lambda share: sum(efforts[other] for other in share))
        lightest.append(place)
    return shares


def _work(tasks: Sequence[Callable[[], Any]], share: Sequence[int], sender: Connection) -> None:
    with suppress(Exception, KeyboardInterrupt):
        sender.send({place: tasks[place]() for place in share})
