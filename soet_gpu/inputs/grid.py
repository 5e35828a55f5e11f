"""From what the user gave for one or more grids to the points that exist. Any of them can be had by its number."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..data import columns
from ..data.point import Point
from ..data.points import Points, PointSource
from ..errors import InputError
from ..lattice.geometry import closed_shell_boundary
from ..methods.method import method_of
from ..schema import limits
from ..schema.commands import COMMANDS, Command
from ..team import ALONE, Team
from .axes import Axes, Given, Setting
from .values import count

_MOST_REASONS_NAMED = 3
_LONG_AXES = "U", "t", "N", "filling", "strength"


class Grid(NamedTuple):
    points: PointSource
    left_out: int
    """How many combinations do not exist."""
    notes: list[str]
    """For the user: what was left out, and what is unusual about the files."""


def expand(command: Command | str, grids: Sequence[Given], team: Team = ALONE) -> Grid:
    """The union of `grids`. A point that occurs twice keeps its tighter tolerance."""
    command = COMMANDS[command] if isinstance(command, str) else command
    products: list[_Product] = []
    notes: list[str] = []
    for given in grids:
        _check_keys(command, given)
        # Ranges are counted first, since a long one takes time to expand.
        _require_within_limit(math.prod(count(key, given[key]) for key in _LONG_AXES if key in given))
        axes = Axes(command, given)
        products.append(_Product(command, axes))
        notes += axes.notes
        _require_within_limit(sum(each.largest_size for each in products))
    everything = _Union(products)
    verdicts, refusals = zip(*everything.in_shares(_existing, team), strict=True)
    exists = np.concatenate(verdicts)
    reasons = sum([*(each.left_out for each in products), *refusals], Counter[str]())
    named = list(reasons)[:_MOST_REASONS_NAMED]
    summary = "; ".join(named if len(named) == len(reasons) else [*named, "..."])
    if not exists.any():
        raise InputError(summary)
    points = everything if exists.all() else everything.only(np.flatnonzero(exists))
    if len(products) > 1 or products[0].may_repeat:
        (fingerprints, _), tols = points.identities(team)
        if columns.has_repeats(fingerprints):
            points = everything.only(np.flatnonzero(exists)[_tightest(fingerprints, tols)])
    if reasons:
        notes.append(f"left out {reasons.total():,} combinations: {summary}")
    return Grid(points, reasons.total(), list(dict.fromkeys(notes)))


def _check_keys(command: Command, given: Given) -> None:
    for name, source in command.refused.items():
        if name not in given:
            continue
        takers = " and ".join(f"`soet {other.name}`" for other in COMMANDS.values() if name in other.keywords)
        raise InputError(
            f"`soet {command.name}` takes no {source.term}, since it {command.scope}; {name} is for {takers}"
        )
    has_sites = "hopping" in given or "occupations" in given
    for name in ("U",) if has_sites else ("L", "U"):
        if name not in given and command.keywords[name].default is None:
            raise InputError(f"{name} is required: give -{name}, or set {name} in a campaign file")


def _require_within_limit(size: int) -> None:
    if size > limits.MOST_POINTS:
        raise InputError(f"the grid has {size:,} points or more, past the limit of {limits.MOST_POINTS:,}")


def _existing(points: PointSource, places: np.ndarray) -> tuple[np.ndarray, Counter[str]]:
    """Which points their method can solve, and how many it cannot, by the reason."""
    exists, reasons = np.empty(len(places), bool), Counter[str]()
    for rows, chunk in points.chunks(places):
        method = method_of(chunk.command)
        refusals, cases = chunk.by_case(method.refusal, *method.traits_for_limits(chunk))
        for refusal, members in zip(refusals, np.bincount(cases).tolist(), strict=True):
            reasons[refusal] += members
        exists[rows] = np.array([not refusal for refusal in refusals])[cases]
    del reasons[""]
    return exists, reasons


def _tightest(fingerprints: np.ndarray, tols: np.ndarray) -> np.ndarray:
    """For each fingerprint the row with the least tolerance, in the order in which they first occur."""
    order = columns.sorting([fingerprints, tols], len(tols))
    starts = np.unique(fingerprints[order], return_index=True)[1]
    first_occurrences = np.minimum.reduceat(order, starts)
    return order[starts][np.argsort(first_occurrences)]


class _Layout(NamedTuple):
    """The families in order. Those with the same size and electrons are a block."""

    families: list[Point]
    block_starts: np.ndarray
    family_starts: np.ndarray
    """These two count the combinations at one U and t, and end with their total."""
    positions: np.ndarray
    """Of the first impurity. Each family has `position_counts` of them, from its entry of `position_starts`."""
    position_starts: np.ndarray
    position_counts: np.ndarray
    left_out: Counter[str]


class _Product:
    """From the slowest axis to the fastest: size, electrons, U, t, the other settings, potential, position."""

    def __init__(self, command: Command, axes: Axes) -> None:
        self._command, self._axes = command, axes
        self._coupling_count = len(axes.U) * len(axes.t)
        self._variant_count = math.prod(map(len, axes.settings))
        self.has_auto = any("auto" in _besides_the_boundary(each) for axis in axes.settings for each in axis)

    @property
    def largest_size(self) -> int:
        """An upper bound on the number of combinations, which needs no layout."""
        axes = self._axes
        places = sum(L for L, _ in axes.sizes) if "all" in axes.positions else len(axes.sizes) * len(axes.positions)
        return places * len(axes.electrons) * self._coupling_count * self._variant_count * len(axes.landscapes)

    @property
    def may_repeat(self) -> bool:
        """A word such as `auto` can stand for another value of its axis."""
        return max(self._variant_count, len(self._axes.landscapes.kinds)) > 1

    @property
    def left_out(self) -> Counter[str]:
        """How many combinations have electrons that do not fit, by the reason. They get no number."""
        return self._layout.left_out

    def __len__(self) -> int:
        return int(self._layout.family_starts[-1]) * self._coupling_count

    def take(self, combinations: np.ndarray) -> Points:
        layout, axes = self._layout, self._axes
        block = np.searchsorted(layout.block_starts, combinations // self._coupling_count, "right") - 1
        start = layout.block_starts[block]
        size = layout.block_starts[block + 1] - start
        coupling, in_block = np.divmod(combinations - start * self._coupling_count, size)
        family = np.searchsorted(layout.family_starts, start + in_block, "right") - 1
        in_family = start + in_block - layout.family_starts[family]
        potential, position = np.divmod(in_family, layout.position_counts[family])
        U, t = np.divmod(coupling, len(axes.t))
        landscape, strength, seed = axes.landscapes.at(potential)
        first = layout.positions[layout.position_starts[family] + position]
        kinds = layout.families, axes.landscapes.kinds
        return Points(*kinds, family, landscape, axes.U[U], axes.t[t], first, strength, seed).take(slice(None))

    @cached_property
    def _layout(self) -> _Layout:
        axes = self._axes
        variants = [_merged(settings) for settings in product(*axes.settings)]
        families, left_out, positions, stretches = [], Counter[str](), list[int](), []

        @cache
        def stretch(L: int, M: int, is_open: bool) -> tuple[int, int]:
            positions.extend(own := self._places(L, M, is_open))
            return len(positions) - len(own), len(own)

        for L, width in axes.sizes:
            for electrons in axes.electrons.at(L * width):
                if isinstance(electrons, str):
                    left_out[electrons] += self._coupling_count * len(variants) * len(axes.landscapes)
                    continue
                for variant in variants:
                    setting = electrons | variant | {"boundary": _boundary(variant["boundary"], L, width, electrons)}
                    families.append(family := Point(command=self._command, L=L, width=width, U=0.0, t=1.0, **setting))
                    stretches.append(stretch(L, family.M, family.boundary == "open"))
        starts, counts = np.array(stretches, int).reshape(-1, 2).T
        bounds = np.concatenate([[0], counts.cumsum()]) * len(axes.landscapes)
        block_starts = bounds[:: len(variants)].copy()
        return _Layout(families, block_starts, bounds, np.array(positions, int), starts, counts, left_out)

    def _places(self, L: int, M: int, is_open: bool) -> list[int]:
        place_count = max(1, L - M + 1) if is_open else L
        named: dict[int | str, Any] = {
            "all": range(max(1, place_count) if M else 1),
            "centre": [max(0, L // 2 - M // 2)],
        }
        return list(dict.fromkeys(place for entry in self._axes.positions for place in named.get(entry, [entry])))


def _merged(settings: Sequence[Setting]) -> Setting:
    return {name: value for setting in settings for name, value in setting.items()}


def _besides_the_boundary(setting: Setting) -> list[Any]:
    return [value for name, value in setting.items() if name != "boundary"]


def _boundary(asked: str, L: int, width: int, electrons: Setting) -> str:
    if not L:
        return "periodic"
    if asked != "auto":
        return asked
    return "open" if width > 1 else closed_shell_boundary(electrons["N"], electrons["sz"])


@dataclass(frozen=True, eq=False)
class _Union(PointSource):
    """The combinations of several `products`, numbered through. With `kept`, the points are only those numbers."""

    products: Sequence[_Product]
    kept: np.ndarray | None = None
    is_as_released: np.ndarray | None = None
    """For each point, whether `auto` stands for what it did in the releases."""

    def __len__(self) -> int:
        return int(self._starts[-1]) if self.kept is None else len(self.kept)

    def only(self, numbers: np.ndarray) -> "_Union":
        return replace(self, kept=numbers.astype(np.int32))

    def preferring(self, is_known: Callable[[PointSource], np.ndarray]) -> PointSource:
        if not self._has_auto:
            return self
        released = replace(self, is_as_released=columns.repeated(True, len(self)))
        return replace(self, is_as_released=columns.compact(is_known(released) & ~is_known(self)))

    def take(self, places: np.ndarray) -> Points:
        points = self._unresolved(places if self.kept is None else self.kept[places])
        if not self._has_auto:
            return points
        method = method_of(points.command)
        is_as_released = columns.repeated(False, len(places))
        if self.is_as_released is not None:
            is_as_released = columns.take(self.is_as_released, places)
        examples, cases = points.by_case(lambda point: point, is_as_released, *method.traits(points))
        families = [
            method.resolved_by_releases(example) if is_as_released[row] else method.resolved(example)
            for example, row in zip(examples, columns.first_rows(cases).tolist(), strict=True)
        ]
        return points.with_families(families, cases)

    def _unresolved(self, numbers: np.ndarray) -> Points:
        if len(self.products) == 1:
            return self.products[0].take(numbers)
        owners = np.searchsorted(self._starts, numbers, "right") - 1
        within_owner = numbers - self._starts[owners]
        parts = [self.products[owner].take(within_owner[owners == owner]) for owner in np.unique(owners)]
        by_owner = np.argsort(owners, kind="stable")
        return Points.joined(parts).take(np.argsort(by_owner))

    @cached_property
    def _has_auto(self) -> bool:
        return any(each.has_auto for each in self.products)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self.products)])
