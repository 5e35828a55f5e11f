"""The fully interacting model by any of its methods."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from mps.exact.diagonalise import spectrum
from mps.exact.fock import FockState

from ...data.point import Point
from ...lattice.geometry import closed_shell_boundary
from ..method import HAS_FAILED, Workspace
from . import bethe, measurements, model
from .dmrg import dmrg
from .measurements import ERROR_PER_TOL, Measured, not_unique
from .method import MOST_STATES_FOR_DAVIDSON, dimension, gap_sectors

_LARGEST_SPREAD_PER_TOL = 0.25

Fields: TypeAlias = dict[str, Any]


def solve_hubbard(points: Sequence[Point], xp: ModuleType, workspace: Workspace) -> list[Fields]:
    """The result fields of points that share their `batch_key`."""
    solves = dict.fromkeys(point.unlabelled for point in points)
    batches = defaultdict[Hashable, dict[Point, None]](dict)
    for point in solves:
        for needed in (point, *_other_sectors(point).values()):
            batches[_shared_in_a_batch(needed)][needed] = None
    found: dict[Point, Fields] = {}
    for batch in map(list, batches.values()):
        found |= zip(batch, _solve(batch, xp, workspace), strict=True)
    return [_completed(point, _with_gaps(point.unlabelled, found)) for point in points]


def _shared_in_a_batch(point: Point) -> Hashable:
    order = point.method == "dmrg" and model.site_order(point)
    return point.particles, point.states, point.measure, point.spin_field is None, order


def _solve(points: list[Point], xp: ModuleType, workspace: Workspace) -> list[Fields]:
    if points[0].method == "dmrg":
        return _by_dmrg(points, xp, workspace)
    method = _by_bethe if points[0].method == "bethe" else _by_diagonalisation
    return [method(point) | {"device": "cpu"} for point in points]


def _by_bethe(point: Point) -> Fields:
    energy, double, error = bethe.bethe(point.L, point.filling, point.U / point.t)
    fields = {
        "energy_per_site": energy,
        "double_occupation": double,
        "occupations": np.full(point.L, point.filling),
        "double_occupations": np.full(point.L, double),
        "error_estimate": error,
    }
    if "gaps" not in point.measure:
        return fields
    gaps = bethe.gaps(point.L, point.filling, point.U / point.t)
    error = np.maximum(error, gaps.error / ERROR_PER_TOL)
    return fields | {"charge_gap": gaps.charge, "spin_gap": gaps.spin, "error_estimate": error}


def _by_diagonalisation(point: Point) -> Fields:
    is_lean = dimension(point) > MOST_STATES_FOR_DAVIDSON
    found = spectrum(model.terms([point]), point.particles, point.states, point.tol, is_lean)
    raw = _observed(point, found.state)
    symmetric = measurements.symmetrised(point, raw)
    error, note = 2 * found.state_error, ""
    if found.alternative:
        other = _observed(point, found.alternative)
        if model.is_open_chain(point):
            spreads = measurements.differences(symmetric, measurements.symmetrised(point, other))
        else:
            spreads = measurements.differences(raw, other)
        varying = [name for name, spread in spreads.items() if spread > _LARGEST_SPREAD_PER_TOL * point.tol]
        error = 0.0 if "occupations" in varying else 2 * spreads["occupations"]
        note = not_unique(varying) if varying else ""
    fields = symmetric | measurements.profile_fields(symmetric["occupations"])
    return fields | {
        "energy_per_site": found.levels[0] / point.sites,
        "levels": found.levels,
        "error_estimate": found.level_error + error,
        "note": note,
    }


def _observed(point: Point, state: FockState) -> Measured:
    """The two profiles, under "occupations", and the measurements."""
    return {"occupations": state.profiles()} | measurements.of_exact_state(point, state)


def _by_dmrg(points: list[Point], xp: ModuleType, workspace: Workspace) -> list[Fields]:
    results = dmrg(points, xp, workspace)
    rows = [row for row, result in enumerate(results) if "state" in result]
    states = [results[row].pop("state") for row in rows]
    for row, raw in zip(rows, measurements.of_matrix_product_states(points[0], states), strict=True):
        symmetric = measurements.symmetrised(points[row], raw)
        results[row] |= symmetric
        if raw and _seems_degenerate(points[row], results[row], measurements.differences(raw, symmetric)):
            results[row]["note"] = not_unique(["occupations", *raw])
    return results


def _seems_degenerate(point: Point, result: Fields, asymmetries: dict[str, float]) -> bool:
    """A unique state has the symmetry of the lattice, up to its own error, which is about the root of the energy's."""
    error, levels = result["error_estimate"], result.get("levels", ())
    if result.get("note") or (len(levels) > 1 and levels[1] - levels[0] < ERROR_PER_TOL * error):
        return True
    return not model.is_open_chain(point) and max(asymmetries.values()) > np.sqrt(error) + point.tol


def _other_sectors(point: Point) -> dict[str, Point]:
    return {name: other for name, other in gap_sectors(point).items() if other.particles != point.particles}


def _with_gaps(point: Point, found: dict[Point, Fields]) -> Fields:
    """A gap to a sector that does not exist is NaN. The result is as uncertain as the worst of its energies."""
    if not gap_sectors(point):
        return found[point]
    sectors = dict.fromkeys(["own", *gap_sectors(point)], point) | _other_sectors(point)
    energy = defaultdict[str, float](lambda: np.nan)
    energy |= {name: found[each]["energy_per_site"] * point.sites for name, each in sectors.items()}
    worst = max(sectors.values(), key=lambda each: np.nan_to_num(found[each]["error_estimate"], nan=np.inf))
    message = found[worst].get("message", "")
    if message and worst != point:
        message = f"for the gaps, at N = {worst.N} and sz = {worst.sz:g}: {message}"
    return found[point] | {
        "charge_gap": energy["more"] + energy["fewer"] - 2 * energy["same"],
        "spin_gap": energy["flipped"] - energy["own"],
        "error_estimate": found[worst]["error_estimate"],
        "message": message,
        "warning": max(found[each].get("warning", "") for each in sectors.values()),
        HAS_FAILED: any(found[each].get(HAS_FAILED) for each in sectors.values()),
    }


def _completed(point: Point, found: Fields) -> Fields:
    """A solver's `message` says why it fell short. A `note` on the state, or a `warning`, holds even if it did not."""
    fields, converged = dict(found), bool(found["error_estimate"] <= point.tol)
    reason = found.get("message") or f"{point.method} cannot reach this tolerance here; raise --tol"
    remarks = ["" if converged else reason, fields.pop("note", ""), fields.pop("warning", "")]
    fields |= {"converged": converged, "message": "; ".join(filter(None, remarks))}
    if point.L:
        fields["total_energy"] = point.sites * fields["energy_per_site"]
        fields.setdefault("levels", np.array([fields["total_energy"]]))
    if "pair" in point.measure:
        fields["pair_bonds"] = point.lattice.neighbours()
    if point.boundary != "open" and not point.terms:
        fields |= _correlation_energy(point, fields["energy_per_site"], fields["double_occupation"])
    return fields


def _correlation_energy(point: Point, energy_per_site: float, double_occupation: float) -> Fields:
    """Of a uniform ring with the on-site U alone, per site, with its derivatives."""
    if not point.L or (point.boundary == closed_shell_boundary(point.N) and not point.sz):
        kinetic = bethe.free_energy_per_site(point.L, point.filling)
    else:
        levels = np.linalg.eigvalsh(point.one_body)
        kinetic = sum(levels[:count].sum() for count in point.particles) / point.L
    U, magnetisation = point.U / point.t, point.sz / (point.L or 1)
    uncorrelated_double = point.filling**2 / 4 - magnetisation**2
    correlation = float(energy_per_site - kinetic - U * uncorrelated_double)
    d_dU = double_occupation - uncorrelated_double
    return {"correlation_energy": correlation, "d_dU": d_dU, "d_dt": correlation - U * d_dU}
