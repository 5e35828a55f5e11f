"""E(S) - E(∅) for batches of clusters, by DMRG on their compressed baths, to a given error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, diagonal, to_host
from mps.sweeps.dmrg import stiffness_of, sweep_to
from mps.tensors.guess import independent_modes
from mps.tensors.hamiltonian import assembled
from mps.tensors.state import extend

from ...impurity.compression import Spectrum, active_chain, active_orbitals, filled_extras
from .mean_field import MeanField


@dataclass(frozen=True)
class _Schedule:
    """Each stage has more orbitals and wider bonds than the last. Errors are those of a cluster's energy."""

    first_error_per_allowed: float = 5.0
    """The first stage may miss, since it serves only to judge the second."""
    roughest_error: float = 3e-3
    ratio: float = 10.0
    most_stages: int = 6
    share_of_change: float = 0.4
    """Of the change between stages, a ninth typically remains. This leaves room for a stage that gained little."""
    amplitude_per_root_error: float = 0.3
    error_per_weight: float = 100.0
    change_per_root_error: float = 1.0
    perturbation_per_cutoff: float = 3e4
    most_sweeps: int = 12


_SCHEDULE = _Schedule()


class Problem(NamedTuple):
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


def cluster_energies(problems: Sequence[Problem], max_bond: int, xp: ModuleType) -> Energies:
    """The problems share the sizes of the lattice and of the cluster, and whether the spins differ."""
    allowed = np.array([problem.allowed_error for problem in problems])
    found = Energies(*np.full((len(Energies._fields), len(problems)), np.inf))
    error = min(_SCHEDULE.first_error_per_allowed * allowed.min(), _SCHEDULE.roughest_error)
    members, solver = np.arange(len(problems)), _Solver(problems, max_bond, xp)
    for _ in range(_SCHEDULE.most_stages):
        stage = solver.solve(error)
        change = abs(stage.energy - found.energy[members])
        stage = stage._replace(error=stage.error + _SCHEDULE.share_of_change * change)
        for whole, part in zip(found, stage, strict=True):
            whole[members] = part
        goes_on = (stage.error > allowed[members]) & ((stage.bond_dimension < max_bond) | np.isinf(change))
        if not goes_on.any():
            break
        members, error = members[goes_on], error / _SCHEDULE.ratio
        solver.keep(np.flatnonzero(goes_on))
    return found


class _Solver:
    """Solves a batch again and again, each time from its last states."""

    def __init__(self, problems: Sequence[Problem], max_bond: int, xp: ModuleType) -> None:
        self._problems, self._max_bond, self._xp = problems, max_bond, xp
        self._extras: tuple[bool, ...] = ()
        self._state: mps.MPS | None = None

    def keep(self, members: np.ndarray) -> None:
        self._problems = [self._problems[member] for member in members]
        self._state = self._state and self._state.take(members)

    def solve(self, error: float) -> Energies:
        xp, batch, M = self._xp, len(self._problems), len(self._problems[0].sites)
        spectrum, U, shift = _one_body_problems(self._problems, xp)
        # Without new orbitals, agreement with the last stage would prove nothing.
        growth = 2 * min(M, 2) if self._state else 0
        threshold = _SCHEDULE.amplitude_per_root_error * error**0.5
        active = active_orbitals(spectrum, U, shift, threshold, self._extras, growth)
        self._extras, chain = active.extras, active_chain(M, active.extras)

        size = chain.orbitals
        one_body = active.one_body.reshape(batch, -1, size, size)
        repulsion = U.reshape(batch, -1)[:, :1] * (xp.arange(size) < M)
        hamiltonian = assembled(chain, one_body if one_body.shape[1] == 2 else one_body[:, 0], repulsion)
        cutoff = error / _SCHEDULE.error_per_weight
        settings = mps.Settings(cutoff=cutoff, max_bond=self._max_bond, max_sweeps=_SCHEDULE.most_sweeps)
        if self._state:
            start = extend(self._state, chain, filled_extras(M, active.extras))
            settings = replace(
                settings, perturbation=min(_SCHEDULE.perturbation_per_cutoff * cutoff, settings.perturbation)
            )
        else:
            start = independent_modes(chain, diagonal(active.reference_density_matrix).reshape(batch, -1, size))
        change = np.full(batch, _SCHEDULE.change_per_root_error * error**0.5)
        found = sweep_to(hamiltonian, start, settings, change, change, stiffness_of(hamiltonian))
        self._state = found.state

        reference_energy = 2 * to_host(active.reference_energy).reshape(batch, -1).mean(axis=1)
        sizes = np.full(batch, found.state.bond_dimension), np.full(batch, size)
        return Energies(found.energy - reference_energy, np.zeros(batch), found.discarded_weight, *sizes)


def _one_body_problems(problems: Sequence[Problem], xp: ModuleType) -> tuple[Spectrum, Array, Array]:
    """The spectrum, U and the mean field on the cluster, with a member for each row of each problem's orbitals."""
    rows = []
    for field, U, sites, _ in problems:
        energies, vectors, filled = field.orbitals
        amplitudes, shift = vectors[:, sites].swapaxes(1, 2), field.potential[:, sites]
        rows.append((energies, amplitudes, filled, field.orbitals.frontier, np.full(len(filled), U), shift))
    energies, amplitudes, filled, frontier, U, shift = (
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
    return spectrum, U, shift
