"""Each result of an approximate method beside the exact answer for the same model."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.point import Point
from ..data.points import Points
from ..errors import InputError
from ..inputs.axes import accuracy
from ..methods.hubbard.method import has_bethe_solution
from ..methods.method import method_of
from ..schema.commands import COMMANDS, HUBBARD, Command, command_of
from ..schema.fields import Field
from ..schema.inputs import M
from ..schema.results import AnyResult, HubbardResult
from ..store.folder import Store
from .labels import AUTO
from .quantities import IMPURITY_OCCUPATION, TOTAL

FOLDER = "exact"
"""Within a campaign's own."""
_RELEASED_ERRORS = (
    Field(name="total_energy_error", label="error of the total energy", symbol=r"\Delta E", is_energy=True),
    Field(name="energy_error", label="error of the energy per site", symbol=r"\Delta e", is_energy=True),
    Field(name="double_occupation_error", label="error of the double occupation"),
    Field(name="occupation_error", label="largest error of an occupation"),
)
_LATER_ERRORS = (Field(name="double_occupations_error", label="largest error of a double occupation"),)
ERRORS = {field.name: field for field in (*_RELEASED_ERRORS, *_LATER_ERRORS)}
_ERRORS_OF_PROFILES = {"occupations": "occupation_error", "double_occupations": "double_occupations_error"}
_ENERGIES_PER_SITE = ("energy_per_site", TOTAL)
_WIDEST_FOR_DMRG = 4
_OUT_OF_REACH = f"no exact method reaches a rectangle with both sides above {_WIDEST_FOR_DMRG}"

Solver = Callable[[Points, Path | None], list[Any]]
"""Solves points, and stores them in the folder if there is one."""


def is_comparable(command: Command) -> bool:
    return "total_energy" in command.fields and not command.is_exact


def exact_results(
    results: Sequence[AnyResult], folder: Path | None, solve: Solver | None, note: Callable[[str], None], **options: Any
) -> list[HubbardResult | None]:
    """The exact answer for each result, as the campaign in `folder` keeps it or else from `solve`, or None."""
    tol, max_bond = accuracy({name: value for name, value in options.items() if value is not None})
    models = [_exact_model(result, tol, max_bond) for result in results]
    distinct = [model for model in dict.fromkeys(models) if model]
    known = _stored(folder / FOLDER, distinct, note) if folder else {}
    missing = [model for model in distinct if not _is_settled(known.get(model), model)]
    if missing and solve:
        points = Points.of([method_of(HUBBARD).resolved(model) for model in missing])
        solved = solve(points, folder / FOLDER if folder else None)
        # After a stop some are lacking, and only the folder tells which.
        known = _stored(folder / FOLDER, distinct, note) if folder else dict(zip(missing, solved, strict=False))
    return [known.get(model) if model else None for model in models]


def _exact_model(result: AnyResult, tol: float, max_bond: int) -> Point | None:
    """The full lattice, with no method chosen yet, or None where it would be hopeless."""
    if not is_comparable(command_of(type(result))):
        names = " and ".join(f"`soet {name}`" for name, command in COMMANDS.items() if is_comparable(command))
        raise InputError(f"only results of {names} can be compared with the exact answer")
    model = Point.for_model_of(result, HUBBARD, method=AUTO, tol=tol, max_bond=max_bond)
    return None if min(model.L, model.width) > _WIDEST_FOR_DMRG else model


def _stored(folder: Path, models: Sequence[Point], note: Callable[[str], None]) -> dict[Point, HubbardResult]:
    """A result of the method that the releases chose serves as well as one of today's."""
    if not models or not folder.is_dir():
        return {}
    store, method = Store(folder, note), method_of(HUBBARD)
    todays = store.find(Points.of([method.resolved(model) for model in models]))
    released = store.find(Points.of([method.resolved_by_releases(model) for model in models]))
    found: dict[Point, Any] = {}
    for model, *results in zip(models, todays, released, strict=True):
        if any(results):
            found[model] = max(filter(None, results), key=partial(_merit, model))
    return found


def _merit(model: Point, exact: Any) -> tuple[bool, bool, float]:
    return _is_settled(exact, model), exact.converged, -exact.error_estimate


def _is_settled(exact: HubbardResult | None, model: Point) -> bool:
    """A solve that missed its tolerance would only miss it again, unless more is allowed."""
    return (
        exact is not None
        and exact.tol <= model.tol
        and (exact.converged or exact.max_bond >= model.max_bond)
        and math.isfinite(exact.total_energy)
    )


def compared(result: AnyResult, exact: HubbardResult | None) -> dict[str, Any]:
    """The result minus the exact answer, as `soet compare --json` gives it."""
    errors = dict.fromkeys(ERRORS, math.nan)
    if exact:
        errors |= errors_of(result, exact_values(result, exact))
    remark = exact.message if exact else _OUT_OF_REACH
    return {
        **{name: getattr(result, name) for name in (*command_of(type(result)).sorting, "tol")},
        **{field.name: errors[field.name] for field in _RELEASED_ERRORS},
        "exact_method": exact.method if exact else "",
        "exact_error_estimate": exact.error_estimate if exact else math.nan,
        "converged": result.converged and exact is not None and exact.converged,
        "message": "; ".join(filter(None, (result.message, remark and f"exact: {remark}"))),
        **{field.name: errors[field.name] for field in _LATER_ERRORS},
    }


def exact_values(result: AnyResult, exact: HubbardResult) -> dict[str, Any]:
    """What each field of the `result` would be without approximation, as far as that has a meaning."""
    command = command_of(type(result))
    values: dict[str, Any] = {name: getattr(exact, name) for name in ("total_energy", TOTAL)}
    if not command.takes(M) or (result.boundary != "open" and not len(result.potential)):
        values["energy_per_site"] = exact.energy_per_site
    if not len(exact.occupations):
        return values
    values |= {name: getattr(exact, name) for name in _ERRORS_OF_PROFILES if name in command.fields}
    if command.takes(M):
        sites = (result.first_impurity + np.arange(result.M or result.L)) % result.L
        values["double_occupation"] = float(exact.double_occupations[sites].mean())
    return values


def errors_of(result: AnyResult, exact: Mapping[str, Any]) -> dict[str, float]:
    """From the `exact_values`. That of a profile is the largest in size, with its sign."""
    names = {
        "total_energy": "total_energy_error",
        "energy_per_site": "energy_error",
        "double_occupation": "double_occupation_error",
    }
    errors = {error: getattr(result, name) - exact[name] for name, error in names.items() if name in exact}
    for name, error in _ERRORS_OF_PROFILES.items():
        if name in exact and len(getattr(result, name)):
            differences = getattr(result, name) - exact[name]
            errors[error] = float(differences[abs(differences).argmax()])
    return errors


def bethe_value(command: Command, row: Mapping[str, Any], L: int, quantity: str) -> float:
    """The exact value for the model of a row of means, at a size L of which 0 is infinite.

    It is NaN if the model has any term beyond the Hubbard chain.
    """
    if row["has_arrays"] or quantity not in (*_ENERGIES_PER_SITE, "double_occupation", IMPURITY_OCCUPATION):
        return math.nan
    scalars = {each.name: row[each.name] for each in command.terms if not each.is_array}
    scalars |= {name: row[name] for name in ("U", "t", "filling", "boundary", "sz") if name in row}
    model = Point(command=command, L=L, N=round(row["filling"] * L), **scalars)
    if model.terms or model.sz or not has_bethe_solution(model):
        return math.nan
    if quantity == IMPURITY_OCCUPATION:
        return model.filling
    energy, double_occupation = _bethe(L, model.filling, model.U / model.t)
    return energy * model.t if quantity in _ENERGIES_PER_SITE else double_occupation


@lru_cache(maxsize=4096)
def _bethe(L: int, filling: float, U: float) -> tuple[float, float]:
    from ..methods.hubbard.bethe import bethe  # SciPy is slow to import

    state = bethe(L, filling, U)
    return state.energy_per_site, state.double_occupation
