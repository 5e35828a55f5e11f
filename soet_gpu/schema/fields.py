"""A field of results, and how a result's class declares those that its solver gives."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .inputs import NAMES_SINCE, Form, Input, Required, Role

SITE = ("site",)
SITE_PAIRS = ("site", "other_site")
_TYPES = {Form.NUMBER: float, Form.COUNT: int, Form.WORD: str, Form.WORD_SET: str}


@dataclass(frozen=True, kw_only=True)
class Field:
    name: str = ""
    type: Any = float
    """Of a scalar."""
    default: Any = math.nan
    axes: tuple[str, ...] = ()
    """One for a vector, and two for a matrix. Fields with the same axes share them in the stored file."""
    row_length: int = 0
    """Of a matrix that is not square."""
    since: int = 1
    """The first stored format that has it."""
    is_energy: bool = False
    """A solver gives it at t = 1."""
    is_averaged: bool = False
    """Over the seeds of a disorder."""
    leads: bool = False
    """Whether it is one of the intensive quantities that reports give first, and that `tol` applies to."""
    is_gap: bool = False
    """Whether it is a difference of total energies, which tables and fits give beside the leading quantities."""
    is_drawn: bool = False
    """Whether `soet plot` draws it unasked, as it does the leading quantities and the gaps."""
    label: str = ""
    symbol: str = ""
    """These two are for figures, and the symbol is in TeX."""
    input: Input | None = None
    """The input that it repeats, or whose file it names."""

    @property
    def sorts(self) -> bool:
        """Whether it is a scalar that tells points apart."""
        return self.input is not None and not self.axes and self.input.role is not Role.ACCURACY


def output(label: str = "", symbol: str = "", **declared: Any) -> Any:
    """An attribute of a result's class. The keywords are those of `Field`; a scalar's type is that of its default."""
    return Field(label=label, symbol=symbol, type=type(declared.get("default", math.nan)), **declared)


def energy(label: str = "", symbol: str = "", **declared: Any) -> Any:
    return output(label, symbol, is_energy=True, **declared)


def repeating(source: Input) -> Iterator[Field]:
    """The fields with which a result repeats an input."""
    shared: dict[str, Any] = {"input": source, "label": source.label}
    if source.is_array:
        named_since = NAMES_SINCE.get(source.name, source.since)
        yield Field(name=source.name_column, type=str, default="", since=named_since, **shared)
    yield Field(
        name=source.name,
        type=source.type or _TYPES.get(source.form, float),
        default="" if source.form is Form.WORD_SET else source.neutral,
        axes={Form.PER_SITE: SITE, Form.MATRIX: SITE_PAIRS}.get(source.form, ()),
        since=source.since,
        is_energy=source.is_energy,
        symbol=source.symbol,
        **shared,
    )


def has_default(field: Field) -> bool:
    return field.default is not Required
