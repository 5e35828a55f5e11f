"""Many points as columns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from mps.devices.interrupt import checkpoint

from ..lattice.numbers import Numbers
from ..lattice.shapes import shaped_potentials
from ..schema.commands import Command
from ..schema.inputs import DFA_DIGEST, POTENTIAL, Form, Input
from ..team import ALONE, Team
from . import columns
from .columns import Coded
from .identity import Fingerprints, fingerprints
from .point import Label, Point

_CHUNK = 2**16
"""How many points of a campaign are columns at one time."""
_FEWEST_CHUNKS_IN_A_SHARE, _MOST_SHARES = 4, 16
"""Each rank that shares the work on a grid must first be sent its axes."""
_OF_MEMBERS = "U", "t", "first_impurity", "strength", "seed"
_Found = TypeVar("_Found")


class Landscape(NamedTuple):
    """A potential and its name, or a shape, whose strength and seed are columns."""

    potential: Numbers | None = None
    name: str = ""
    shape: str = ""


class PointSource(ABC):
    """Points of one command, any of which can be had as columns."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, places: np.ndarray) -> "Points": ...

    def __getitem__(self, place: int) -> Point:
        return self.take(np.array([range(len(self))[place]]))[0]

    def __iter__(self) -> Iterator[Point]:
        return (point for _, chunk in self.chunks(np.arange(len(self))) for point in chunk)

    @cached_property
    def first(self) -> Point:
        return self[0]

    @property
    def command(self) -> Command:
        return self.first.command

    def whole(self) -> "Points":
        return self.take(np.arange(len(self)))

    def preferring(self, is_known: Callable[["PointSource"], np.ndarray]) -> "PointSource":
        """Where `auto` has changed its choice, with the earlier one if a folder knows the point only by that."""
        return self

    def identities(self, team: Team = ALONE) -> tuple[Fingerprints, np.ndarray]:
        """Also the tolerance of each point."""
        of_rows, of_physics, tols = zip(*self.in_shares(_identities, team), strict=True)
        rows = columns.joined(of_rows)
        is_unnamed = all(row is physics for row, physics in zip(of_rows, of_physics, strict=True))
        return Fingerprints(rows, rows if is_unnamed else columns.joined(of_physics)), Coded.joined(tols).decoded()

    def in_shares(
        self, function: Callable[["PointSource", np.ndarray], _Found], team: Team, places: np.ndarray | None = None
    ) -> list[_Found]:
        """The `function` of these points and a share of the `places`, or of all, for each rank that takes part."""
        places = np.arange(len(self), dtype=np.int32) if places is None else places
        count = min(team.size, _MOST_SHARES, len(places) // (_FEWEST_CHUNKS_IN_A_SHARE * _CHUNK))
        return team.run([partial(function, self, share) for share in np.array_split(places, max(count, 1))])

    def chunks(self, places: np.ndarray) -> Iterator[tuple[slice, "Points"]]:
        """The points at `places`, a stretch at a time."""
        for start in range(0, len(places), _CHUNK):
            if start:
                checkpoint()
            stretch = slice(start, min(start + _CHUNK, len(places)))
            yield stretch, self.take(places[stretch])


def _identities(points: PointSource, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, Coded]:
    of_rows, of_physics, tols = np.empty(len(places), np.uint64), np.empty(len(places), np.uint64), []
    for rows, chunk in points.chunks(places):
        of_rows[rows], of_physics[rows] = chunk.fingerprints()
        tols.append(chunk.column("tol"))
    return of_rows, of_rows if np.array_equal(of_rows, of_physics) else of_physics, Coded.of(columns.joined(tols))


@dataclass(frozen=True, eq=False)
class Points(PointSource):
    """Each member has the fields of one of the `families`, but its own landscape, U, t and first impurity."""

    families: Sequence[Point]
    landscapes: Sequence[Landscape]
    family: np.ndarray
    landscape: np.ndarray
    U: np.ndarray
    t: np.ndarray
    first_impurity: np.ndarray
    strength: np.ndarray
    seed: np.ndarray
    """These two are NaN where they do not apply."""

    @classmethod
    def of(cls, points: Sequence[Point]) -> Self:
        landscapes = [
            Landscape(shape=point.label.shape) if point.label.shape else Landscape(point.potential, point.label[0])
            for point in points
        ]
        U, t, first, strength, seed = np.array(
            [(point.U, point.t, point.first_impurity, point.label.strength, point.label.seed) for point in points],
            float,
        ).T
        rows = np.arange(len(points))
        return cls(points, landscapes, rows, rows, U, t, first.astype(int), strength, seed)

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> Self:
        def listed(name: str, names: str) -> dict[str, Any]:
            offsets = np.cumsum([0, *(len(getattr(part, names)) for part in parts[:-1])])
            codes = [getattr(part, name).astype(int) + offset for part, offset in zip(parts, offsets, strict=True)]
            return {name: np.concatenate(codes), names: [entry for part in parts for entry in getattr(part, names)]}

        own: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _OF_MEMBERS}
        return cls(**listed("family", "families"), **listed("landscape", "landscapes"), **own)

    @property
    def command(self) -> Command:
        return self.families[0].command

    def __len__(self) -> int:
        return len(self.U)

    def __getitem__(self, row: int) -> Point:
        return next(self._at(np.array([row])))

    def __iter__(self) -> Iterator[Point]:
        return self._at(slice(None))

    def _at(self, rows: columns.Rows) -> Iterator[Point]:
        own = (getattr(self, name)[rows].tolist() for name in ("family", "landscape", *_OF_MEMBERS))
        for family_number, landscape_number, U, t, first, strength, seed in zip(*own, strict=True):
            family, (potential, name, shape) = self.families[family_number], self.landscapes[landscape_number]
            label = Label(name, shape, strength if shape else None, None if math.isnan(seed) else int(seed))
            if shape and strength:
                potential = Numbers.of(shaped_potentials(shape, family.L, family.width, strength, label.seed or 0)[0])
            yield family._replace(U=U, t=t, first_impurity=first, potential=potential, label=label)

    def take(self, places: columns.Rows) -> "Points":
        """With only the families and landscapes that these members have."""
        family, landscape = (Coded.of(columns.take(codes, places)) for codes in (self.family, self.landscape))
        return Points(
            [self.families[place] for place in family.values.tolist()],
            [self.landscapes[place] for place in landscape.values.tolist()],
            family.codes,
            landscape.codes,
            *(columns.take(getattr(self, name), places) for name in _OF_MEMBERS),
        )

    def with_families(self, families: Sequence[Point], family: np.ndarray) -> "Points":
        return replace(self, families=families, family=family)

    def column(self, name: str) -> np.ndarray:
        """A field or a property that the members of a family share."""
        return self._of_families(attrgetter(name)).decoded()

    def by_case(self, function: Callable[[Point], _Found], *telling: np.ndarray) -> tuple[list[_Found], np.ndarray]:
        """The `function` of one member of each case, and each member's case.

        Members are one case if they agree in their family and in all the `telling` columns.
        """
        cases = columns.group_numbers([self.family, *telling], len(self))
        return list(map(function, self._at(columns.first_rows(cases)))), cases

    @cached_property
    def has_potential(self) -> np.ndarray:
        return self._of_landscapes(lambda entry: entry.potential is not None).decoded() | (abs(self.strength) > 0)

    @cached_property
    def spread(self) -> np.ndarray:
        """As in `Point`, with no potential made."""
        spread = self._of_landscapes(lambda entry: entry.potential.spread if entry.potential else 0.0).decoded().copy()
        for rows, size, shape in self._shaped():
            spread[rows] = abs(self.strength[rows]) * _unit_spread(shape, *size)
        return spread

    @cached_property
    def potentials(self) -> np.ndarray:
        """(member, site), in the same unit as U and t. Short lattices are padded with zeros."""
        given = np.zeros((len(self.landscapes), self.column("sites").max()))
        for row, (potential, _, _) in zip(given, self.landscapes, strict=True):
            if potential:
                row[: len(potential.values)] = potential.values
        values = given[self.landscape]
        for rows, (L, width), shape in self._shaped():
            seeds = np.nan_to_num(self.seed[rows]).astype(int)
            values[rows, : L * width] = shaped_potentials(shape, L, width, self.strength[rows], seeds)
        return values

    def inputs(self) -> dict[str, Coded]:
        """The scalar inputs as results give them, and the names and digests of the others."""
        found: dict[str, Coded] = {}
        for each in self.command.inputs:
            found |= self._coded(each)
        is_finite = found["L"].values > 0
        if not is_finite.all():
            found["L"] = Coded(np.where(is_finite, found["L"].values, np.inf), self.family)
            found["N"] = Coded(np.where(is_finite, found["N"].values, np.nan), self.family)
        return found

    def _coded(self, source: Input) -> dict[str, Coded]:
        name = source.name
        if name in _OF_MEMBERS:
            return {name: Coded(getattr(self, name), np.arange(len(self)))}
        if name == POTENTIAL.name:
            return {
                source.name_column: self._of_landscapes(lambda entry: entry.name),
                source.digest_column: self._of_landscapes(lambda entry: _digest(source, entry.potential)),
            }
        if name in Landscape._fields:
            return {name: self._of_landscapes(attrgetter(name))}
        if name == DFA_DIGEST.name:
            return {name: self._of_families(lambda family: family.definition.digest)}
        if source.is_array:
            return {
                source.name_column: self._of_families(attrgetter(source.name_column)),
                source.digest_column: self._of_families(lambda family: _digest(source, getattr(family, name))),
            }
        if source.form is Form.WORD_SET:
            return {name: self._of_families(lambda family: ",".join(getattr(family, name)))}
        return {name: self._of_families(attrgetter(name))}

    def fingerprints(self) -> Fingerprints:
        return fingerprints(self.inputs())

    def _of_families(self, function: Callable[[Point], Any]) -> Coded:
        return Coded(_array(list(map(function, self.families))), self.family)

    def _of_landscapes(self, function: Callable[[Landscape], Any]) -> Coded:
        return Coded(_array([function(entry) for entry in self.landscapes]), self.landscape)

    def _shaped(self) -> Iterator[tuple[np.ndarray, tuple[int, int], str]]:
        """The members that share L, the width and a shape."""
        shapes = self._of_landscapes(lambda entry: entry.shape)
        if any(shapes.values):
            kinds = self.column("L"), self.column("width"), shapes.decoded(Coded.of(shapes.values).codes)
            for rows in columns.rows_by_group(columns.group_numbers(kinds, len(self))):
                if shape := self.landscapes[self.landscape[rows[0]]].shape:
                    yield rows, (int(kinds[0][rows[0]]), int(kinds[1][rows[0]])), shape


def _array(values: list[Any]) -> np.ndarray:
    return np.array(values, object if isinstance(values[0], str) else None)


def _digest(source: Input, numbers: Numbers | None) -> str:
    return numbers.digest if numbers and (numbers.values != source.neutral_entry).any() else ""


@lru_cache(maxsize=256)
def _unit_spread(shape: str, L: int, width: int) -> float:
    return 1.0 if shape == "disorder" else float(np.ptp(shaped_potentials(shape, L, width, 1.0)))
