"""The Bethe-ansatz local density approximation of Lima, Silva, Oliveira and Capelle."""

from math import pi

from mps.devices.backend import Array, namespace
from mps.kernels import fused

from .correlation import Correlation
from .dual import Dual, sin
from .half_filling import half_filled_energy

_NEWTON_STEPS = 6


def balda(U: Array) -> Correlation:
    """e_c = -2 sin(yn)/y - t_s(n) - U n²/4, where y = π/β makes it exact at half filling."""
    return Correlation(_energy, U, *_fitted(*half_filled_energy(U)))


def _energy(n: Dual, U: Dual, y: Dual) -> Dual:
    return sin(n * (pi / 2)) * (4 / pi) - 2 * sin(y * n) / y - U * n**2 / 4


@fused
def _fitted(energy: Array, d_dU: Array) -> tuple[Array, Array]:
    """y and its slope in U, given those of the half-filled chain's energy."""
    xp, y = namespace(energy), pi + energy * pi**2 / 8
    for _ in range(_NEWTON_STEPS):
        slope = 2 * (xp.sin(y) / y - xp.cos(y)) / y
        y = y + (energy + 2 * xp.sin(y) / y) / slope
    return y, d_dU / slope


def kinetic_energy(n: Array) -> Array:
    """t_s, the energy per site of the free infinite chain at t = 1."""
    return -4 / pi * namespace(n).sin(pi / 2 * n)
