"""From points and what a solver found for them to a table of results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data import columns
from ..data.points import Points
from ..data.results import ARRAY_AXES, ENERGIES, RESULT_TYPES, LiebResult
from ..data.table import Table, Vectors, blank, dtypes


def tabulated(points: Points, outputs: Mapping[str, Any]) -> Table:
    """The `outputs` are columns, computed at t = 1. A field that they lack has its default."""
    kind, sites = RESULT_TYPES[points.families[0].command], points.column("sites")
    found: dict[str, Any] = {name: column.decoded() for name, column in points.inputs().items() if name in dtypes(kind)}
    if kind is not LiebResult and points.has_potential.any():
        found["potential"] = Vectors.of(points.potentials, sites * points.has_potential)
    for name in {"hopping", "spin_field"} & dtypes(kind).keys():
        arrays = (getattr(family, name) for family in points.families)
        found[name] = Vectors.listed([array.values if array else () for array in arrays])[points.family]
    found |= {name: _times(column, points.t) if name in ENERGIES else column for name, column in outputs.items()}
    found = {name: found[name] if name in found else blank(kind, name, len(points)) for name in dtypes(kind)}
    if "total_energy_per_site" in found:
        per_site = found["total_energy"] / np.maximum(sites, 1)
        found["total_energy_per_site"] = np.where(sites > 0, per_site, found["energy_per_site"])
    for name, dtype in dtypes(kind).items():
        if name not in ARRAY_AXES[kind]:
            found[name] = columns.converted(columns.compact(found[name]), dtype)
    return Table(kind, found)


def as_columns(command: str, rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """For the solvers that give the fields of each point on its own."""
    kind, found = RESULT_TYPES[command], dict[str, Any]()
    for name in {name for row in rows for name in row}:
        if name in ARRAY_AXES[kind]:
            found[name] = Vectors.listed([row.get(name, ()) for row in rows])
        else:
            found[name] = np.array([row.get(name, getattr(kind, name)) for row in rows], dtypes(kind)[name])
    return found


def _times(column: np.ndarray | Vectors, t: np.ndarray) -> np.ndarray | Vectors:
    if (t == 1).all():
        return column
    if isinstance(column, Vectors):
        return Vectors.packed([column.flat() * np.repeat(t, column.lengths)], column.lengths)
    return column * t
