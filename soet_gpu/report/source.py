"""The results that a report reads, from a folder or from a list, as pieces of a table."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..data.columns import group_numbers
from ..data.results import INPUTS, AnyResult
from ..data.table import Table
from ..errors import InputError
from ..store.folder import Store
from . import quantities
from .inputs import DIGESTS, input_names, with_digests
from .selection import Condition, selected

_ALWAYS_READ = (*INPUTS, *DIGESTS, "tol", "converged", "message", "error_estimate")


@dataclass(frozen=True)
class Source:
    """`read` gives the named fields, or all, in pieces that are sorted by the inputs, with the seed last."""

    read: Callable[[Collection[str]], Iterator[Table]]
    name: str
    folder: Path | None = None
    conditions: Sequence[Condition] = ()

    @classmethod
    def stored(cls, folder: Path, note: Callable[[str], None]) -> Self:
        return cls(Store(folder, note).pieces, str(folder), folder)

    @classmethod
    def listed(cls, results: Sequence[AnyResult]) -> Self:
        """A point that is listed twice counts once, as it would in a folder."""
        if len({type(result) for result in results}) != 1:
            raise InputError("a report takes one or more results of one command")
        table = with_digests(Table.of(type(results[0]), results))
        names = sorted([*input_names(table), *DIGESTS.values()], key=lambda name: name == "seed")
        points = group_numbers((table[name] for name in names), len(table))
        order = np.lexsort((table["tol"], ~table["converged"], points))
        best = table.take(order[np.unique(points[order], return_index=True)[1]])
        return cls(lambda only: iter([best]), "the list")

    def where(self, conditions: Sequence[Condition]) -> Self:
        return replace(self, conditions=conditions)

    def pieces(self, fields: Collection[str] | None = None) -> Iterator[Table]:
        """With the inputs, their digests and the solver's verdict, beside the `fields`. No piece is empty."""
        pieces = self.read(() if fields is None else {*_ALWAYS_READ, *fields})
        is_empty = True
        for piece in selected((with_digests(piece) for piece in pieces if len(piece)), self.conditions):
            is_empty = False
            yield piece
        if is_empty:
            raise InputError(f"{self.name} holds no converged result")

    def kind(self) -> type[AnyResult]:
        return next(self.pieces(())).kind

    def results(self) -> list[AnyResult]:
        return [result for piece in self.pieces() for result in piece.results()]

    def leading_quantity(self) -> str:
        return quantities.shown(self.kind(), all(piece["is_uniform"].all() for piece in self.pieces(())))[0]
