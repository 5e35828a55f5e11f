"""Self-consistency for a functional of the whole density. It is modelled round n as

    g(n + Δ) ≈ g(n) + slope·Δ + Δ·C·Δ/2 + Σ jump·(|A(n + Δ - 1)| - |A(n - 1)|).

A is a fixed mean over nearby sites, and a pin holds that mean at 1. The curvature C is probed as a band, which is dear
and so is done seldom, and is corrected by the change of the slope between solves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, apply, cholesky, dot, namespace, solve, to_host, transposed
from mps.kernels.linalg import lowest_eigenvalue

from ...functionals.balda import kinetic_energy
from ...functionals.non_local import Expansion, NonLocalBath
from ...functionals.sites import Band
from ...impurity.embedding import Solution
from .descent import Step, Values
from .response import Dense, Response
from .self_consistency import SelfConsistency, damping_for, minimise_in_box, with_means
from .systems import Systems


@dataclass
class _Tuning:
    reach: int = 3
    drift: float = 0.05
    secants: int = 8
    spring: float = 30.0
    repinning_cost: float = 5.0
    least_jump: float = 1e-7
    update: str = "psb"


_TUNING = _Tuning()
Product = Callable[[Array], Array]


class Curvature(NamedTuple):
    """What is known of C, and of the kink, for each member."""

    band: Array
    probed_density: Array
    density: Array
    slope: Array
    jump: Array
    density_secants: Array
    slope_secants: Array
    on_jump: Array


class NonLocalSelfConsistency(SelfConsistency):
    def __init__(self, is_uniform: bool = False) -> None:
        super().__init__(is_uniform)
        self._known: list[tuple[Systems, Array, Expansion]] = []

    def start(self, systems: Systems) -> Array:
        if systems.is_particle_hole_symmetric:
            return systems.U[:, None] / 2 * (systems.is_site & ~systems.is_impurity)
        return self._expansion(systems, systems.uniform_density).derivatives.d_dn

    def first_memory(self, systems: Systems) -> Curvature:
        xp, (batch, width) = namespace(systems.U), systems.external.shape
        secants = xp.zeros((2, batch, _TUNING.secants, systems.folding.weight.shape[1]))
        band, unknown = xp.zeros((batch, 2 * _TUNING.reach + 1, width)), xp.full((batch, width), np.inf)
        density, slope, jump, on_jump = xp.zeros((4, batch, width))
        return Curvature(band, unknown, density, slope, jump, secants[0], secants[1], on_jump)

    def learn(self, systems: Systems, memory: Curvature, n: Array) -> Curvature:
        xp, g, fold = namespace(n), self._expansion(systems, n), systems.folding.fold
        side = memory.on_jump / (memory.jump + 1e-100)
        side = xp.where(abs(side) < 1, side, xp.sign(side))
        answer = g.slope - memory.slope + _smoothed(systems, (g.jump - memory.jump) * side)
        is_near = (abs(n - memory.probed_density).max(axis=1) < _TUNING.drift)[:, None, None]

        def with_newest(secants: Array, newest: Array) -> Array:
            return xp.where(is_near, xp.concatenate([secants[:, 1:], fold(newest)[:, None]], axis=1), 0)

        memory = memory._replace(
            density=n,
            slope=g.slope,
            jump=g.jump,
            density_secants=with_newest(memory.density_secants, n - memory.density),
            slope_secants=with_newest(memory.slope_secants, answer),
        )
        stale = np.flatnonzero(~to_host(is_near[:, 0, 0]))
        if len(stale):
            some, index = systems.take(stale) if len(stale) < len(n) else systems, xp.asarray(stale)
            memory = memory._replace(band=memory.band.copy(), probed_density=memory.probed_density.copy())
            memory.band[index] = _bath(some).curvature(n[index], _TUNING.reach).entries
            memory.probed_density[index] = n[index]
        return memory

    def merit(
        self, systems: Systems, w: Array, solution: Solution, pinned: Array, memory: Curvature
    ) -> tuple[Array, Array]:
        xp, n = namespace(w), solution.occupations
        g, miss = self._expansion(systems, n), _smoothed(systems, (n - 1) * systems.is_site)
        stiffness = _TUNING.repinning_cost + systems.U[:, None] ** 3 / 8 * systems.is_impurity
        cost = xp.maximum(g.jump * abs(miss) - memory.on_jump * miss - stiffness * miss**2, 0) * pinned
        return solution.energy - dot(w, n) + g.derivatives.energy.sum(axis=1), cost.sum(axis=1)

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array, memory: Curvature) -> Step:
        xp, folding, g = namespace(n), systems.folding, self._expansion(systems, n)
        was_pinned, jump = folding.pick(pinned) > 0, folding.fold(g.jump * (g.jump > _TUNING.least_jump))
        model = _newton_model(systems, response, memory, _TUNING.spring * was_pinned)
        mean = model.smoothing
        excess = _one(mean, folding.fold((n - 1) * systems.is_site))
        within_jump = xp.minimum(xp.maximum(folding.fold(memory.on_jump), -jump), jump)
        start = xp.where(was_pinned, within_jump, xp.sign(excess) * jump)
        force = folding.fold(g.slope - w) + _one(mean, start + _TUNING.spring * was_pinned * excess)
        density = -_one(model.screened, force)
        on_jump = start
        reached = excess + _one(mean, density)
        if to_host(((jump > 0) & (was_pinned | (reached * excess <= 0))).any()):
            on_jump, _ = minimise_in_box(model, -start, reached, jump, start)
            force = force + _one(mean, on_jump - start)
            density = -_one(model.screened, force)
        potential = (force + _one(model.curvature, density)) / model.damping[:, None]
        is_pinned = folding.spread(abs(on_jump) < jump) & systems.is_site
        memory = memory._replace(on_jump=folding.unfold(on_jump))
        return Step(folding.unfold(potential), folding.unfold(density), is_pinned, memory)

    def potential_per_density(self, systems: Systems, response: Response, n: Array, step: Step, rows: Array) -> Array:
        xp, pinned = namespace(n), systems.folding.pick(step.pinned) > 0
        model = _newton_model(systems, response, step.memory, _TUNING.spring * pinned)
        force = model.curvature(rows)
        if to_host(pinned.any()):
            missed = model.smoothing(rows - model.screened(force))
            held = xp.stack([model.solve_within(pinned, row) for row in missed.swapaxes(0, 1)], axis=1)
            force = force + model.smoothing(held)
        return (force - model.curvature(model.screened(force))) / model.damping[:, None, None]

    def _density_after(self, solution: Solution, step: Step) -> Array:
        return namespace(step.density).clip(solution.occupations + step.density, 0, 2)

    def _bath_energy(self, systems: Systems, n: Array) -> Array:
        return self._expansion(systems, n).derivatives.energy.sum(axis=1)

    def _observables(self, systems: Systems, n: Array, impurity_double: Array) -> Values:
        g, M = self._expansion(systems, n).derivatives, systems.M
        doubles, kinetic = g.d_dU.copy(), kinetic_energy(n)
        if M:
            doubles[:, :M] += impurity_double
            kinetic[:, :M] += systems.functional.per_site_correlation(n[:, :M]).d_dt
        else:
            kinetic += g.d_dt
        return with_means(systems, doubles, kinetic)

    def _expansion(self, systems: Systems, n: Array) -> Expansion:
        """A step asks about two densities again and again: that of the solution, and the one that it leads to."""
        for known_systems, density, expansion in self._known:
            if known_systems is systems and to_host((density == n).all()):
                return expansion
        expansion = _bath(systems).expansion(n)
        self._known = [*self._known[-2:], (systems, n.copy(), expansion)]
        return expansion


def _bath(systems: Systems) -> NonLocalBath:
    assert isinstance(systems.functional, NonLocalBath)
    return systems.functional


def _smoothed(systems: Systems, values: Array) -> Array:
    return _one(_bath(systems).smoothed, values)


def _one(product: Product, vector: Array) -> Array:
    return product(vector[:, None])[:, 0]


def _folded(systems: Systems, product: Product) -> Product:
    """For rows in folded coordinates, given the `product` for rows of sites."""
    xp, folding = namespace(systems.U), systems.folding

    def gathered(rows: Array, index: Array) -> Array:
        return xp.take_along_axis(rows, index[:, None], axis=2)

    def folded_product(rows: Array) -> Array:
        on_sites = product(gathered(rows, folding.coordinate_of_site) * folding.share[:, None])
        return (gathered(on_sites, folding.sites) + gathered(on_sites, folding.images)) * (folding.weight[:, None] / 2)

    return folded_product


def _newton_model(systems: Systems, response: Response, memory: Curvature, spring: Array) -> "_DenseModel":
    xp, bath = namespace(spring), _bath(systems)
    band = _folded(systems, Band(memory.band, xp.asarray(bath.sites.neighbours(_TUNING.reach)[0])).times)
    smoothing = _folded(systems, bath.smoothed)
    identity = xp.eye(spring.shape[1]) + 0 * spring[:, None]
    C, A = band(identity), smoothing(identity)
    for index in np.flatnonzero(to_host(memory.density_secants.any(axis=(0, 2)))).tolist():
        s, y = memory.density_secants[:, index], memory.slope_secants[:, index]
        r, ss = y - apply(C, s), dot(s, s)[:, None] + 1e-24
        if _TUNING.update == "psb":
            r = (r - s * dot(r, s)[:, None] / (2 * ss)) / ss
            C = C + r[:, :, None] * s[:, None] + s[:, :, None] * r[:, None]
        else:
            rs = dot(r, s)
            ok = abs(rs) > 0.05 * xp.sqrt(dot(r, r) * ss[:, 0])
            C = C + (ok / (rs + 1e-100))[:, None, None] * r[:, :, None] * r[:, None]
    assert isinstance(response, Dense)
    return _DenseModel(response.entries, C + A @ (spring[:, :, None] * A), A)


class _DenseModel:
    """As a `Screened`, it is A S A, with S = (damping · χ⁻¹ + curvature)⁻¹."""

    accuracy, rows_at_once = Dense.accuracy, Dense.rows_at_once

    def __init__(self, response: Array, curvature: Array, smoothing: Array) -> None:
        self._curvature, self._smoothing = curvature, smoothing
        root = cholesky(response)
        self.damping = damping_for(lowest_eigenvalue(transposed(root) @ curvature @ root))
        damped = response / self.damping[:, None, None]
        self._screened = solve(namespace(damped).eye(damped.shape[1]) + damped @ curvature, damped)

    def smoothing(self, rows: Array) -> Array:
        return rows @ self._smoothing

    def curvature(self, rows: Array) -> Array:
        return rows @ self._curvature

    def screened(self, rows: Array) -> Array:
        return rows @ self._screened

    @cached_property
    def _on_the_kink(self) -> Dense:
        return Dense(self._smoothing @ self._screened @ self._smoothing)

    @property
    def diagonal(self) -> Array:
        return self._on_the_kink.diagonal + 1e-100

    def times(self, rows: Array) -> Array:
        return self._on_the_kink.times(rows)

    def solve_within(self, is_free: Array, right: Array) -> Array:
        return self._on_the_kink.solve_within(is_free, right)
