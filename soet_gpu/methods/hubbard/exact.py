"""Exact diagonalisation: the lowest levels, and how well the ground state is defined."""

from typing import NamedTuple

import numpy as np

from mps.search.block_davidson import Eigenpairs, lowest_eigenpairs

from .fock import Hamiltonian, State
from .lanczos import lowest_by_lanczos
from .limits import MOST_STATES_FOR_DAVIDSON

_LARGEST_DENSE = 250
_WIDEST_SPECTRUM_FOR_LANCZOS = 1000.0
"""Lanczos is lean and fast, but slows down at strong coupling and behind barriers, where Davidson's method does not."""
_ROUNDING = 2e-15
_RESIDUAL_PER_TOL, _LARGEST_RESIDUAL = 1e-4, 1e-9


class Spectrum(NamedTuple):
    levels: np.ndarray
    level_error: float
    state: State
    state_error: float
    """The angle by which the ground state may be turned towards the next one."""
    alternative: State | None
    """If that angle matters, the state that is turned by it. In a degenerate level it is another ground state."""


class ExactState(NamedTuple):
    energy: float
    occupations: np.ndarray
    double_occupation: np.ndarray


def diagonalise(one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int]) -> ExactState:
    """The ground state, to the last digits. `one_body` is one matrix for both spins, or one for each."""
    hamiltonian = Hamiltonian(one_body, repulsion, particles)
    values, vectors, _ = _lowest(hamiltonian, 1, 1e-11)
    return ExactState(float(values[0] + hamiltonian.offset), *hamiltonian.state(vectors[0]).profiles())


def spectrum(hamiltonian: Hamiltonian, count: int, tol: float) -> Spectrum:
    """The `count` lowest levels, with every copy of a degenerate one."""
    found = _lowest(hamiltonian, count, min(_RESIDUAL_PER_TOL * tol, _LARGEST_RESIDUAL))
    if (angle := _state_error(hamiltonian, found)) > tol / 4 and count == 1:
        del found  # its vector may be large
        found = _lowest(hamiltonian, 2, min(_RESIDUAL_PER_TOL * tol, _LARGEST_RESIDUAL) / 100)
        angle = _state_error(hamiltonian, found)
    alternative = None
    if angle > tol / 4 and len(found.vectors) > 1:
        alternative = hamiltonian.state(np.cos(angle) * found.vectors[0] + np.sin(angle) * found.vectors[1])
    levels = np.sort(found.values[: len(found.vectors)])[:count] + hamiltonian.offset
    level_error = float(found.residuals.max() + 5 * _ROUNDING * (10 + abs(levels).max()))
    return Spectrum(levels, level_error, hamiltonian.state(found.vectors[0]), angle, alternative)


def _state_error(hamiltonian: Hamiltonian, found: Eigenpairs) -> float:
    """The residual over the gap, and at most 1."""
    if len(found.values) == 1:
        return 0.0
    residual = found.residuals[0] + _ROUNDING * (hamiltonian.width + 1)
    return float(residual / max(found.values[1] - found.values[0], residual)) if np.isfinite(residual) else 1.0


def _lowest(hamiltonian: Hamiltonian, count: int, residual: float) -> Eigenpairs:
    size, width = hamiltonian.diagonal.size, hamiltonian.width + 1
    if size <= max(_LARGEST_DENSE, 10 * count):
        values, columns = np.linalg.eigh(hamiltonian.dense())
        # LAPACK's choice within a degenerate level is often special, and would hide what varies there.
        copies = np.count_nonzero(values <= values[0] + _ROUNDING * width)
        columns[:, :copies] @= np.linalg.qr(np.random.default_rng(0).normal(size=(copies, copies)))[0]
        return Eigenpairs(values[: count + 1], columns[:, :count].T, np.zeros(count))
    if width > _WIDEST_SPECTRUM_FOR_LANCZOS and size <= MOST_STATES_FOR_DAVIDSON:
        return lowest_eigenpairs(hamiltonian.multiply_rows, hamiltonian.diagonal.ravel(), count, residual=residual)
    return lowest_by_lanczos(hamiltonian.multiply, size, width, count, residual + _ROUNDING * width)
