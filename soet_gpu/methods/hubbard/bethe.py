"""The Bethe ansatz of Lieb and Wu, for the closed-shell ring and the infinite chain."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.optimize import brentq
from scipy.special import psi, roots_legendre

from mps.devices.interrupt import checkpoint

from ...functionals.balda import half_filled_energy

_WEAKEST_ON_RING = 1e-3
_WEAKEST_ON_CHAIN = 0.08
_STRONG_COUPLING = 16.0
_MOST_NEWTON_STEPS = 60


class BetheState(NamedTuple):
    energy_per_site: float
    double_occupation: float
    error: float


class Gaps(NamedTuple):
    """A gap to a sector that does not exist is NaN."""

    charge: float
    spin: float
    error: float


def bethe(L: int, filling: float, U: float) -> BetheState:
    """The ground state. L = 0 stands for the infinite chain."""
    if filling > 1:
        energy, double, error = bethe(L, 2 - filling, U)
        return BetheState(energy + U * (filling - 1), double + filling - 1, error)
    if filling == 0:
        return BetheState(0.0, 0.0, 0.0)
    if not L and filling == 1:
        energies, doubles = half_filled_energy(np.array([U]))
        return BetheState(float(energies[0]), float(doubles[0]), 1e-13)
    free = BetheState(free_energy_per_site(L, filling), filling**2 / 4, 1e-15)
    if L:
        N = round(filling * L)
        solve, weakest = partial(_ring, L, _centred(N), _centred(N // 2)), _WEAKEST_ON_RING * filling
    else:
        solve, weakest = partial(_chain, filling), _WEAKEST_ON_CHAIN * filling
    return solve(U) if U >= weakest else _weak_coupling(solve, free, weakest, U)


def gaps(L: int, filling: float, U: float) -> Gaps:
    """E(N + 1) + E(N - 1) - 2E(N) and E(Sz = 1) - E(Sz = 0), all with the boundary that closes the shell of N."""
    if filling in (0, 2):
        return Gaps(np.nan, np.nan, 0.0)
    if not L:
        return Gaps(_mott_gap(U) if filling == 1 else 0.0, 0.0, 1e-13 * (1 + U))
    filling = min(filling, 2 - filling)  # holes have the gaps of electrons
    N, own = round(filling * L), bethe(L, filling, U)
    lowest = partial(_lowest_of_open_shell, L, is_periodic=N % 4 == 2, U=U)
    fewer, flipped = lowest(N // 2, N // 2 - 1), lowest(N // 2 + 1, N // 2 - 1)
    more = lowest(N // 2 + 1, N // 2) if N < L else fewer._replace(energy_per_site=fewer.energy_per_site + U / L)
    charge = more.energy_per_site + fewer.energy_per_site - 2 * own.energy_per_site
    spin = flipped.energy_per_site - own.energy_per_site
    return Gaps(L * charge, L * spin, L * (more.error + fewer.error + flipped.error + 2 * own.error))


def free_energy_per_site(L: int, filling: float) -> float:
    return float(-4 * np.sin(np.pi * filling / 2) / (L * np.sin(np.pi / L) if L else np.pi))


def _weak_coupling(solve: Callable[[float], BetheState], free: BetheState, weakest: float, U: float) -> BetheState:
    """The equations turn singular as U → 0, but the energy is smooth: interpolate towards the free limit."""
    if U == 0:
        return free
    curves = []
    for anchor in (weakest, 2 * weakest):
        known = solve(anchor)
        energies, slopes = (
            [free.energy_per_site, known.energy_per_site],
            [free.double_occupation, known.double_occupation],
        )
        curve = CubicHermiteSpline([0, anchor], energies, slopes)
        curves.append(np.array([curve(U), curve(U, 1)]))
    energy, double = curves[0].tolist()
    return BetheState(energy, double, float(abs(curves[0] - curves[1]).max() + known.error))


def _lowest_of_open_shell(L: int, up: int, down: int, is_periodic: bool, U: float) -> BetheState:
    """Of these electrons, which fill at most half of the band. The total spin may exceed Sz by one."""
    if U < _WEAKEST_ON_RING:
        return _weak_open_shell(L, up, down, is_periodic, U)
    N = up + down
    found = [state for M in range(max(down - 1, 0), down + 1) for state in _low_states(L, N, M, is_periodic, U)]
    return min(found)._replace(error=max(state.error for state in found))


def _weak_open_shell(L: int, up: int, down: int, is_periodic: bool, U: float) -> BetheState:
    """A parabola from the free energy. The level is degenerate there, so its slope is not that of a determinant."""
    momenta = 2 * np.pi * (np.arange(L) + (0 if is_periodic else 0.5)) / L
    levels = np.sort(-2 * np.cos(momenta))
    free = float(levels[:up].sum() + levels[:down].sum()) / L
    if U == 0:
        return BetheState(free, np.nan, 1e-15)
    energy, slope, error = _lowest_of_open_shell(L, up, down, is_periodic, _WEAKEST_ON_RING)
    mean_slope = (energy - free) / _WEAKEST_ON_RING
    bend = (slope - mean_slope) * U * (1 - U / _WEAKEST_ON_RING)
    return BetheState(free + mean_slope * U - bend, np.nan, error + abs(bend))


def _low_states(L: int, N: int, M: int, is_periodic: bool, U: float) -> Iterator[BetheState]:
    """The candidates for the lowest state of total spin N/2 - M.

    The charges have consecutive quantum numbers I, and feel the momentum ΣJ of the M spins as a flux. The spins prefer
    consecutive J too. But at large U it pays to leave a hole among those, in a place that cancels some of the flux.
    """
    room = N / 2 - M  # how far the block of J can move either way
    first_centre = (N + M - is_periodic) % 2 / 2
    for shift in np.arange(room % 1, min(room, 1) + 0.5):
        flux = (first_centre + shift * M / N + 0.5) % 1 - 0.5
        for signed_flux in {flux, -flux} if abs(flux) > 0.5 - 1e-9 and shift else {flux}:
            centre = round(2 * (signed_flux - shift * M / N)) / 2
            direction = -1 if signed_flux > 0 else 1
            most_moved = min(M, round(abs(flux) * N + 0.25)) if abs(shift + direction) <= room else 0
            yield _with_best_hole(L, centre + _centred(N), shift + _centred(M), direction, most_moved, U)


def _with_best_hole(
    L: int, charges: np.ndarray, spins: np.ndarray, direction: int, most_moved: int, U: float
) -> BetheState:
    """Move the outermost of the `spins` by one in this `direction`, as many of them as lowers the energy."""

    @cache
    def state(moved: int) -> BetheState:
        is_moved = (np.arange(len(spins)) < moved)[::-direction]
        return _ring(L, charges, spins + direction * is_moved, U)

    def has_passed_the_minimum(moved: int) -> bool:
        return state(moved + 1).energy_per_site >= state(moved).energy_per_site

    if not most_moved or has_passed_the_minimum(0):
        return state(0)
    return state(bisect_left(range(most_moved), True, key=has_passed_the_minimum))


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _ring(L: int, charges: np.ndarray, spins: np.ndarray, U: float) -> BetheState:
    """Newton's method on the Lieb-Wu equations for these quantum numbers, followed down from strong coupling."""
    N, numbers = len(charges), 2 * np.pi * np.concatenate([charges, spins])
    coupling = max(U, _STRONG_COUPLING)
    momenta, rapidities = 2 * np.pi * (charges + spins.sum() / N) / L, coupling / 4 * np.tan(np.pi * spins / N)
    roots = np.concatenate([momenta, rapidities])
    while True:
        precision = 1e-11 if coupling == U else 1e-3 * coupling / L
        roots, equations = _newton(partial(_lieb_wu, numbers, L, N, coupling), roots, precision)
        slope, remainder = -np.linalg.solve(equations.jacobian, np.transpose([equations.d_dU, equations.residual])).T
        if coupling == U:
            break
        following = max(U, coupling / 2)
        roots, coupling = roots + (following - coupling) * slope, following
    momenta = roots[:N]
    error = abs(remainder[:N]).max() * (2 + 4 / U) + 1e-13
    return BetheState(float(-2 * np.cos(momenta).sum() / L), float(2 * np.sin(momenta) @ slope[:N] / L), float(error))


class _Equations(NamedTuple):
    residual: np.ndarray
    jacobian: np.ndarray
    """The derivatives of the residual in the roots."""
    d_dU: np.ndarray


def _newton(
    equations_at: Callable[[np.ndarray], _Equations], roots: np.ndarray, precision: float
) -> tuple[np.ndarray, _Equations]:
    """Each step is halved until it lowers the residual."""
    equations = equations_at(roots)
    for _ in range(_MOST_NEWTON_STEPS):
        checkpoint()
        step, size = np.linalg.solve(equations.jacobian, equations.residual), np.linalg.norm(equations.residual)
        for length in 0.5 ** np.arange(20):
            equations = equations_at(roots - length * step)
            if np.linalg.norm(equations.residual) < size or abs(step).max() < 1e-11:
                break
        roots = roots - length * step
        if abs(step).max() < precision:
            break
    return roots, equations


def _lieb_wu(numbers: np.ndarray, L: int, N: int, U: float, roots: np.ndarray) -> _Equations:
    """At the momenta `roots[:N]` and the rapidities `roots[N:]`."""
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
    return _Equations(residual, jacobian, np.concatenate([x_change.sum(1), -x_change.sum(0) - y_change.sum(1)]))


def _mott_gap(U: float) -> float:
    """Ovchinnikov's (16/U) ∫ dy √(y² - 1) / sinh(2πy/U) from y = 1 on. With y = cosh θ the integrand is smooth."""
    if U < _WEAKEST_ON_RING:
        return 0.0  # it falls as exp(-2π/U)
    angles, step = np.linspace(0, np.arccosh(1 + 8 * U), 400, retstep=True)
    exponents = 2 * np.pi * np.cosh(angles) / U
    inverse_sinh = -2 * np.exp(-exponents) / np.expm1(-2 * exponents)
    return float(16 / U * step * np.sinh(angles) ** 2 @ inverse_sinh)


def _chain(filling: float, U: float) -> BetheState:
    """Shiba's integral equation, with d = ∂e/∂U by differences. Coarser nodes and steps give the error."""
    nodes, step = int(40 + 24 * filling / U), 2e-3 * U
    energies = [chain_energy(filling, U + i * step, nodes) for i in range(-2, 3)]
    double = np.dot([1, -8, 0, 8, -1], energies) / (12 * step)
    coarse = (energies[3] - energies[1]) / (2 * step)
    error = abs(chain_energy(filling, U, 3 * nodes // 4) - energies[2]) * (1 + 1 / U) + 1e-3 * abs(double - coarse)
    return BetheState(energies[2], float(double), float(error + 1e-13 / step))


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
