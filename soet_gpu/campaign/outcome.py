"""The results of a campaign, which may be too many to hold in memory."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..data.table import Table
from ..schema.results import AnyResult


class Results(Protocol):
    """Of a campaign's points. After a stop, some are missing."""

    @property
    def size(self) -> int: ...

    @property
    def have_converged(self) -> bool: ...

    @property
    def is_merged(self) -> bool:
        """After a stop, a large folder is not, and reading its results takes time."""

    def pieces(self, only: Collection[str] = (), in_order: bool = True) -> Iterator[Table]:
        """With all fields or at least `only` those, and in the order of the points if that is wanted."""


def listed(results: Results) -> list[AnyResult]:
    return [result for piece in results.pieces() for result in piece.results()]


class HeldResults(NamedTuple):
    """Without a folder they stay in memory, each with its `place`."""

    tables: list[Table]
    is_merged: bool = True

    @property
    def size(self) -> int:
        return sum(map(len, self.tables))

    @property
    def have_converged(self) -> bool:
        return all(table["converged"].all() for table in self.tables)

    def pieces(self, only: Collection[str] = (), in_order: bool = True) -> Iterator[Table]:
        if self.tables:
            table = Table.joined(self.tables)
            yield table.take(np.argsort(table["place"]))
