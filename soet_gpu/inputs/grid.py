"""From the options of one or more grids to the points that exist."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data import columns
from ..data.points import Points, PointSource
from ..errors import InputError
from .axes import Axes, require_within_limit
from .methods import reasons_against, with_best_methods

_MOST_REASONS_NAMED = 3


class Grid(NamedTuple):
    points: PointSource
    note: str
    """What was left out, if anything."""


class _Combinations(PointSource):
    """Those of several `axes` are numbered through. With `kept`, the points are only those numbers."""

    def __init__(self, axes: Sequence[Axes], kept: np.ndarray | None = None) -> None:
        self._axes, self._kept = axes, kept
        self._starts = np.cumsum([0, *map(len, axes)])

    def __len__(self) -> int:
        return int(self._starts[-1]) if self._kept is None else len(self._kept)

    def take(self, places: np.ndarray) -> Points:
        numbers = places if self._kept is None else self._kept[places]
        if len(self._axes) == 1:
            return with_best_methods(self._axes[0].take(numbers))
        owners = np.searchsorted(self._starts, numbers, "right") - 1
        parts = [self._axes[owner].take(numbers[owners == owner] - self._starts[owner]) for owner in np.unique(owners)]
        return with_best_methods(Points.joined(parts).take(np.argsort(np.argsort(owners, kind="stable"))))


def expand(command: str, grids: Sequence[Mapping[str, Any]]) -> Grid:
    """The union of `grids`. A point that occurs twice keeps its tighter tolerance."""
    axes = []
    for options in grids:
        axes.append(Axes(command, options))
        require_within_limit(sum(each.largest_size for each in axes))
    everything, reasons = _Combinations(axes), sum((each.left_out for each in axes), Counter[str]())
    exists = np.empty(len(everything), bool)
    for rows, chunk in everything.chunks():
        texts, cases = reasons_against(chunk)
        for text, count in zip(texts, np.bincount(cases).tolist(), strict=True):
            reasons[text] += count
        exists[rows] = np.array([not text for text in texts])[cases]
    del reasons[""]

    summary = "; ".join(list(reasons)[:_MOST_REASONS_NAMED]) + "; ..." * (len(reasons) > _MOST_REASONS_NAMED)
    if not exists.any():
        raise InputError(summary)
    points = everything if exists.all() else _Combinations(axes, np.flatnonzero(exists).astype(np.int32))
    if len(axes) > 1 or axes[0].may_repeat:
        (fingerprints, _), tols = points.identities()
        if columns.has_repeats(fingerprints):
            points = _Combinations(axes, np.flatnonzero(exists)[_tightest(fingerprints, tols)].astype(np.int32))
    return Grid(points, f"left out {reasons.total():,} combinations: {summary}" if reasons else "")


def _tightest(fingerprints: np.ndarray, tols: np.ndarray) -> np.ndarray:
    """For each fingerprint the row with the least tolerance, in the order in which they first occur."""
    order = columns.sorting([fingerprints, tols], len(tols))
    starts = np.unique(fingerprints[order], return_index=True)[1]
    return order[starts][np.argsort(np.minimum.reduceat(order, starts))]
