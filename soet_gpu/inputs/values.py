"""Grid values: single ones, lists and inclusive ranges, as text or as Python objects."""

import difflib
import re
from collections.abc import Collection
from fractions import Fraction
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError
from ..schema.limits import MOST_POINTS
from .text import is_number, number, plain, shown

_LARGEST_EXACT = 2**53
_ROUNDING = 1e-12

Values = TypeVar("Values", list, np.ndarray)


class _Range(NamedTuple):
    first: Fraction
    last: Fraction
    step: Fraction

    @property
    def size(self) -> int:
        return max(0, (self.last - self.first) // self.step + 1) if self.step else 0

    @property
    def reaches_last(self) -> bool:
        return self.first + (self.size - 1) * self.step == self.last

    def values(self) -> np.ndarray:
        """Each is one division of whole numbers, and so the nearest float to the decimal that is meant."""
        divisor = self.first.denominator * self.step.denominator
        start, stride = int(self.first * divisor), int(self.step * divisor)
        if max(divisor, abs(start) + self.size * abs(stride)) > _LARGEST_EXACT:
            return np.fromiter(((start + i * stride) / divisor for i in range(self.size)), float, self.size)
        return (start + stride * np.arange(self.size)) / divisor


def items(name: str, value: Any) -> list[str]:
    """The entries of a list or of comma-separated text, as text."""
    entries = value.tolist() if hasattr(value, "tolist") and not isinstance(value, np.generic) else value
    if not isinstance(entries, list | tuple | range):
        entries = [entries]
    _check_count(name, len(entries[: MOST_POINTS + 1]))
    found = []
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, Real | str):
            raise InputError(f"{name}: expected numbers or text, got {shown(entry)}")
        found += [part.strip() for part in plain(str(entry)).strip().strip("[]").split(",") if part.strip()]
    if not found:
        raise InputError(f"{name}: no value given")
    return found


def count(name: str, value: Any) -> int:
    """How many numbers there are, repeats included, without expanding a range."""
    return sum(part.size for part in _parts(name, value))


def number_array(name: str, value: Any) -> np.ndarray:
    """Distinct numbers in the order given. `a:b:step` includes b, and the step defaults to 1."""
    parts = _parts(name, value)
    _check_count(name, sum(part.size for part in parts))
    return _distinct(np.concatenate([part.values() if isinstance(part, _Range) else part for part in parts]))


def integer_array(name: str, value: Any) -> np.ndarray:
    """The same for whole numbers, which may be off in the last digits, as those of `np.geomspace` are."""
    values = within(name, number_array(name, value), -_LARGEST_EXACT, _LARGEST_EXACT)
    whole = values.round()
    inexact = values[whole != values]
    for entry in inexact[abs(inexact - inexact.round()) > _ROUNDING * np.maximum(1, abs(inexact))][:1]:
        raise InputError(f"{name} must be a whole number, not {entry:.15g}")
    return _distinct(whole.astype(np.int64))


def numbers(name: str, value: Any) -> list[float]:
    return number_array(name, value).tolist()


def integers(name: str, value: Any, lowest: float = -np.inf, highest: float = np.inf) -> list[int]:
    return within(name, integer_array(name, value), lowest, highest).tolist()


def within(name: str, values: Values, lowest: float, highest: float) -> Values:
    array = np.asarray(values)
    for value in array[~((lowest <= array) & (array <= highest))][:1]:
        raise InputError(f"{name} = {value:g} is outside the limits {lowest:g} to {highest:g}")
    return values


def single(name: str, values: list) -> Any:
    if len(values) != 1:
        raise InputError(f"{name} takes one value, not {len(values)}")
    return values[0]


def choice(name: str, text: str, allowed: Collection[str]) -> str:
    """The allowed name that `text` spells, in any case and with any of `-`, `_` and space."""
    by_letters = {_letters(option): option for option in allowed}
    if _letters(text) in by_letters:
        return by_letters[_letters(text)]
    close = difflib.get_close_matches(_letters(text)[:100], by_letters, n=1, cutoff=0.5)
    hint = f"did you mean {by_letters[close[0]]!r}? " if close else ""
    raise InputError(f"unknown {name} {shown(text)}; {hint}known: {', '.join(allowed)}")


def choices(name: str, value: Any, allowed: Collection[str]) -> list[str]:
    return list(dict.fromkeys(choice(name, item, allowed) for item in items(name, value)))


def seconds(name: str, text: str) -> float:
    """A duration: seconds, a number with s, m, h or d, or [D-]HH:MM:SS."""
    text = plain(text).strip().lower()
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):(\d\d):(\d\d)", text):
        duration = float(np.dot([int(part or 0) for part in clock.groups()], [86400, 3600, 60, 1]))
    elif spelled := re.fullmatch(r"([\d.]+) ?(s|m|min|h|d|)", text):
        duration = number(spelled[1], name) * {"m": 60, "h": 3600, "d": 86400}.get(spelled[2][:1], 1)
    else:
        duration = 0
    if duration <= 0:
        raise InputError(f"{name}: {shown(text)} is not a positive duration such as 90, 30m, 2h or 01:30:00")
    return duration


def _letters(text: str) -> str:
    return re.sub(r"[-_\s]", "", plain(text).lower())


def _exact(name: str, text: str) -> Fraction:
    """The decimal or the fraction as written, so that 0:1:0.1 holds 0.3 and ends on 1."""
    top, slash, bottom = text.partition("/")
    value = Fraction(repr(number(top.strip(), name)))
    if slash:
        divisor = Fraction(repr(number(bottom.strip(), name)))
        if not divisor or abs(value / divisor) > 1e300:
            raise InputError(f"{name}: {shown(text)} is not a finite number")
        value /= divisor
    return value


def _parts(name: str, value: Any) -> list[_Range | np.ndarray]:
    if isinstance(value, range) and value and max(abs(value[0]), abs(value[-1])) <= _LARGEST_EXACT:
        return [_Range(Fraction(value[0]), Fraction(value[-1]), Fraction(value.step))]
    is_vector = type(value) is np.ndarray and value.ndim == 1 and value.size and value.dtype.kind in "fiu"
    if is_vector and np.isfinite(value).all():
        return [value.astype(float) + 0.0]
    return [_range(name, item) if ":" in item else np.array([_number(name, item)]) for item in items(name, value)]


def _number(name: str, text: str) -> float:
    if len(words := text.split()) > 1 and all(map(is_number, words)):
        raise InputError(f"{name}: {shown(text)} is not a number; a list takes commas, as in {','.join(words[:3])}")
    return float(_exact(name, text)) if "/" in text else number(text, name)


def _range(name: str, text: str) -> _Range:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) > 3:
        raise InputError(f"{name}: {shown(text)} is not a range; write first:last:step")
    first, last, step = (_exact(name, part) for part in [*parts, "1"][:3])
    found = _Range(first, last, step)
    if len(parts) == 3 and _has_step_in_the_middle(found):
        raise InputError(
            f"{name}: a range is first:last:step, so {shown(text)} would end at {parts[1]}; to go to {parts[2]} "
            f"in steps of {parts[1]}, write {parts[0]}:{parts[2]}:{parts[1]}"
        )
    if not step:
        raise InputError(f"{name}: the range {shown(text)} has a zero step")
    if not found.size:
        raise InputError(f"{name}: the range {shown(text)} is empty; write first:last:step")
    return found


def _has_step_in_the_middle(found: _Range) -> bool:
    """Whether a range makes sense only as first:step:last, the order of Julia and MATLAB."""
    other = _Range(found.first, found.step, found.last)
    if other.size <= max(1, found.size):
        return False
    return found.size <= 1 or (other.reaches_last and not found.reaches_last)


def _distinct(values: np.ndarray) -> np.ndarray:
    if (values[1:] > values[:-1]).all():
        return values
    return values[np.sort(np.unique(values, return_index=True)[1])]


def _check_count(name: str, size: int) -> None:
    if size > MOST_POINTS:
        raise InputError(f"{name} has more values than the limit of {MOST_POINTS:,} points")
