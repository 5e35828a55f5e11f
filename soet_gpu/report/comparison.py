"""Each result of SOET or of increments beside the exact answer for the same lattice."""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ..data.point import Point
from ..data.points import Points
from ..data.results import INPUTS, AnyResult, HubbardResult, IncrementsResult, Result
from ..errors import InputError
from ..inputs.axes import accuracy
from ..methods.hubbard.method import best_method
from ..schema.commands import HUBBARD
from ..store.folder import Store
from ..store.gathering import gather

FOLDER = "exact"
"""Within a campaign's own."""
ERRORS = ("total_energy_error", "energy_error", "double_occupation_error", "occupation_error")
COMPARABLE = (Result, IncrementsResult)
_WIDEST_FOR_DMRG = 4
_OUT_OF_REACH = f"no exact method reaches a rectangle with both sides above {_WIDEST_FOR_DMRG}"

Solver = Callable[[Points, Path | None], list[Any]]
"""Solves points, and stores them in the folder if there is one."""


def exact_results(
    results: Sequence[AnyResult], folder: Path | None, solve: Solver | None, note: Callable[[str], None], **options: Any
) -> list[HubbardResult | None]:
    """The exact answer for each result, as the campaign in `folder` keeps it or else from `solve`, or None."""
    points = exact_points(results, **options)
    distinct = [point for point in dict.fromkeys(points) if point]
    known = _stored(folder / FOLDER, distinct, note) if folder else {}
    missing = [point for point in distinct if not _is_settled(known.get(point), point)]
    if missing and solve and folder:
        solve(Points.of(missing), folder / FOLDER)
        known = _stored(folder / FOLDER, distinct, note)
    elif missing and solve:
        known = dict(zip(missing, solve(Points.of(missing), None), strict=False))
    return [known.get(point) if point else None for point in points]


def exact_points(results: Sequence[AnyResult], **options: Any) -> list[Point | None]:
    """The calculation of the full lattice for each result, or None where it would be hopeless."""
    tol, max_bond = accuracy({name: value for name, value in options.items() if value is not None})
    points = [_exact_point(result, tol, max_bond) for result in results]
    best = {point: point._replace(method=best_method(point)) for point in set(points) if point}
    return [best[point] if point else None for point in points]


def _exact_point(result: AnyResult, tol: float, max_bond: int) -> Point | None:
    if not isinstance(result, COMPARABLE):
        raise InputError("only results of `soet run` and `soet increments` can be compared with the exact answer")
    return None if is_out_of_reach(result) else Point.for_model_of(result, HUBBARD, tol=tol, max_bond=max_bond)


def is_out_of_reach(result: AnyResult) -> bool:
    return isinstance(result, IncrementsResult) and min(result.L, result.width) > _WIDEST_FOR_DMRG


def _stored(folder: Path, points: Sequence[Point], note: Callable[[str], None]) -> dict[Point, Any]:
    if not points or not folder.is_dir():
        return {}
    index = Store(folder, note).index(HUBBARD)
    entries = index.locate(Points.of(points).fingerprints().row)
    pieces = gather(folder, index.blocks, index.addresses[entries[entries >= 0]])
    results = [result for piece in pieces for result in piece.results()]
    return dict(zip(compress(points, entries >= 0), results, strict=True))


def _is_settled(exact: HubbardResult | None, point: Point) -> bool:
    """A solve that missed its tolerance would only miss it again, unless more is allowed."""
    return (
        exact is not None
        and exact.tol <= point.tol
        and (exact.converged or exact.max_bond >= point.max_bond)
        and math.isfinite(exact.total_energy)
    )


def compared(result: Any, exact: HubbardResult | None) -> dict[str, Any]:
    """The result minus the exact answer, as `soet compare --json` gives it."""
    row = {name: getattr(result, name) for name in (*INPUTS, "tol") if hasattr(result, name)}
    row |= dict.fromkeys(ERRORS, math.nan) | (_errors(result, exact) if exact else {})
    remark = exact.message if exact else _OUT_OF_REACH
    return row | {
        "exact_method": exact.method if exact else "",
        "exact_error_estimate": exact.error_estimate if exact else math.nan,
        "converged": result.converged and exact is not None and exact.converged,
        "message": "; ".join(filter(None, (result.message, remark and f"exact: {remark}"))),
    }


def _errors(result: Any, exact: HubbardResult) -> dict[str, float]:
    errors = {"total_energy_error": result.total_energy - exact.total_energy}
    if isinstance(result, IncrementsResult) or (result.boundary != "open" and not len(result.potential)):
        errors["energy_error"] = result.energy_per_site - exact.energy_per_site
    if isinstance(result, Result) and len(exact.occupations) and len(result.occupations):
        sites = (result.first_impurity + np.arange(result.M or result.L)) % result.L
        differences = result.occupations - exact.occupations
        errors["double_occupation_error"] = result.double_occupation - float(exact.double_occupations[sites].mean())
        errors["occupation_error"] = float(differences[abs(differences).argmax()])
    return errors
