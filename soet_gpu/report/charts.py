"""The curves of each kind of figure, from means over seeds."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.table import Table
from ..lattice.geometry import Lattice, closed_shell_boundary
from ..schema.commands import Command
from ..schema.fields import SITE, Field
from . import quantities
from .averages import standard_error
from .comparison import ERRORS, bethe_value
from .drawing import Chart, Curve, Extrapolation, axis_label
from .equation_of_state import EquationOfState, series_in_N
from .finite_size import Series, extrapolate
from .labels import as_meant, distinct_warnings, for_people, input_rows, left_out, method_label, without

STAGE_FIELDS = ("energy_history", "stage_discarded_weights", "extrapolated_total_energy", "extrapolation_error")
_STAGES_DRAWN = 4
"""The last ones. The first stages lie so far out that these would fall on one spot."""
_MOST_EXACT_POINTS, _LONGEST_EXACT_RING, _POINTS_ON_A_FIT = 60, 256, 60
_ALONG = {"cut": "columns to the left of the cut", "expansion_order": "order: sites, bonds, plaquettes"}
"""These axes count from 1."""
_DERIVED = ERRORS | {
    quantities.IMPURITY_OCCUPATION: Field(label="impurity occupation"),
    "spin_structure_factor": Field(label="spin structure factor", symbol="S(q)"),
    "charge_structure_factor": Field(label="charge structure factor", symbol="N(q)"),
    "chemical_potential": Field(label="chemical potential", symbol=r"\mu", is_energy=True),
}
_AT_THE_IMPURITIES = {
    "energy_per_site": "local energy at the impurities",
    "double_occupation": "double occupation at the impurities",
}


class Sample(NamedTuple):
    """A row of a table of means. `values` has the inputs as they are stored, and `inputs` as they were meant."""

    values: dict[str, Any]
    inputs: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        return distinct_warnings([self.values["message"]]) + left_out(self.values["not_converged"])

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.values["L"], self.values["boundary"], self.values["width"], self.values["boundary_across"])

    @property
    def is_from_a_file(self) -> bool:
        """Its sites then have no coordinates."""
        return bool(self.values["hopping_digest"])

    def spread(self, field: str) -> Any:
        return self.values[standard_error(field)]


def samples_of(means: Table) -> list[Sample]:
    table = means.take(np.flatnonzero(means["samples"]))
    inputs = for_people(input_rows(as_meant(table)))
    return list(map(Sample, table.rows(list(table.columns)), inputs))


def exact_name(field: str) -> str:
    """The column that has the exact values of a field, as `soet compare` keeps them."""
    return f"exact_{field}"


def curve_inputs(samples: Sequence[Sample], *merged: str) -> list[dict[str, Any]]:
    """For each sample, the inputs but for those `merged` and the seed of a mean. Of N and the filling, one stays."""
    dropped = set(merged)
    if dropped & {"N", "filling"}:
        dropped |= {"N", "filling"}
    dropped.add("filling" if len({sample.inputs["N"] for sample in samples}) == 1 else "N")
    mean = {}
    if any(sample.values["samples"] + sample.values["not_converged"] > 1 for sample in samples):
        dropped.add("seed")
        mean = _mean_of([sample.values["samples"] for sample in samples])
    return [_with_method(without(sample.inputs, *dropped)) | mean for sample in samples]


def _mean_of(counts: Sequence[int]) -> dict[str, str]:
    fewest, most = min(counts), max(counts)
    return {"mean of": f"{most} seeds" if fewest == most else f"{fewest} to {most} seeds"}


def _with_method(inputs: dict[str, Any]) -> dict[str, Any]:
    """The DFA, the impurities and the kind of density become one input."""
    if "dfa" not in inputs or "M" not in inputs:
        return inputs
    method = method_label(inputs["dfa"], inputs["M"])
    if inputs.get("density") == "uniform":
        method += ", uniform density"
    return {"method": method} | without(inputs, "dfa", "M", "density")


def _label(command: Command, name: str, samples: Sequence[Sample]) -> str:
    """On a lattice that is not uniform, a value at the impurities is called what it is."""
    field = _DERIVED.get(name) or command.fields[name]
    is_uniform = all(sample.values["is_uniform"] for sample in samples)
    if name in _AT_THE_IMPURITIES and quantities.has_local_values(command) and not is_uniform:
        field = replace(field, label=_AT_THE_IMPURITIES[name])
    return axis_label(field, all(sample.values["t"] == 1 for sample in samples))


def against(command: Command, samples: Sequence[Sample], axis: str, quantity: str) -> Chart:
    """A scalar against an input."""
    groups = defaultdict(list)
    for sample, inputs in zip(samples, curve_inputs(samples, axis), strict=True):
        if math.isfinite(sample.values[quantity]) and sample.values[axis] not in (None, math.inf):
            groups[tuple(inputs.items())].append(sample)
    curves = []
    for items, group in groups.items():
        group.sort(key=lambda sample: sample.values[axis])
        x = [sample.values[axis] for sample in group]
        is_joined = axis != "seed" and not isinstance(x[0], str)
        curve = Curve(
            dict(items),
            x,
            np.array([sample.values[quantity] for sample in group]),
            spread=_if_known(np.array([sample.spread(quantity) for sample in group])),
            exact=_exact_curve(command, group, axis, quantity) if is_joined else None,
            warned=[place for place, sample in enumerate(group) if sample.values["message"]],
            warnings=distinct_warnings(text for sample in group for text in sample.warnings),
            is_joined=is_joined,
        )
        curves.append(curve)
    return Chart(curves, _label(command, axis, samples), _label(command, quantity, samples))


def _exact_curve(
    command: Command, samples: Sequence[Sample], axis: str, quantity: str
) -> tuple[list[Any], np.ndarray] | None:
    places = np.linspace(0, len(samples) - 1, _MOST_EXACT_POINTS).round().astype(int)
    rows = [samples[place].values for place in np.unique(places)]
    exact = np.array([_exact(command, row, quantity) for row in rows])
    return ([row[axis] for row in rows], exact) if np.isfinite(exact).any() else None


def _exact(command: Command, row: dict[str, Any], quantity: str) -> float:
    """As stored, or by the Bethe ansatz. A very long ring is drawn as the infinite chain, which looks the same."""
    stored = row.get(exact_name(quantity), math.nan)
    if math.isfinite(stored) or command.is_exact:
        return stored
    if row["boundary"] != closed_shell_boundary(row["N"]):
        return math.nan
    L = row["L"] if row["L"] <= _LONGEST_EXACT_RING else 0
    return bethe_value(command, row, L, quantity)


def profiles(command: Command, samples: Sequence[Sample], field: str) -> Chart:
    """A vector along its axis. A ring is centred on its impurities, and a rectangle is averaged across its width."""
    axes, curves = command.fields[field].axes, []
    samples = [sample for sample in samples if len(sample.values[field])]
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        y, first = sample.values[field], 1 if axes[0] in _ALONG else 0
        x = list(range(first, first + len(y)))
        curve = Curve(inputs, x, y, _if_known(sample.spread(field)), warnings=sample.warnings)
        curves.append(_on_sites(curve, sample.values, field) if axes == SITE else curve)
    x_label = _ALONG.get(axes[0], axes[0])
    if axes == SITE and all(_is_centred(sample.values) for sample in samples):
        x_label = "distance from the impurities"
    elif axes == SITE and any(sample.values.get("width", 1) > 1 for sample in samples):
        x_label = "column $x$ (mean across the width)"
    return Chart(curves, x_label, _label(command, field, samples))


def _on_sites(curve: Curve, values: dict[str, Any], field: str) -> Curve:
    L, width = values["L"], values.get("width", 1)
    if width > 1:
        return curve._replace(x=list(range(L)), y=curve.y.reshape(L, width).mean(axis=1), spread=None)
    x, M, first = np.arange(L), values.get("M", 0), values.get("first_impurity", 0)
    is_impurity = (x - first) % L < M
    if _is_centred(values):
        centre = first + (M - 1) / 2
        x = (x - centre + L / 2) % L - L / 2
    order = np.argsort(x)
    exact = _if_known(values.get(exact_name(field), np.zeros(0)))
    return curve._replace(
        x=x[order].tolist(),
        y=curve.y[order],
        spread=None if curve.spread is None else curve.spread[order],
        exact=None if exact is None else (x[order].tolist(), exact[order]),
        impurities=np.flatnonzero(is_impurity[order]).tolist(),
    )


def _is_centred(values: dict[str, Any]) -> bool:
    return values["boundary"] != "open" and 0 < values.get("M", 0) < values["L"]


def finite_size(means: Table, samples: Sequence[Sample], only: str | None = None) -> Chart:
    """The values of each series with its fit and limit, against 1/L², or 1/L if any fit has that term."""
    command = means.command
    series = [entry for entry in extrapolate(means) if len(entry.sizes) > 1]
    series = [entry for entry in series if (entry.quantity == only if only else entry.is_shown(command))]
    power = 2 if all(entry.fit.leading_term == "1/L^2" for entry in series) else 1
    curves = []
    for entry, inputs in zip(series, for_people(entry.inputs for entry in series), strict=True):
        label = {"quantity": _label(command, entry.quantity, samples)}
        curves.append(_series_curve(means, entry, _with_method(inputs) | label, power))
    return Chart(curves, "$1/L^2$" if power == 2 else "$1/L$", "", need_room=True)


def _series_curve(means: Table, series: Series, inputs: dict[str, Any], power: int) -> Curve:
    x, fit = 1.0 / series.sizes**power, series.fit
    extrapolation = None
    if fit.chosen:
        line = np.linspace(0, x[fit.chosen[0]], _POINTS_ON_A_FIT)
        y = np.append(fit.limit, fit.at(line[1:] ** (-1 / power), series.sizes, series.values))
        extrapolation = Extrapolation(line, y, fit.limit, fit.uncertainty)
    members = means.take(series.members)
    rows = list(members.rows(list(members.columns)))
    exact = [_exact(means.command, row, series.quantity) for row in rows]
    exact_x, exact_y = np.append(x, 0), np.append(exact, _exact_limit(means.command, series, rows[-1]))
    is_known = np.isfinite(exact_y)
    return Curve(
        inputs,
        x.tolist(),
        series.values,
        spread=_if_known(series.standard_errors),
        exact=(exact_x[is_known].tolist(), exact_y[is_known]) if is_known.any() else None,
        warned=np.flatnonzero(members["message"] != "").tolist(),
        warnings=series.warnings,
        extrapolation=extrapolation,
    )


def _exact_limit(command: Command, series: Series, largest: dict[str, Any]) -> float:
    """The infinite chain, whatever the boundary. But impurities near an open end never see it."""
    is_near_an_end = largest["boundary"] == "open" and series.inputs.get("first_impurity") != "centre"
    if is_near_an_end and quantities.is_local(command, series.quantity):
        return math.nan
    return bethe_value(command, largest, 0, series.quantity)


def equation_of_state(points: Table, fewest_points: int = 2) -> Chart:
    """The filling against the chemical potential, from a table of means with a row for each point."""
    series = [entry for entry in series_in_N(points) if len(entry.point_fillings) >= fewest_points]
    seeds = [len(entry.members) for entry in series]
    mean = _mean_of(seeds) if max(seeds, default=1) > 1 else {}
    curves = []
    for entry, inputs in zip(series, for_people(entry.inputs for entry in series), strict=True):
        exact = entry._replace(energies=_exact_energies(points, entry)).chemical_potentials.value
        curve = Curve(
            _with_method(inputs) | mean,
            entry.chemical_potentials.value.tolist(),
            entry.fillings,
            exact=(exact.tolist(), entry.fillings) if np.isfinite(exact).any() else None,
            warnings=entry.warnings,
        )
        curves.append(curve)
    is_t_one = all(entry.inputs["t"] == 1 for entry in series)
    x_label = axis_label(_DERIVED["chemical_potential"], is_t_one)
    return Chart(curves, x_label, axis_label(points.command.fields["filling"], is_t_one))


def _exact_energies(points: Table, series: EquationOfState) -> np.ndarray:
    energies, is_present = np.full(series.members.shape, np.nan), series.members >= 0
    members = points.take(series.members[is_present])
    energies[is_present] = [_exact(points.command, row, quantities.TOTAL) for row in members.rows(list(points.columns))]
    return energies


def correlations(command: Command, samples: Sequence[Sample], field: str) -> Chart:
    """The mean over pairs of sites in one row, at each distance. A file's lattice has its pairs with site 0."""
    samples = [sample for sample in samples if len(sample.values[field])]
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        matrix, lattice = sample.values[field], sample.lattice
        if field == "one_body_density":
            lattice = lattice._replace(boundary="open")  # a hop across the boundary may change its sign
        dx, dy = np.moveaxis(lattice.separations(), -1, 0)
        x, y = (np.arange(len(matrix)), matrix[0]) if sample.is_from_a_file else _by_distance(matrix, dx, dy == 0)
        curves.append(Curve(inputs, x.tolist(), y, warnings=sample.warnings))
    is_from_files = all(sample.is_from_a_file for sample in samples)
    x_label = "site $j$, with $i = 0$" if is_from_files else "distance along $x$"
    return Chart(curves, x_label, _label(command, field, samples))


def bond_correlations(command: Command, samples: Sequence[Sample], field: str) -> Chart:
    """Against the distance between the middles of two bonds. Rung against leg is negative for d-wave pairs."""
    samples = [sample for sample in samples if len(sample.values[field])]
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        for kinds, x, y in _bond_curves(sample, sample.values[field]):
            curves.append(Curve(inputs | {"bonds": kinds}, x.tolist(), y, warnings=sample.warnings))
    is_from_files = all(sample.is_from_a_file for sample in samples)
    x_label = "bond $b$, with $a = 0$" if is_from_files else "distance along $x$"
    return Chart(curves, x_label, _label(command, field, samples), together="bonds")


def _bond_curves(sample: Sample, matrix: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For bonds that start in one row and share no site, since those that do measure densities and hops."""
    if sample.is_from_a_file:
        yield "", np.arange(len(matrix)), matrix[0]
        return
    lattice, bonds = sample.lattice, sample.values["pair_bonds"]
    starts, ends = np.moveaxis(lattice.coordinates()[bonds], 1, 0)
    closes = ends - starts > 1
    is_rung = starts[:, 0] == ends[:, 0]
    x, row = np.where(closes, ends, starts).T
    middles = np.where(is_rung, x, x + 0.5)
    distances = abs(middles[:, None] - middles)
    if lattice.boundary != "open":
        distances = np.minimum(distances, lattice.L - distances)
    # A pair on the bond that closes an antiperiodic ring has the sign of its hop.
    is_antiperiodic = np.array([lattice.boundary, lattice.boundary_across]) == "antiperiodic"
    signs = np.where((closes & is_antiperiodic).any(axis=1), -1, 1)
    matrix = matrix * np.outer(signs, signs)

    share_a_site = (bonds[:, None, :, None] == bonds[None, :, None, :]).any(axis=(2, 3))
    counts = (row[:, None] == row) & ~share_a_site
    kinds = {"rung-rung": (is_rung, is_rung), "rung-leg": (is_rung, ~is_rung), "leg-leg": (~is_rung, ~is_rung)}
    for name, (first, second) in kinds.items():
        chosen = counts & np.outer(first, second)
        if chosen.any():
            yield name if lattice.width > 1 else "", *_by_distance(matrix, distances, chosen)


def _by_distance(matrix: np.ndarray, distances: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct distances of the `chosen` entries, and the mean at each."""
    distinct, places = np.unique(distances[chosen], return_inverse=True)
    return distinct, np.bincount(places, matrix[chosen]) / np.bincount(places)


def structure_factors(command: Command, samples: Sequence[Sample], name: str, field: str) -> Chart:
    """Along q_x, and on a rectangle at q_y = 0 and π."""
    samples = [sample for sample in samples if len(sample.values[field]) and not sample.is_from_a_file]
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        lattice = sample.lattice
        q_x = 2 * np.pi * np.arange(lattice.L // 2 + 1) / lattice.L
        across = {"0": 0.0, "π": np.pi} if lattice.width > 1 else {"": 0.0}
        for label, q_y in across.items():
            y = _structure_factor(sample.values[field], lattice, q_x, q_y)
            curves.append(Curve(inputs | {"qy": label}, (q_x / np.pi).tolist(), y, warnings=sample.warnings))
    return Chart(curves, r"wave number $q_x/\pi$", _label(command, name, samples))


def _structure_factor(matrix: np.ndarray, lattice: Lattice, q_x: np.ndarray, q_y: float) -> np.ndarray:
    """Σ_ij exp(i q·(r_i − r_j)) C_ij over the number of sites."""
    x, y = lattice.coordinates().T
    waves = np.exp(1j * (np.outer(q_x, x) + q_y * y))
    return ((waves @ matrix) * waves.conj()).sum(axis=1).real / lattice.sites


def extrapolations(command: Command, samples: Sequence[Sample]) -> Chart:
    """The energy at each stage of DMRG against its discarded weight, and a line from the last to the limit."""
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        energies, weights, limit, error = (sample.values[name] for name in STAGE_FIELDS)
        if len(weights) < 2 or not weights.any():
            continue
        x = weights[-_STAGES_DRAWN:]
        y = energies[-len(x) :]
        fit = None
        if math.isfinite(limit):
            slope = (y[-1] - limit) / x[-1] if x[-1] else 0.0
            ends = np.array([0, x.max() if x[-1] else 0])
            fit = Extrapolation(ends, limit + slope * ends, limit, error)
        curves.append(Curve(inputs, x.tolist(), y, warnings=sample.warnings, extrapolation=fit))
    return Chart(curves, "discarded weight", _label(command, "total_energy", samples), need_room=True)


def _if_known(values: np.ndarray) -> np.ndarray | None:
    return values if np.isfinite(values).any() else None
