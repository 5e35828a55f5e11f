"""Curves of what `soet hubbard` measures: correlations, structure factors, and DMRG's extrapolation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.results import HubbardResult
from ..lattice.geometry import Lattice
from .charts import curve_inputs, label_of
from .curves import Curve, Extrapolation
from .drawing import Chart
from .samples import Sample

STAGE_FIELDS = ("energy_history", "stage_discarded_weights", "extrapolated_total_energy", "extrapolation_error")
_STAGES_DRAWN = 4
"""The last ones. The first stages lie so far out that these would fall on one spot."""


def correlations(samples: Sequence[Sample], field: str) -> Chart:
    """The mean over pairs in one row at each distance. A lattice from a file has its pairs with site 0 instead."""
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        if len(matrix := sample.values[field]):
            lattice = lattice_of(sample.values)
            if field == "one_body_density":
                lattice = lattice._replace(boundary="open")  # a hop across the boundary may change its sign
            y = matrix[0] if sample.values["hopping_name"] else by_distance(matrix, lattice)
            curves.append(Curve(inputs, list(range(len(y))), y, warnings=sample.warnings))
    is_from_file = all(sample.values["hopping_name"] for sample in samples)
    x_label = "site $j$, with $i = 0$" if is_from_file else "distance along $x$"
    return Chart(curves, x_label, label_of(HubbardResult, field, samples))


def by_distance(matrix: np.ndarray, lattice: Lattice) -> np.ndarray:
    dx, dy = np.moveaxis(lattice.separations(), -1, 0)
    return np.bincount(dx[dy == 0], matrix[dy == 0]) / np.bincount(dx[dy == 0])


def structure_factors(samples: Sequence[Sample], name: str, field: str) -> Chart:
    """Along q_x, and on a rectangle at q_y = 0 and π."""
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        if not len(matrix := sample.values[field]) or sample.values["hopping_name"]:
            continue
        lattice = lattice_of(sample.values)
        q_x = 2 * np.pi * np.arange(lattice.L // 2 + 1) / lattice.L
        for label, q_y in {"0": 0.0, "π": np.pi}.items() if lattice.width > 1 else [(None, 0.0)]:
            y = structure_factor(matrix, lattice, q_x, q_y)
            curves.append(Curve(inputs | {"q_y": label}, (q_x / np.pi).tolist(), y, warnings=sample.warnings))
    return Chart(curves, r"wave number $q_x/\pi$", label_of(HubbardResult, name, samples))


def structure_factor(matrix: np.ndarray, lattice: Lattice, q_x: np.ndarray, q_y: float) -> np.ndarray:
    """Σ_ij exp(i q·(r_i − r_j)) C_ij over the number of sites."""
    x, y = lattice.coordinates().T
    waves = np.exp(1j * (np.outer(q_x, x) + q_y * y))
    return ((waves @ matrix) * waves.conj()).sum(axis=1).real / lattice.sites


def extrapolations(samples: Sequence[Sample]) -> Chart:
    """The energy at each stage of DMRG against its discarded weight, and a line from the last to the limit."""
    curves = []
    for sample, inputs in zip(samples, curve_inputs(samples), strict=True):
        energies, weights, limit, error = (sample.values[name] for name in STAGE_FIELDS)
        if len(weights) < 2 or not weights.any():
            continue
        x, y = weights[-_STAGES_DRAWN:], energies[-len(weights) :][-_STAGES_DRAWN:]
        fit = None
        if math.isfinite(limit):
            ends = np.array([0, x.max() if x[-1] else 0])
            fit = Extrapolation(ends, limit + (y[-1] - limit) * ends / (x[-1] or 1), limit, error)
        curves.append(Curve(inputs, x.tolist(), y, warnings=sample.warnings, extrapolation=fit))
    return Chart(curves, "discarded weight", label_of(HubbardResult, "total_energy", samples), need_room=True)


def lattice_of(values: dict[str, Any]) -> Lattice:
    return Lattice(values["L"], values["boundary"], values["width"], values["boundary_across"])
