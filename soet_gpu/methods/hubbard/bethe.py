"""The Bethe ansatz of Lieb and Wu, for the closed-shell ring and the infinite chain."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.optimize import brentq
from scipy.special import psi, roots_legendre

from mps.devices.interrupt import checkpoint

from ...functionals.half_filling import half_filled_energy

_WEAKEST_ON_RING = 1e-3
_WEAKEST_ON_CHAIN = 0.08
_MOST_NEWTON_STEPS = 60


class Estimate(NamedTuple):
    energy_per_site: float
    double_occupation: float
    error: float


def bethe(L: int, filling: float, U: float) -> Estimate:
    """L = 0 stands for the infinite chain."""
    if filling > 1:
        holes = bethe(L, 2 - filling, U)
        return Estimate(holes[0] + U * (filling - 1), holes[1] + filling - 1, holes.error)
    if filling == 0:
        return Estimate(0.0, 0.0, 0.0)
    if not L and filling == 1:
        energy, double = half_filled_energy(np.array([U]))
        return Estimate(float(energy[0]), float(double[0]), 1e-13)
    free = Estimate(free_energy_per_site(L, filling), filling**2 / 4, 1e-15)
    if L:
        solve, weakest = partial(_ring, L, round(filling * L)), _WEAKEST_ON_RING * filling
    else:
        solve, weakest = partial(_chain, filling), _WEAKEST_ON_CHAIN * filling
    return solve(U) if U >= weakest else _weak_coupling(solve, free, weakest, U)


def free_energy_per_site(L: int, filling: float) -> float:
    return float(-4 * np.sin(np.pi * filling / 2) / (L * np.sin(np.pi / L) if L else np.pi))


def _weak_coupling(solve: Callable[[float], Estimate], free: Estimate, weakest: float, U: float) -> Estimate:
    """The equations turn singular as U → 0, but the energy is smooth: interpolate towards the free limit."""
    if U == 0:
        return free
    curves = []
    for anchor in (weakest, 2 * weakest):
        known = solve(anchor)
        curve = CubicHermiteSpline([0, anchor], [free[0], known[0]], [free[1], known[1]])
        curves.append(np.array([curve(U), curve(U, 1)]))
    energy, double = curves[0].tolist()
    return Estimate(energy, double, float(abs(curves[0] - curves[1]).max() + known.error))


def _ring(L: int, N: int, U: float) -> Estimate:
    """Newton's method on the Lieb-Wu equations, followed down from strong coupling."""
    numbers = 2 * np.pi * np.concatenate([np.arange(N) - (N - 1) / 2, np.arange(N // 2) - (N // 2 - 1) / 2])
    coupling = max(U, 16.0)
    roots = np.concatenate([numbers[:N] / L, coupling / 4 * np.tan(numbers[N:] / (2 * N))])
    while True:
        residual, jacobian, d_dU = _lieb_wu(roots, numbers, L, N, coupling)
        for _ in range(_MOST_NEWTON_STEPS):
            checkpoint()
            step, size = np.linalg.solve(jacobian, residual), np.linalg.norm(residual)
            for length in 0.5 ** np.arange(20):
                residual, jacobian, d_dU = _lieb_wu(roots - length * step, numbers, L, N, coupling)
                if np.linalg.norm(residual) < size or abs(step).max() < 1e-11:
                    break
            roots = roots - length * step
            if abs(step).max() < (1e-11 if coupling == U else 1e-3 * coupling / L):
                break
        slope = -np.linalg.solve(jacobian, d_dU)
        if coupling == U:
            break
        following = max(U, coupling / 2)
        roots, coupling = roots + (following - coupling) * slope, following
    momenta = roots[:N]
    error = abs(np.linalg.solve(jacobian, residual)[:N]).max() * (2 + 4 / U) + 1e-13
    return Estimate(float(-2 * np.cos(momenta).sum() / L), float(2 * np.sin(momenta) @ slope[:N] / L), float(error))


def _lieb_wu(roots: np.ndarray, numbers: np.ndarray, L: int, N: int, U: float) -> tuple[np.ndarray, ...]:
    """The residuals at momenta `roots[:N]` and rapidities `roots[N:]`, and their derivatives in the roots and in U."""
    k, rapidities = roots[:N], roots[N:]
    x, y = 4 * (np.sin(k)[:, None] - rapidities) / U, 2 * (rapidities[:, None] - rapidities) / U
    x_phase, y_phase = 2 * np.arctan(x), 2 * np.arctan(y)
    x_slope, y_slope = 8 / U / (1 + x * x), 4 / U / (1 + y * y)
    residual = np.concatenate([L * k + x_phase.sum(1), -x_phase.sum(0) - y_phase.sum(1)]) - numbers
    jacobian = np.block(
        [
            [np.diag(L + np.cos(k) * x_slope.sum(1)), -x_slope],
            [-x_slope.T * np.cos(k), np.diag(x_slope.sum(0) - y_slope.sum(1)) + y_slope],
        ]
    )
    x_change, y_change = -x * x_slope / 4, -y * y_slope / 2
    return residual, jacobian, np.concatenate([x_change.sum(1), -x_change.sum(0) - y_change.sum(1)])


def _chain(filling: float, U: float) -> Estimate:
    """Shiba's integral equation, with d = ∂e/∂U by differences. Coarser nodes and steps give the error."""
    nodes, step = int(40 + 24 * filling / U), 2e-3 * U
    energies = [chain_energy(filling, U + i * step, nodes) for i in range(-2, 3)]
    double = np.dot([1, -8, 0, 8, -1], energies) / (12 * step)
    coarse = (energies[3] - energies[1]) / (2 * step)
    error = abs(chain_energy(filling, U, 3 * nodes // 4) - energies[2]) * (1 + 1 / U) + 1e-3 * abs(double - coarse)
    return Estimate(energies[2], float(double), float(error + 1e-13 / step))


@cache
def _kernel_table() -> CubicSpline:
    """U·R against asinh(x/U). The complex digamma function is too slow to call for each pair of nodes."""
    grid = np.linspace(0, 9, 20001)
    y = 1j * np.sinh(grid)
    return CubicSpline(grid, (psi(1 + y) - psi(0.5 + y)).real / np.pi, bc_type="clamped")


def chain_energy(filling: float, U: float, nodes: int) -> float:
    """ρ(k) = 1/2π + cos k ∫ dk' R(sin k - sin k') ρ(k') on |k| < Q, with Q set by the filling."""
    unit, unit_weights = roots_legendre(nodes)

    def kernel(x: np.ndarray) -> np.ndarray:
        return _kernel_table()(np.arcsinh(abs(x) / U)) / U

    def moments(edge: float) -> tuple[float, float]:
        checkpoint()
        k, weights = edge * (unit + 1) / 2, edge * unit_weights / 2
        sines = np.sin(k)
        folded = kernel(sines[:, None] - sines) + kernel(sines[:, None] + sines)
        density = np.linalg.solve(np.eye(nodes) - np.cos(k)[:, None] * folded * weights, np.full(nodes, 0.5 / np.pi))
        return 2 * weights @ density, -4 * (weights * np.cos(k)) @ density

    # The edge lies between those of free and of infinitely repulsive electrons.
    lowest, highest = 0.49 * np.pi * filling, min(1.01 * np.pi * filling, np.pi)
    if moments(highest)[0] <= filling:
        return float(moments(highest)[1])
    return float(moments(brentq(lambda edge: moments(edge)[0] - filling, lowest, highest, xtol=1e-15))[1])
