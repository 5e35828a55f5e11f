"""Figures of any campaign."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..errors import InputError
from ..hubbard.bethe import bethe
from ..inputs.values import choice
from ..results import FIELD_NAMES, INPUTS, QUANTITIES, VECTOR_AXES, AnyResult, HubbardResult, LiebResult, Result
from .averages import mean_and_error
from .comparison import ERRORS, compared
from .facets import MOST_PANELS_ON_A_PAGE, Curve, pages
from .finite_size import extrapolate
from .labels import distinct_inputs, method_label
from .selection import converged
from .style import AXIS_LABELS
from .tables import impurity_occupation

_AXES = ("U", "filling", "first_impurity", "strength", "t", "sz", "M", "L", "seed", "potential_name")
"""In the order in which they are preferred."""
_MOST_EXACT_POINTS, _LONGEST_EXACT_RING = 60, 256
_NOT_QUANTITIES = (*INPUTS, "tol", "max_bond", "converged", "message", "device")
_PROFILES = {
    Result: ("occupations", "density_profiles"),
    HubbardResult: ("occupations", "density_profiles"),
    LiebResult: ("potential", "potentials"),
}


class _Sample(NamedTuple):
    result: Any
    inputs: dict[str, Any]
    exact: HubbardResult | None


class Plotter:
    """Draws converged `results` of one kind. For some of them, the `exact` result may be known."""

    def __init__(
        self,
        results: Sequence[AnyResult],
        exact: Sequence[HubbardResult | None] = (),
        per_page: float = MOST_PANELS_ON_A_PAGE,
    ) -> None:
        self._kind, self._per_page = type(results[0]), per_page
        self._samples = list(map(_Sample, results, distinct_inputs(results), exact or [None] * len(results)))

    def figures(self, x: str | None, quantities: Sequence[str]) -> Iterator[tuple[str, Iterator[Figure]]]:
        """Names and pages: of the `quantities`, or else of all the usual figures."""
        axis = (
            choice("x axis", x, [key for key in INPUTS if key in self._samples[0].inputs])
            if x is not None
            else self._best_axis()
        )
        if quantities:
            yield from (
                (name, self._draw(axis, name)) for name in [quantity_name(self._kind, name) for name in quantities]
            )
            return
        own = ["impurity_occupation"] * (self._kind is Result)
        errors = [
            name
            for name in ERRORS
            if any(math.isfinite(_value(sample, name)) for sample in self._samples if sample.exact)
        ]
        yield from ((name, self._draw(axis, name)) for name in (*QUANTITIES[self._kind], *own, *errors))
        field, name = _PROFILES[self._kind]
        if any(len(getattr(sample.result, field)) for sample in self._samples):
            yield name, self._draw(axis, field)
        if curves := self._convergence():
            yield "convergence", pages(curves, "$1/L$", "\nless its value at the largest $L$", self._per_page)

    def _best_axis(self) -> str:
        """L has a figure of its own, and samples are averaged, so these serve only if nothing else varies."""
        counts = {key: len({sample.inputs.get(key) for sample in self._samples}) for key in _AXES}
        if len({sample.inputs["N"] for sample in self._samples}) == 1:
            counts["filling"] = 1
        counts["first_impurity"] *= not any(sample.inputs.get("first_impurity") == "centre" for sample in self._samples)
        return max(
            _AXES, key=lambda key: min(counts[key], 2) if key in ("L", "seed", "potential_name", "M") else counts[key]
        )

    def _draw(self, axis: str, quantity: str) -> Iterator[Figure]:
        along = VECTOR_AXES[self._kind].get(quantity)
        curves = self._profiles(quantity, along) if along else self._against(axis, quantity)
        if not curves:
            raise InputError(f"none of these results has a value of {quantity}")
        is_centred = along == "site" and all(_is_centred(sample.result) for sample in self._samples)
        x_label = "distance from the impurities" if is_centred else along or AXIS_LABELS.get(axis, axis)
        return pages(curves, x_label, AXIS_LABELS.get(quantity, quantity.replace("_", " ")), self._per_page)

    def _groups(self, *merged: str) -> dict[tuple[Any, ...], list[_Sample]]:
        """Samples whose inputs differ only in those `merged`."""
        one_N = len({sample.inputs["N"] for sample in self._samples}) == 1 and "filling" not in merged
        dropped = {*merged, "filling" if one_N else "N", *(("N", "filling") if {"N", "filling"} & {*merged} else ())}
        groups = defaultdict(list)
        for sample in self._samples:
            groups[
                tuple(_with_method({key: value for key, value in sample.inputs.items() if key not in dropped}).items())
            ].append(sample)
        return groups

    def _against(self, axis: str, quantity: str) -> list[Curve]:
        curves = []
        for inputs, group in self._groups(axis, "seed").items():
            at = defaultdict(list)
            for sample in group:
                if math.isfinite(_value(sample, quantity)) and (place := getattr(sample.result, axis)) not in (
                    None,
                    math.inf,
                ):
                    at[place].append(sample)
            if not (x := sorted(at)):
                continue
            y, spread = np.transpose(
                [mean_and_error([_value(sample, quantity) for sample in at[place]]) for place in x]
            )
            few = [x[i] for i in np.unique(np.linspace(0, len(x) - 1, _MOST_EXACT_POINTS).round().astype(int))]
            exact = np.array([np.mean([_exact(sample, quantity) for sample in at[place]]) for place in few])
            known = (few, exact) if np.isfinite(exact).any() and not isinstance(x[0], str) else None
            curves.append(
                Curve(
                    dict(inputs),
                    x,
                    y,
                    spread if np.isfinite(spread).any() else None,
                    known,
                    is_scattered=axis == "seed",
                )
            )
        return curves

    def _profiles(self, field: str, along: str) -> list[Curve]:
        curves = []
        for inputs, group in self._groups(*["seed"] * (along != "iteration")).items():
            first = group[0].result
            if not (size := len(getattr(first, field))):
                continue
            x, M, start = np.arange(size) * 1.0, getattr(first, "M", 0), getattr(first, "first_impurity", 0)
            is_impurity = ((x - start) % size < M) & (along == "site")
            if along == "site" and _is_centred(first):
                x = (x - start - (M - 1) / 2 + size / 2) % size - size / 2
            order = np.argsort(x)
            y, spread = mean_and_error([getattr(sample.result, field)[order] for sample in group])
            exact = [
                sample.exact.occupations[order] for sample in group if sample.exact and len(sample.exact.occupations)
            ]
            known = (
                (x[order].tolist(), np.mean(exact, axis=0))
                if field == "occupations" and len(exact) == len(group)
                else None
            )
            marked = np.flatnonzero(is_impurity[order]).tolist()
            curves.append(Curve(dict(inputs), x[order].tolist(), y, spread if len(group) > 1 else None, known, marked))
        return curves

    def _convergence(self) -> list[Curve]:
        """Differences from the largest size let very different series share a scale."""
        return [
            Curve(
                _with_method(entry.inputs | {"dfa_digest": None}) | {"quantity": AXIS_LABELS[entry.quantity]},
                [1 / L for L in entry.sizes],
                np.array(entry.values) - entry.values[-1],
                limit=(entry.limit - entry.values[-1], entry.uncertainty) if math.isfinite(entry.limit) else None,
            )
            for entry in extrapolate([sample.result for sample in self._samples])
            if len(entry.sizes) > 1
        ]


def quantity_name(kind: type[AnyResult], text: str) -> str:
    own = [name for name in FIELD_NAMES[kind] if name not in _NOT_QUANTITIES]
    return choice("quantity", text, own + ["impurity_occupation", *ERRORS] * (kind is Result))


def plot_results(results: Sequence[AnyResult], x: str | None, y: str | None, note: Callable[[str], None]) -> Figure:
    if len({type(result) for result in results}) != 1:
        raise InputError("plot takes one or more results of one command")
    if not all(isinstance(name, str | None) for name in (x, y)):
        raise InputError("x and y must be names, such as 'U' and 'double_occupation'")
    ((_, figures),) = Plotter(converged(results, note), per_page=math.inf).figures(
        x, [y or QUANTITIES[type(results[0])][0]]
    )
    return next(figures)


def _with_method(inputs: dict[str, Any]) -> dict[str, Any]:
    """The DFA, the impurities and the kind of density become one input."""
    if "dfa" not in inputs or "M" not in inputs:
        return inputs
    method = method_label(inputs["dfa"], inputs["M"]) + ", uniform density" * (inputs.get("density") == "uniform")
    return {"method": method} | {key: value for key, value in inputs.items() if key not in ("dfa", "M", "density")}


def _is_centred(result: Any) -> bool:
    return result.boundary != "open" and getattr(result, "M", 0) > 0


def _value(sample: _Sample, quantity: str) -> float:
    if quantity in ERRORS:
        return compared(sample.result, sample.exact)[quantity] if sample.exact else math.nan
    return impurity_occupation(sample.result) if quantity == "impurity_occupation" else getattr(sample.result, quantity)


def _exact(sample: _Sample, quantity: str) -> float:
    """As stored, or by the Bethe ansatz. A very long ring is drawn as the infinite chain, which looks the same."""
    result, inputs, exact = sample
    if not isinstance(result, Result):
        return math.nan
    if exact and len(exact.occupations) and quantity != "energy_per_site":
        return {
            "impurity_occupation": exact.occupations[result.first_impurity % result.L],
            "double_occupation": result.double_occupation - _value(sample, "double_occupation_error"),
            "total_energy": exact.total_energy,
        }.get(quantity, math.nan)
    if (
        inputs["boundary"] != "auto"
        or len(result.potential)
        or quantity not in (*QUANTITIES[Result], "impurity_occupation")
    ):
        return math.nan
    if quantity == "impurity_occupation":
        return result.filling
    estimate = _bethe(result.L if result.L <= _LONGEST_EXACT_RING else 0, result.filling, result.U / result.t)
    return estimate.energy_per_site * result.t if quantity == "energy_per_site" else estimate.double_occupation


_bethe = lru_cache(maxsize=4096)(bethe)
