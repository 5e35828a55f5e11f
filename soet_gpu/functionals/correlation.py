"""What all correlation functionals share: particle-hole symmetry and scaling with t."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from mps.devices.backend import Array, namespace
from mps.kernels import fused

from .dual import Dual


class Derivatives(NamedTuple):
    energy: Array
    d_dn: Array
    d_dU: Array
    d_dt: Array


Functional: TypeAlias = Callable[[Array], Callable[[Array], Derivatives]]
"""A local functional takes a column of U, and then occupations."""


class Correlation:
    """A correlation energy at t = 1 for a column `U` of shape (points, 1). Call it on (points, sites) occupations.

    `energy(n, U, *parameters)` gives it below half filling, on dual numbers. Each parameter is a function of U, and
    comes as its values and their slopes. At n = 1, ∂/∂n is the midpoint of its jump, 0.
    """

    def __init__(self, energy: Callable[..., Dual], U: Array, *parameters: Array) -> None:
        self._energy, self._U, self._parameters = energy, U, parameters

    def __call__(self, n: Array) -> Derivatives:
        return Derivatives(*_derivatives(self._energy, n, self._U, *self._parameters))


@fused
def _derivatives(energy: Callable[..., Dual], n: Array, U: Array, *parameters: Array) -> Derivatives:
    duals = (Dual(value, d_dU=slope) for value, slope in zip(parameters[::2], parameters[1::2], strict=True))
    found = energy(Dual(mirrored(n), d_dn=1), Dual(U, d_dU=1), *duals)
    return unmirrored(n, U, found.value, found.d_dn, found.d_dU)


def mirrored(n: Array) -> Array:
    """The occupation below half filling that has the same correlation energy."""
    xp = namespace(n)
    return xp.clip(xp.minimum(n, 2 - n), 0, 1)


def unmirrored(n: Array, U: Array, energy: Array, d_dn: Array, d_dU: Array) -> Derivatives:
    """All derivatives at `n`, from those at its `mirrored` value."""
    return Derivatives(energy, namespace(n).sign(1 - n) * d_dn, d_dU, energy - U * d_dU)
