"""Choosing results to report on."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..errors import InputError
from ..inputs.values import choice, items, numbers
from ..results import AnyResult
from .labels import given_inputs, inputs_of

_ROUNDING = 1e-5
"""A filling is typed with few digits."""


def converged(results: Sequence[AnyResult], note: Callable[[str], None]) -> list[AnyResult]:
    if not (kept := [result for result in results if result.converged]):
        raise InputError("there is no converged result")
    if missing := len(results) - len(kept):
        note(f"left out {missing:,} point{'s' * (missing > 1)} that did not converge")
    return kept


def where(results: Sequence[AnyResult], conditions: Sequence[str]) -> list[AnyResult]:
    """Those that meet each condition KEY=VALUE[,VALUE]. Numbers take ranges too."""
    chosen = list(results)
    for condition in conditions:
        written, equals, text = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes KEY=VALUE, as in U=4 or dfa=ibalda,2l-balda, not {condition!r}")
        key = choice("key", "potential_name" if written.strip() == "potential" else written, given_inputs(chosen[0]))
        present = [(getattr(result, key), row[key]) for result, row in zip(chosen, inputs_of(chosen), strict=True)]
        wanted = {value for value in set(present) if _is_among(key, value, text)}
        chosen = [result for result, value in zip(chosen, present, strict=True) if value in wanted]
        if not chosen:
            known = ", ".join(list(dict.fromkeys(str(value) for value, _ in present))[:20])
            raise InputError(f"no result has {key} = {text}; there is {known}")
    return chosen


def _is_among(key: str, forms: tuple[Any, Any], text: str) -> bool:
    """`forms` are the value as stored and as it was meant."""
    words = [text.strip(), *(item.replace("center", "centre") for item in items(key, text))]
    if any(str(form).lower().replace("_", "-") == word.lower().replace("_", "-") for form in forms for word in words):
        return True
    numerals = [word for word in words[1:] if not word[0].isalpha()]
    if forms[0] is None or isinstance(forms[0], str) or not numerals:
        return False
    return any(
        math.isclose(forms[0], x, rel_tol=1e-9, abs_tol=_ROUNDING * (key == "filling")) for x in numbers(key, numerals)
    )
