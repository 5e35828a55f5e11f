"""The frozen mean field w, from unrestricted Hartree-Fock or from Kohn-Sham with a local density approximation."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...data.point import Point
from ...functionals.balda import balda
from ...impurity.folding import frontier
from .fixed_point import DEGENERATE, TOLERANCE, FixedPoint, Trial, fixed_point
from .unrestricted import lowest_solution

_TEMPERATURES = 0.1, 0.02, 4e-3, 8e-4, 1.6e-4
"""In units of a chain's hopping at the same mean |ε|."""
_TOLERANCE_PER_TEMPERATURE, _MOST_WARM_ITERATIONS, _MOST_COLD_ITERATIONS = 1e-3, 150, 60
_CLEAR_GAP = 6.0
"""In units of the temperature. Levels that cross stay about this close, or closer, however far it falls."""
_PLATEAU_SLOPE, _NARROWEST_PLATEAU = 2.0, 1e-9


class FilledOrbitals(NamedTuple):
    """Each array has a row for each spin, or one row that both spins share."""

    energies: np.ndarray
    """(spin, orbital), ascending."""
    vectors: np.ndarray
    """(spin, site, orbital)."""
    filled: np.ndarray

    @classmethod
    def of(cls, one_body: np.ndarray, potential: np.ndarray, filled: np.ndarray) -> Self:
        return cls(*np.linalg.eigh(with_potential(one_body, potential)), filled)

    @property
    def frontier(self) -> np.ndarray:
        """(spin, 2): the highest filled and the lowest empty level."""
        return frontier(self.energies, self.filled)

    @property
    def gap(self) -> float:
        """The smaller of the two spins'."""
        return float(np.diff(self.frontier).min())

    @property
    def energy(self) -> float:
        """Of all electrons."""
        return float(2 * (self.energies * self._filling(0)).sum(axis=1).mean())

    def occupations(self, temperature: float = 0) -> np.ndarray:
        """(spin, site), for one spin."""
        return np.einsum("sik,sk->si", self.vectors**2, self._filling(temperature))

    def _filling(self, temperature: float) -> np.ndarray:
        """A degenerate Fermi level is shared evenly, which keeps the symmetry of the lattice."""
        if temperature:
            return np.array([_fermi_dirac(*row, temperature) for row in zip(self.energies, self.filled, strict=True)])
        is_filled = np.arange(self.energies.shape[1]) < self.filled[:, None]
        in_shell = abs(self.energies - self.frontier.mean(axis=1, keepdims=True)) < DEGENERATE
        share = (in_shell & is_filled).sum(axis=1) / np.maximum(in_shell.sum(axis=1), 1)
        return np.where(in_shell, share[:, None], is_filled)


def with_potential(one_body: np.ndarray, potential: np.ndarray) -> np.ndarray:
    """One matrix for each row of `potential`."""
    return np.array([one_body + np.diag(row) for row in potential])


def _fermi_dirac(energies: np.ndarray, count: int, temperature: float) -> np.ndarray:
    from scipy.optimize import brentq

    def filling(fermi_level: float) -> np.ndarray:
        return (1 - np.tanh((energies - fermi_level) / (2 * temperature))) / 2

    bounds = energies[0] - 100 * temperature, energies[-1] + 100 * temperature
    return filling(brentq(lambda level: filling(level).sum() - count, *bounds, xtol=1e-15))


class MeanField(NamedTuple):
    one_body: np.ndarray
    """T + v."""
    potential: np.ndarray
    """w, with rows as in `FilledOrbitals`."""
    orbitals: FilledOrbitals
    iterations: int
    residual: float
    is_open_shell: bool
    mott_sites: int = 0
    """How many sites `lda` holds at n = 1."""

    @property
    def is_sound(self) -> bool:
        return self.residual <= TOLERANCE and not self.is_open_shell


def mean_field(point: Point) -> MeanField:
    if point.U == 0:  # the sum is then exact, whichever orbitals of an open shell are filled
        potential = np.zeros((2, point.sites))
        return MeanField(
            point.one_body,
            potential,
            FilledOrbitals.of(point.one_body, potential, np.array(point.particles)),
            0,
            0.0,
            False,
        )
    return _hartree_fock(point) if point.reference == "uhf" else _KohnSham(point).solve()


def _hartree_fock(point: Point) -> MeanField:
    one_body = point.one_body
    found = lowest_solution(one_body, point.U / point.t, point.particles)
    orbitals = FilledOrbitals.of(one_body, found.potential, np.array(point.particles))
    is_open_shell = orbitals.gap < 2 * DEGENERATE
    return MeanField(one_body, found.potential, orbitals, found.iterations, found.residual, is_open_shell)


class _KohnSham:
    """BALDA, scaled to the lattice. Its potential jumps at n = 1, and a site may stay there with w inside the jump.

    So the unknown of each site is its place x along the curve w(n), which has n = 1 for |x| up to `_plateau`.
    """

    def __init__(self, point: Point) -> None:
        self._U, self._one_body, self._filled = point.U / point.t, point.one_body, np.array([point.N // 2])
        self._scale = np.pi / 4 * abs(np.linalg.eigvalsh(point.lattice.hopping())).mean() or 1.0
        self._correlation = balda(np.array([[self._U / self._scale]]))
        half_jump = -self._slope_below_half_filling(np.ones(1)).item()
        self._plateau = max(half_jump / (_PLATEAU_SLOPE * self._scale), _NARROWEST_PLATEAU)
        doping = point.N / point.sites - 1
        self._start = np.full(point.sites, doping + np.sign(doping) * self._plateau)

    def solve(self) -> MeanField:
        """Levels cross on the way, so the electrons start warm and are cooled until a gap shows."""
        x, iterations = self._start, 0
        for level in _TEMPERATURES:
            temperature, tolerance = level * self._scale, level * _TOLERANCE_PER_TEMPERATURE
            warm = fixed_point(partial(self._trial, temperature), x, tolerance, _MOST_WARM_ITERATIONS)
            x, iterations = warm.x, iterations + warm.iterations
            gap = self._orbitals(x).gap
            if gap > _CLEAR_GAP * temperature or level == _TEMPERATURES[-1]:
                cold = fixed_point(partial(self._trial, 0), x, TOLERANCE, _MOST_COLD_ITERATIONS)
                iterations += cold.iterations
                if cold.residual <= TOLERANCE:
                    return self._outcome(cold._replace(iterations=iterations), levels_cross=False)
        levels_cross = warm.residual <= tolerance and gap < 2 * _CLEAR_GAP * temperature
        return self._outcome(cold._replace(iterations=iterations), levels_cross)

    def _outcome(self, found: FixedPoint, levels_cross: bool) -> MeanField:
        orbitals, mott_sites = self._orbitals(found.x), int((abs(found.x) <= self._plateau).sum())
        is_open_shell = levels_cross or orbitals.gap < 2 * DEGENERATE
        return MeanField(
            self._one_body,
            self._curve(found.x)[1],
            orbitals,
            found.iterations,
            found.residual,
            is_open_shell,
            mott_sites,
        )

    def _trial(self, temperature: float, x: np.ndarray) -> Trial:
        n = 2 * self._orbitals(x).occupations(temperature)[0]
        return Trial((n - self._curve(x)[0]) / (1 + self._U / (3 * self._scale)))

    def _orbitals(self, x: np.ndarray) -> FilledOrbitals:
        return FilledOrbitals.of(self._one_body, self._curve(x)[1], self._filled)

    def _curve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """n, and w as a row."""
        side = np.clip(x / self._plateau, -1, 1)
        n = 1 + x - side * self._plateau
        return n, (self._U * n / 2 - side * self._slope_below_half_filling(1 - abs(n - 1)))[None]

    def _slope_below_half_filling(self, n: np.ndarray) -> np.ndarray:
        return self._scale * self._correlation(np.minimum(n, np.nextafter(1, 0))[None]).d_dn[0]
