"""A correlation functional, by name or a user's own, at checked values."""

from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..functionals.correlation import Derivatives
from ..functionals.registry import FUNCTIONALS, Functional
from ..functionals.user_formula import UserCorrelation
from . import limits
from .dfas import UserDfa, require_finite, with_code_loaded
from .text import shown
from .values import choice, numbers, single, within

_VALUES_AT_A_TIME = 20_000


def named(name: Any) -> str | UserDfa:
    chosen = single("functional", [name] if isinstance(name, UserDfa) else with_code_loaded(name))
    return chosen if isinstance(chosen, UserDfa) else choice("functional", chosen, FUNCTIONALS)


def evaluate(name: Any, U: Any, n: Any, t: Any) -> Derivatives:
    chosen, given = named(name), [_array(*pair) for pair in (("U", U), ("n", n), ("t", t))]
    try:
        U, n, t = np.broadcast_arrays(*given)
    except ValueError as error:
        raise InputError(f"U, n and t do not broadcast: their shapes are {[x.shape for x in given]}") from error
    within("t", [t.min(), t.max()], limits.SMALLEST_T, limits.LARGEST_T)
    within("n", [n.min(), n.max()], 0, 2)
    coupling, occupation = (U / t).reshape(-1, 1), n.reshape(-1, 1)
    within("U/t", [coupling.min(), coupling.max()], 0, limits.LARGEST_U_OVER_T)
    if isinstance(chosen, UserDfa):
        require_finite(chosen, coupling.ravel(), np.ones(1))
    kind: Functional = (
        partial(UserCorrelation, chosen.definition.steps) if isinstance(chosen, UserDfa) else FUNCTIONALS[chosen]
    )
    pieces = (slice(first, first + _VALUES_AT_A_TIME) for first in range(0, n.size, _VALUES_AT_A_TIME))
    found = np.concatenate([kind(coupling[piece])(occupation[piece]) for piece in pieces], axis=1).reshape(4, *n.shape)
    return Derivatives(*(np.asarray(values * scale + 0.0) for values, scale in zip(found, (t, t, 1, 1), strict=True)))


def _array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(numbers(name, value) if isinstance(value, str) else value)
    except InputError:
        raise
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiu" or not array.size or np.ma.is_masked(value):
        raise InputError(f"{name}: expected real numbers, got {shown(value)}")
    return array.astype(float)
