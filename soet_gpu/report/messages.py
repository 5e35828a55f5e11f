"""The warnings of points, as they pass into what is made from those points."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..data.columns import first_rows, group_numbers
from ..data.table import Table

SEPARATOR = "\n"
"""Between the messages of one mean."""
REMARKED = ("L", "N", "U", "converged", "message")
_NUMBER = re.compile(r"\d[\d.,]*(?:e[+-]?\d+)?")


def distinct(messages: Iterable[str]) -> list[str]:
    """Of messages that differ only in their numbers, the first stands for all."""
    found: dict[str, str] = {}
    for text in dict.fromkeys(messages):
        for message in filter(None, text.split(SEPARATOR)):
            found.setdefault(_NUMBER.sub("", message), message)
    return list(found.values())


def remarks(pieces: Iterable[Table]) -> list[str]:
    """A line for each kind of message, with the number of points that have it and the first of them."""
    counts: Counter[tuple[bool, str]] = Counter()
    examples: dict[tuple[bool, str], Mapping[str, Any]] = {}
    for piece in pieces:
        flagged = piece.take(~piece["converged"] | (piece["message"] != ""))
        groups = group_numbers([flagged["converged"], flagged["message"]], len(flagged))
        for row, count in zip(flagged.take(first_rows(groups)).rows(REMARKED), np.bincount(groups), strict=True):
            kind = row["converged"], _NUMBER.sub("", row["message"])
            counts[kind] += count
            examples.setdefault(kind, row)
    return [
        f"{counts[kind]} {'with a warning' if row['converged'] else 'not converged'}, such as L = {row['L']}, "
        f"N = {row['N']}, U = {row['U']:g}: {row['message']}"
        for kind, row in examples.items()
    ]


def left_out(count: int) -> str:
    return f"left out {count:,} {'point' if count == 1 else 'points'} that did not converge" if count else ""


def is_left_out(text: str) -> bool:
    return text.startswith("left out")
