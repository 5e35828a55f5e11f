"""What all correlation functionals share: particle-hole symmetry and scaling with t."""

from typing import NamedTuple

import numpy as np

from mps.backend import Array, namespace

from .dual import Dual


class Derivatives(NamedTuple):
    energy: Array
    d_dn: Array
    d_dU: Array
    d_dt: Array


class Correlation:
    """A correlation energy at t = 1 for a column `U` of shape (points, 1). Call it on (points, sites) occupations.

    A subclass gives the energy below half filling. At n = 1, ∂/∂n is the midpoint of its jump, 0.
    """

    def __init__(self, U: Array) -> None:
        self._xp = namespace(U)
        self._unit = self._xp.asarray(np.eye(2).reshape(2, 2, 1, 1))
        self.U = Dual(U, self._unit[1])

    def below_half_filling(self, n: Dual) -> Dual:
        raise NotImplementedError

    def __call__(self, n: Array) -> Derivatives:
        xp = self._xp
        energy = self.below_half_filling(Dual(xp.clip(xp.minimum(n, 2 - n), 0, 1), self._unit[0]))
        d_dU = energy.gradient[1]
        return Derivatives(energy.value, xp.sign(1 - n) * energy.gradient[0], d_dU, energy.value - self.U.value * d_dU)
