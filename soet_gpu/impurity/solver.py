"""The interacting ground state of a batch of lattices, by DMRG on the compressed bath."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, diagonal, dot, namespace, to_host
from mps.measurements.densities import banded_densities
from mps.search import whole_space
from mps.search.direct import solve_directly
from mps.tensors.hamiltonian import assembled

from ..lattice.order import longest_hop, order_of_matrix
from .compression import ActiveSpace, active_chain, compress, filled_extras
from .hardness import Hardness
from .levels import Levels, matrix_elements, orbital_levels
from .reference import Reference, with_diagonal
from .sweeping import ERROR_PER_CHANGE, Problem, Sweeping

_MOST_SWEEPS = 12

FAILURE = "the linear algebra failed or gave numbers that are not finite"


class Precision(NamedTuple):
    threshold: float
    """The amplitude that bath compression may neglect."""
    cutoff: float
    """The weight that a bond may discard."""
    max_bond: int
    is_first_order: bool
    """Bath occupations feel what is neglected to first order. Where they are known or exact, all is second order."""


class Quality(NamedTuple):
    """What a solve left out and what it took, as host arrays with one entry for each member."""

    discarded_weight: np.ndarray
    neglected_amplitude: np.ndarray
    sweep_error: np.ndarray
    """What more sweeps would change in the results."""
    bond_dimension: np.ndarray
    active_orbitals: np.ndarray
    is_in_doubt: np.ndarray
    """Whether the last search may have missed a lower state."""

    @classmethod
    def exact(cls, batch: int) -> "Quality":
        return cls(*(np.zeros(batch, kind) for kind in (float, float, float, int, int, bool)))

    @classmethod
    def unknown(cls, batch: int) -> "Quality":
        return cls.exact(batch)._replace(sweep_error=np.full(batch, np.inf))


class Solution(NamedTuple):
    """`energy` is NaN for a member that failed. The occupations have the symmetry of the lattice."""

    energy: Array
    occupations: Array
    double_occupation: Array
    quality: Quality


def bond_limit_message(max_bond: int) -> str:
    return f"the bond dimension limit of {max_bond} stopped it; raise --max-bond or --tol"


class _System(NamedTuple):
    """The impurity system of a `reference`, in the active orbitals of a `space` or else on the sites themselves."""

    reference: Reference
    space: ActiveSpace | None
    hamiltonian: mps.MPO
    band: int
    """The most orbitals that a hop spans."""

    def on_the_lattice(self, energy: Array, density_matrix: Array) -> tuple[Array, Array]:
        """The energy and the occupations of all electrons, from those of the active ones."""
        if self.space:
            return energy + self.space.frozen_energy, self.space.occupations(density_matrix)
        folding = self.reference.folding
        return energy, folding.unfold(folding.fold(diagonal(density_matrix)))


class ImpuritySolver:
    """Solves any members of a batch again and again, starting each from its last state.

    The repulsion `U` acts on the first `M` sites. Members may differ in everything else.
    Given their `hopping` matrices, it keeps the sites themselves and compresses nothing.
    """

    def __init__(self, U: Array, M: int, hopping: Array | None) -> None:
        self._U, self._M, self._hopping = U, M, hopping
        self._extras: tuple[bool, ...] = ()
        self._precision: Precision | None = None
        self._sweeping = Sweeping(len(U), M, on_sites=hopping is not None)

    def solve(
        self, members: np.ndarray, reference: Reference, shift: Array, precision: Precision, sweep_error: np.ndarray
    ) -> Solution:
        """The one-body matrix is that of `reference`, minus `shift` on the impurities. Sweeps stop at `sweep_error`."""
        xp, M = namespace(shift), self._M
        if M == 0:
            energy = reference.energy_of(reference.filling)
            return Solution(energy, reference.density, shift, Quality.exact(len(members)))

        system, found, quality = self._lowest(members, reference, shift, precision, sweep_error, count=1)
        energy, density_matrix, double = measure(found, system.hamiltonian, system.band, M)
        energy, occupations = system.on_the_lattice(energy, density_matrix)
        # Without repulsion a degenerate level is shared evenly, where DMRG would pick any one state.
        is_free, free = system.hamiltonian.terms[1][:, :1] == 0, reference.density
        occupations, double = (
            xp.where(is_free, free, occupations),
            xp.where(is_free, free[:, :M] ** 2 / 4, double[:, :M]),
        )
        return Solution(energy, occupations, double, quality)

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
        system, found, quality = self._lowest(members, reference, shift, precision, sweep_error, count)

        def values_in(state: mps.MPS) -> Array:
            energy, density_matrix, double = _expectations(state, system.hamiltonian, system.band, M)
            energy, occupations = system.on_the_lattice(energy, density_matrix)
            return xp.concatenate([energy[:, None], double[:, :M], occupations], axis=1)

        values = matrix_elements(found.state, values_in)
        return Levels(values[..., 0], values[..., 1 + M :], values[..., 1 : 1 + M], xp.ones(len(members))), quality

    def _lowest(
        self,
        members: np.ndarray,
        reference: Reference,
        shift: Array,
        precision: Precision,
        sweep_error: np.ndarray,
        count: int,
    ) -> tuple[_System, mps.GroundState, Quality]:
        U, is_tighter = self._U[namespace(shift).asarray(members)], precision != self._precision
        system = self._system(members, reference, U, shift, precision)
        self._precision = precision
        space, hamiltonian, chain = system.space, system.hamiltonian, system.hamiltonian.chain
        count = min(count, whole_space.dimension(chain))

        settings = mps.Settings(cutoff=precision.cutoff, max_bond=precision.max_bond, max_sweeps=_MOST_SWEEPS)
        is_small = not space and whole_space.is_small(chain)
        if is_small and (direct := solve_directly(hamiltonian, replace(settings, tolerance=sweep_error), count)):
            found, left_by_sweeps = direct[0], direct[0].change * ERROR_PER_CHANGE.slow
        else:
            guess = diagonal(space.reference_density_matrix) if space else reference.density / 2
            problem = Problem(
                members, hamiltonian, Hardness.of(reference, U), guess, filled_extras(self._M, self._extras)
            )
            if count == 1:
                found, left_by_sweeps = self._sweeping.run(problem, settings, sweep_error, is_tighter)
            else:
                found, left_by_sweeps = self._sweeping.run_several(problem, settings, sweep_error, count)

        neglected = space.neglected if space else np.zeros(len(members))
        bond, orbitals = (np.full(len(members), size) for size in (found.state.bond_dimension, chain.orbitals))
        is_in_doubt = self._sweeping.is_in_doubt[members]
        return system, found, Quality(found.discarded_weight, neglected, left_by_sweeps, bond, orbitals, is_in_doubt)

    def _system(
        self, members: np.ndarray, reference: Reference, U: Array, shift: Array, precision: Precision
    ) -> _System:
        xp, M, space = namespace(U), self._M, None
        if self._hopping is not None:
            one_body = with_diagonal(with_diagonal(self._hopping[members], reference.potential), -shift)
            chain, band = site_chain(one_body, (int(reference.pairs[0]),) * 2)
        else:
            # A tighter precision always adds orbitals, or comparing it with the last one would prove nothing.
            growth = 2 * min(M, 2) if self._precision not in (None, precision) else 0
            space = compress(reference, U, shift, precision.threshold, self._extras, growth)
            self._extras, one_body, chain = space.extras, space.one_body, active_chain(M, space.extras)
            band = chain.orbitals
        repulsion = U[:, None] * (xp.arange(chain.orbitals) < M)
        return _System(reference, space, assembled(chain, one_body, repulsion), band)


def site_chain(one_body: Array, particles: tuple[int, int]) -> tuple[mps.Chain, int]:
    """The sites themselves, in an order that keeps every hop short, and the longest hop. A ring comes out folded."""
    bonds = to_host((abs(one_body) > 0).any(axis=0)) * 1.0
    order = order_of_matrix(bonds)
    return mps.Chain.paired(order, particles), longest_hop(bonds, order)


def measure(found: mps.GroundState, hamiltonian: mps.MPO, band: int, M: int) -> tuple[Array, Array, Array]:
    """Energy, spin-summed density matrix and double occupations, if no hop spans more than `band` orbitals.

    A decomposition that failed in silence leaves a state that disagrees with its own sweeps. Its energy is NaN.
    """
    xp, (one_body, repulsion) = namespace(hamiltonian.values), hamiltonian.terms
    energy, density_matrix, double = _expectations(found.state, hamiltonian, band, M)
    scale = abs(one_body).sum(axis=(1, 2)) + abs(repulsion).sum(axis=1)
    mismatch = abs(energy - xp.asarray(found.energy)) / (scale + 1)
    mismatch += abs(diagonal(density_matrix).sum(axis=1) - sum(found.state.chain.particles))
    sound = mismatch <= xp.asarray(1e-9 + 4 * found.discarded_weight)
    return xp.where(sound, energy, np.nan), density_matrix, double


def _expectations(state: mps.MPS, hamiltonian: mps.MPO, band: int, M: int) -> tuple[Array, Array, Array]:
    one_body, repulsion = hamiltonian.terms
    by_spin, double = banded_densities(state, band, range(M))
    density_matrix = by_spin.sum(axis=1)
    return (one_body * density_matrix).sum(axis=(1, 2)) + dot(repulsion, double), density_matrix, double
