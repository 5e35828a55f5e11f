"""The one-body density matrix, spin and charge correlations, and entanglement entropies."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from itertools import product
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ..devices.backend import Array, diagonal, namespace, transposed
from ..kernels import SPIN_CHARGE, Charge, Recorder, recorded
from ..tensors.chain import Carried, transitions
from ..tensors.mpo import Key
from ..tensors.spin import expanded
from ..tensors.spin_coupling import SPIN_FLIP, segment_values, spin_segment_values, twice_spin
from ..tensors.state import MPS, as_state
from .densities import Densities, banded_densities
from .transfer import (
    NEUTRAL,
    NO_STRING,
    Element,
    Link,
    ModeOperators,
    SiteOperator,
    String,
    Transfer,
    jordan_wigner,
    two_point_function,
)

_SegmentValues: TypeAlias = Callable[[Key, int], np.ndarray]
_SPIN_SEGMENTS = [partial(spin_segment_values, place) for place in ("first", "between", "last")]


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
    return measurement_of(as_state("state", state)).densities()


def correlations(state: MPS) -> Correlations:
    """The spin and charge correlations between all orbitals, and their magnetisations.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> mps.correlations(mps.ground_state(H).state).spin.round(6).tolist()
    [[[0.2, -0.2], [-0.2, 0.2]]]
    """
    return measurement_of(as_state("state", state)).correlations()


def entropies(state: MPS) -> Array:
    """The von Neumann entropy, with the natural logarithm, at each cut between two sites of the chain.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[0, 0]])
    >>> np.exp(mps.entropies(mps.ground_state(H).state)).round(6).tolist()
    [[4.0]]
    """
    return measurement_of(as_state("state", state)).entropies()


def measurement_of(state: MPS, particles: tuple[int, int] | None = None) -> "Measurement":
    """A multiplet is measured in its member with these `particles`, or else in its highest."""
    if state.chain.is_spin_adapted and twice_spin(state.chain.charge) == 0:
        return SingletMeasurement(state)
    return Measurement(expanded(state, particles))


class Measurement:
    """Measurements on one batch of states, which share their norms and their values on single orbitals."""

    def __init__(self, state: MPS) -> None:
        self._transfer, self._xp, self._n = Transfer(state), namespace(state.values), state.chain.orbitals

    def densities(self) -> Densities:
        up, down = self._hops(0), self._hops(1)
        occupations, double = self._on_orbitals
        return Densities(self._xp.stack([up, down], axis=1) + self._as_diagonal(occupations), double)

    def correlations(self) -> Correlations:
        numbers = ModeOperators((0, 1), _number)
        pairs = two_point_function(self._transfer, NO_STRING, numbers, numbers)
        up, down = slice(self._n), slice(self._n, None)
        pairs = pairs + transposed(pairs)
        occupations, double = map(self._as_diagonal, self._on_orbitals)
        up_down = pairs[:, up, down] * (1 - self._xp.eye(self._n)) + double
        return Correlations.of(pairs[:, up, up] + occupations[:, 0], up_down, pairs[:, down, down] + occupations[:, 1])

    def entropies(self) -> Array:
        xp, packing, state, found = self._xp, self._transfer.packing, self._transfer.state, []
        for bond, norm in zip(state.bonds[1:-1], self._transfer.left_norms[1:-1], strict=True):
            weights = packing.unpack(*packing.run(_eigenvalues(), [bond], [], norm.buffer))
            members = np.concatenate([np.full(bond[q], state.chain.multiplicity(q)) for q in sorted(bond)])
            found.append(von_neumann(weights) + weights @ xp.asarray(np.log(members)))
        return xp.stack(found, axis=1)

    @cached_property
    def _on_orbitals(self) -> tuple[Array, Array]:
        """The occupations as (batch, spin, n), and the double occupations."""
        one_body, double = banded_densities(self._transfer.state, 1, range(self._n))
        return diagonal(one_body), double

    def _hops(self, spin: int) -> Array:
        """⟨c†_i c_j⟩ for i ≠ j."""
        modes = slice(spin * self._n, (spin + 1) * self._n)
        creation, annihilation = ModeOperators((spin,), _creation), ModeOperators((spin,), _annihilation)
        pairs = two_point_function(self._transfer, jordan_wigner(SPIN_CHARGE[spin]), creation, annihilation)
        return pairs[:, modes, modes] + transposed(pairs[:, modes, modes])

    def _as_diagonal(self, values: Array) -> Array:
        return values[..., None] * self._xp.eye(self._n)


class SingletMeasurement(Measurement):
    """On the spin-adapted chain itself, which takes a fraction of the work.

    Both spins have the same densities, and ⟨S^z_i S^z_j⟩ is a third of ⟨S_i·S_j⟩.
    """

    def densities(self) -> Densities:
        occupations, double = self._on_orbitals
        hops = self._by_segments(SPIN_CHARGE, segment_values, segment_values, segment_values)
        one_body = (hops + self._as_diagonal(occupations.sum(axis=1))) / 2
        return Densities(self._xp.stack([one_body, one_body], axis=1), double)

    def correlations(self) -> Correlations:
        by_spin, double = self._on_orbitals
        n, numbers = by_spin.sum(axis=1), ModeOperators((0,), _number_of_both_spins)
        charge = self._between_sites(NO_STRING, numbers, numbers) + self._as_diagonal(n + 2 * double)
        spin = self._by_segments((-SPIN_FLIP, 0, SPIN_FLIP), *_SPIN_SEGMENTS) + self._as_diagonal(n - 2 * double) / 4
        return Correlations(spin, charge, 0 * n)

    def _by_segments(
        self, charges: tuple[Charge, ...], first: _SegmentValues, between: _SegmentValues, last: _SegmentValues
    ) -> Array:
        """Of an operator whose segment values on the first site, on those between and on the last are these."""
        count = self._transfer.state.chain.segment_count
        string = String(tuple(map(Link, charges)), partial(_segment, charges, charges, between, count))
        opening = ModeOperators((0,), lambda carried, _: _segment((0,), charges, first, count, carried))
        closing = ModeOperators((0,), lambda carried, _: _segment(charges, (0,), last, count, carried))
        return self._between_sites(string, opening, closing)

    def _between_sites(self, string: String, left: ModeOperators, right: ModeOperators) -> Array:
        pairs = two_point_function(self._transfer, string, left, right)[:, : self._n, : self._n]
        return pairs + transposed(pairs)


def von_neumann(weights: Array) -> Array:
    """-Σ w ln w along the last axis. Rounding may leave a weight just below zero."""
    xp = namespace(weights)
    return -(weights * xp.log(xp.where(weights > 0, weights, 1.0))).sum(axis=-1)


def _creation(carried: Carried, spin: int) -> SiteOperator:
    charge = SPIN_CHARGE[spin]
    return tuple(Element(NEUTRAL, Link(charge), *states) for states in transitions(carried, charge))


def _annihilation(carried: Carried, spin: int) -> SiteOperator:
    charge = SPIN_CHARGE[spin]
    return tuple(Element(Link(charge), NEUTRAL, *states) for states in transitions(carried, -charge))


def _number(carried: Carried, spin: int) -> SiteOperator:
    return tuple(Element(NEUTRAL, NEUTRAL, filled, filled) for filled, _ in transitions(carried, SPIN_CHARGE[spin]))


def _number_of_both_spins(carried: Carried, _: int) -> SiteOperator:
    return _number(carried, 0) + _number(carried, 1)


@cache
def _segment(
    lefts: tuple[Charge, ...], rights: tuple[Charge, ...], values: _SegmentValues, count: int, carried: Carried
) -> SiteOperator:
    states, elements = range(len(carried)), []
    for left, right, bra, ket in product(lefts, rights, states, states):
        if right - left == carried[bra] - carried[ket] and (factors := values((left, right, bra, ket), count)).any():
            elements.append(Element(Link(left), Link(right), bra, ket, tuple(factors.tolist())))
    return tuple(elements)


@recorded
def _eigenvalues(r: Recorder) -> None:
    bond = r.bond()
    matrix = r.tensor("scratch", bond, bond)
    r.copy(matrix, r.tensor("input", bond, bond))
    r.eigh(matrix, r.tensor("output", bond))
