"""Figures of any campaign."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import cycle
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

from ..hubbard.bethe import bethe
from ..results import QUANTITIES, AnyResult, LiebResult, Result
from .finite_size import Series, extrapolate
from .labels import describe, inputs_of, method_label, varied
from .style import AXIS_LABELS, METHOD_COLOURS, new_figure, save

_MOST_CURVES = 12
_MOST_EXACT_POINTS = 60
_LONGEST_EXACT_RING = 256
_LOOKS = [("-", "o"), ("--", "s"), (":", "^"), ("-.", "v"), ("-", "D"), ("--", "x"), (":", "+"), ("-.", "*")]

_Item = TypeVar("_Item")


def plot_campaign(results: Sequence[AnyResult], folder: Path) -> Iterator[Path]:
    """Write each figure that the results allow."""
    kind, inputs = type(results[0]), [_inputs(result) for result in results]
    numeric = [name for name in ("U", "filling", "t", "M", "L") if name in inputs[0]]
    counts = {name: len({row[name] for row in inputs}) for name in numeric}
    axis = max(numeric, key=lambda name: min(counts[name], 2) if name == "L" else counts[name])  # L has its own figure
    for quantity in (*QUANTITIES[kind], *(["impurity_occupation"] if kind is Result else [])):
        yield save(_against(results, axis, quantity), folder / quantity)
    if kind is Result:
        yield save(_profiles(results, "occupations", "occupation $n_i$"), folder / "density_profiles")
    elif kind is LiebResult:
        yield save(_profiles(results, "potential", "exact embedding potential $v_i$"), folder / "potentials")
    if series := [entry for entry in extrapolate(results) if len(entry.sizes) > 1]:
        yield save(_convergence(series), folder / "convergence")


def _inputs(result: AnyResult) -> dict[str, Any]:
    return {name: value for name, value in inputs_of(result).items() if name != "N"}


def _against(results: Sequence[AnyResult], axis: str, quantity: str) -> Figure:
    groups = defaultdict(list)
    for result in sorted(results, key=lambda result: getattr(result, axis)):
        groups[tuple(item for item in _inputs(result).items() if item[0] != axis)].append(result)
    figure, (panel,) = new_figure()
    models: dict[tuple[Any, ...], tuple[list[AnyResult], str]] = {}
    for (inputs, group), style in _styled(list(groups.items()), lambda item: dict(item[0]), figure):
        panel.plot([getattr(r, axis) for r in group], [_value(result, quantity) for result in group], **style)
        if isinstance(group[0], Result):
            model = tuple(item for item in inputs if item[0] not in ("dfa", "M", "density"))
            models.setdefault(model, (_thinned(group, _MOST_EXACT_POINTS), style["linestyle"]))
    for model, (sample, line) in models.items():
        if not np.isnan(exact := [_exact(result, quantity) for result in sample]).all():
            differing = varied([dict(other) for other in models])
            label = describe({"method": "exact"} | {name: value for name, value in model if name in differing})
            marker = "_" if len(sample) == 1 else None
            panel.plot([getattr(r, axis) for r in sample], exact, "k", ls=line, lw=1, marker=marker, ms=20, label=label)
    panel.set(xlabel=AXIS_LABELS[axis], ylabel=AXIS_LABELS[quantity])
    return figure


def _value(result: AnyResult, quantity: str) -> float:
    if isinstance(result, Result) and quantity == "impurity_occupation":
        return result.occupations[0]
    return getattr(result, quantity)


def _exact(result: AnyResult, quantity: str) -> float:
    """By the Bethe ansatz. A very long ring is drawn as the infinite chain, which no figure can tell from it."""
    inputs = inputs_of(result)
    if inputs["boundary"] != "auto" or inputs["potential"]:
        return math.nan
    if quantity == "impurity_occupation":
        return result.filling
    estimate = _bethe(int(result.L) if result.L <= _LONGEST_EXACT_RING else 0, result.filling, result.U / result.t)
    return estimate.energy_per_site * result.t if quantity == "energy_per_site" else estimate.double_occupation


_bethe = lru_cache(maxsize=_MOST_CURVES * _MOST_EXACT_POINTS)(bethe)


def _profiles(results: Sequence[AnyResult], field: str, label: str) -> Figure:
    figure, (panel,) = new_figure()
    not_flat = [result for result in results if np.ptp(getattr(result, field)) > 0]
    for result, style in _styled(not_flat or results, _inputs, figure):
        panel.plot(getattr(result, field), **style)
    panel.set(xlabel="site $i$", ylabel=label)
    return figure


def _convergence(series: Sequence[Series]) -> Figure:
    quantities = list(dict.fromkeys(entry.quantity for entry in series))
    figure, panels = new_figure(len(quantities))
    for quantity, panel in zip(quantities, panels, strict=True):
        for entry, style in _styled([e for e in series if e.quantity == quantity], lambda e: e.inputs, figure):
            # Differences from the largest size let very different series share a scale.
            (line,) = panel.plot(1 / np.array(entry.sizes), np.array(entry.values) - entry.values[-1], **style)
            if math.isfinite(entry.limit):
                panel.errorbar(
                    0, entry.limit - entry.values[-1], entry.uncertainty, fmt="*", color=line.get_color(), capsize=3
                )
        panel.set_ylabel(f"{AXIS_LABELS[quantity]}\nless its value at the largest $L$")
        panel.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    panels[-1].set_xlabel(r"$1/L$" + ("   (stars: extrapolated limits)" if any(e.leading_term for e in series) else ""))
    panels[-1].set_xlim(left=-0.03 * panels[-1].get_xlim()[1])
    return figure


def _styled(
    curves: Sequence[_Item], inputs: Callable[[_Item], dict[str, Any]], figure: Figure
) -> Iterator[tuple[_Item, dict[str, Any]]]:
    """A readable number of curves, each with its label and look. What they share goes in the title."""
    shown = _thinned(curves, _MOST_CURVES)
    rows = [inputs(curve) for curve in shown]
    differing = varied(rows)
    differing |= {"dfa", "M"} if "dfa" in rows[0] and differing & {"dfa", "M"} else set()
    title = describe({name: value for name, value in rows[0].items() if name not in differing})
    figure.suptitle(
        title + (f" ({len(shown)} of {len(curves)} curves)" if len(shown) < len(curves) else ""), fontsize=11
    )
    looks: dict[str | None, Iterator[tuple[str, str]]] = defaultdict(lambda: cycle(_LOOKS))
    for curve, row in zip(shown, rows, strict=True):
        is_method = "dfa" in differing and "M" in row
        colour = METHOD_COLOURS.get(method_label(row["dfa"], row["M"])) if is_method else None
        line, marker = next(looks[colour])
        label = describe({name: value for name, value in row.items() if name in differing}) or "computed"
        yield curve, {"label": label, "color": colour, "linestyle": line, "marker": marker, "markersize": 4}


def _thinned(items: Sequence[_Item], most: int) -> list[_Item]:
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]
