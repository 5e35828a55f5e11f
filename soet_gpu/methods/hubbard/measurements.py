"""What `--measure` asks of a ground state, as result fields in the user's order of sites."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

import mps
from mps.devices.backend import to_host
from mps.exact.fock import FockState
from mps.measurements.correlations import Correlations, Measurement, measurement_of, von_neumann
from mps.tensors.state import concatenate

from ...data.point import Point
from .model import symmetries

Measured: TypeAlias = dict[str, np.ndarray]


def of_exact_state(point: Point, state: FockState) -> Measured:
    found = (
        _wanted_correlations(point, Correlations.of(*state.number_correlations())) if _needs_correlations(point) else {}
    )
    if "one-body" in point.measure:
        found["one_body_density"] = state.one_body_density()
    if "entropy" in point.measure:
        found["entropies"] = np.array([von_neumann(state.schmidt_weights(x * point.width)) for x in range(1, point.L)])
    return found


def of_matrix_product_states(point: Point, states: Sequence[mps.MPS]) -> list[Measured]:
    """For single states of points that share the lattice and the measurements of this one."""
    rows_by_chain, found = defaultdict(list), dict[int, Measured]()
    for row, state in enumerate(states):
        rows_by_chain[state.chain].append(row)
    for rows in rows_by_chain.values():
        batch = concatenate([states[row] for row in rows])
        columns = _of_batch(point, measurement_of(batch, point.particles))
        found |= {row: {name: column[i] for name, column in columns.items()} for i, row in enumerate(rows)}
    return [found[row] for row in range(len(states))]


def symmetrised(point: Point, found: Measured) -> Measured:
    """The mean over the symmetries of the lattice, and over the two directions of spin if they are alike."""
    group = symmetries(point)
    means = {
        "spin_correlations": group.pair_mean,
        "charge_correlations": group.pair_mean,
        "one_body_density": group.one_body_mean,
        "magnetisations": group.site_mean if point.sz or point.spin_field else np.zeros_like,
    }
    return {name: means[name](values) if name in means else values for name, values in found.items()}


def differences(first: Measured, second: Measured) -> dict[str, float]:
    return {name: float(abs(values - second[name]).max()) for name, values in first.items()}


def _of_batch(point: Point, measurement: Measurement) -> Measured:
    found = _wanted_correlations(point, measurement.correlations()) if _needs_correlations(point) else {}
    if "one-body" in point.measure:
        found["one_body_density"] = measurement.densities().one_body.sum(axis=1)
    if "entropy" in point.measure:
        found["entropies"] = measurement.entropies()[:, point.width - 1 :: point.width]
    return {name: to_host(values) for name, values in found.items()}


def _needs_correlations(point: Point) -> bool:
    return "spin" in point.measure or "charge" in point.measure


def _wanted_correlations(point: Point, correlations: Correlations) -> Measured:
    found: Measured = {}
    if "spin" in point.measure:
        found |= {"spin_correlations": correlations.spin, "magnetisations": correlations.magnetisation}
    if "charge" in point.measure:
        found["charge_correlations"] = correlations.charge
    return found
