"""The correlation energies of one impurity that the paper tries: the Anderson model's and the dimer's."""

from math import pi

from mps.devices.backend import Array

from .correlation import Correlation
from .dual import Dual, sqrt, tan


def siam(U: Array) -> Correlation:
    """Yamada's fourth order for the symmetric single-impurity Anderson model, with the width Γ = t / tan(πn/4)."""
    return Correlation(_siam_energy, U)


def _siam_energy(n: Dual, U: Dual) -> Dual:
    coupling = U * tan(n * (pi / 4)) / pi
    return U * coupling * (0.0008 * coupling**2 - 0.0369)


def dimer(U: Array) -> Correlation:
    """The two-level (2L) impurity correlation energy: the dimer's E_c at U/2.

    That is in the g1 parametrisation of Carrascal, Ferrer, Smith and Burke.

    The published formulas are 0/0 at n = 0, n = 1 and U = 0. With ρ = 1 - n, R² = 1 - ρ² and
    Y² = R² - g², they reduce to h = (1 - Y)/2 + ρ²/2(1 - Y) and Y0 = uR³/2√D. Writing g = Rc
    and Y = uR³z then cancels every vanishing factor by hand.
    """
    return Correlation(_dimer_energy, U)


def _dimer_energy(n: Dual, U: Dual) -> Dual:
    u, rho, p = U / 4, 1 - n, 2 - n
    R2 = n * p
    R, a21 = sqrt(R2), sqrt(rho * n / 8)
    p3u = p**3 * u
    D = 1 + p3u * (a21 + u * n / 4)
    root_D = sqrt(D)
    c0 = sqrt(1 + p**2 * u * (a21 * p + u * rho * n / 2)) / root_D
    Y0_over_n = u * p * R / (2 * root_D)
    Y0 = Y0_over_n * n
    u_dh_dg = c0 * root_D * (1 - Y0_over_n) * (p - Y0) / (p * (1 - Y0) ** 2)

    step = (1 - u_dh_dg) * (2 + p3u * a21) / (8 * c0 * D**2)  # g1 - g0, over u²R⁵
    u2R4 = (u * R2) ** 2
    c1 = c0 + u2R4 * step
    z = sqrt(D**-1 / 4 - step * (c0 + c1))
    Y = u * R2 * R * z
    return u2R4 * R * z * (2 * z / (1 + c1) - (1 - u * R * z) / (1 - Y))
