"""The Python interface."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from .campaign.runner import Campaign, Options
from .errors import InputError
from .inputs.campaign_file import Request, request
from .parallel.team import Team
from .results import HubbardResult, LiebResult, Result

_Numbers: TypeAlias = float | str | Sequence[float] | np.ndarray
_Names: TypeAlias = str | Sequence[str]
_Potential: TypeAlias = Sequence[float] | np.ndarray | str | Path


def solve(
    *,
    L: int,
    U: float,
    N: int | None = None,
    filling: float | None = None,
    t: float = 1.0,
    M: int | None = None,
    dfa: str | None = None,
    density: str = "self-consistent",
    boundary: str = "auto",
    potential: _Potential | None = None,
    first_impurity: Any = 0,
    tol: float = 1e-5,
    max_bond: int | None = None,
    device: str = "auto",
) -> Result:
    """SOET at one point. The arguments are the flags of `soet run`. Check `converged` on the result."""
    asked = request("run", None, locals())
    if len(asked.grid.points) > 1 or asked.grid.note:
        raise InputError("solve takes one value for each argument; use sweep for lists")
    return _run(asked)[0]


def sweep(
    *,
    L: _Numbers,
    U: _Numbers,
    N: _Numbers | None = None,
    filling: _Numbers | None = None,
    t: _Numbers = 1.0,
    M: _Numbers | None = None,
    dfa: _Names | None = None,
    density: _Names = "self-consistent",
    boundary: _Names = "auto",
    potential: _Potential | None = None,
    first_impurity: Any = 0,
    tol: float = 1e-5,
    max_bond: int | None = None,
    device: str = "auto",
) -> list[Result]:
    """SOET on every combination of the values, in batches. Those that do not exist are left out with a warning."""
    asked = request("run", None, locals())
    if asked.grid.note:
        warnings.warn(asked.grid.note, stacklevel=2)
    return _run(asked)


def load(folder: str | PathLike[str]) -> list[Result | LiebResult | HubbardResult]:
    """The best stored result for each point of a campaign. A file that cannot be read is skipped with a warning."""
    from .store.folder import Store

    return cast(list[Any], Store(Path(folder), warnings.warn).table().results())


def _run(asked: Request) -> list[Result]:
    campaign = Campaign(asked.grid.points, Options(device=asked.device), Team(), warnings.warn)
    return cast(list[Result], campaign.run().results())


def exact(**k: Any) -> Any:
    return _run(request("hubbard", None, k))
