"""Each SOET point beside the exact answer for the same lattice."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.grid import accuracy, with_best_method
from ..lattice.numbers import Numbers
from ..point import Point
from ..results import AnyResult, HubbardResult, Result
from ..store.folder import Store
from .labels import given_inputs

FOLDER = "exact"
"""Within a campaign's own."""
ERRORS = ("total_energy_error", "energy_error", "double_occupation_error", "occupation_error")


def exact_points(results: Sequence[AnyResult], **options: Any) -> list[Point]:
    points, (tol, max_bond) = [], accuracy({name: value for name, value in options.items() if value is not None})
    for r in results:
        if not isinstance(r, Result):
            raise InputError("only results of `soet run` can be compared with the exact answer")
        potential = Numbers.of(r.potential) if len(r.potential) else None
        lattice = r.L, r.N, r.filling, r.U, r.t, r.boundary
        points.append(Point("hubbard", *lattice, tol, max_bond, potential=potential))
    best = {point: with_best_method(point) for point in set(points)}
    return [best[point] for point in points]


def stored(folder: Path, points: Sequence[Point], note: Callable[[str], None]) -> list[Any]:
    """The exact result that the campaign in `folder` keeps for each point, or None."""
    if not (folder / FOLDER).is_dir():
        return [None] * len(points)
    table = Store(folder / FOLDER, note).rows_of("hubbard")
    results = [*table.results(), None]
    return [results[row] for row in table.find(np.array([point.key for point in points]))]


def is_settled(exact: HubbardResult | None, point: Point) -> bool:
    """A solve that missed its tolerance would only miss it again, unless more is allowed."""
    return (
        exact is not None
        and exact.tol <= point.tol
        and (exact.converged or exact.max_bond >= point.max_bond)
        and math.isfinite(exact.total_energy)
    )


def compared(result: Any, exact: HubbardResult) -> dict[str, Any]:
    """The point less the exact answer."""
    errors = dict.fromkeys(ERRORS, math.nan)
    if len(exact.occupations) and len(result.occupations):
        sites = (result.first_impurity + np.arange(result.M or result.L)) % result.L
        differences = result.occupations - exact.occupations
        errors |= {
            "total_energy_error": result.total_energy - exact.total_energy,
            "double_occupation_error": result.double_occupation - float(exact.double_occupations[sites].mean()),
            "occupation_error": float(differences[abs(differences).argmax()]),
        }
        if result.boundary != "open" and not len(result.potential):
            errors["energy_error"] = result.energy_per_site - exact.energy_per_site
    messages = filter(None, (result.message, exact.message and f"exact: {exact.message}"))
    verdict = {"converged": result.converged and exact.converged, "message": "; ".join(messages)}
    about_exact = {"exact_method": exact.method, "exact_error_estimate": exact.error_estimate}
    return given_inputs(result) | {"tol": result.tol} | errors | about_exact | verdict
