"""The interacting ground state of a batch of lattices, by DMRG on the compressed bath."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import mps
from mps.backend import Array, diagonal, dot, namespace, to_host
from mps.dmrg import sweep_to
from mps.measure import banded_densities
from mps.state import concatenate, extend

from .compression import compress
from .pilots import start_from_pilots, worth_pilots
from .reference import Reference, with_diagonal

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

    @classmethod
    def exact(cls, batch: int) -> "Quality":
        return cls(*np.zeros((3, batch)), *np.zeros((2, batch), dtype=int))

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


def keeps_all_sites(L: int, M: int) -> bool:
    """Whether compression would leave nothing to freeze. Such a batch must share L and N."""
    return M == L or (M > _MOST_IMPURITIES_FOR_SPLIT_CHAIN and 3 * M > L)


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
            chain, band = site_chain(one_body, int(reference.pairs[0]))
            guess = reference.density / 2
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
        settings = mps.Settings(cutoff=precision.cutoff, max_bond=precision.max_bond, max_sweeps=_MOST_SWEEPS)
        is_open = to_host(reference.is_open_shell(U))
        is_quick = ~is_open & (self._hopping is None)
        is_tightening = is_tighter and start is not None
        if start is not None:
            settings = replace(settings, perturbation=_PERTURBATION_ON_TIGHTENING * precision.cutoff * is_tighter)
        elif worth_pilots(is_open, M):
            start = start_from_pilots(hamiltonian, guess, settings, one_body, U)
            settings = replace(settings, perturbation=_PERTURBATION_AFTER_PILOTS * precision.cutoff)
        else:
            start, is_quick = mps.first_guess(chain, guess), np.zeros_like(is_quick)
        at_first, later = _errors_per_change(is_quick, is_tightening)
        found = sweep_to(hamiltonian, start, settings, sweep_error / at_first, sweep_error / later)
        left_by_sweeps = found.change * np.where(found.sweeps == 1, at_first, later)
        self._states.append((members, found.state))

        energy, density_matrix, double = measure(found, one_body, repulsion, band, M)
        if self._hopping is not None:
            occupations = reference.folding.unfold(reference.folding.fold(diagonal(density_matrix)))
            neglected = np.zeros(len(members))
        else:
            energy, occupations = energy + space.frozen_energy, space.occupations(density_matrix)
            neglected = space.neglected
        # Without repulsion a degenerate level is shared evenly, where DMRG would pick any one state.
        is_free, free = U[:, None] == 0, reference.density
        sizes = (np.full(len(members), size) for size in (found.state.bond_dimension, chain.orbitals))
        return Solution(
            energy,
            xp.where(is_free, free, occupations),
            xp.where(is_free, free[:, :M] ** 2 / 4, double[:, :M]),
            Quality(found.discarded_weight, neglected, left_by_sweeps, *sizes),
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


def _errors_per_change(is_quick: np.ndarray, is_tightening: bool) -> tuple[np.ndarray, np.ndarray]:
    """In the first sweep, and in later ones."""
    ratios = _ERROR_PER_CHANGE
    first = ratios.tightening if is_tightening else ratios.warm
    return np.where(is_quick, first, ratios.slow), np.where(is_quick, ratios.warm, ratios.slow)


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
