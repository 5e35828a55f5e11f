"""The impurity system of SOET: a chain or ring with repulsion on its first M sites, and its results on the sites."""

from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, diagonal, dot, namespace, transposed
from mps.measurements.densities import banded_densities
from mps.tensors.contraction import Contraction

from .compression import ActiveOrbitals, Spectrum
from .hardness import Hardness, keeps_the_frontier
from .levels import Levels, matrix_elements, orbital_levels
from .precision import Precision
from .reference import Reference, with_diagonal
from .solver import ActiveSpaceSolver, Problems, Quality, Solved

_on_coordinates = Contraction("bpxi,bij,bpxj->bx", b=64, p=2, x=32, i=10, j=10)


class Solution(NamedTuple):
    """`energy` is NaN for a member that failed. The occupations have the symmetry of the lattice."""

    energy: Array
    occupations: Array
    double_occupation: Array
    quality: Quality


class ImpuritySolver:
    """Solves any members of a batch again and again, starting each from its last state.

    The repulsion `U` acts on the first `M` sites. Members may differ in everything else.
    Given their `hopping` matrices, it keeps the sites themselves and compresses nothing.
    """

    def __init__(self, U: Array, M: int, hopping: Array | None) -> None:
        self._U, self._M, self._hopping = U, M, hopping
        self._solver = ActiveSpaceSolver(len(U), M)

    def solve(
        self, members: np.ndarray, reference: Reference, shift: Array, precision: Precision, sweep_error: np.ndarray
    ) -> Solution:
        """The one-body matrix is that of `reference`, minus `shift` on the impurities. Sweeps stop at `sweep_error`."""
        xp, M = namespace(shift), self._M
        if M == 0:
            energy = reference.energy_of(reference.filling)
            return Solution(energy, reference.density, shift, Quality.exact(len(members)))

        solved = self._lowest(members, reference, shift, precision, sweep_error, count=1)
        energy, density_matrix, double = _expectations(solved.found.state, solved, M)
        energy = xp.where(_is_sound(solved, energy, density_matrix), energy, np.nan)
        if solved.active and not precision.is_first_order:  # the symmetry that fixes the occupations is the reference's
            energy, occupations = energy + frozen_energy(reference, solved.active), reference.density
        else:
            energy, occupations = _on_the_lattice(reference, solved.active, energy, density_matrix)
        # Without repulsion a degenerate level is shared evenly, where DMRG would pick any one state.
        is_free = solved.hamiltonian.terms.repulsion[:, :1] == 0
        occupations = xp.where(is_free, reference.density, occupations)
        double = xp.where(is_free, reference.density[:, :M] ** 2 / 4, double[:, :M])
        return Solution(energy, occupations, double, solved.quality)

    def lowest_levels(
        self,
        members: np.ndarray,
        reference: Reference,
        shift: Array,
        precision: Precision,
        sweep_error: np.ndarray,
        count: int,
    ) -> tuple[Levels, Quality]:
        """As `solve`, for up to `count` levels."""
        xp, M = namespace(shift), self._M
        if M == 0:
            return orbital_levels(reference, count), Quality.exact(len(members))
        solved = self._lowest(members, reference, shift, precision, sweep_error, count)

        def values_in(state: mps.MPS) -> Array:
            energy, density_matrix, double = _expectations(state, solved, M)
            energy, occupations = _on_the_lattice(reference, solved.active, energy, density_matrix)
            return xp.concatenate([energy[:, None], double[:, :M], occupations], axis=1)

        values = matrix_elements(solved.found.state, values_in)
        energy, double, occupations = values[..., 0], values[..., 1 : 1 + M], values[..., 1 + M :]
        return Levels(energy, occupations, double, xp.ones(len(members))), solved.quality

    def _lowest(
        self,
        members: np.ndarray,
        reference: Reference,
        shift: Array,
        precision: Precision,
        sweep_error: np.ndarray,
        count: int,
    ) -> Solved:
        U = self._U[namespace(shift).asarray(members)]
        problems = Problems(members, U, Hardness.of(reference, U), precision, sweep_error, count)
        if self._hopping is None:
            return self._solver.solve(problems, spectrum_of(reference, U), shift)
        one_body = with_diagonal(self._hopping[members], reference.potential)
        one_body = with_diagonal(one_body, -shift)
        pairs = int(reference.pairs[0])
        return self._solver.solve_on_sites(problems, one_body, (pairs, pairs), reference.density / 2)


def spectrum_of(reference: Reference, U: Array) -> Spectrum:
    return Spectrum(
        energies=reference.energies,
        amplitudes=reference.amplitudes,
        filled=reference.orbitals.filled,
        fermi_level=reference.fermi_level,
        gap=reference.gap,
        width=reference.width,
        keeps_the_frontier=keeps_the_frontier(reference, U),
        sites=reference.potential.shape[1],
    )


def frozen_energy(reference: Reference, active: ActiveOrbitals) -> Array:
    """Of the electrons outside the `active` orbitals."""
    return reference.energy_of(reference.occupied) - 2 * active.reference_energy


def site_occupations(reference: Reference, active: ActiveOrbitals, density_matrix: Array) -> Array:
    """With the symmetry of the lattice, given the spin-summed density matrix of the `active` orbitals."""
    change = density_matrix - 2 * active.reference_density_matrix
    orbitals = transposed(reference.orbitals.vectors) @ reference.by_strip(active.coefficients)
    moved = reference.folding.per_site(_on_coordinates(orbitals, change, orbitals))
    return reference.density_of(reference.occupied) + moved


def _on_the_lattice(
    reference: Reference, active: ActiveOrbitals | None, energy: Array, density_matrix: Array
) -> tuple[Array, Array]:
    """The energy and the occupations of all electrons, from those of the active ones."""
    if active:
        return energy + frozen_energy(reference, active), site_occupations(reference, active, density_matrix)
    folding = reference.folding
    return energy, folding.unfold(folding.fold(diagonal(density_matrix)))


def _expectations(state: mps.MPS, solved: Solved, M: int) -> tuple[Array, Array, Array]:
    """The energy, the spin-summed density matrix as far as hops reach, and the double occupations."""
    terms = solved.hamiltonian.terms
    if state.chain.is_spin_adapted:
        by_spin, double = mps.densities(state)
    else:
        by_spin, double = banded_densities(state, solved.band, range(M))
    density_matrix = by_spin.sum(axis=1)
    energy = (terms.one_body * density_matrix).sum(axis=(1, 2)) + dot(terms.repulsion, double)
    return energy, density_matrix, double


def _is_sound(solved: Solved, energy: Array, density_matrix: Array) -> Array:
    """A decomposition that failed in silence leaves a state that disagrees with its own sweeps."""
    xp, found, terms = namespace(energy), solved.found, solved.hamiltonian.terms
    scale = abs(terms.one_body).sum(axis=(1, 2)) + abs(terms.repulsion).sum(axis=1)
    mismatch = abs(energy - xp.asarray(found.energy)) / (scale + 1)
    mismatch += abs(diagonal(density_matrix).sum(axis=1) - sum(found.state.chain.particles))
    return mismatch <= xp.asarray(1e-9 + 4 * found.discarded_weight)
