"""Curves of a field against an input, along the lattice, or against 1/L."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..data.results import VECTOR_AXES, AnyResult, HubbardResult, LiebResult, Result
from ..data.table import Table
from ..methods.hubbard.bethe import bethe
from . import messages, quantities
from .curves import Curve, Extrapolation
from .drawing import Chart
from .finite_size import Series, extrapolate
from .labels import for_people
from .samples import NOT_CONVERGED, Sample, exact_name, with_method
from .style import axis_label

_MOST_EXACT_POINTS, _LONGEST_EXACT_RING, _POINTS_ON_A_FIT = 60, 256, 60
_ALONG = {"cut": "columns to the left of the cut", "expansion_order": "order: sites, bonds, plaquettes"}
_bethe = lru_cache(maxsize=4096)(bethe)


def label_of(kind: type[AnyResult], name: str, samples: Sequence[Sample]) -> str:
    """On a lattice that is not uniform, SOET's energy per site is called what it is."""
    if kind is Result and not all(sample.values["is_uniform"] for sample in samples):
        name = {"energy_per_site": "local_energy", "double_occupation": "local_double_occupation"}.get(name, name)
    return axis_label(name, all(sample.values["t"] == 1 for sample in samples))


def curve_inputs(samples: Sequence[Sample], *merged: str) -> list[dict[str, Any]]:
    """For each sample, the inputs but for those `merged` and the seed of a mean. Of N and the filling, one stays."""
    dropped = set(merged)
    if dropped & {"N", "filling"}:
        dropped |= {"N", "filling"}
    dropped.add("filling" if len({sample.inputs["N"] for sample in samples}) == 1 else "N")
    is_averaged = any(sample.values["samples"] + sample.values["not_converged"] > 1 for sample in samples)
    if is_averaged:
        dropped.add("seed")
    counts = {sample.values["samples"] for sample in samples}
    mean = (
        {"mean of": f"{' to '.join(dict.fromkeys(map(str, (min(counts), max(counts)))))} seeds"} if is_averaged else {}
    )
    return [
        with_method({k: value for k, value in sample.inputs.items() if k not in dropped}) | mean for sample in samples
    ]


def against(kind: type[AnyResult], samples: Sequence[Sample], axis: str, quantity: str) -> Chart:
    groups = defaultdict(list)
    for sample, inputs in zip(samples, curve_inputs(samples, axis), strict=True):
        if math.isfinite(sample.values[quantity]) and sample.values[axis] not in (None, math.inf):
            groups[tuple(inputs.items())].append(sample)
    curves = []
    for items, group in groups.items():
        group.sort(key=lambda sample: sample.values[axis])
        x = [sample.values[axis] for sample in group]
        is_joined = axis != "seed" and not isinstance(x[0], str)
        few = [group[i] for i in np.unique(np.linspace(0, len(x) - 1, _MOST_EXACT_POINTS).round().astype(int))]
        exact = np.array([_exact(kind, sample, quantity) for sample in few])
        curve = Curve(
            dict(items),
            x,
            np.array([sample.values[quantity] for sample in group]),
            _if_known(np.array([sample.spread(quantity) for sample in group])),
            ([sample.values[axis] for sample in few], exact) if is_joined and np.isfinite(exact).any() else None,
            warned=[place for place, sample in enumerate(group) if sample.values["message"]],
            warnings=messages.distinct(text for sample in group for text in sample.warnings),
            is_joined=is_joined,
        )
        curves.append(curve)
    return Chart(curves, label_of(kind, axis, samples), label_of(kind, quantity, samples))


def profiles(kind: type[AnyResult], samples: Sequence[Sample], field: str) -> Chart:
    """A ring is centred on its impurities, and a rectangle is averaged across its width."""
    along, curves = VECTOR_AXES[kind][field], []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        if len(y := sample.values[field]):
            x = np.arange(len(y)) + (along in ("cut", "expansion_order"))
            curve = Curve(inputs, x.tolist(), y, _if_known(sample.spread(field)), warnings=sample.warnings)
            curves.append(_on_sites(curve, sample.values, field) if along == "site" else curve)
    x_label = _ALONG.get(along, along)
    if along == "site" and all(_is_centred(sample.values) for sample in samples):
        x_label = "distance from the impurities"
    elif along == "site" and any(sample.values.get("width", 1) > 1 for sample in samples):
        x_label = "column $x$ (mean across the width)"
    return Chart(curves, x_label, label_of(kind, field, samples))


def _on_sites(curve: Curve, values: dict[str, Any], field: str) -> Curve:
    if (width := values.get("width", 1)) > 1:
        return curve._replace(x=list(range(values["L"])), y=curve.y.reshape(-1, width).mean(axis=1), spread=None)
    x, M, start = np.arange(len(curve.y)), values.get("M", 0), values.get("first_impurity", 0)
    is_impurity = (x - start) % len(x) < M
    if _is_centred(values):
        x = (x - start - (M - 1) / 2 + len(x) / 2) % len(x) - len(x) / 2
    order = np.argsort(x)
    exact = _if_known(values.get(exact_name(field), np.zeros(0)))
    return curve._replace(
        x=x[order].tolist(),
        y=curve.y[order],
        spread=None if curve.spread is None else curve.spread[order],
        exact=None if exact is None else (x[order].tolist(), exact[order]),
        impurities=np.flatnonzero(is_impurity[order]).tolist(),
    )


def finite_size(means: Table, samples: Sequence[Sample], only: str | None = None) -> Chart:
    """The values of each series with its fit and limit, against 1/L², or 1/L if any fit has that term."""
    is_left_out = np.array([NOT_CONVERGED in message for message in means["message"]])
    table = means.with_columns(
        samples=np.where(is_left_out, 0, means["samples"]),
        not_converged=means["not_converged"] + is_left_out,
        message=np.where(is_left_out, "", means["message"]),
    )
    series = [
        entry
        for entry in extrapolate(table)
        if len(entry.sizes) > 1 and (entry.quantity == only if only else entry.is_shown(table.kind))
    ]
    power = 2 if all(entry.fit.leading_term == "1/L^2" for entry in series) else 1
    curves = []
    for entry, inputs in zip(series, for_people(entry.inputs for entry in series), strict=True):
        label = {"quantity": label_of(table.kind, entry.quantity, samples)}
        curves.append(_series_curve(table, entry, with_method(inputs) | label, power))
    return Chart(curves, "$1/L^2$" if power == 2 else "$1/L$", "", need_room=True)


def _series_curve(table: Table, series: Series, inputs: dict[str, Any], power: int) -> Curve:
    x, fit = 1.0 / series.sizes**power, series.fit
    extrapolation = None
    if fit.chosen:
        line = np.linspace(0, x[fit.chosen[0]], _POINTS_ON_A_FIT)
        y = np.append(fit.limit, fit.at(line[1:] ** (-1 / power), series.sizes, series.values))
        extrapolation = Extrapolation(line, y, fit.limit, fit.uncertainty)
    members = table.take(series.members)
    rows = list(members.rows(list(members.columns)))
    infinite = _by_bethe(table.kind, inputs, 0, series.quantity)
    exact = np.array([*(_exact(table.kind, Sample(row, inputs), series.quantity) for row in rows), infinite])
    is_known = np.isfinite(exact)
    return Curve(
        inputs,
        x.tolist(),
        series.values,
        _if_known(series.standard_errors),
        (np.append(x, 0)[is_known].tolist(), exact[is_known]) if is_known.any() else None,
        warned=np.flatnonzero(members["message"] != "").tolist(),
        warnings=series.warnings,
        extrapolation=extrapolation,
    )


def _exact(kind: type[AnyResult], sample: Sample, quantity: str) -> float:
    """As stored, or by the Bethe ansatz. A very long ring is drawn as the infinite chain, which looks the same."""
    stored = sample.values.get(exact_name(quantity), math.nan)
    if math.isfinite(stored) or kind is HubbardResult or sample.inputs["boundary"] != "auto":
        return stored
    L = sample.values["L"]
    return _by_bethe(kind, sample.inputs, L if L <= _LONGEST_EXACT_RING else 0, quantity)


def _by_bethe(kind: type[AnyResult], inputs: dict[str, Any], L: int, quantity: str) -> float:
    """For a plain chain, which is infinite if L = 0. Its boundary is then of no account."""
    others: Iterable[str] = ("potential", "potential_name", "strength", "spin_field", "hopping_name", "t2", "sz")
    if kind is LiebResult or inputs.get("width", 1) != 1 or inputs["U"] < 0 or any(map(inputs.get, others)):
        return math.nan
    if quantity == "impurity_occupation":
        return inputs["filling"]
    if quantity not in ("energy_per_site", quantities.TOTAL, "double_occupation"):
        return math.nan
    if inputs["boundary"] == "open" and quantities.is_local(kind, quantity) and inputs["first_impurity"] != "centre":
        return math.nan
    estimate = _bethe(L, inputs["filling"], inputs["U"] / inputs["t"])
    return estimate.double_occupation if quantity == "double_occupation" else estimate.energy_per_site * inputs["t"]


def _is_centred(values: dict[str, Any]) -> bool:
    return values["boundary"] != "open" and values.get("M", 0) > 0


def _if_known(values: np.ndarray) -> np.ndarray | None:
    return values if np.isfinite(values).any() else None
