"""E(S) - E(∅) for batches of clusters, by DMRG on their compressed baths, to a given error."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, to_host
from mps.sweeps.tightening import share_to_come

from ...impurity.compression import Spectrum
from ...impurity.hardness import Hardness, has_too_small_a_bath
from ...impurity.members import put
from ...impurity.precision import Precision, Schedule, Wanted
from ...impurity.solver import ActiveSpaceSolver, Problems
from .mean_field import MeanField, with_potential

_SAFETY = 4.4
"""The estimate over what the extrapolation adds. It leaves room for a precision that gained little."""


class ClusterProblem(NamedTuple):
    """The repulsion U acts on the `sites`, in place of the mean field."""

    field: MeanField
    U: float
    sites: tuple[int, ...]
    allowed_error: float


class Energies(NamedTuple):
    """Host arrays, with an entry for each cluster. The energy of one that failed is NaN."""

    energy: np.ndarray
    error: np.ndarray
    discarded_weight: np.ndarray
    bond_dimension: np.ndarray
    active_orbitals: np.ndarray


def cluster_energies(problems: Sequence[ClusterProblem], max_bond: int, xp: ModuleType) -> Energies:
    """The problems share the sizes of the lattice and of the cluster, and whether the spins differ.

    Where the bath is too small to compress, they share the numbers of electrons too.
    """
    allowed = np.array([problem.allowed_error for problem in problems])
    found = Energies(*np.full((len(Energies._fields), len(problems)), np.inf))
    members, M = np.arange(len(problems)), len(problems[0].sites)
    solver = ActiveSpaceSolver(len(problems), M)
    schedule = Schedule(allowed.min(), M, max_bond, Wanted.ENERGY)
    before = schedule.first()
    energy = _solved(solver, members, problems, before, xp).energy
    precision = schedule.after(before, np.inf)
    while True:
        latest = _solved(solver, members, [problems[member] for member in members.tolist()], precision, xp)
        to_come = share_to_come(before.error, precision.error) * (latest.energy - energy)
        error = latest.error + _SAFETY * abs(to_come)
        put(found, members, latest._replace(energy=latest.energy + to_come, error=error))
        goes_on = (error > allowed[members]) & (latest.bond_dimension < max_bond)
        if not goes_on.any() or schedule.is_last(precision):
            return found
        excess = (error / allowed[members])[goes_on].max()
        members, energy = members[goes_on], latest.energy[goes_on]
        before, precision = precision, schedule.after(precision, excess)


def _solved(
    solver: ActiveSpaceSolver,
    members: np.ndarray,
    problems: Sequence[ClusterProblem],
    precision: Precision,
    xp: ModuleType,
) -> Energies:
    M, sites = len(problems[0].sites), len(problems[0].field.one_body)
    U = np.array([problem.U for problem in problems])
    filled = np.array([problem.field.orbitals.filled for problem in problems])
    hardness = Hardness.of_closed_shells(U, M, carriers=np.minimum(filled, sites - filled).min(axis=1))
    request = Problems(members, xp.asarray(U), hardness, precision, np.full(len(U), precision.error))
    if has_too_small_a_bath(sites, M):
        one_body = xp.asarray(np.array([_with_the_cluster_first(problem) for problem in problems]))
        particles = int(filled[0, 0]), int(filled[0, -1])
        solved = solver.solve_on_sites(request, one_body, particles, xp.full((len(U), sites), filled.mean() / sites))
    else:
        solved = solver.solve(request, *_one_body_problems(problems, xp))
    active, _, _, found, quality = solved
    if active:
        reference_energy = 2 * to_host(active.reference_energy).reshape(len(U), -1).mean(axis=1)
    else:
        reference_energy = np.array([problem.field.orbitals.energy for problem in problems])
    return Energies(
        energy=found.energy - reference_energy,
        error=np.where(quality.is_in_doubt, np.inf, 0.0),
        discarded_weight=quality.discarded_weight,
        bond_dimension=quality.bond_dimension,
        active_orbitals=quality.active_orbitals,
    )


def _with_the_cluster_first(problem: ClusterProblem) -> np.ndarray:
    """The one-body matrix of each spin, with the mean field on the bath alone."""
    field = problem.field
    is_bath = ~np.isin(np.arange(len(field.one_body)), problem.sites)
    order = np.argsort(is_bath, kind="stable")
    potential = np.broadcast_to(field.potential * is_bath, (2, len(order)))
    return with_potential(field.one_body[np.ix_(order, order)], potential[:, order])


def _one_body_problems(problems: Sequence[ClusterProblem], xp: ModuleType) -> tuple[Spectrum, Array]:
    """The spectrum and the mean field on the cluster, with a member for each row of each problem's orbitals."""
    rows = []
    for field, _, sites, _ in problems:
        energies, vectors, filled = field.orbitals
        amplitudes, shift = vectors[:, sites].swapaxes(1, 2), field.potential[:, sites]
        rows.append((energies, amplitudes, filled, field.orbitals.frontier, shift))
    energies, amplitudes, filled, frontier, shift = (
        xp.asarray(np.concatenate(part)) for part in zip(*rows, strict=True)
    )
    gap = frontier[:, 1] - frontier[:, 0]
    spectrum = Spectrum(
        energies=energies,
        amplitudes=amplitudes,
        filled=filled,
        fermi_level=frontier.mean(axis=1),
        gap=gap,
        width=energies[:, -1] - energies[:, 0],
        keeps_the_frontier=gap < 0,
        sites=energies.shape[1],
    )
    return spectrum, shift
