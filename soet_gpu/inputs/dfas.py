"""The DFAs of a grid: ours by name, and users' own from files and functions."""

import os
import re
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.point import Definition, Point
from ..data.points import Points
from ..errors import InputError
from ..functionals import lieb_bethe
from ..functionals.registry import DFAS
from ..functionals.user_formula import UserCorrelation, define
from .text import read_bytes
from .values import choice, items

_FUNCTION = "impurity_correlation"
_TRIAL_OCCUPATIONS = np.linspace(0, 1, 401)[None]
_MOST_TRIAL_COUPLINGS = 1000


class UserDfa(NamedTuple):
    name: str
    definition: Definition


def with_code_loaded(value: Any) -> list[Any]:
    """The entries of a flag or an argument, each file or function as a `UserDfa`. Only here does a user's code run."""
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    loaded: list[Any] = []
    for entry in entries if isinstance(entries, list | tuple) else [entries]:
        if callable(entry):
            name = f"{getattr(entry, '__name__', type(entry).__name__)}()"
            loaded.append(UserDfa(name, define(entry, name)))
        elif isinstance(entry, os.PathLike) or (isinstance(entry, str) and _is_code(entry) and os.path.isfile(entry)):
            loaded.append(_from_file(Path(entry)))
        else:
            loaded += [_from_file(Path(item)) if _is_code(item) else item for item in items("dfa", entry)]
    return loaded


def _is_code(text: str) -> bool:
    return text.lower().endswith(".py")


def _from_file(path: Path) -> UserDfa:
    source, names = read_bytes(path), dict[str, Any](__name__=path.stem, __file__=str(path))
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        with redirect_stdout(sys.stderr):  # standard output may be JSON
            try:
                exec(compile(source, path, "exec"), names)
            except (Exception, SystemExit) as error:
                raise InputError(f"{path} does not load: {type(error).__name__}: {error}") from error
            if not callable(names.get(_FUNCTION)):
                raise InputError(f"{path} must define {_FUNCTION}(n, U)")
            return UserDfa(path.name, define(names[_FUNCTION], path.name))
    finally:
        sys.path.remove(folder)


def require_finite(dfa: UserDfa, repulsions: np.ndarray, hoppings: np.ndarray) -> None:
    """At the values of U/t that will be used."""
    U = np.unique([repulsions / hoppings.min(), repulsions / hoppings.max()])
    U = U[np.unique(np.linspace(0, len(U) - 1, _MOST_TRIAL_COUPLINGS).astype(int)), None]
    for name, values in UserCorrelation(dfa.definition.steps, U)(_TRIAL_OCCUPATIONS)._asdict().items():
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            where = f"n = {_TRIAL_OCCUPATIONS[0, column]:g}, U/t = {U[row, 0]:g}"
            raise InputError(f"the functional {dfa.name} gives NaN or infinity for its {name} at {where}")


def pair_with_impurities(
    options: Mapping[str, Any], impurities: list[int], U: np.ndarray, t: np.ndarray
) -> list[tuple[int, str, Definition]]:
    if "dfa" not in options:
        return [(M, "2l-balda" if M == 1 else "ibalda", Definition()) for M in impurities]
    found, entries = [], options["dfa"] if isinstance(options["dfa"], list) and options["dfa"] else [options["dfa"]]
    for entry in entries:
        if isinstance(entry, UserDfa):
            require_finite(entry, U, t)
            found += [(M, *entry) for M in impurities]
            continue
        for item in items("dfa", entry):
            if _is_code(item):
                raise InputError(f"code never runs because a campaign file names it; give --dfa {item} as a flag")
            spelled = re.fullmatch(r"(.*?)\((?:m ?= ?)? ?(\d{1,9}) ?\)", item, re.IGNORECASE)
            dfa = choice("dfa", spelled[1] if spelled else item, [*DFAS, lieb_bethe.NAME])
            if spelled and "M" in options and int(spelled[2]) not in impurities:
                raise InputError(f"dfa {item} means M = {spelled[2]}, which conflicts with the M given")
            found += [(M, dfa, _definition(dfa, M)) for M in ([int(spelled[2])] if spelled else impurities)]
    return list(dict.fromkeys(found))


def _definition(dfa: str, M: int) -> Definition:
    return Definition(lieb_bethe.digest(M) if dfa == lieb_bethe.NAME and M <= lieb_bethe.MOST_IMPURITIES else "")


def is_past_the_tables(points: Point | Points) -> Any:
    return points.U / points.t > lieb_bethe.LARGEST_U * (1 + 1e-12)


def why_not(point: Point) -> str:
    if point.dfa == lieb_bethe.NAME:
        if point.M > lieb_bethe.MOST_IMPURITIES:
            return "lieb-bethe exists only for M = 0, 1 and 2"
        if point.M and is_past_the_tables(point):
            return f"the tables of lieb-bethe end at U/t = {lieb_bethe.LARGEST_U:g}"
    elif point.M != 1 and (point.definition.steps or DFAS[point.dfa].single_impurity_only):
        return f"{point.dfa} exists only for M = 1"
    return ""
