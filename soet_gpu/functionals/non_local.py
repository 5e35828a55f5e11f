"""The bath functional that follows from a correlation energy E_c[n; U] of the whole density and of U by site:

    g = E_Hxc[n; U everywhere] - E_Hxc[n; U on the impurities],      E_Hxc = Σ U_i n_i²/4 + E_c.

It vanishes at M = L, and M = 0 is Kohn-Sham theory.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace

from .correlation import Derivatives
from .sites import Band, Sites

_DIFFERENCE_STEP = 1e-5


class KinkedEnergy(NamedTuple):
    """An energy as (member, site) arrays. Its gradient is `slope` + A(`jump` · sign(A(n - 1))), with A `smoothed`."""

    energy: Array
    slope: Array
    d_dU: Array
    jump: Array


class Expansion(NamedTuple):
    """g(n + Δ) ≈ g(n) + slope·Δ + Σ jump·(|A(n + Δ - 1)| - |A(n - 1)|), with jump ≥ 0."""

    derivatives: Derivatives
    slope: Array
    jump: Array


class NonLocalBath(ABC):
    """As `BathFunctional`, but it must be given all sites. Only the sum of its energies over them has a meaning."""

    def __init__(self, U: Array, M: int, sites: Sites) -> None:
        xp = namespace(U)
        self.U, self.M, self.sites = U[:, None], M, sites
        self.is_site = xp.asarray(sites.is_site)
        self.is_bath = self.is_site & (xp.arange(sites.width) >= M)

    @abstractmethod
    def correlation(self, n: Array, is_rough: bool = False) -> KinkedEnergy:
        """E_c with U everywhere, minus E_c with U on the impurities. A rough one need only give the curvature."""

    @abstractmethod
    def per_site_correlation(self, n: Array) -> Derivatives:
        """Of a uniform ring, for each of any number of occupations a member."""

    def smoothed(self, rows: Array) -> Array:
        """The mean A over nearby sites on which the kink acts, of (member, any, site)."""
        return rows

    def __call__(self, n: Array) -> Derivatives:
        return self.expansion(n).derivatives

    def bath_d_dU(self, n: Array) -> Array:
        """Nothing: the impurities' own `d_dU` is complete."""
        return 0

    def expansion(self, n: Array) -> Expansion:
        """A concave kink pins nothing, so its tangent joins the slope."""
        xp, found = namespace(n), self._with_hartree(n)
        side = xp.sign(self.smoothed(((n - 1) * self.is_site)[:, None]))
        jumps = xp.stack([found.jump, xp.minimum(found.jump, 0)], axis=1)
        gradients = found.slope[:, None] + self.smoothed(jumps * side)
        derivatives = Derivatives(found.energy, gradients[:, 0], found.d_dU, found.energy - self.U * found.d_dU)
        return Expansion(derivatives, gradients[:, 1], xp.maximum(found.jump, 0))

    def curvature(self, n: Array, reach: int = 3) -> Band:
        """Of the smooth part, between sites within `reach`. Sites further apart than that are nudged together."""
        xp, colours = namespace(n), _colours(self.sites, 2 * reach + 1)
        count, colours = colours.max() + 1, xp.asarray(colours)
        steps = xp.where(n < 2 - 2 * _DIFFERENCE_STEP, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        densities = [n, *(n + steps * (colours == colour) for colour in range(count))]
        slopes = xp.stack([self._with_hartree(each, is_rough=True).slope for each in densities], axis=1)
        answers = slopes[:, 1:] - slopes[:, :1]

        columns, exists = self.sites.neighbours(reach)
        shortest_way = 2 * abs(np.arange(-reach, reach + 1)) < self.sites.lengths[:, None]
        exists &= (shortest_way | ~self.sites.is_ring[:, None])[:, :, None]
        members, rows, columns = xp.arange(len(n))[:, None, None], xp.arange(self.sites.width), xp.asarray(columns)
        entries = answers[members, colours[members, columns], rows] / steps[members, columns]
        mirrored = answers[members, colours[:, None], columns] / steps[:, None]
        return Band((entries + mirrored) / 2 * xp.asarray(exists), columns)

    def _with_hartree(self, n: Array, is_rough: bool = False) -> KinkedEnergy:
        found, in_bath = self.correlation(n, is_rough), n * self.is_bath
        double = in_bath * in_bath / 4
        return KinkedEnergy(
            found.energy + self.U * double, found.slope + self.U * in_bath / 2, found.d_dU + double, found.jump
        )


def _colours(sites: Sites, spacing: int) -> np.ndarray:
    """A number for each site, such that equal numbers lie at least `spacing` apart, also round a ring."""
    positions, lengths = sites.positions, sites.lengths[:, None]
    runs = np.maximum(lengths // spacing, 1)
    run = positions * runs // lengths
    run_start = (run * lengths + runs - 1) // runs
    return np.where(sites.is_ring[:, None], positions - run_start, positions % spacing)
