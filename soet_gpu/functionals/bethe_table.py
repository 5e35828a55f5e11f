"""The exact correlation energy per site of the infinite chain, from a table of the Bethe ansatz.

Its grid is logarithmic towards n = 0 and U = 0, where the energy depends on U/n, and towards n = 1, where at small U
the slope turns over within an exponentially small charge gap.
"""

from math import log

import numpy as np

from mps.devices.backend import Array, namespace
from mps.kernels import fused

from . import spline
from .correlation import Derivatives, mirrored, unmirrored

TABLE = "bethe"
_BELOW_EMPTY, _ABOVE_HALF_FILLED, _BELOW_FREE, _LARGEST_U = 2e-3, 2e-5, 1e-2, 1e4
"""Where the logarithms level off, and where the table ends."""
_N_START = log(_BELOW_EMPTY / (1 + _ABOVE_HALF_FILLED))
_N_RANGE = log((1 + _BELOW_EMPTY) / _ABOVE_HALF_FILLED) - _N_START
_U_RANGE = log(1 + _LARGEST_U / _BELOW_FREE)


class Bethe:
    """As `Correlation`: made for a column of U, and called on (points, sites) occupations."""

    def __init__(self, U: Array) -> None:
        self._U, shifted = U, U[:, 0] + _BELOW_FREE
        x = namespace(U).log(shifted / _BELOW_FREE) / _U_RANGE
        self._curves = spline.at_couplings(TABLE, x, 1 / (shifted * _U_RANGE), U[:, 0])

    def __call__(self, n: Array) -> Derivatives:
        x, dx_dn = _coordinate(n, self._U)
        found = spline.at_occupations(self._curves, 0, x)
        return Derivatives(*less_hartree(n, self._U, 1, found[..., 0, 0], found[..., 1, 0] * dx_dn, found[..., 0, 1]))

    def half_gap(self) -> tuple[Array, Array]:
        """Half the jump of ∂e_c/∂n at n = 1, and its slope in U, as columns."""
        U, u = self._U, self._U / (self._U + spline.SCALE_U)
        x, dx_dn = _coordinate(namespace(U).ones_like(U), U)
        found = spline.at_occupations(self._curves, 0, x)
        return u * U / 2 - found[..., 1, 0] * dx_dn, u * (2 - u) / 2 - found[..., 1, 1] * dx_dn


@fused
def _coordinate(n: Array, U: Array) -> tuple[Array, Array]:
    particles, holes = mirrored(n) + _BELOW_EMPTY, 1 - mirrored(n) + _ABOVE_HALF_FILLED
    return (namespace(n).log(particles / holes) - _N_START) / _N_RANGE, (1 / particles + 1 / holes) / _N_RANGE


@fused
def less_hartree(n: Array, U: Array, count: Array, value: Array, d_dn: Array, d_dU: Array) -> Derivatives:
    """Complete u·P, at the mirrored occupation, by `count` times -u·Un²/4."""
    m, u = mirrored(n), U / (U + spline.SCALE_U)
    quarter = count * m * m / 4
    return unmirrored(n, U, value - u * U * quarter, d_dn - count * u * U * m / 2, d_dU - u * (2 - u) * quarter)


def nodes(couplings: int, occupations: int) -> tuple[np.ndarray, np.ndarray]:
    """The values of U and n of a table."""
    ratio = np.exp(_N_START + _N_RANGE * np.linspace(0, 1, occupations))
    n = (ratio * (1 + _ABOVE_HALF_FILLED) - _BELOW_EMPTY) / (1 + ratio)
    return _BELOW_FREE * np.expm1(_U_RANGE * np.linspace(0, 1, couplings)), np.r_[0, n[1:-1], 1]
