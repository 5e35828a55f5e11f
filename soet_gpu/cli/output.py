"""Notes and progress on standard error, and the exit statuses."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

CONVERGED, NOT_CONVERGED, BAD_INPUT, STOPPED = range(4)

_SECONDS_BETWEEN_LOG_LINES = 30.0

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON array in place of the table.")


def note(text: str) -> None:
    click.echo(f"soet: {text}", err=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")


@contextmanager
def progress(total: int) -> Iterator[Callable[[int], None]]:
    """A function that counts finished points: on a bar in a terminal, in occasional lines in a log."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(total=total, unit="point", leave=False, smoothing=0) as bar:
            yield bar.update
        return
    started = logged = time.monotonic()
    done = 0

    def advance(count: int) -> None:
        nonlocal done, logged
        done += count
        if time.monotonic() > logged + _SECONDS_BETWEEN_LOG_LINES:
            logged = time.monotonic()
            note(f"{done:,} of {total:,} points after {logged - started:.0f} s")

    yield advance
