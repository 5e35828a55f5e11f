"""The keywords of each command, which are its flags, its keys in a campaign file and its arguments in Python."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Required, TypeAlias, TypedDict

import numpy as np

Values: TypeAlias = float | str | Sequence[float | str] | np.ndarray
Names: TypeAlias = str | Sequence[str]
FileName: TypeAlias = str | PathLike[str]
Arrays: TypeAlias = Sequence[Any] | np.ndarray | FileName
Dfa: TypeAlias = FileName | Callable[[Any, Any], Any]


class _Common(TypedDict, total=False):
    L: Values
    U: Required[Values]
    N: Values | None
    filling: Values | None
    t: Values
    boundary: Names
    tol: float
    max_bond: int | None


class _Potential(TypedDict, total=False):
    potential: Arrays | None
    shape: Names | None
    strength: Values | None
    seed: Values | None


class _Lattice(TypedDict, total=False):
    width: Values | None
    boundary_across: Names | None
    t2: Values | None
    hopping: Arrays | None


class _Device(TypedDict, total=False):
    device: str


class _Storing(TypedDict, total=False):
    output: FileName | None
    recompute: bool


class Solve(_Common, _Potential, _Device, total=False):
    M: Values | None
    dfa: Dfa | Sequence[Dfa] | None
    density: Names
    first_impurity: Values


class Sweep(Solve, _Storing):
    pass


class Lieb(_Common, _Device, _Storing, total=False):
    M: Values | None


class Hubbard(_Common, _Potential, _Lattice, _Device, _Storing, total=False):
    method: Names
    sz: Values | None
    spin_field: Arrays | None
    states: int
    measure: Names | None


class Increments(_Common, _Potential, _Lattice, _Device, _Storing, total=False):
    sz: Values | None
    order: Names
    reference: Names


DEFAULTS: dict[str, Any] = {
    "t": 1.0,
    "boundary": "auto",
    "tol": 1e-5,
    "density": "self-consistent",
    "first_impurity": 0,
    "method": "auto",
    "states": 1,
    "order": "bonds",
    "reference": "auto",
    "device": "auto",
    "recompute": False,
}

_NOT_OF_THE_GRID = (*_Device.__annotations__, *_Storing.__annotations__)
GRID_KEYS = {
    command: tuple(name for name in keywords.__annotations__ if name not in _NOT_OF_THE_GRID)
    for command, keywords in (("run", Sweep), ("lieb", Lieb), ("hubbard", Hubbard), ("increments", Increments))
}

BEYOND_CHAINS = (*_Lattice.__annotations__, "spin_field")
"""`run` and `lieb` know of these, so as to say why they refuse them."""
FILE_KEYS = ("potential", "hopping", "spin_field")
