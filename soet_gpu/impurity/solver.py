"""The interacting ground state of a batch of lattices, by DMRG on the compressed bath."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import mps
from mps.backend import Array, diagonal, dot, namespace, to_host, transposed
from mps.measure import banded_densities
from mps.state import concatenate, extend

from .compression import compress
from .pilots import start_from_pilots, worth_pilots
from .reference import Reference

_MOST_IMPURITIES_FOR_SPLIT_CHAIN = 4
_MOST_SWEEPS = 12
_PERTURBATION_ON_TIGHTENING, _PERTURBATION_AFTER_PILOTS = 3e4, 1e3
"""In units of the cutoff."""

FAILURE = "the linear algebra failed or gave numbers that are not finite"


class Precision(NamedTuple):
    threshold: float
    """The amplitude that bath compression may neglect."""
    cutoff: float
    """The weight that a bond may discard."""
    max_bond: int


class Solution(NamedTuple):
    """`energy` is NaN for a member that failed. The fields from `discarded_weight` on are on the host."""

    energy: Array
    occupations: Array
    double_occupation: Array
    discarded_weight: np.ndarray
    neglected_amplitude: np.ndarray
    sweep_change: np.ndarray
    bond_dimension: int
    active_orbitals: int


def bond_limit_message(max_bond: int) -> str:
    return f"the bond dimension limit of {max_bond} stopped it; raise --max-bond or --tol"


def keeps_all_sites(L: int, M: int) -> bool:
    """Whether compression would leave nothing to freeze. Such a batch must share L and N."""
    return M == L or (M > _MOST_IMPURITIES_FOR_SPLIT_CHAIN and 3 * M > L)


class ImpuritySolver:
    """Solves any members of a batch again and again, starting each from its last state.

    The repulsion `U` acts on the first `M` sites. Members may differ in everything else.
    """

    def __init__(self, U: Array, M: int, on_sites: bool) -> None:
        self._U, self._M, self._on_sites = U, M, on_sites
        self._extras: tuple[bool, ...] = ()
        self._precision: Precision | None = None
        self._states: list[tuple[np.ndarray, mps.MPS]] = []

    def solve(
        self, members: np.ndarray, reference: Reference, shift: Array, precision: Precision, tolerance: np.ndarray
    ) -> Solution:
        """The one-body matrix is that of `reference`, less `shift` on the impurities."""
        xp, M = namespace(shift), self._M
        if M == 0:
            filling, exact = reference.filling, np.zeros(len(members))
            return Solution(
                2 * dot(reference.energies, filling), reference.density(filling), shift, exact, exact, exact, 0, 0
            )

        U = self._U[xp.asarray(members)]
        is_tighter = precision != self._precision
        if self._on_sites:
            orbitals = reference.orbitals
            one_body = (orbitals * reference.energies[:, None]) @ transposed(orbitals)
            one_body[:, xp.arange(M), xp.arange(M)] -= shift
            rounding = 1e-13 * (1 + abs(reference.energies).max(axis=1))[:, None, None]
            one_body = xp.where(abs(one_body) < rounding, 0, one_body)
            chain, band = site_chain(one_body, int(reference.pairs[0]))
            guess = reference.density(reference.filling) / 2
        else:
            # A tighter precision always adds orbitals, or comparing it with the last one would prove nothing.
            growth = 2 * min(M, 2) if is_tighter and self._precision else 0
            space = compress(reference, U, shift, precision.threshold, self._extras, growth)
            self._extras, one_body = space.extras, space.one_body
            chain, guess = self._compressed_chain(), diagonal(space.reference_density_matrix)
            band = chain.orbitals
        self._precision = precision

        start = self._recall(members, chain)
        repulsion = U[:, None] * (xp.arange(chain.orbitals) < M)
        hamiltonian = mps.hamiltonian(chain, one_body, repulsion)
        settings = mps.Settings(
            cutoff=precision.cutoff, max_bond=precision.max_bond, tolerance=tolerance, max_sweeps=_MOST_SWEEPS
        )
        if start is not None:
            settings = replace(settings, perturbation=_PERTURBATION_ON_TIGHTENING * precision.cutoff * is_tighter)
        elif worth_pilots(reference, U, M):
            start = start_from_pilots(hamiltonian, guess, settings, one_body, U)
            settings = replace(settings, perturbation=_PERTURBATION_AFTER_PILOTS * precision.cutoff)
        else:
            start = mps.first_guess(chain, guess)
        found = mps.ground_state(hamiltonian, start, settings)
        self._states.append((members, found.state))

        energy, density_matrix, double = measure(found, one_body, repulsion, band, M)
        if self._on_sites:
            occupations, neglected = diagonal(density_matrix), np.zeros(len(members))
        else:
            energy, occupations = energy + space.frozen_energy, space.occupations(density_matrix)
            neglected = space.neglected
        # Without repulsion a degenerate level is shared evenly, where DMRG would pick any one state.
        is_free, free = U[:, None] == 0, reference.density(reference.filling)
        return Solution(
            energy,
            xp.where(is_free, free, occupations),
            xp.where(is_free, free[:, :M] ** 2 / 4, double[:, :M]),
            found.discarded_weight,
            neglected,
            found.change,
            found.state.bond_dimension,
            chain.orbitals,
        )

    def _compressed_chain(self) -> mps.Chain:
        """The weakest orbitals lie furthest from the impurities, and new ones join at that end."""
        M, pairs = self._M, self._M + sum(self._extras)
        inwards = [i // 2 if i % 2 == 0 else M - 1 - i // 2 for i in range(M)]
        order = [*reversed(range(2 * M, 2 * M + len(self._extras))), *(M + i for i in inwards), *inwards]
        if M <= _MOST_IMPURITIES_FOR_SPLIT_CHAIN:
            return mps.Chain.split(order, (pairs, pairs))
        return mps.Chain.paired(reversed(order), (pairs, pairs))

    def _recall(self, members: np.ndarray, chain: mps.Chain) -> mps.MPS | None:
        """Hand over the last states of `members`, carried to `chain`."""
        filled = [2 * self._M + i for i, is_filled in enumerate(self._extras) if is_filled]
        owners, states, remaining = [], [], []
        for held, state in self._states:
            wanted = np.isin(held, members)
            if not wanted.all():
                remaining.append((held[~wanted], state.take(np.flatnonzero(~wanted))))
            if wanted.any():
                taken = state if wanted.all() else state.take(np.flatnonzero(wanted))
                states.append(taken if taken.chain == chain else extend(taken, chain, filled))
                owners.append(held[wanted])
        self._states = remaining
        if len(states) <= 1:
            return states[0] if states else None
        return concatenate(states).take(np.argsort(np.concatenate(owners)))


def site_chain(one_body: Array, pairs: int) -> tuple[mps.Chain, int]:
    """The sites themselves, in an order that keeps every hop short, and the longest hop. A ring comes out folded."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    bonds = to_host((abs(one_body) > 0).any(axis=0)) & ~np.eye(one_body.shape[1], dtype=bool)
    order = reverse_cuthill_mckee(csr_array(bonds), symmetric_mode=True)
    start, end = np.nonzero(bonds[np.ix_(order, order)])
    return mps.Chain.paired(order, (pairs, pairs)), int((end - start).max(initial=1))


def measure(found: mps.GroundState, one_body: Array, repulsion: Array, band: int, M: int) -> tuple[Array, Array, Array]:
    """Energy, spin-summed density matrix and double occupations, if no hop spans more than `band` orbitals.

    A decomposition that failed in silence leaves a state that disagrees with its own sweeps. Its energy is NaN.
    """
    xp = namespace(one_body)
    by_spin, double = banded_densities(found.state, band, range(M))
    density_matrix = by_spin.sum(axis=1)
    energy = (one_body * density_matrix).sum(axis=(1, 2)) + dot(repulsion, double)
    scale = abs(one_body).sum(axis=(1, 2)) + repulsion.sum(axis=1)
    mismatch = abs(energy - xp.asarray(found.energy)) / (scale + 1)
    mismatch += abs(diagonal(density_matrix).sum(axis=1) - sum(found.state.chain.particles))
    sound = mismatch <= xp.asarray(1e-9 + 4 * found.discarded_weight)
    return xp.where(sound, energy, np.nan), density_matrix, double
