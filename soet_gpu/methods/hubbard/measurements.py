"""What is measured on a ground state, as result fields in the user's order of sites.

The *profiles* are the occupations and the double occupations, as one array of shape (2, sites).
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

import mps
from mps.devices.backend import to_host
from mps.exact.fock import FockState
from mps.measurements.correlations import measurement_of, von_neumann
from mps.tensors.state import concatenate

from ...data.point import Point
from . import model

ERROR_PER_TOL = 10
"""Of a value on one site, or of a total energy."""

Measured: TypeAlias = dict[str, np.ndarray]


def not_unique(names: Sequence[str]) -> str:
    listed = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    return f"the ground state is degenerate or nearly so, and its {listed} may not be unique"


DEGENERATE = not_unique(["occupations"])


def profile_fields(profiles: np.ndarray) -> dict[str, Any]:
    occupations, double = profiles
    return {"occupations": occupations, "double_occupations": double, "double_occupation": float(double.mean())}


def of_exact_state(point: Point, state: FockState) -> Measured:
    found: Measured = {}
    if _needs_correlations(point):
        found |= _wanted_correlations(point, mps.Correlations.of(*state.number_correlations()))
    if "one-body" in point.measure:
        found["one_body_density"] = state.one_body_density()
    if "entropy" in point.measure:
        found["entropies"] = np.array([von_neumann(state.schmidt_weights(x * point.width)) for x in range(1, point.L)])
    if "pair" in point.measure:
        found["pair_correlations"] = state.singlet_pair_correlations(point.lattice.neighbours().tolist())
        found["onsite_pair_correlations"] = state.onsite_pair_correlations()
    return found


def of_matrix_product_states(point: Point, states: Sequence[mps.MPS]) -> list[Measured]:
    """For single states of points that share the lattice and the measurements of this one."""
    rows_by_chain, found = defaultdict(list), dict[int, Measured]()
    for row, state in enumerate(states):
        rows_by_chain[state.chain].append(row)
    for rows in rows_by_chain.values():
        columns = _of_batch(point, concatenate([states[row] for row in rows]))
        for place, row in enumerate(rows):
            found[row] = {name: column[place] for name, column in columns.items()}
    return [found[row] for row in range(len(states))]


def _of_batch(point: Point, states: mps.MPS) -> Measured:
    found: Measured = {}
    if set(point.measure) - {"gaps", "pair"}:
        measurement = measurement_of(states, point.particles)
    if _needs_correlations(point):
        found |= _wanted_correlations(point, measurement.correlations())
    if "one-body" in point.measure:
        found["one_body_density"] = measurement.densities().one_body.sum(axis=1)
    if "entropy" in point.measure:
        found["entropies"] = measurement.entropies()[:, point.width - 1 :: point.width]
    if "pair" in point.measure:
        pairs = mps.pair_correlations(states, point.lattice.neighbours())
        found |= {"pair_correlations": pairs.singlet, "onsite_pair_correlations": pairs.onsite}
    return {name: to_host(values) for name, values in found.items()}


def _needs_correlations(point: Point) -> bool:
    return "spin" in point.measure or "charge" in point.measure


def _wanted_correlations(point: Point, correlations: mps.Correlations) -> Measured:
    found: Measured = {}
    if "spin" in point.measure:
        found |= {"spin_correlations": correlations.spin, "magnetisations": correlations.magnetisation}
    if "charge" in point.measure:
        found["charge_correlations"] = correlations.charge
    return found


def symmetrised(point: Point, found: Measured) -> Measured:
    """The mean over the symmetries of the Hamiltonian, and over the two directions of spin if they are alike.

    Behind a high barrier, no solver can tell a state from its image.
    """
    group = model.symmetries(point)
    means = {
        "occupations": group.site_mean,
        "magnetisations": group.site_mean if point.sz or point.spin_field else np.zeros_like,
        "spin_correlations": group.pair_mean,
        "charge_correlations": group.pair_mean,
        "one_body_density": group.one_body_mean,
        "entropies": np.asarray,
        "pair_correlations": lambda matrix: model.bond_symmetries(point).one_body_mean(matrix),
        "onsite_pair_correlations": group.pair_mean,
    }
    return {name: means[name](values) for name, values in found.items()}


def differences(first: Measured, second: Measured) -> dict[str, float]:
    return {name: float(abs(values - second[name]).max(initial=0)) for name, values in first.items()}
