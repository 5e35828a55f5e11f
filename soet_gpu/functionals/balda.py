"""The Bethe-ansatz local density approximation of Lima, Silva, Oliveira and Capelle.

It is fitted to the Lieb-Wu energy per site of the half-filled chain, at t = 1. Expanding the Fermi factor in their
integral gives e = -4 Σ_k (-1)^(k+1) T(kU/2), with

    T(s) = ∫ dx J0(x) J1(x) exp(-sx) / x = (⟨sqrt(s² + 4 sin²φ)⟩ - s) / 2,

an ellipse's perimeter. The acceleration of Cohen, Rodriguez Villegas and Zagier sums this at any U ≥ 0.
"""

from math import comb, pi, sqrt

import numpy as np

from mps.devices.backend import Array, namespace
from mps.kernels import fused

from .correlation import Correlation
from .dual import Dual, sin

_NEWTON_STEPS = 6
_TERMS = 26
_AGM_STEPS = 9
_SMALLEST_S = 1e-12
_SERIES_FROM_S = 8.0
_SERIES = [(-1) ** j * comb(2 * j, j) * comb(2 * j + 2, j + 1) / (4 ** (j + 1) * (j + 1)) for j in range(15)]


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


def half_filled_energy(U: Array) -> tuple[Array, Array]:
    """e and ∂e/∂U, which is the double occupation, in the shape of `U`."""
    xp = namespace(U)
    weights, half_k = xp.asarray(-4 * _alternating_weights(_TERMS)), xp.arange(1, _TERMS + 1) / 2
    terms, slopes = _terms(U[..., None], half_k, weights)
    return terms.sum(axis=-1), slopes.sum(axis=-1)


def _alternating_weights(terms: int) -> np.ndarray:
    norm = ((3 + sqrt(8)) ** terms + (3 + sqrt(8)) ** -terms) / 2
    b, c, weights = -1.0, -norm, []
    for k in range(terms):
        c = b - c
        weights.append(c / norm)
        b *= (k + terms) * (k - terms) / ((k + 0.5) * (k + 1))
    return np.array(weights)


@fused
def _terms(U: Array, half_k: Array, weight: Array) -> tuple[Array, Array]:
    xp, s = namespace(U), U * half_k
    near, near_slope = _by_means(xp.clip(s, _SMALLEST_S, _SERIES_FROM_S))
    far, far_slope = _by_series(xp.maximum(s, _SERIES_FROM_S))
    is_near, is_tiny = s < _SERIES_FROM_S, s < _SMALLEST_S
    term = xp.where(is_tiny, 2 / pi - s / 2, xp.where(is_near, near, far))
    slope = xp.where(is_tiny, -0.5, xp.where(is_near, near_slope, far_slope))
    return term * weight, slope * half_k * weight


def _by_means(s: Array) -> tuple[Array, Array]:
    """T and T' by the arithmetic-geometric mean."""
    xp = namespace(s)
    a, b, remainder = xp.sqrt(s * s + 4), s, s * s + 2
    for step in range(_AGM_STEPS):
        remainder = remainder - 2**step * ((a - b) / 2) ** 2
        a, b = (a + b) / 2, xp.sqrt(a * b)
    return (remainder / a - s) / 2, (s / a - 1) / 2


def _by_series(s: Array) -> tuple[Array, Array]:
    """T and T' in powers of 1/s², where the closed form cancels."""
    x, value, slope = 1 / (s * s), 0.0, 0.0
    for j, coefficient in reversed(list(enumerate(_SERIES))):
        value = value * x + coefficient
        slope = slope * x - (2 * j + 1) * coefficient
    return value / s, slope * x
