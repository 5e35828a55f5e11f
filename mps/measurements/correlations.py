"""The one-body density matrix, spin and charge correlations, and entanglement entropies."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..devices.backend import Array, diagonal, namespace, transposed
from ..kernels import SPIN_CHARGE, Recorder, recorded
from ..tensors.chain import Carried, transitions
from ..tensors.state import MPS, as_state
from .densities import Densities, banded_densities
from .pairs import Family, pair_values
from .transfer import NO_STRING, Element, SiteOperator, Transfer, jordan_wigner


class Correlations(NamedTuple):
    """What `correlations` returns.

    >>> mps.correlations(mps.first_guess(mps.Chain.paired(range(3), (2, 1)), [[0.5] * 3])).spin.shape
    (1, 3, 3)
    """

    spin: Array
    """⟨S^z_i S^z_j⟩, of shape (batch, n, n)."""
    charge: Array
    """⟨n_i n_j⟩ with nothing subtracted, of shape (batch, n, n)."""
    magnetisation: Array
    """⟨S^z_i⟩, of shape (batch, n)."""

    @classmethod
    def of(cls, up_up: Array, up_down: Array, down_down: Array) -> Self:
        """From ⟨n_iσ n_jτ⟩."""
        parallel, opposite = up_up + down_down, up_down + transposed(up_down)
        return cls((parallel - opposite) / 4, parallel + opposite, diagonal(up_up - down_down) / 2)


def densities(state: MPS) -> Densities:
    """The one-body density matrix and the double occupations.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> mps.densities(mps.ground_state(H).state).double_occupation.round(6).tolist()
    [[0.1, 0.1]]
    """
    return Measurement(as_state("state", state)).densities()


def correlations(state: MPS) -> Correlations:
    """The spin and charge correlations between all orbitals, and their magnetisations.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> mps.correlations(mps.ground_state(H).state).spin.round(6).tolist()
    [[[0.2, -0.2], [-0.2, 0.2]]]
    """
    return Measurement(as_state("state", state)).correlations()


def entropies(state: MPS) -> Array:
    """The von Neumann entropy, with the natural logarithm, at each cut between two sites of the chain.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[0, 0]])
    >>> np.exp(mps.entropies(mps.ground_state(H).state)).round(6).tolist()
    [[4.0]]
    """
    return Measurement(as_state("state", state)).entropies()


class Measurement:
    """Measurements on one batch of states, which share their norms and their values on single orbitals."""

    def __init__(self, state: MPS) -> None:
        self._transfer, self._xp, self._n = Transfer(state), namespace(state.values), state.chain.orbitals

    def densities(self) -> Densities:
        up, down = self._hops(0), self._hops(1)
        occupations, double = self._on_orbitals
        return Densities(self._xp.stack([up, down], axis=1) + self._as_diagonal(occupations), double)

    def correlations(self) -> Correlations:
        pairs = pair_values(self._transfer, NO_STRING, Family((0, 1), _number), Family((0, 1), _number))
        up, down = slice(self._n), slice(self._n, None)
        pairs = pairs + transposed(pairs)
        occupations, double = map(self._as_diagonal, self._on_orbitals)
        up_down = pairs[:, up, down] * (1 - self._xp.eye(self._n)) + double
        return Correlations.of(pairs[:, up, up] + occupations[:, 0], up_down, pairs[:, down, down] + occupations[:, 1])

    def entropies(self) -> Array:
        xp, packing, state, found = self._xp, self._transfer.packing, self._transfer.state, []
        for bond, norm in zip(state.bonds[1:-1], self._transfer.left_norms[1:-1], strict=True):
            weights = packing.unpack(*packing.run(_eigenvalues(), [bond], [], norm.buffer))
            members = np.repeat(*np.transpose([(state.chain.multiplicity(q), bond[q]) for q in sorted(bond)]))
            found.append(von_neumann(weights) + weights @ xp.asarray(np.log(members)))
        return xp.stack(found, axis=1)

    @cached_property
    def _on_orbitals(self) -> tuple[Array, Array]:
        """The occupations as (batch, spin, n), and the double occupations."""
        one_body, double = banded_densities(self._transfer.state, 1, range(self._n))
        return diagonal(one_body), double

    def _hops(self, spin: int) -> Array:
        """⟨c†_i c_j⟩ for i ≠ j."""
        modes, families = slice(spin * self._n, (spin + 1) * self._n), (_creation, _annihilation)
        string = jordan_wigner(SPIN_CHARGE[spin])
        pairs = pair_values(self._transfer, string, *(Family((spin,), each) for each in families))
        return pairs[:, modes, modes] + transposed(pairs[:, modes, modes])

    def _as_diagonal(self, values: Array) -> Array:
        return values[..., None] * self._xp.eye(self._n)


def von_neumann(weights: Array) -> Array:
    """-Σ w ln w along the last axis. Rounding may leave a weight just below zero."""
    xp = namespace(weights)
    return -(weights * xp.log(xp.where(weights > 0, weights, 1.0))).sum(axis=-1)


def _creation(carried: Carried, spin: int) -> SiteOperator:
    return tuple(Element(0, SPIN_CHARGE[spin], *states) for states in transitions(carried, SPIN_CHARGE[spin]))


def _annihilation(carried: Carried, spin: int) -> SiteOperator:
    return tuple(Element(SPIN_CHARGE[spin], 0, *states) for states in transitions(carried, -SPIN_CHARGE[spin]))


def _number(carried: Carried, spin: int) -> SiteOperator:
    return tuple(Element(0, 0, filled, filled) for filled, _ in transitions(carried, SPIN_CHARGE[spin]))


@recorded
def _eigenvalues(r: Recorder) -> None:
    bond = r.bond()
    matrix = r.tensor("scratch", bond, bond)
    r.copy(matrix, r.tensor("input", bond, bond))
    r.eigh(matrix, r.tensor("output", bond))
