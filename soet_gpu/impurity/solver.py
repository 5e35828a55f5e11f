"""The interacting ground state of a batch of lattices, by DMRG on the compressed bath."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import mps
from mps import whole_space
from mps.backend import Array, diagonal, dot, namespace, to_host
from mps.dmrg import stiffness_of, sweep_to
from mps.guess import independent_modes
from mps.hubbard import assembled
from mps.measure import banded_densities
from mps.search import DOUBT, from_scouts, solve_directly
from mps.state import concatenate, extend

from ..point import Point
from .compression import compress
from .hardness import is_hard_and_small, needs_a_search
from .pilots import start_from_pilots, worth_pilots
from .reference import Reference, with_diagonal

_FEWEST_IMPURITIES_FOR_ALL_SITES, _SITES_PER_IMPURITY = 5, 3
"""With that many impurities on a shorter lattice than this, compression would freeze next to nothing."""
_MOST_IMPURITIES_FOR_SPLIT_CHAIN = 8
"""Measured: the split chain is four times as fast as the paired one at M = 5. Its bonds double with each impurity."""
_MOST_SWEEPS = 12
_OPEN_SHELL_STIFFNESS = 16
"""The gap of an open shell is as small beside the band as that of a stiff problem."""
_PERTURBATION_ON_TIGHTENING, _PERTURBATION_AFTER_PILOTS = 3e4, 1e3
"""In units of the cutoff."""
_LEAST_PERTURBATION = 1e-12
"""A weaker one is lost in rounding, and without one no electron reaches the new orbitals."""

FAILURE = "the linear algebra failed or gave numbers that are not finite"


class Precision(NamedTuple):
    threshold: float
    """The amplitude that bath compression may neglect."""
    cutoff: float
    """The weight that a bond may discard."""
    max_bond: int
    is_first_order: bool
    """Bath occupations feel what is neglected to first order. Where they are known or exact, all is second order."""


@dataclass(frozen=True)
class _ErrorPerChange:
    """The error in the results that a sweep leaves, over the change between its two passes.

    Each is at least the largest ratio seen on rings and chains of 12 to 128 sites, with M up to 3 and U up to 30.
    """

    slow: float = 1 / 3
    """From a rough guess, in an open shell, or on the sites themselves."""
    warm: float = 1 / 30
    """From the state of a nearby potential, on a compressed bath."""
    tightening: float = 1 / 150
    """In the first sweep over new orbitals, the change is mostly theirs, and the pass back completes it."""


_ERROR_PER_CHANGE = _ErrorPerChange()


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


def keeps_all_sites(point: Point) -> bool:
    """Whether compression would freeze too little to pay, or could mislead. Such a batch must share L and N."""
    L, M = point.L, point.M
    return M == L or (M >= _FEWEST_IMPURITIES_FOR_ALL_SITES and _SITES_PER_IMPURITY * M > L) or is_hard_and_small(point)


class ImpuritySolver:
    """Solves any members of a batch again and again, starting each from its last state.

    The repulsion `U` acts on the first `M` sites. Members may differ in everything else.
    Given their `hopping` matrices, it keeps the sites themselves and compresses nothing.
    """

    def __init__(self, U: Array, M: int, hopping: Array | None) -> None:
        self._U, self._M, self._hopping = U, M, hopping
        self._extras: tuple[bool, ...] = ()
        self._precision: Precision | None = None
        self._states: list[tuple[np.ndarray, mps.MPS]] = []
        self._is_in_doubt = np.zeros(len(U), dtype=bool)

    def solve(
        self, members: np.ndarray, reference: Reference, shift: Array, precision: Precision, sweep_error: np.ndarray
    ) -> Solution:
        """The one-body matrix is that of `reference`, less `shift` on the impurities. Sweeps stop at `sweep_error`."""
        xp, M = namespace(shift), self._M
        if M == 0:
            energy = 2 * dot(reference.energies, reference.filling)
            return Solution(energy, reference.density, shift, Quality.exact(len(members)))

        U = self._U[xp.asarray(members)]
        is_tighter = precision != self._precision
        if self._hopping is not None:
            one_body = with_diagonal(with_diagonal(self._hopping[members], reference.potential), -shift)
            chain, band = site_chain(one_body, (int(reference.pairs[0]),) * 2)
            guess = reference.density / 2
        else:
            # A tighter precision always adds orbitals, or comparing it with the last one would prove nothing.
            growth = 2 * min(M, 2) if is_tighter and self._precision else 0
            space = compress(reference, U, shift, precision.threshold, self._extras, growth)
            self._extras, one_body = space.extras, space.one_body
            chain, guess = self._compressed_chain(), diagonal(space.reference_density_matrix)
            band = chain.orbitals
        self._precision = precision

        repulsion = U[:, None] * (xp.arange(chain.orbitals) < M)
        hamiltonian = assembled(chain, one_body, repulsion)
        settings = mps.Settings(cutoff=precision.cutoff, max_bond=precision.max_bond, max_sweeps=_MOST_SWEEPS)
        is_small = self._hopping is not None and whole_space.is_small(chain)
        if is_small and (direct := solve_directly(hamiltonian, replace(settings, tolerance=sweep_error))):
            found, left_by_sweeps = direct[0], direct[0].change * _ERROR_PER_CHANGE.slow
        else:
            found, left_by_sweeps = self._sweep(
                members, hamiltonian, reference, guess, settings, sweep_error, is_tighter
            )

        energy, density_matrix, double = measure(found, hamiltonian, band, M)
        if self._hopping is not None:
            occupations = reference.folding.unfold(reference.folding.fold(diagonal(density_matrix)))
            neglected = np.zeros(len(members))
        else:
            energy, occupations = energy + space.frozen_energy, space.occupations(density_matrix)
            neglected = space.neglected
        # Without repulsion a degenerate level is shared evenly, where DMRG would pick any one state.
        is_free, free = U[:, None] == 0, reference.density
        bond, orbitals = (np.full(len(members), size) for size in (found.state.bond_dimension, chain.orbitals))
        return Solution(
            energy,
            xp.where(is_free, free, occupations),
            xp.where(is_free, free[:, :M] ** 2 / 4, double[:, :M]),
            Quality(
                found.discarded_weight,
                neglected,
                left_by_sweeps,
                bond,
                orbitals,
                self._is_in_doubt[members],
            ),
        )

    def _sweep(
        self,
        members: np.ndarray,
        hamiltonian: mps.MPO,
        reference: Reference,
        guess: Array,
        settings: mps.Settings,
        sweep_error: np.ndarray,
        is_tighter: bool,
    ) -> tuple[mps.GroundState, np.ndarray]:
        """The ground states, and the error that the sweeps leave. Hard members are searched at each tightening."""
        start, U = self._recall(members, hamiltonian.chain), hamiltonian.terms[1][:, 0]
        is_hard, is_open = to_host(namespace(U).stack([needs_a_search(reference, U), reference.is_open_shell(U)]))
        is_hard |= self._hopping is not None
        is_quick, is_tightening = ~is_hard & ~is_open, is_tighter and start is not None
        if start is not None:
            settings = replace(
                settings,
                perturbation=max(_PERTURBATION_ON_TIGHTENING * settings.cutoff, _LEAST_PERTURBATION) * is_tighter,
            )
        elif worth_pilots(is_hard, self._M):
            start = start_from_pilots(hamiltonian, guess, settings)
            settings = replace(settings, perturbation=_PERTURBATION_AFTER_PILOTS * settings.cutoff)
        else:
            start, is_quick = independent_modes(hamiltonian.chain, guess), np.zeros_like(is_quick)
        at_first, later = _errors_per_change(is_quick, is_tightening)

        groups, parts = [np.flatnonzero(~is_hard), np.flatnonzero(is_hard)], []
        for are_hard, group in enumerate(groups):
            if not len(group):
                continue
            problem = (
                (hamiltonian, start) if len(group) == len(members) else (hamiltonian.take(group), start.take(group))
            )
            first, then = (sweep_error / at_first)[group], (sweep_error / later)[group]
            stiffness = max(stiffness_of(problem[0]), _OPEN_SHELL_STIFFNESS * is_open[group].any()) if are_hard else 1
            if are_hard and (is_tightening or (is_tighter and self._hopping is not None)):
                parts.append(from_scouts(*problem, replace(settings, tolerance=then), stiffness))
                self._is_in_doubt[members[group]] = parts[-1].message == DOUBT
            else:
                parts.append(sweep_to(*problem, settings, first, then, stiffness))
        found = parts[0] if len(parts) == 1 else mps.GroundState.joined(parts).take(np.argsort(np.concatenate(groups)))
        self._states.append((members, found.state))
        return found, found.change * np.where(found.sweeps == 1, at_first, later)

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


def _errors_per_change(is_quick: np.ndarray, is_tightening: bool) -> tuple[np.ndarray, np.ndarray]:
    """In the first sweep, and in later ones."""
    ratios = _ERROR_PER_CHANGE
    first = ratios.tightening if is_tightening else ratios.warm
    return np.where(is_quick, first, ratios.slow), np.where(is_quick, ratios.warm, ratios.slow)


def site_chain(one_body: Array, particles: tuple[int, int]) -> tuple[mps.Chain, int]:
    """The sites themselves, in an order that keeps every hop short, and the longest hop. A ring comes out folded."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    bonds = to_host((abs(one_body) > 0).any(axis=0)) & ~np.eye(one_body.shape[1], dtype=bool)
    order = reverse_cuthill_mckee(csr_array(bonds), symmetric_mode=True)
    start, end = np.nonzero(bonds[np.ix_(order, order)])
    return mps.Chain.paired(order, particles), int((end - start).max(initial=1))


def measure(found: mps.GroundState, hamiltonian: mps.MPO, band: int, M: int) -> tuple[Array, Array, Array]:
    """Energy, spin-summed density matrix and double occupations, if no hop spans more than `band` orbitals.

    A decomposition that failed in silence leaves a state that disagrees with its own sweeps. Its energy is NaN.
    """
    xp, (one_body, repulsion) = namespace(hamiltonian.values), hamiltonian.terms
    by_spin, double = banded_densities(found.state, band, range(M))
    density_matrix = by_spin.sum(axis=1)
    energy = (one_body * density_matrix).sum(axis=(1, 2)) + dot(repulsion, double)
    scale = abs(one_body).sum(axis=(1, 2)) + abs(repulsion).sum(axis=1)
    mismatch = abs(energy - xp.asarray(found.energy)) / (scale + 1)
    mismatch += abs(diagonal(density_matrix).sum(axis=1) - sum(found.state.chain.particles))
    sound = mismatch <= xp.asarray(1e-9 + 4 * found.discarded_weight)
    return xp.where(sound, energy, np.nan), density_matrix, double
