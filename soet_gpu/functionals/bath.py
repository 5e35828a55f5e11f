"""The Hartree-exchange-correlation energy of the bath, as a sum of one term g(n) per site."""

from collections.abc import Sequence

import numpy as np

from mps.devices.backend import Array, namespace
from mps.kernels import fused

from .balda import balda
from .correlation import Derivatives, Functional


class BathFunctional:
    """g = U n²/4 + e_c on a bath site and e_c - E_imp on an impurity.

    Each point has its own U, and its E_imp is the one at its place among the `kinds`.
    """

    def __init__(self, U: Array, kinds: Sequence[Functional], M: int, places: np.ndarray | int = 0) -> None:
        xp = namespace(U)
        self._U, self._M = U[:, None], M
        self.per_site_correlation = balda(self._U)
        self._impurity_terms = [
            (xp.asarray(np.broadcast_to(places, len(U))[:, None] == place), kind(self._U))
            for place, kind in enumerate(kinds)
            if kind is not balda
        ]

    def __call__(self, n: Array) -> Derivatives:
        correlation, M = self.per_site_correlation(n), self._M
        own = impurity = tuple(part[:, :M] for part in correlation)
        for chosen, functional in self._impurity_terms:
            impurity = _where(chosen, *functional(n[:, :M]), *impurity)
        g = with_hartree(n, self._U, *correlation)
        for whole, first, second in zip(g, own, impurity, strict=True):
            whole[:, :M] = first - second
        return Derivatives(*g)

    def bath_d_dU(self, n: Array) -> Array:
        """What the bath sites add to the impurities' double occupation."""
        return 0


@fused
def with_hartree(n: Array, U: Array, energy: Array, d_dn: Array, d_dU: Array, d_dt: Array) -> Derivatives:
    return Derivatives(energy + U * n * n / 4, d_dn + U * n / 2, d_dU + n * n / 4, d_dt + 0)


@fused
def _where(chosen: Array, *both: Array) -> tuple[Array, ...]:
    """The first half of the arrays where `chosen`, and else the second."""
    half = len(both) // 2
    return tuple(namespace(chosen).where(chosen, x, y) for x, y in zip(both[:half], both[half:], strict=True))
