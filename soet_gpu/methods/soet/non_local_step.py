"""Self-consistency for a functional of the whole density. It is modelled round n as

    g(n + Δ) ≈ g(n) + slope·Δ + Δ·C·Δ/2 + Σ jump·(|A(n + Δ - 1)| - |A(n - 1)|).

A is a fixed mean over nearby sites, and a pin holds that mean at 1, with a force within the jump. The curvature C is
probed as a band, which is dear and so is done seldom, and is corrected by the change of the slope between solves.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mps.devices.backend import Array, apply, cholesky, dot, namespace, solve, to_host, transposed
from mps.devices.interrupt import checkpoint
from mps.kernels.linalg import lowest_eigenvalue

from ...functionals.balda import kinetic_energy
from ...functionals.bethe_table import Bethe
from ...functionals.non_local import Expansion, NonLocalBath
from ...functionals.sites import Band
from ...impurity.embedding import Solution
from .descent import Step, Values
from .response import Dense, Implicit, Product, Response, lowest_of_product, solve_by_residuals
from .self_consistency import SelfConsistency, damping_for, repinning_stiffness, with_means
from .systems import Systems


@dataclass(frozen=True)
class _NewtonTuning:
    reach: int = 5
    """Of the band. With less, the curvature of an insulator rings, and seems concave where it is not."""
    drift: float = 0.1
    """How far an occupation may move before the band is probed again."""
    secants: int = 8
    """When that many have not sufficed, they stem from too many places, and the band is probed again."""
    least_jump: float = 1e-7
    stiffest_pin: float = 1e7
    force_per_miss: float = 10.0
    """Puts the distance from a pin on the scale of its force."""
    unsettled_share: float = 0.01
    """The pins have settled when their conditions hold to this share of the step."""
    most_rounds: int = 25
    dense_spring: float = 1e4
    implicit_spring: float = 300.0
    """What stands for a pin in the test of convexity. Lanczos steps cannot bear a stiffer one."""
    implicit_accuracy: float = 1e-4


_TUNING = _NewtonTuning()
_THOMAS_FERMI_NODES, _BISECTIONS = np.linspace(0, 1 - 1e-9, 9), 14


class _Learnt(NamedTuple):
    """The `Memory` of each member. Only the secants are folded."""

    band: Array
    probed_density: Array
    density_secants: Array
    slope_secants: Array
    density: Array
    slope: Array
    jump: Array
    """These three are of the base."""
    on_jump: Array
    """The force of the kink after the last step."""


class NonLocalSelfConsistency(SelfConsistency):
    patience_in_open_shell = 30
    """A dilute gas crystallises. Its gap all but closes on the way, and the steps stay long while the energy falls."""
    has_accurate_steps = False

    def __init__(self, is_uniform: bool = False) -> None:
        super().__init__(is_uniform)
        self._known: list[tuple[Systems, Array, Expansion]] = []

    def start(self, systems: Systems) -> Array:
        """An unscreened potential would give a density far rougher than any that a functional is made for."""
        if systems.is_particle_hole_symmetric:
            return systems.U[:, None] / 2 * (systems.is_site & ~systems.is_impurity)
        if self._is_flat(systems):
            return self._expansion(systems, systems.uniform_density).derivatives.d_dn
        return _thomas_fermi(systems) * ~systems.is_impurity

    def first_shift(self, systems: Systems, w: Array) -> Array:
        return super().first_shift(systems, w) if self._is_flat(systems) else _thomas_fermi(systems)[:, : systems.M]

    def _is_flat(self, systems: Systems) -> bool:
        return self._is_uniform or bool(systems.parameters.is_uniform.all())

    def error_beyond(self, systems: Systems, n: Array, step: Step) -> float:
        """Its kinks are not those of single sites."""
        return 0.0

    def first_memory(self, systems: Systems) -> _Learnt:
        xp, (batch, width) = namespace(systems.U), systems.external.shape
        band, never = xp.zeros((batch, 2 * _TUNING.reach + 1, width)), xp.full((batch, width), np.inf)
        secants = [xp.zeros((batch, _TUNING.secants, systems.folding.weight.shape[1])) for _ in range(2)]
        return _Learnt(band, never, *secants, *(xp.zeros((batch, width)) for _ in range(4)))

    def learn(self, systems: Systems, memory: _Learnt, n: Array, is_base: Array) -> _Learnt:
        xp, g = namespace(n), self._expansion(systems, n)
        side = xp.clip(memory.on_jump / (memory.jump + 1e-100), -1, 1)
        answer = g.slope - memory.slope + _of_one(_bath(systems).smoothed, (g.jump - memory.jump) * side)
        is_far = abs(n - memory.probed_density).max(axis=1) > _TUNING.drift
        is_stale = is_base & (is_far | memory.density_secants[:, 0].any(axis=1))

        def with_newest(secants: Array, newest: Array) -> Array:
            shifted = xp.concatenate([secants[:, 1:], systems.folding.fold(newest)[:, None]], axis=1)
            return xp.where(is_far[:, None, None], secants, shifted) * ~is_stale[:, None, None]

        band, stale = memory.band.copy(), np.flatnonzero(to_host(is_stale))
        if len(stale):
            some, index = systems.take(stale) if len(stale) < len(n) else systems, xp.asarray(stale)
            taper = np.cos(np.pi / 2 * np.arange(-_TUNING.reach, _TUNING.reach + 1) / (_TUNING.reach + 2))
            band[index] = _bath(some).curvature(n[index], _TUNING.reach).entries * xp.asarray(taper[:, None])
        return memory._replace(
            band=band,
            probed_density=xp.where(is_stale[:, None], n, memory.probed_density),
            density_secants=with_newest(memory.density_secants, n - memory.density),
            slope_secants=with_newest(memory.slope_secants, answer),
            density=xp.where(is_base[:, None], n, memory.density),
            slope=xp.where(is_base[:, None], g.slope, memory.slope),
            jump=xp.where(is_base[:, None], g.jump, memory.jump),
        )

    def merit(
        self, systems: Systems, w: Array, solution: Solution, pinned: Array, memory: _Learnt
    ) -> tuple[Array, Array]:
        xp, n = namespace(w), solution.occupations
        g, miss = self._expansion(systems, n), _of_one(_bath(systems).smoothed, (n - 1) * systems.is_site)
        stiffness = repinning_stiffness(systems.U[:, None], systems.is_impurity)
        cost = xp.maximum(g.jump * abs(miss) - memory.on_jump * miss - stiffness * miss**2, 0)
        return solution.energy - dot(w, n) + g.derivatives.energy.sum(axis=1), (cost * pinned).sum(axis=1)

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array, memory: _Learnt) -> Step:
        folding, g = systems.folding, self._expansion(systems, n)
        newton = _newton_equations(systems, response, memory)
        potential, density, on_jump, pinned = _settle_the_pins(
            newton,
            force=folding.fold(g.slope - w),
            excess=_of_one(newton.mean, folding.fold((n - 1) * systems.is_site)),
            jump=folding.fold(g.jump * (g.jump > _TUNING.least_jump)),
            on_jump=folding.fold(memory.on_jump),
            was_pinned=folding.pick(pinned) > 0,
        )
        memory = memory._replace(on_jump=folding.unfold(on_jump))
        return Step(
            folding.unfold(potential), folding.unfold(density), folding.spread(pinned) & systems.is_site, memory
        )

    def potential_per_density(self, systems: Systems, response: Response, n: Array, step: Step, rows: Array) -> Array:
        newton = _newton_equations(systems, response, step.memory)
        springs = _TUNING.stiffest_pin * systems.folding.pick(step.pinned)
        damping = damping_for(newton.softest(springs))
        return newton.solve(newton.curvature(rows), newton.mean(rows), springs, damping).potential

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
        """A step asks about the same few densities again and again."""
        for known_systems, density, expansion in self._known:
            if known_systems is systems and to_host((density == n).all()):
                return expansion
        expansion = _bath(systems).expansion(n)
        self._known = [*self._known[-2:], (systems, n.copy(), expansion)]
        return expansion


def _bath(systems: Systems) -> NonLocalBath:
    assert isinstance(systems.functional, NonLocalBath)
    return systems.functional


def _of_one(product: Product, vector: Array) -> Array:
    return product(vector[:, None])[:, 0]


def _thomas_fermi(systems: Systems) -> Array:
    """The Hxc potential if every site were a uniform chain, and all had one chemical potential."""
    xp, U = namespace(systems.U), systems.U[:, None]
    nodes = xp.asarray(np.concatenate([_THOMAS_FERMI_NODES, 2 - _THOMAS_FERMI_NODES[::-1]])) + 0 * U
    hxc = U * nodes / 2 + Bethe(U)(nodes).d_dn
    chemical = hxc - 2 * xp.cos(np.pi / 2 * nodes)
    starts = systems.external[:, :, None] + chemical[:, None, :-1]
    rises = xp.maximum(chemical[:, None, 1:] - chemical[:, None, :-1], 1e-9)

    def interpolated(values: Array, level: Array) -> Array:
        passed = xp.clip((level[:, None, None] - starts) / rises, 0, 1)
        return (values[:, :1] + apply(passed, values[:, 1:] - values[:, :-1])) * systems.is_site

    low, high = systems.external.min(axis=1) + chemical[:, 0], systems.external.max(axis=1) + chemical[:, -1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = interpolated(nodes, middle).sum(axis=1) < 2 * systems.pairs
        low, high = xp.where(is_short, middle, low), xp.where(is_short, high, middle)
    return interpolated(hxc, (low + high) / 2)


class _Moves(NamedTuple):
    potential: Array
    density: Array
    on_jump: Array


class _NewtonEquations(Protocol):
    """For rows in folded coordinates, the changes of the potential, the density and the kink's force:

    Δn = -χ Δw,      damping · Δw = force + C Δn + A Δy,      Δy = springs · (excess + A Δn).
    """

    @property
    def mean(self) -> Product:
        """A."""

    @property
    def curvature(self) -> Product:
        """C."""

    def softest(self, springs: Array) -> Array:
        """The lowest eigenvalue of χ (C + A springs A)."""

    def solve(self, force: Array, excess: Array, springs: Array, damping: Array) -> _Moves: ...


def _settle_the_pins(
    newton: _NewtonEquations, force: Array, excess: Array, jump: Array, on_jump: Array, was_pinned: Array
) -> tuple[Array, Array, Array, Array]:
    """Minimise the model by the primal-dual Newton steps of Chan, Golub and Mulet.

    The kink is a force y within the jump, and a spring that is the stiffer the more y and the `excess` disagree.
    Returns the steps in the potential and the density, y, and the pins.
    """
    xp = namespace(force)

    def within_jump(y: Array) -> Array:
        return xp.minimum(xp.maximum(y, -jump), jump)

    y = xp.where(was_pinned, within_jump(on_jump), xp.sign(excess) * jump)
    springs = _TUNING.stiffest_pin * ((was_pinned | (excess == 0)) & (jump > 0))
    damping, softest_for = xp.ones(len(force)), None
    for _ in range(_TUNING.most_rounds):
        checkpoint()
        if softest_for is None or to_host((springs < softest_for / 2).any()):
            damping, softest_for = xp.maximum(damping, damping_for(newton.softest(springs))), springs
        pull = force + _of_one(newton.mean, y)
        potential, density, change = (x[:, 0] for x in newton.solve(pull[:, None], excess[:, None], springs, damping))
        miss = xp.where(springs > 1, change / xp.maximum(springs, 1), excess + _of_one(newton.mean, density))
        wanted = y + change + _TUNING.force_per_miss * miss
        unsettled = abs(y + change - within_jump(wanted)).max(axis=1)
        y = within_jump(y + change)
        if not to_host((unsettled > _TUNING.unsettled_share * abs(potential).max(axis=1) + 1e-12).any()):
            break
        springs = xp.minimum((jump - y * xp.sign(miss)) / (abs(miss) + 1e-100), _TUNING.stiffest_pin)
    return potential, density, y, abs(wanted) < jump


def _newton_equations(systems: Systems, response: Response, memory: _Learnt) -> _NewtonEquations:
    xp, bath = namespace(systems.U), _bath(systems)
    columns, _ = bath.sites.neighbours(_TUNING.reach)
    band, mean = _folded(systems, Band(memory.band, xp.asarray(columns)).times), _folded(systems, bath.smoothed)
    left, right = _corrections(memory.density_secants, memory.slope_secants - band(memory.density_secants))

    def curvature(rows: Array) -> Array:
        return band(rows) + rows @ transposed(left) @ right

    if isinstance(response, Implicit):
        return _ImplicitEquations(response, curvature, mean, band)
    assert isinstance(response, Dense)
    identity = xp.eye(response.entries.shape[1]) + 0 * systems.U[:, None, None]
    return _DenseEquations(response.entries, curvature(identity), mean(identity))


def _corrections(steps: Array, misses: Array) -> tuple[Array, Array]:
    """Powell's symmetric updates leftᵀ right, by which a matrix makes up its `misses` for the `steps`, oldest first."""
    xp = namespace(steps)
    left = right = steps[:, :0]
    for index in np.flatnonzero(to_host(steps.any(axis=(0, 2)))).tolist():
        step = steps[:, index : index + 1]
        miss = misses[:, index : index + 1] - step @ transposed(left) @ right
        square = dot(step, step)[..., None] + 1e-24
        partner = (miss - step * dot(miss, step)[..., None] / (2 * square)) / square
        left, right = xp.concatenate([left, step, partner], axis=1), xp.concatenate([right, partner, step], axis=1)
    return left, right


def _folded(systems: Systems, product: Product) -> Product:
    """For rows in folded coordinates, given the `product` for rows of sites."""
    xp, folding = namespace(systems.U), systems.folding

    def gathered(rows: Array, index: Array) -> Array:
        return xp.take_along_axis(rows, index[:, None], axis=2)

    def folded_product(rows: Array) -> Array:
        on_sites = product(gathered(rows, folding.coordinate_of_site) * folding.share[:, None])
        return (gathered(on_sites, folding.sites) + gathered(on_sites, folding.images)) * (folding.weight[:, None] / 2)

    return folded_product


class _DenseEquations:
    def __init__(self, response: Array, curvature: Array, mean: Array) -> None:
        self._response, self._root, self._curvature, self._mean = response, cholesky(response), curvature, mean

    def mean(self, rows: Array) -> Array:
        return rows @ self._mean

    def curvature(self, rows: Array) -> Array:
        return rows @ self._curvature

    def softest(self, springs: Array) -> Array:
        stiffness = self._stiffness(namespace(springs).minimum(springs, _TUNING.dense_spring))
        return lowest_eigenvalue(transposed(self._root) @ stiffness @ self._root)

    def solve(self, force: Array, excess: Array, springs: Array, damping: Array) -> _Moves:
        identity = namespace(force).eye(force.shape[2])
        matrix = damping[:, None, None] * identity + self._stiffness(springs) @ self._response
        potential = transposed(solve(matrix, transposed(force + self.mean(springs[:, None] * excess))))
        density = -potential @ self._response
        return _Moves(potential, density, springs[:, None] * (excess + self.mean(density)))

    def _stiffness(self, springs: Array) -> Array:
        return self._curvature + self._mean @ (springs[:, :, None] * self._mean)


class _ImplicitEquations:
    """On a long lattice. Δw and Δy are sought side by side, so that no stiff spring enters a product."""

    def __init__(self, response: Implicit, curvature: Product, mean: Product, band: Product) -> None:
        self._response, self.curvature, self.mean = response, curvature, mean
        self._mean_blocks, self._band_blocks = self._blocks(mean), self._blocks(band)

    def softest(self, springs: Array) -> Array:
        xp = namespace(springs)
        springs = xp.minimum(springs, _TUNING.implicit_spring)[:, None]

        def stiffness(rows: Array) -> Array:
            return self.curvature(rows) + self.mean(springs * self.mean(rows))

        return lowest_of_product(self._response.times, stiffness, xp.ones_like(springs[:, 0]))

    def solve(self, force: Array, excess: Array, springs: Array, damping: Array) -> _Moves:
        xp, size, response = namespace(force), force.shape[2], self._response
        slack, damping = 1 / (1 + springs[:, None]), damping[:, None, None]
        grip = 1 - slack

        def times(rows: Array) -> Array:
            potential, change = rows[..., :size], rows[..., size:]
            answer = response.times(potential)
            balance = damping * potential + self.curvature(answer) - self.mean(change)
            return xp.concatenate([balance, slack * change + grip * self.mean(answer)], axis=2)

        right = xp.concatenate([force, grip * excess], axis=2)
        found = solve_by_residuals(
            times, self._preconditioner(grip, damping), right, _TUNING.implicit_accuracy
        ).if_useful()
        return _Moves(found[..., :size], -response.times(found[..., :size]), found[..., size:])

    def _preconditioner(self, grip: Array, damping: Array) -> Product:
        """It solves the equations within each of the response's diagonal blocks."""
        xp, pieces, size = namespace(grip), self._response.free, grip.shape[2]
        blocks, grip = self._response.blocks, pieces.by_piece(grip)
        batch, count, width, _ = blocks.shape
        identity = xp.eye(width)
        of_potential = [damping[..., None] * identity + blocks @ self._band_blocks, blocks @ self._mean_blocks * grip]
        of_change = [-self._mean_blocks, identity * (1 - grip)]
        matrices = xp.concatenate([xp.concatenate(of_potential, 3), xp.concatenate(of_change, 3)], 2)
        matrices = matrices.reshape(batch * count, 2 * width, 2 * width)
        inverses = solve(matrices, xp.eye(2 * width) + 0 * matrices).reshape(batch, count, 2 * width, 2 * width)

        def roughly_solved(rows: Array) -> Array:
            halves = pieces.by_piece(rows[..., :size]), pieces.by_piece(rows[..., size:])
            found = xp.concatenate(halves, axis=3) @ inverses
            return xp.concatenate([pieces.joined(found[..., :width]), pieces.joined(found[..., width:])], axis=2)

        return roughly_solved

    def _blocks(self, banded: Product) -> Array:
        """The diagonal blocks of a matrix that reaches less than half of their width."""
        pieces = self._response.free
        xp, (batch, _, width, _) = namespace(pieces.blocks), pieces.blocks.shape
        within = np.arange(width)
        combs = xp.asarray(np.arange(pieces.diagonal.shape[1]) % width == within[:, None]) * xp.ones((batch, 1, 1))
        return pieces.by_piece(banded(combs)) * xp.asarray(abs(within - within[:, None]) < width // 2)
