"""The Python interface."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .campaign.runner import Campaign, Options
from .errors import InputError
from .functionals.correlation import Derivatives
from .inputs.campaign_file import Request, request
from .inputs.functional import evaluate
from .inputs.text import shown
from .parallel.ranks import Ranks
from .results import AnyResult, HubbardResult, LiebResult, Result

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_Numbers: TypeAlias = float | str | Sequence[float] | np.ndarray
_Names: TypeAlias = str | Sequence[str]
_Folder: TypeAlias = str | PathLike[str]
_Potentials: TypeAlias = Sequence[Any] | np.ndarray | _Folder
_Dfa: TypeAlias = _Folder | Callable[[Any, Any], Any]


def solve(
    *,
    L: int,
    U: float,
    N: int | None = None,
    filling: float | None = None,
    t: float = 1.0,
    M: int | None = None,
    dfa: _Dfa | None = None,
    density: str = "self-consistent",
    boundary: str = "auto",
    potential: _Potentials | None = None,
    shape: str | None = None,
    strength: float | None = None,
    seed: int | None = None,
    first_impurity: int | str = 0,
    tol: float = 1e-5,
    max_bond: int | None = None,
    device: str = "auto",
) -> Result:
    """SOET at one point. The arguments are the flags of `soet run`. Check `converged` on the result.

    >>> result = soet_gpu.solve(L=32, N=24, U=5)
    >>> round(result.energy_per_site, 4), result.converged
    (-0.7586, True)
    """
    asked = _request("run", arguments := dict(locals()))
    repeats = [name for name, value in arguments.items() if name != "potential" and _length(value) > 1]
    if repeats or len(asked.grid.points) > 1 or asked.grid.note:
        raise InputError(f"solve takes one value for {repeats[0] if repeats else 'each argument'}; use sweep for lists")
    return _run(asked)[0]


def sweep(
    *,
    L: _Numbers,
    U: _Numbers,
    N: _Numbers | None = None,
    filling: _Numbers | None = None,
    t: _Numbers = 1.0,
    M: _Numbers | None = None,
    dfa: _Dfa | Sequence[_Dfa] | None = None,
    density: _Names = "self-consistent",
    boundary: _Names = "auto",
    potential: _Potentials | None = None,
    shape: _Names | None = None,
    strength: _Numbers | None = None,
    seed: _Numbers | None = None,
    first_impurity: _Numbers = 0,
    tol: float = 1e-5,
    max_bond: int | None = None,
    device: str = "auto",
    output: _Folder | None = None,
    recompute: bool = False,
) -> list[Result]:
    """SOET on every combination of the values, in batches. Those that do not exist are left out with a warning.

    With an `output` folder, results are stored as they come, and those that are there already are not solved again.

    >>> [round(result.double_occupation, 4) for result in soet_gpu.sweep(L=[32, 64], U=4)]
    [0.114, 0.1136]
    """
    return _run(_request("run", locals()), recompute)


def lieb(
    *,
    L: _Numbers,
    U: _Numbers,
    N: _Numbers | None = None,
    filling: _Numbers | None = None,
    t: _Numbers = 1.0,
    M: _Numbers | None = None,
    boundary: _Names = "auto",
    tol: float = 1e-5,
    max_bond: int | None = None,
    device: str = "auto",
    output: _Folder | None = None,
    recompute: bool = False,
) -> list[LiebResult]:
    """The exact impurity correlation energy of the uniform density, as `soet lieb` gives it.

    >>> [round(result.impurity_correlation_energy, 4) for result in soet_gpu.lieb(L=32, U=4)]
    [-0.2033]
    """
    return _run(_request("lieb", locals()), recompute)


def exact(
    *,
    L: _Numbers,
    U: _Numbers,
    N: _Numbers | None = None,
    filling: _Numbers | None = None,
    t: _Numbers = 1.0,
    method: _Names = "auto",
    sz: _Numbers | None = None,
    boundary: _Names = "auto",
    potential: _Potentials | None = None,
    shape: _Names | None = None,
    strength: _Numbers | None = None,
    seed: _Numbers | None = None,
    tol: float = 1e-5,
    max_bond: int | None = None,
    device: str = "auto",
    output: _Folder | None = None,
    recompute: bool = False,
) -> list[HubbardResult]:
    """The fully interacting model, as `soet hubbard` gives it. `auto` takes the cheapest method that serves.

    >>> [(result.method, round(result.energy_per_site, 4)) for result in soet_gpu.exact(L="inf", U=4)]
    [('bethe', -0.5737)]
    """
    return _run(_request("hubbard", locals()), recompute)


def functional(name: _Dfa, *, U: _Numbers, n: _Numbers, t: _Numbers = 1.0) -> Derivatives:
    """A correlation energy as `energy`, `d_dn`, `d_dU` and `d_dt`, each an array of the broadcast shape.

    >>> soet_gpu.functional("bethe", U=4, n=[0.5, 1]).energy.round(4).tolist()
    [-0.1077, -0.3005]
    """
    return evaluate(name, U, n, t)


def load(folder: _Folder) -> list[Result | LiebResult | HubbardResult]:
    """The best stored result for each point of a campaign. A file that cannot be read is skipped with a warning.

    >>> _ = soet_gpu.sweep(L=8, U=[2, 1], output="results")
    >>> [result.U for result in soet_gpu.load("results")]
    [1.0, 2.0]
    """
    from .store.folder import Store

    results: list[Any] = Store(_folder("folder", folder), warnings.warn).table().results()
    return results


def to_frame(results: Iterable[AnyResult]) -> "pandas.DataFrame":
    """A row per point and a column per field. An array fills one cell. It needs the pandas extra.

    >>> soet_gpu.to_frame(soet_gpu.sweep(L=8, U=[1, 2]))[["L", "U", "converged"]]
       L    U  converged
    0  8  1.0       True
    1  8  2.0       True
    """
    try:
        import pandas
    except ImportError as error:
        raise _NoPandas("to_frame needs pandas; run `pip install pandas`, or install the pandas extra") from error
    from .results import FIELD_NAMES

    return pandas.DataFrame(
        [{name: getattr(result, name) for name in FIELD_NAMES[type(result)]} for result in _listed(results)]
    )


def plot(results: Iterable[AnyResult], x: str | None = None, y: str | None = None) -> "Figure":
    """A field `y` against an input `x`, which default to the energy and to what varies most. Arrays go against sites.

    >>> figure = soet_gpu.plot(soet_gpu.sweep(L=8, U="0:4"), y="double_occupation")
    >>> figure.savefig("double_occupation.pdf")
    """
    from .report.plots import plot_results

    return plot_results(_listed(results), x, y, warnings.warn)


class _NoPandas(InputError, ImportError):
    pass


def _listed(results: Any) -> list[Any]:
    found = [results] if isinstance(results, AnyResult) else list(results) if np.iterable(results) else [None]
    if not all(isinstance(result, AnyResult) for result in found):
        raise InputError(f"expected results as sweep or load gives them, got {shown(results)}")
    return found


def _folder(name: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be the name of a folder, not {shown(value)}")
    return Path(value)


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list | tuple) else value.size if isinstance(value, np.ndarray) else 1


def _request(command: str, arguments: dict[str, Any]) -> Request:
    N, flags = arguments["N"], {name: value for name, value in arguments.items() if name != "recompute"}
    if isinstance(N, tuple) and len(N) == 2 and (command == "hubbard" or np.array_equal(*N)):
        raise InputError(
            f"N counts the electrons of both spins, so N = {N} is unclear; give the sum, or a list of totals"
        )
    if not isinstance(arguments.get("recompute", False), bool | np.bool_):
        raise InputError(f"recompute must be True or False, not {shown(arguments['recompute'])}")
    if flags.get("output") is not None:
        flags["output"] = _folder("output", flags["output"])
    return request(command, None, flags)


def _run(asked: Request, recompute: bool = False) -> list[Any]:
    if asked.grid.note:
        warnings.warn(asked.grid.note, stacklevel=3)
    options = Options(device=asked.device, output=asked.output, recompute=recompute)
    ranks = Ranks()
    results = Campaign(asked.grid.points, options, ranks, warnings.warn).run().results()
    if len(results) < len(asked.grid.points):
        raise InputError(
            f"stopped by {ranks.stop.reason} with {len(results):,} of {len(asked.grid.points):,} points finished"
        )
    return results
