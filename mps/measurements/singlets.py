"""Measurements on singlets that stay on their spin-adapted chain, where they take a fraction of the work."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product

import numpy as np

from ..devices.backend import Array, transposed
from ..kernels import SPIN_CHARGE, Charge
from ..tensors.chain import Carried
from ..tensors.spin_coupling import SPIN_FLIP, segment_values, spin_segment_values
from .correlations import Correlations, Measurement
from .densities import Densities
from .pairs import Family, pair_values
from .transfer import NO_STRING, Element, SiteOperator, String

_Values = Callable[[tuple[Charge, Charge, int, int], int], np.ndarray]


class SingletMeasurement(Measurement):
    """Both spins have the same densities, and ⟨S^z_i S^z_j⟩ is a third of ⟨S_i·S_j⟩."""

    def densities(self) -> Densities:
        occupations, double = self._on_orbitals
        hops = self._between_sites(SPIN_CHARGE, segment_values, segment_values, segment_values)
        one_body = (hops + self._as_diagonal(occupations.sum(axis=1))) / 2
        return Densities(self._xp.stack([one_body, one_body], axis=1), double)

    def correlations(self) -> Correlations:
        by_spin, double = self._on_orbitals
        n, numbers = by_spin.sum(axis=1), Family((0,), _number)
        charge = self._symmetric(pair_values(self._transfer, NO_STRING, numbers, numbers))
        spin = self._between_sites((-SPIN_FLIP, 0, SPIN_FLIP), *_SPIN_SEGMENTS)
        on_site = self._as_diagonal(n - 2 * double) / 4, self._as_diagonal(n + 2 * double)
        return Correlations(spin + on_site[0], charge + on_site[1], 0 * n)

    def _between_sites(self, charges: tuple[Charge, ...], first: _Values, between: _Values, last: _Values) -> Array:
        """Of an operator whose segment values on the first site, on those between and on the last are these."""
        count = self._transfer.state.chain.largest_twice_spin + 3
        string = _string(charges, between, count)
        opening = Family((0,), lambda carried, _: _segment((0,), charges, first, count, carried))
        closing = Family((0,), lambda carried, _: _segment(charges, (0,), last, count, carried))
        return self._symmetric(pair_values(self._transfer, string, opening, closing))

    def _symmetric(self, pairs: Array) -> Array:
        return pairs[:, : self._n, : self._n] + transposed(pairs[:, : self._n, : self._n])


_SPIN_SEGMENTS = [partial(spin_segment_values, place) for place in ("first", "between", "last")]


@cache
def _string(charges: tuple[Charge, ...], values: _Values, count: int) -> String:
    return String(charges, partial(_segment, charges, charges, values, count))


@cache
def _segment(
    lefts: tuple[Charge, ...], rights: tuple[Charge, ...], values: _Values, count: int, carried: Carried
) -> SiteOperator:
    states = range(len(carried))
    keys = (
        key for key in product(lefts, rights, states, states) if key[1] - key[0] == carried[key[2]] - carried[key[3]]
    )
    return tuple(Element(*key, tuple(factors.tolist())) for key in keys if (factors := values(key, count)).any())


def _number(carried: Carried, _: int) -> SiteOperator:
    """A full site counts twice."""
    return tuple(Element(0, 0, state, state) for state in (1, 2, 3, 3))
