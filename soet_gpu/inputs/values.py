"""Grid values: single ones, lists and inclusive ranges, as text or as Python objects."""

import difflib
import re
from collections.abc import Collection, Iterator
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from .limits import MOST_POINTS
from .text import number, plain, shown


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


def numbers(name: str, value: Any) -> list[float]:
    """Distinct numbers in the order given. `a:b:step` includes b, and the step defaults to 1."""
    found: dict[float, None] = {}
    count = 0
    for item in items(name, value):
        size, values = _range(name, item) if ":" in item else (1, iter([float(_exact(name, item))]))
        count += size
        _check_count(name, count)
        found |= dict.fromkeys(values)
    return list(found)


def integers(name: str, value: Any) -> list[int]:
    values = numbers(name, value)
    for entry in values:
        if not entry.is_integer():
            raise InputError(f"{name} must be a whole number, not {entry:g}")
    return [int(entry) for entry in values]


def within(name: str, values: list, lowest: float, highest: float) -> list:
    for value in values:
        if not lowest <= value <= highest:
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


def _range(name: str, text: str) -> tuple[int, Iterator[float]]:
    parts = text.split(":")
    if len(parts) > 3:
        raise InputError(f"{name}: {shown(text)} is not a range; write first:last:step")
    first, last, step = [*(_exact(name, part.strip()) for part in parts), Fraction(1)][:3]
    if not step:
        raise InputError(f"{name}: the range {shown(text)} has a zero step")
    size = (last - first) // step + 1
    if size < 1:
        raise InputError(f"{name}: the range {shown(text)} is empty; write first:last:step")
    divisor = first.denominator * step.denominator
    start, stride = int(first * divisor), int(step * divisor)
    return size, ((start + i * stride) / divisor for i in range(size))


def _check_count(name: str, count: int) -> None:
    if count > MOST_POINTS:
        raise InputError(f"{name} has more values than the limit of {MOST_POINTS:,} points")
