"""Checks on what callers pass. Each gives the value in its proper form, or a ValueError that names the cause."""

from numbers import Real
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from ..devices.backend import Array, to_host

Kind = TypeVar("Kind")


def instance(name: str, value: Any, kind: type[Kind]) -> Kind:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be an mps.{kind.__name__}, not {type(value).__name__}")
    return value


def number(name: str, value: Any) -> float:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a number, not {value!r}")
    return float(value)


def whole(name: str, value: Any) -> int:
    if not number(name, value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def wholes(name: str, values: Any) -> tuple[int, ...]:
    if isinstance(values, str | set | dict) or not np.iterable(values):
        raise ValueError(f"{name} must be a sequence of whole numbers, not {values!r}")
    return tuple(whole(f"each entry of {name}", value) for value in values)


def reals(name: str, values: Any, xp: ModuleType) -> Array:
    """A copy in double precision, on the device of `xp`."""
    try:
        array = xp.asarray(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular {xp.__name__} array of real numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be real numbers, not {array.dtype}")
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        raise ValueError(f"{name} must be real numbers, not masked")
    return xp.asarray(array, dtype=float).copy()


def positions(members: Any, batch: int) -> np.ndarray:
    """Indices or a mask, as NumPy reads them. A GPU would wrap an index that is out of range."""
    try:
        chosen = np.arange(batch)[to_host(members)]
    except (IndexError, ValueError) as error:
        raise ValueError(f"members must list positions in a batch of {batch}: {error}") from error
    if chosen.ndim != 1 or not len(chosen):
        raise ValueError(f"members must list at least one position, not {members!r}")
    return chosen
