"""The Python interface."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, Unpack, get_args, get_type_hints

import numpy as np

from .campaign.outcome import listed
from .campaign.runner import Campaign, Options
from .data.results import HubbardResult, IncrementsResult, LiebResult, Result
from .errors import InputError
from .functionals.correlation import Derivatives
from .inputs import keywords
from .inputs.campaign_file import Request, request
from .inputs.functional import evaluate
from .inputs.text import shown
from .parallel.ranks import Ranks

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def _spelled_out(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Give a function of `**options` the signature that their type describes, and hold its callers to it."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    (options,) = get_args(signature.parameters["options"].annotation)
    defaults = keywords.DEFAULTS | dict.fromkeys(options.__required_keys__, inspect.Parameter.empty)
    signature = signature.replace(
        parameters=[
            inspect.Parameter(name, keyword, default=defaults.get(name), annotation=hint)
            for name, hint in get_type_hints(options).items()
        ]
    )

    @wraps(function)
    def checked(*values: _Arguments.args, **given: _Arguments.kwargs) -> _Returned:
        for name in given:
            if name not in signature.parameters and name not in keywords.BEYOND_CHAINS:
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        return function(*values, **given)

    checked.__dict__["__signature__"] = signature
    return checked


@_spelled_out
def solve(**options: Unpack[keywords.Solve]) -> Result:
    """SOET at one point. The arguments are the flags of `soet run`. Check `converged` on the result.

    >>> result = soet_gpu.solve(L=32, N=24, U=5)
    >>> round(result.energy_per_site, 4), result.converged
    (-0.7586, True)
    """
    asked = _request("run", options)
    repeats = [name for name, value in options.items() if name != "potential" and _length(value) > 1]
    if repeats or len(asked.grid.points) > 1 or asked.grid.note:
        raise InputError(f"solve takes one value for {repeats[0] if repeats else 'each argument'}; use sweep for lists")
    return _run(asked)[0]


@_spelled_out
def sweep(**options: Unpack[keywords.Sweep]) -> list[Result]:
    """SOET on every combination of the values, in batches. Those that do not exist are left out with a warning.

    With an `output` folder, results are stored as they come, and those that are there already are not solved again.

    >>> [round(result.double_occupation, 4) for result in soet_gpu.sweep(L=[32, 64], U=4)]
    [0.114, 0.1136]
    """
    return _run(_request("run", options), options.get("recompute", False))


@_spelled_out
def lieb(**options: Unpack[keywords.Lieb]) -> list[LiebResult]:
    """The exact impurity correlation energy of the uniform density, as `soet lieb` gives it.

    >>> [round(result.impurity_correlation_energy, 4) for result in soet_gpu.lieb(L=32, U=4)]
    [-0.2033]
    """
    return _run(_request("lieb", options), options.get("recompute", False))


@_spelled_out
def exact(**options: Unpack[keywords.Hubbard]) -> list[HubbardResult]:
    """The fully interacting model, as `soet hubbard` gives it. By default it takes the cheapest method that serves.

    >>> [(result.method, round(result.energy_per_site, 4)) for result in soet_gpu.exact(L="inf", U=4)]
    [('bethe', -0.5737)]
    """
    return _run(
        _request("hubbard", {"method": keywords.DEFAULTS["method"], **options}), options.get("recompute", False)
    )


@_spelled_out
def increments(**options: Unpack[keywords.Increments]) -> list[IncrementsResult]:
    """The energy of any lattice as a sum over small clusters, as `soet increments` gives it.

    >>> [round(result.energy_per_site, 3) for result in soet_gpu.increments(L=4, width=2, U=4, order="plaquettes")]
    [-0.601]
    """
    return _run(_request("increments", options), options.get("recompute", False))


def functional(name: keywords.Dfa, *, U: keywords.Values, n: keywords.Values, t: keywords.Values = 1.0) -> Derivatives:
    """A correlation energy as `energy`, `d_dn`, `d_dU` and `d_dt`, each an array of the broadcast shape.

    >>> soet_gpu.functional("bethe", U=4, n=[0.5, 1]).energy.round(4).tolist()
    [-0.1077, -0.3005]
    """
    return evaluate(name, U, n, t)


def load(folder: keywords.FileName) -> list[Result | LiebResult | HubbardResult | IncrementsResult]:
    """The best stored result for each point of a campaign. A file that cannot be read is skipped with a warning.

    >>> _ = soet_gpu.sweep(L=8, U=[2, 1], output="results")
    >>> [result.U for result in soet_gpu.load("results")]
    [1.0, 2.0]
    """
    from .store.folder import Store

    pieces = Store(_folder("folder", folder), warnings.warn).pieces()
    results: list[Any] = [result for piece in pieces for result in piece.results()]
    return results


def _folder(name: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be the name of a folder, not {shown(value)}")
    return Path(value)


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list | tuple) else value.size if isinstance(value, np.ndarray) else 1


def _request(command: str, arguments: Mapping[str, Any]) -> Request:
    N, flags = arguments.get("N"), {name: value for name, value in arguments.items() if name != "recompute"}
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
        warnings.warn(asked.grid.note, stacklevel=4)
    options = Options(device=asked.device, output=asked.output, recompute=recompute)
    ranks = Ranks()
    results = listed(Campaign(asked.grid.points, options, ranks, warnings.warn).run())
    if len(results) < len(asked.grid.points):
        raise InputError(
            f"stopped by {ranks.stop.reason} with {len(results):,} of {len(asked.grid.points):,} points finished"
        )
    return results
