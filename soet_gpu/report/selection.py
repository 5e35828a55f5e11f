"""Choosing results to report on."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..data.table import Table
from ..errors import InputError
from ..inputs.values import choice, items, numbers
from .inputs import aliases, input_names

_ROUNDING = 1e-5
"""A filling is typed with few digits."""
_MOST_VALUES_NAMED = 20
_BEFORE_A_KEY = re.compile(r"(?:\s*[,;&]+\s*|\s+and\s+|\s+)(?=[A-Za-z][\w-]*\s*=)")
_FILES = {"potential": "potential_name", "hopping": "hopping_name"}


class Condition(NamedTuple):
    key: str
    values: str


def conditions(texts: Iterable[str]) -> list[Condition]:
    """Each text is KEY=VALUE[,VALUE], or several of those in a row. Numbers take ranges too."""
    found = []
    for text in texts:
        for part in _BEFORE_A_KEY.split(text.strip()):
            key, equals, values = part.partition("=")
            if not equals or key.rstrip().endswith(("<", ">", "!")):
                raise InputError(f"--where takes KEY=VALUE, as in U=4, U=2:6 or dfa=ibalda,2l-balda, not {text!r}")
            found.append(Condition(_FILES.get(key.strip(), key), values))
    return found


def selected(pieces: Iterable[Table], conditions: Sequence[Condition]) -> Iterator[Table]:
    """The rows that meet every condition. If there are none, the error names the condition that left none."""
    present: list[dict[str, None]] = [{} for _ in conditions]
    is_empty = True
    for piece in pieces:
        for condition, seen in zip(conditions, present, strict=True):
            key = choice("key", condition.key, input_names(piece))
            for row in piece.take(np.unique(piece[key], return_index=True)[1][:_MOST_VALUES_NAMED]).rows([key]):
                seen[str(row[key])] = None
            piece = piece.take(_meets(piece, key, condition.values))
        if len(piece):
            is_empty = False
            yield piece
    for (key, values), seen in reversed(list(zip(conditions, present, strict=True))):
        if is_empty and seen:
            raise InputError(f"no result has {key} = {values}; there is {', '.join(list(seen)[:_MOST_VALUES_NAMED])}")


def _meets(table: Table, key: str, text: str) -> np.ndarray:
    """A value that no result could have is refused, so that no part of a condition is ignored."""
    words, stored = [_plain(word) for word in items(key, text)], table[key]
    meets = np.zeros(len(table), bool)
    alias, applies = aliases(table).get(key, ("", meets))
    if _plain(alias) in words:
        meets |= applies
    if stored.dtype == object:
        for value in set(stored.tolist()):
            if _plain(value) in (*words, _plain(text)):
                meets |= stored == value
        return meets
    if "inf" in words:
        meets |= np.isinf(stored)
    numerals = [word for word in words if word not in (_plain(alias), "inf")]
    wanted = np.sort(numbers(key, numerals) if numerals else [])
    finite = np.where(np.isinf(stored), np.nan, stored)
    slack = _ROUNDING if key == "filling" else 1e-9 * abs(finite)
    return meets | (np.searchsorted(wanted, finite - slack) < np.searchsorted(wanted, finite + slack, "right"))


def _plain(word: str) -> str:
    return word.strip().lower().replace("_", "-").replace("center", "centre")
