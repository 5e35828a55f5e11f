"""The functions that compute, and `load`."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .campaign.outcome import listed
from .campaign.runner import Campaign, Options
from .errors import InputError
from .functionals.correlation import Derivatives
from .inputs.campaign_file import Request, request, worker_count
from .inputs.dfas import evaluate_functional
from .inputs.text import shown
from .parallel.ranks import Ranks
from .schema.commands import HUBBARD, INCREMENTS, LIEB, RUN, Command
from .schema.inputs import Form, Input
from .schema.results import HubbardResult, IncrementsResult, LiebResult, Result

Values: TypeAlias = float | str | Sequence[float | str] | np.ndarray
Words: TypeAlias = str | Sequence[str]
FileName: TypeAlias = str | PathLike[str]
Arrays: TypeAlias = Sequence[Any] | np.ndarray | FileName
_Function = TypeVar("_Function", bound=Callable[..., Any])

_ANNOTATIONS = {Form.NUMBER: Values, Form.COUNT: Values, Form.WORD: Words, Form.WORD_SET: Words}


def _keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    optional = annotation | None if default is None else annotation
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=optional)


def _keyword_for(source: Input) -> inspect.Parameter:
    is_required = source.name == "U" and source.default is None
    default = inspect.Parameter.empty if is_required else source.default
    return _keyword(source.name, _ANNOTATIONS.get(source.form, Arrays), default)


_MACHINE = _keyword("device", str, "auto"), _keyword("workers", int, 1)
_STORING = _keyword("output", FileName, None), _keyword("recompute", bool, False)


def _with_keywords(command: Command, others: Sequence[inspect.Parameter]) -> Callable[[_Function], _Function]:
    """Give a function of `**options` the signature of the command, and hold its callers to it."""

    def decorate(function: _Function) -> _Function:
        parameters = [*map(_keyword_for, command.keywords.values()), *others]
        signature = inspect.signature(function).replace(parameters=parameters)

        @wraps(function)
        def checked(*values: Any, **given: Any) -> Any:
            for name in given:
                if name not in signature.parameters and name not in command.refused:
                    raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
            return function(*values, **given)

        checked.__dict__["__signature__"] = signature
        return checked  # type: ignore[return-value]

    return decorate


@_with_keywords(RUN, _MACHINE)
def solve(**options: Any) -> Result:
    """SOET at one point. The arguments are the flags of `soet run`. Check `converged` on the result.

    >>> result = soet_gpu.solve(L=32, N=24, U=5)
    >>> round(result.energy_per_site, 4), result.converged
    (-0.7586, True)
    """
    asked = _request(RUN, options)
    repeats = [name for name, value in options.items() if name != "potential" and _length(value) > 1]
    if repeats or len(asked.grid.points) > 1 or asked.grid.left_out:
        raise InputError(f"solve takes one value for {repeats[0] if repeats else 'each argument'}; use sweep for lists")
    return _run(asked, options)[0]


@_with_keywords(RUN, _MACHINE + _STORING)
def sweep(**options: Any) -> list[Result]:
    """SOET on every combination of the values, in batches. Those that do not exist are left out with a warning.

    With an `output` folder, results are stored as they come, and those that are there already are not solved again.

    >>> [round(result.double_occupation, 4) for result in soet_gpu.sweep(L=[32, 64], U=4)]
    [0.114, 0.1136]
    """
    return _run(_request(RUN, options), options)


@_with_keywords(LIEB, _MACHINE + _STORING)
def lieb(**options: Any) -> list[LiebResult]:
    """The exact impurity correlation energy of the uniform density or of `occupations`, as `soet lieb` gives it.

    >>> [round(result.impurity_correlation_energy, 4) for result in soet_gpu.lieb(L=32, U=4)]
    [-0.2033]
    """
    return _run(_request(LIEB, options), options)


@_with_keywords(HUBBARD, _MACHINE + _STORING)
def exact(**options: Any) -> list[HubbardResult]:
    """The fully interacting model, as `soet hubbard` gives it. By default it takes the method that suits each point.

    >>> [(result.method, round(result.energy_per_site, 4)) for result in soet_gpu.exact(L="inf", U=4)]
    [('bethe', -0.5737)]
    """
    return _run(_request(HUBBARD, options, pair_may_be_spins=True), options)


@_with_keywords(INCREMENTS, _MACHINE + _STORING)
def increments(**options: Any) -> list[IncrementsResult]:
    """The energy of any lattice as a sum over small clusters, as `soet increments` gives it.

    >>> [round(result.energy_per_site, 3) for result in soet_gpu.increments(L=4, width=2, U=4, order="plaquettes")]
    [-0.601]
    """
    return _run(_request(INCREMENTS, options), options)


def functional(name: FileName | Callable[[Any, Any], Any], *, U: Values, n: Values, t: Values = 1.0) -> Derivatives:
    """A correlation energy as `energy`, `d_dn`, `d_dU` and `d_dt`, each an array of the broadcast shape.

    >>> soet_gpu.functional("bethe", U=4, n=[0.5, 1]).energy.round(4).tolist()
    [-0.1077, -0.3005]
    """
    return evaluate_functional(name, U, n, t)


def load(folder: FileName) -> list[Result | LiebResult | HubbardResult | IncrementsResult]:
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
    if isinstance(value, np.ndarray):
        return value.size
    return len(value) if isinstance(value, list | tuple) else 1


def _request(command: Command, arguments: Mapping[str, Any], pair_may_be_spins: bool = False) -> Request:
    N = arguments.get("N")
    if isinstance(N, tuple) and len(N) == 2 and (pair_may_be_spins or np.array_equal(*N)):
        raise InputError(
            f"N counts the electrons of both spins, so N = {N} is unclear; give the sum, or a list of totals"
        )
    if not isinstance(arguments.get("recompute", False), bool | np.bool_):
        raise InputError(f"recompute must be True or False, not {shown(arguments['recompute'])}")
    flags = {name: value for name, value in arguments.items() if name not in ("recompute", "workers")}
    if flags.get("output") is not None:
        flags["output"] = _folder("output", flags["output"])
    return request(command, None, flags)


def _run(asked: Request, arguments: Mapping[str, Any]) -> list[Any]:
    for note in asked.grid.notes:
        warnings.warn(note, stacklevel=4)
    options = Options(
        device=asked.device,
        output=asked.output,
        recompute=arguments.get("recompute", False),
        workers=worker_count(arguments.get("workers", 1)),
    )
    ranks = Ranks()
    results = listed(Campaign(asked.grid.points, options, ranks, warnings.warn).run())
    if len(results) < len(asked.grid.points):
        raise InputError(
            f"stopped by {ranks.stop.reason} with {len(results):,} of {len(asked.grid.points):,} points finished"
        )
    return results
