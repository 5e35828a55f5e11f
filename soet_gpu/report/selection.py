"""The results that a report reads: those of a folder or a list that meet the conditions of `--where`."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..data.columns import group_numbers
from ..data.table import Table
from ..errors import InputError
from ..inputs.values import choice, items, numbers
from ..schema.commands import Command
from ..schema.results import AnyResult
from ..store.folder import Store
from .labels import aliases, identifying_columns, with_digests

_ROUNDING = 1e-5
"""A filling is typed with few digits."""
_MOST_VALUES_NAMED = 20
_BEFORE_A_KEY = re.compile(r"(?:\s*[,;&]+\s*|\s+and\s+|\s+)(?=[A-Za-z][\w-]*\s*=)")
_VERDICT = ("tol", "converged", "message", "error_estimate")


class Condition(NamedTuple):
    key: str
    values: str


@dataclass(frozen=True)
class Selection:
    command: Command
    read: Callable[[Collection[str]], Iterator[Table]]
    """Gives the named fields, or all, in pieces that are sorted by the inputs, with the seed last."""
    folder: Path | None = None
    conditions: Sequence[Condition] = ()

    @classmethod
    def stored(cls, folder: Path, note: Callable[[str], None]) -> Self:
        store = Store(folder, note)
        first = next(store.pieces(["tol"]))
        if not len(first):
            raise InputError(f"{folder} holds no converged result")
        return cls(first.command, store.pieces, folder)

    @classmethod
    def listed(cls, results: Sequence[AnyResult]) -> Self:
        """A point that is listed twice counts once, as it would in a folder."""
        if len({type(result) for result in results}) != 1:
            raise InputError("a report takes one or more results of one command")
        table = with_digests(Table.of(type(results[0]), results))
        names = sorted(identifying_columns(table.command), key=lambda name: name == "seed")
        points = group_numbers((table[name] for name in names), len(table))
        best_first = np.lexsort((table["tol"], ~table["converged"], points))
        _, firsts = np.unique(points[best_first], return_index=True)
        best = table.take(best_first[firsts])
        return cls(table.command, lambda only: iter([best]))

    def where(self, texts: Iterable[str]) -> Self:
        """Each text is KEY=VALUE[,VALUE], or several of those in a row. Numbers take ranges too."""
        conditions = []
        for text in texts:
            for part in _BEFORE_A_KEY.split(text.strip()):
                key, equals, values = part.partition("=")
                if not equals or key.rstrip().endswith(("<", ">", "!")):
                    raise InputError(f"--where takes KEY=VALUE, as in U=4, U=2:6 or dfa=ibalda,2l-balda, not {text!r}")
                conditions.append(Condition(input_column(self.command, "key", key), values))
        return replace(self, conditions=conditions)

    def pieces(self, fields: Collection[str] | None = None) -> Iterator[Table]:
        """With the inputs, their digests and the solver's verdict, beside the `fields`. No piece is empty."""
        only = () if fields is None else {*input_fields(self.command), *_VERDICT, *fields}
        pieces = (with_digests(piece) for piece in self.read(only) if len(piece))
        return _meeting(pieces, self.conditions)

    def results(self) -> list[AnyResult]:
        return [result for piece in self.pieces() for result in piece.results()]


def input_fields(command: Command) -> list[str]:
    """What must be read to tell points apart."""
    return [*command.sorting, *(each.name for each in command.array_inputs)]


def input_column(command: Command, what: str, text: str) -> str:
    """The scalar input that `text` spells. An array stands for the name of its file."""
    names = {name: name for name in command.sorting} | {each.name: each.name_column for each in command.array_inputs}
    return names[choice(what, text, names)]


def _meeting(pieces: Iterable[Table], conditions: Sequence[Condition]) -> Iterator[Table]:
    """The rows that meet every condition. If there are none, the error names the condition that left none."""
    seen: dict[Condition, dict[str, None]] = {}
    is_empty = True
    for piece in pieces:
        for condition in conditions:
            if len(piece):
                seen.setdefault(condition, {}).update(dict.fromkeys(_some_values(piece, condition.key)))
            piece = piece.take(_meets(piece, *condition))
        if len(piece):
            is_empty = False
            yield piece
    if is_empty:
        (key, wanted), present = seen.popitem()
        raise InputError(f"no result has {key} = {wanted}; there is {', '.join(list(present)[:_MOST_VALUES_NAMED])}")


def _some_values(table: Table, key: str) -> list[str]:
    _, firsts = np.unique(table[key], return_index=True)
    return [str(row[key]) for row in table.take(firsts[:_MOST_VALUES_NAMED]).rows([key])]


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
    below = np.searchsorted(wanted, finite - slack)
    up_to = np.searchsorted(wanted, finite + slack, "right")
    return meets | (up_to > below)


def _plain(word: str) -> str:
    return word.strip().lower().replace("_", "-").replace("center", "centre")
