"""The Hartree-exchange-correlation energy of the bath, as a sum of one term g(n) per site."""

from collections.abc import Sequence

import numpy as np

from mps.backend import Array, namespace

from .balda import Balda
from .correlation import Derivatives
from .registry import DFAS


class BathFunctional:
    """g = U n²/4 + e_c on a bath site and e_c - E_imp on an impurity, for points with their own U and DFA."""

    def __init__(self, U: Array, dfas: Sequence[str], M: int) -> None:
        xp = namespace(U)
        self._U, self._M = U[:, None], M
        self.per_site_correlation = Balda(self._U)
        kinds = [DFAS[name].impurity_correlation for name in dfas]
        self._impurity_terms = [
            (xp.asarray(np.array([[other is kind] for other in kinds])), kind(self._U))
            for kind in dict.fromkeys(kinds)
            if kind is not Balda
        ]

    def __call__(self, n: Array) -> Derivatives:
        xp, U, M = namespace(n), self._U, self._M
        correlation = self.per_site_correlation(n)
        on_impurities = xp.stack([part[:, :M] for part in correlation])
        impurity = on_impurities
        for chosen, functional in self._impurity_terms:
            impurity = xp.where(chosen, xp.stack(functional(n[:, :M])), impurity)
        g = xp.stack(correlation) + xp.stack([U * n * n / 4, U * n / 2, n * n / 4, xp.zeros_like(n)])
        g[:, :, :M] = on_impurities - impurity
        return Derivatives(*g)
