"""Functionals as the user names them: ours by name, and their own from files and functions."""

import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.point import Definition
from ..errors import InputError
from ..functionals import user_code, user_formula
from ..functionals.correlation import Derivatives, Functional
from ..functionals.registry import DFAS, FUNCTIONALS, default_dfa
from ..schema import limits
from .text import read_bytes, shown
from .values import choice, items, numbers, single, within

_TRIAL_OCCUPATIONS = np.linspace(0, 1, 401)[None]
_MOST_COUPLINGS_FOR_A_FORMULA, _MOST_COUPLINGS_FOR_CODE = 1000, 6
_VALUES_AT_A_TIME = 20_000


class UserDfa(NamedTuple):
    name: str
    definition: Definition


def with_code_loaded(value: Any) -> list[Any]:
    """The entries of a flag or an argument, each file or function as a `UserDfa`. Only here is a user's code loaded."""
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    loaded: list[Any] = []
    for entry in entries if isinstance(entries, list | tuple) else [entries]:
        if callable(entry):
            loaded.append(_from_function(entry))
        elif isinstance(entry, os.PathLike) or (isinstance(entry, str) and _is_code(entry) and os.path.isfile(entry)):
            loaded.append(_from_file(Path(entry)))
        else:
            loaded += [_from_file(Path(item)) if _is_code(item) else item for item in items("dfa", entry)]
    return loaded


def _is_code(text: str) -> bool:
    return text.lower().endswith(".py")


def _from_function(function: Callable[..., Any]) -> UserDfa:
    """It is a formula for one impurity, unless it returns three arrays."""
    name = f"{getattr(function, '__name__', type(function).__name__)}()"
    try:
        return UserDfa(name, user_formula.define(function, name))
    except InputError:
        if user_code.returns_several(function):
            return UserDfa(name, user_code.define(function, name))
        raise


def _from_file(path: Path) -> UserDfa:
    file = user_code.SourceFile(path.resolve(), read_bytes(path))
    names = file.run()
    if callable(formula := names.get(user_formula.FUNCTION)):
        with file.imports():
            return UserDfa(path.name, user_formula.define(formula, path.name))
    if callable(code := names.get(user_code.FUNCTION)):
        return UserDfa(path.name, user_code.define(code, path.name, file))
    raise InputError(f"{path} must define {user_formula.FUNCTION}(n, U) or {user_code.FUNCTION}(n, U)")


def _require_sound(dfa: UserDfa, repulsions: np.ndarray, hoppings: np.ndarray) -> None:
    """At the values of U/t that will be used."""
    couplings = np.unique([repulsions / hoppings.min(), repulsions / hoppings.max()])
    if dfa.definition.code:
        user_code.require_consistent(dfa.definition.code, _spread(couplings, _MOST_COUPLINGS_FOR_CODE))
        return
    U = _spread(couplings, _MOST_COUPLINGS_FOR_A_FORMULA)[:, None]
    found = user_formula.UserCorrelation(dfa.definition.steps, U)(_TRIAL_OCCUPATIONS)
    for name, values in found._asdict().items():
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            where = f"n = {_TRIAL_OCCUPATIONS[0, column]:g}, U/t = {U[row, 0]:g}"
            raise InputError(f"the functional {dfa.name} gives NaN or infinity for its {name} at {where}")


def _spread(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.unique(np.linspace(0, len(values) - 1, most).astype(int))]


def pair_with_impurities(
    options: Mapping[str, Any], impurities: list[int], U: np.ndarray, t: np.ndarray
) -> list[tuple[int, str, Definition]]:
    if "dfa" not in options:
        return [(M, default_dfa(M), Definition()) for M in impurities]
    given, found = options["dfa"], []
    for entry in given if isinstance(given, list) and given else [given]:
        if isinstance(entry, UserDfa):
            _require_sound(entry, U, t)
            found += [(M, *entry) for M in impurities]
        else:
            found += [pair for item in items("dfa", entry) for pair in _built_in(item, impurities, "M" in options)]
    return list(dict.fromkeys(found))


def _built_in(item: str, impurities: list[int], are_given: bool) -> list[tuple[int, str, Definition]]:
    """A name may bring its own M, as in ibalda(2)."""
    if _is_code(item):
        raise InputError(f"code never runs because a campaign file names it; give --dfa {item} as a flag")
    spelled = re.fullmatch(r"(.*?)\((?:m ?= ?)? ?(\d{1,9}) ?\)", item, re.IGNORECASE)
    name = choice("dfa", spelled[1] if spelled else item, DFAS)
    if spelled:
        if are_given and int(spelled[2]) not in impurities:
            raise InputError(f"dfa {item} means M = {spelled[2]}, which conflicts with the M given")
        impurities = [int(spelled[2])]
    dfa = DFAS[name]
    return [(M, name, Definition(dfa.digest(M) if dfa.takes(M) else "")) for M in impurities]


def local_functional(name: Any) -> str | UserDfa:
    """What `soet functional` may print."""
    chosen = single("functional", [name] if isinstance(name, UserDfa) else with_code_loaded(name))
    if not isinstance(chosen, UserDfa):
        return choice("functional", chosen, FUNCTIONALS)
    if chosen.definition.code:
        raise InputError(f"{chosen.name} is non-local, so it has no value at a single occupation; give it as a dfa")
    return chosen


def evaluate_functional(name: Any, U: Any, n: Any, t: Any) -> Derivatives:
    chosen, given = local_functional(name), [_array("U", U), _array("n", n), _array("t", t)]
    try:
        U, n, t = np.broadcast_arrays(*given)
    except ValueError as error:
        raise InputError(f"U, n and t do not broadcast: their shapes are {[x.shape for x in given]}") from error
    within("t", [t.min(), t.max()], limits.SMALLEST_T, limits.LARGEST_T)
    within("n", [n.min(), n.max()], 0, 2)
    coupling, occupation = (U / t).reshape(-1, 1), n.reshape(-1, 1)
    within("U/t", [coupling.min(), coupling.max()], 0, limits.LARGEST_U_OVER_T)
    kind: Functional
    if isinstance(chosen, UserDfa):
        _require_sound(chosen, coupling.ravel(), np.ones(1))
        kind = partial(user_formula.UserCorrelation, chosen.definition.steps)
    else:
        kind = FUNCTIONALS[chosen]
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
