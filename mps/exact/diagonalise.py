"""The lowest states of a Hamiltonian, and how well the lowest of them is defined."""

from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..devices.backend import to_host
from ..tensors.chain import Chain
from ..tensors.mpo import MPO
from ..tensors.terms import Terms
from .decomposition import space_of
from .eigenpairs import ROUNDING, Accuracy, lowest_eigenpairs
from .fock import FockMatrix, FockSpace, FockState

_FINE = Accuracy(residual=5e-11, error=1e-7)
_RESIDUAL_PER_TOLERANCE, _LARGEST_RESIDUAL = 1e-4, 1e-9


class Eigenstates(NamedTuple):
    """Each member's lowest states, on the host. A member whose Hamiltonian is not finite is NaN."""

    levels: np.ndarray
    """(member, state)"""
    vectors: np.ndarray
    """(member, state, amplitude), as `as_mps` takes them."""
    error: np.ndarray
    """The amplitude of other states in the first: up to 1 in a degenerate level, and infinite if it was not found."""


class LowLevels(NamedTuple):
    levels: np.ndarray
    level_error: float
    state: FockState
    state_error: float
    """The angle by which the ground state may be turned towards the next one."""
    alternative: FockState | None
    """If that angle matters, the state that is turned by it. In a degenerate level it is another ground state."""


def dimension(chain: Chain) -> int:
    return prod(comb(chain.orbitals, count) for count in chain.particles)


def diagonalise(hamiltonian: MPO, count: int = 1, admixture: float = 0.0) -> Eigenstates:
    """The `count` lowest states of each member, in which higher ones may keep the amplitude `admixture`."""
    terms, space = hamiltonian.terms.map(to_host), space_of(hamiltonian.chain)
    batch, size = len(terms), dimension(hamiltonian.chain)
    lowest = Eigenstates(np.full((batch, count), np.nan), np.full((batch, count, size), np.nan), np.full(batch, np.inf))
    accuracy = Accuracy(_FINE.residual, max(_FINE.error, admixture), admixture)
    for member in np.flatnonzero(terms.is_finite).tolist():
        matrix = FockMatrix(terms.take([member]), space)
        found = lowest_eigenpairs(matrix, count, accuracy)
        lowest.levels[member] = matrix.offset + matrix.unit * found.values[:count]
        lowest.vectors[member] = found.vectors[:count]
        if np.isfinite(found.residuals).all():
            lowest.error[member] = found.error
    return lowest


def spectrum(
    terms: Terms, particles: tuple[int, int], count: int = 1, tolerance: float = 1e-7, is_lean: bool = False
) -> LowLevels:
    """For `terms` of one member on the host, with the orbitals in their own order."""
    order = range(terms.orbitals)
    space = FockSpace.of(particles, order, order)
    matrix = FockMatrix(terms, space)
    residual = min(_RESIDUAL_PER_TOLERANCE * tolerance, _LARGEST_RESIDUAL) / max(matrix.unit, 1)
    found = lowest_eigenpairs(matrix, count, Accuracy(residual, error=tolerance / 4), is_lean)
    alternative = None
    if found.error > tolerance / 4:
        alternative = FockState(space, np.cos(found.error) * found.vectors[0] + np.sin(found.error) * found.vectors[1])
    levels = matrix.offset + matrix.unit * np.sort(found.values)[:count]
    level_error = matrix.unit * found.residuals[:count].max() + 5 * ROUNDING * (10 * matrix.unit + abs(levels).max())
    return LowLevels(levels, float(level_error), FockState(space, found.vectors[0]), found.error, alternative)


class ExactGroundState(NamedTuple):
    energy: float
    occupations: np.ndarray
    double_occupation: np.ndarray


def exact_ground_state(one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int]) -> ExactGroundState:
    """Of one Hamiltonian with on-site repulsion. `one_body` is one matrix for both spins, or one for each."""
    found = spectrum(Terms(one_body[None], repulsion[None]), particles)
    return ExactGroundState(float(found.levels[0]), *found.state.profiles())
