"""The frozen mean field w, from unrestricted Hartree-Fock or from Kohn-Sham with a local density approximation."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...data.point import Point
from ...functionals.balda import balda
from .fixed_point import FixedPoint, Trial, fixed_point
from .orbitals import DEGENERATE, Orbitals

_TOLERANCE = 1e-11
"""Of a step in the occupations. The energies feel an error in w to first order, and symmetry is read from w."""
_HARTREE_FOCK_MIXING, _HARTREE_FOCK_NEAR, _MOST_HARTREE_FOCK_ITERATIONS = 0.5, 3e-3, 2000
_TEMPERATURES = 0.1, 0.02, 4e-3, 8e-4, 1.6e-4
"""In units of a chain's hopping at the same mean |ε|."""
_TOLERANCE_PER_TEMPERATURE, _MOST_WARM_ITERATIONS, _MOST_COLD_ITERATIONS = 1e-3, 150, 60
_CLEAR_GAP = 6.0
"""In units of the temperature. Levels that cross stay about this close, or closer, however far it falls."""
_PLATEAU_SLOPE, _NARROWEST_PLATEAU = 2.0, 1e-9


class MeanField(NamedTuple):
    one_body: np.ndarray
    """T + v."""
    potential: np.ndarray
    """w, with rows as in `Orbitals`."""
    orbitals: Orbitals
    iterations: int
    residual: float
    is_open_shell: bool
    mott_sites: int = 0
    """How many sites `lda` holds at n = 1."""

    @property
    def is_sound(self) -> bool:
        return self.residual <= _TOLERANCE and not self.is_open_shell


def reference_of(point: Point) -> str:
    """What `auto` stands for."""
    if point.reference in ("lda", "uhf"):
        return point.reference
    return "uhf" if point.sites == point.N else "lda"


def mean_field(point: Point) -> MeanField:
    if point.U == 0:  # the sum is then exact, whichever orbitals of an open shell are filled
        potential = np.zeros((2, point.sites))
        return MeanField(
            point.one_body, potential, Orbitals.of(point.one_body, potential, np.array(point.particles)), 0, 0.0, False
        )
    return _hartree_fock(point) if reference_of(point) == "uhf" else _KohnSham(point).solve()


def _hartree_fock(point: Point) -> MeanField:
    """There may be many solutions. Damped steps that lower the energy lead to the one next to the Néel state."""
    U, one_body, filled = point.U / point.t, point.one_body, np.array(point.particles)

    def trial(x: np.ndarray) -> Trial:
        potential = U * x.reshape(2, -1)[::-1]
        orbitals = Orbitals.of(one_body, potential, filled)
        n = orbitals.occupations()
        energy = orbitals.energy - (potential * n).sum() + U * n[0] @ n[1]
        return Trial(_HARTREE_FOCK_MIXING * (n.ravel() - x), energy)

    signs = point.lattice.sublattice()
    neel = np.concatenate([1 + signs, 1 - signs]) / 2
    found = fixed_point(trial, neel, _TOLERANCE, _MOST_HARTREE_FOCK_ITERATIONS, _HARTREE_FOCK_NEAR)
    potential = U * found.x.reshape(2, -1)[::-1]
    orbitals = Orbitals.of(one_body, potential, filled)
    return MeanField(one_body, potential, orbitals, found.iterations, found.residual, orbitals.gap < 2 * DEGENERATE)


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
                cold = fixed_point(partial(self._trial, 0), x, _TOLERANCE, _MOST_COLD_ITERATIONS)
                iterations += cold.iterations
                if cold.residual <= _TOLERANCE:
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

    def _orbitals(self, x: np.ndarray) -> Orbitals:
        return Orbitals.of(self._one_body, self._curve(x)[1], self._filled)

    def _curve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """n, and w as a row."""
        side = np.clip(x / self._plateau, -1, 1)
        n = 1 + x - side * self._plateau
        return n, (self._U * n / 2 - side * self._slope_below_half_filling(1 - abs(n - 1)))[None]

    def _slope_below_half_filling(self, n: np.ndarray) -> np.ndarray:
        return self._scale * self._correlation(np.minimum(n, np.nextafter(1, 0))[None]).d_dn[0]
