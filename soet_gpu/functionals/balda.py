"""The Bethe-ansatz local density approximation of Lima, Silva, Oliveira and Capelle."""

from math import pi

from mps.backend import Array, namespace

from .correlation import Correlation
from .dual import Dual, sin
from .half_filling import half_filled_energy

_NEWTON_STEPS = 6


class Balda(Correlation):
    """e_c = -2 sin(yn)/y - t_s(n) - U n²/4, where y = π/β makes it exact at half filling."""

    def __init__(self, U: Array) -> None:
        super().__init__(U)
        xp = self._xp
        energy, d_dU = half_filled_energy(U)
        y = pi + energy * pi**2 / 8
        for _ in range(_NEWTON_STEPS):
            slope = 2 * (xp.sin(y) / y - xp.cos(y)) / y
            y = y + (energy + 2 * xp.sin(y) / y) / slope
        self._y = self.U.chain(y, d_dU / slope)

    def below_half_filling(self, n: Dual) -> Dual:
        return sin(n * (pi / 2)) * (4 / pi) - 2 * sin(self._y * n) / self._y - self.U * n**2 / 4


def kinetic_energy(n: Array) -> Array:
    """t_s, the energy per site of the free infinite chain at t = 1."""
    return -4 / pi * namespace(n).sin(pi / 2 * n)
