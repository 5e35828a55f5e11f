"""The lieb-bethe DFA: the exact e_c in the bath, and an impurity functional from Lieb maximisation of a long ring.

    E_imp = Σ_b ε_j(n_b) + (1/M) Σ_i [E(n_i) - Σ_b ε_j(n_i)]

i runs over the impurities, and b over the bath sites within reach, j sites from the nearest. The slope of -ε_j is the
exact potential on such a site. Without it the density would not stay uniform, and E alone would gain nothing.
"""

import numpy as np

from mps.devices.backend import Array, namespace

from . import bethe_table, spline
from .bath import with_hartree
from .correlation import Derivatives, mirrored
from .sites import Sites

WARNING = "lieb-bethe is unreliable this close to half filling at strong coupling; see docs/functionals.md"
LARGEST_U = 20.0
_LARGEST_u = LARGEST_U / (LARGEST_U + spline.SCALE_U)
_UNRELIABLE_DOPING = (2.0, 3.0, 4.6, 6.0, 8.0, 12.0, 20.0), (0.0, 0.03, 0.045, 0.06, 0.085, 0.115, 0.15)
"""At these U, the distance from half filling within which a uniform ring errs by more than 1e-3 per site."""


def table_name(M: int) -> str:
    return f"lieb{M}"


def digest(M: int) -> str:
    if M == 0:
        return spline.digest(bethe_table.TABLE)
    return spline.digest(bethe_table.TABLE, table_name(M))


def couplings(count: int) -> np.ndarray:
    """The values of U of a table."""
    u = np.linspace(0, _LARGEST_u, count)
    return spline.SCALE_U * u / (1 - u)


def warnings(U: np.ndarray, occupations: np.ndarray, sites: Sites, is_uniform: np.ndarray) -> np.ndarray:
    """For the points whose density comes close to 1 without being 1 throughout."""
    occupations = occupations * sites.is_site
    filling = occupations.sum(axis=1).round() / sites.lengths
    densities = np.where(is_uniform[:, None], filling[:, None], occupations)
    doping = abs(densities - 1)
    is_close = doping.min(axis=1) < np.interp(U, *_UNRELIABLE_DOPING)
    is_doped = ((doping > 0) & (densities > 0)).any(axis=1)
    return np.where(is_close & is_doped, WARNING, "")


def impurity_distances(sites: Sites, M: int) -> np.ndarray:
    """From each (member, site) to the nearest impurity."""
    site, lengths = np.arange(sites.width), sites.lengths[:, None]
    onwards, back = np.maximum(site - (M - 1), 0), lengths - site
    on_a_chain = np.where(site < lengths - sites.first_impurity[:, None], onwards, back)
    return np.where(sites.is_ring[:, None], np.minimum(onwards, back), on_a_chain)


class LiebBetheBath:
    """As `BathFunctional`."""

    def __init__(self, U: Array, M: int, sites: Sites) -> None:
        xp, self._U, self._M = namespace(U), U[:, None], M
        self.per_site_correlation = bethe_table.Bethe(self._U)
        if not M:
            return
        u, du_dU = U / (U + spline.SCALE_U), spline.SCALE_U / (U + spline.SCALE_U) ** 2
        curves = spline.at_couplings(table_name(M), u / _LARGEST_u, du_dU / _LARGEST_u, U)
        beyond = curves.shape[1] - 1  # the last term is zero
        lattices, places = sites.distinct()
        terms = np.where(lattices.is_site, np.minimum(impurity_distances(lattices, M), beyond), beyond)
        sites_per_term = (terms[:, :, None] == np.arange(1, beyond)).sum(axis=1, dtype=float)
        index = xp.asarray(places)
        of_the_bath = (xp.asarray(sites_per_term)[index][:, :, None, None] * curves[:, 1:beyond]).sum(axis=1)
        curves[:, 0] = (curves[:, 0] - of_the_bath) / M
        self._curves, self._terms = curves, xp.asarray(terms)[index]

    def __call__(self, n: Array) -> Derivatives:
        correlation = self.per_site_correlation(n)
        is_bath = namespace(n).arange(n.shape[1]) >= self._M
        g = with_hartree(n, self._U, *correlation)
        if not self._M:
            return Derivatives(*g)
        parts = zip(g, correlation, self._shares(n), strict=True)
        return Derivatives(*(namespace(n).where(is_bath, whole, own) - share for whole, own, share in parts))

    def bath_d_dU(self, n: Array) -> Array:
        """What the bath sites add to the impurities' double occupation."""
        return -self._shares(n).d_dU[:, self._M :].sum(axis=1) if self._M else 0

    def _shares(self, n: Array) -> Derivatives:
        """Each site's share of E_imp."""
        terms = self._terms[:, : n.shape[1]]
        found = spline.at_occupations(self._curves, terms, mirrored(n))
        tabulated = found[..., 0, 0], found[..., 1, 0], found[..., 0, 1]
        return Derivatives(*bethe_table.less_hartree(n, self._U, terms == 0, *tabulated))
