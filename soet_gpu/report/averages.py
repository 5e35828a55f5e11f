"""Means over the samples of a disorder study."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..results import AnyResult, HubbardResult, LiebResult, Result
from .labels import given_inputs, inputs_of

AVERAGED: dict[type[AnyResult], tuple[str, ...]] = {
    Result: (
        "energy_per_site",
        "double_occupation",
        "total_energy",
        "occupations",
        "impurity_double_occupation",
        "embedding_potential",
    ),
    LiebResult: ("impurity_correlation_energy", "d_dU", "d_dt"),
    HubbardResult: ("energy_per_site", "double_occupation", "total_energy", "occupations", "double_occupations"),
}


def average(results: Sequence[AnyResult]) -> list[dict[str, Any]]:
    """A row for each group of points that differ only in the seed. `samples` counts those that converged."""
    groups = defaultdict(list)
    for result, inputs in zip(results, inputs_of(results), strict=True):
        groups[tuple(value for name, value in inputs.items() if name != "seed")].append(result)
    rows = []
    for group in groups.values():
        samples = [result for result in group if result.converged]
        row = {name: value for name, value in given_inputs(group[0]).items() if name != "seed"}
        row |= {"tol": max(result.tol for result in group), "samples": len(samples)}
        for name in AVERAGED[type(group[0])]:
            row[name], row[f"{name}_standard_error"] = mean_and_error([getattr(result, name) for result in samples])
        failed = [getattr(result, "seed", None) for result in group if not result.converged]
        rows.append(row | {"not_converged": len(failed), "not_converged_seeds": failed})
    return rows


def mean_and_error(values: Sequence[Any]) -> tuple[Any, Any]:
    """The error is the sample standard deviation over √samples. What cannot be known is NaN."""
    if not len(values):
        return np.nan, np.nan
    mean = np.mean(values, axis=0)
    error = np.std(values, axis=0, ddof=1) / len(values) ** 0.5 if len(values) > 1 else mean * np.nan
    return (mean, error) if mean.ndim else (float(mean), float(error))
