"""Fitting the network to examples. An error of the potential counts by the error of the density that it would cause."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from soet_gpu.functionals import network
from soet_gpu.functionals.bethe_table import Bethe
from soet_gpu.lattice.geometry import closed_shell_boundary, hopping

from .examples import RING, Examples, free_electrons, one_body

WIDTHS = 18, 26, 42
"""Chains are padded to one of these, since JAX compiles for each shape."""
_RING_REPEATS = 5
_SITES_PER_STEP = 900
_ENERGY_WEIGHT, _DOUBLE_WEIGHT = 2.0, 1.5
_OUTLIER = 0.02
"""Larger errors of the density count by their logarithm. Some are no errors: across an insulating stretch, a whole
range of potentials gives one density, and sweeps may leave a charge on the wrong side."""
_KERNEL_SPAN = 0.1
_SPLITTING, _SPLITTING_STEPS = 0.02, 12
_LEARNING_RATE, _ADAM_SHARE, _WEIGHT_DECAY = 0.004, 0.3, 0.01
_WARM_UP_STEPS, _FALLING_SHARE = 200, 0.7
_LEAST_STIFFNESS, _STEPS_PER_STABILISING, _PROBED_SITES, _BUMP = 0.25, 10, 88, 0.005
_BY_ADAM = "first_filters", "second_filters", "output", "gates"


class Batch(NamedTuple):
    """What the network sees, and what it must add to the smooth part of the local functional. Rows are lattices."""

    given: network.Stretches
    half_gap: np.ndarray
    half_gap_slope: np.ndarray
    energy: np.ndarray
    d_dn: np.ndarray
    d_dU: np.ndarray
    response: np.ndarray
    """A model of the interacting -∂n/∂v."""
    kink_solver: np.ndarray
    """(A response A + _SPLITTING)⁻¹, where A is the mean in the kink."""

    def take(self, rows: np.ndarray) -> "Batch":
        return jax.tree.map(lambda field: field[rows], self)


def batches(draws: Iterable[Examples]) -> list[Batch]:
    """One for each width that occurs."""
    by_width: dict[int, list[Batch]] = {}
    for examples in draws:
        is_ring = examples.n.shape[1] == RING
        batch = _prepared(examples, is_ring).take(examples.is_sound)
        by_width.setdefault(batch.d_dn.shape[1], []).extend([batch] * (_RING_REPEATS if is_ring else 1))
    return [jax.tree.map(lambda *parts: np.concatenate(parts), *by_width[width]) for width in sorted(by_width)]


def _prepared(examples: Examples, is_ring: bool) -> Batch:
    n, U, interacts = examples.n, examples.U, examples.U > 0
    L, bethe = n.shape[1], Bethe(U.max(axis=1, keepdims=True))
    local, (half_gap, half_gap_slope) = bethe(n), bethe.half_gap()
    energy = examples.correlation_energy - (interacts * (local.energy - half_gap * abs(n - 1))).sum(axis=1)
    d_dn = examples.kohn_sham - examples.external - U * n / 2 - interacts * (local.d_dn - half_gap * np.sign(n - 1))
    d_dU = interacts * (examples.double - n * n / 4 - local.d_dU + half_gap_slope * abs(n - 1))

    # Of a ring, the network sees only the sites round the impurities.
    width = WIDTHS[-1] if is_ring else min(width for width in WIDTHS if width >= L)
    positions = np.arange(-network.MARGIN, width + network.MARGIN) - (width // 2 - 2 if is_ring else 0)
    exists, sites = is_ring | ((positions >= 0) & (positions < L)), positions % L
    inner = slice(network.MARGIN, -network.MARGIN)

    def cut(values: np.ndarray) -> np.ndarray:
        return values[:, sites] * exists

    response = _response(examples, bethe, is_ring)[:, sites[inner, None], sites[inner]]
    response *= np.outer(exists[inner], exists[inner])
    mean = network.kink_weights(np.arange(width)[:, None] - np.arange(width))
    batch = Batch(
        network.Stretches(cut(n - 1), cut(U), cut(np.ones_like(n))),
        cut(half_gap * interacts)[:, inner],
        cut(half_gap_slope * interacts)[:, inner],
        energy,
        cut(d_dn)[:, inner],
        cut(d_dU)[:, inner],
        response,
        np.linalg.inv(mean @ response @ mean + _SPLITTING * np.eye(width)),
    )
    return jax.tree.map(lambda field: field.astype(np.float32), batch)


def _response(examples: Examples, bethe: Bethe, is_ring: bool) -> np.ndarray:
    """Screened by a local kernel on all sites, since in SOET the bath repels too."""
    n, L, N = examples.n, examples.n.shape[1], round(examples.n[0].sum())
    matrices = hopping(L, closed_shell_boundary(N))[None] if is_ring else one_body(examples.kohn_sham)
    free = free_electrons(matrices, N)[2]
    above, below = np.minimum(n + _KERNEL_SPAN, 2), np.maximum(n - _KERNEL_SPAN, 0)
    kernel = examples.U.max(axis=1, keepdims=True) / 2 + (bethe(above).d_dn - bethe(below).d_dn) / (above - below)
    return np.linalg.solve(np.eye(L) + free * np.maximum(kernel, 0)[:, None], free)


def random_batch(data: list[Batch], random: np.random.Generator) -> Batch:
    """In one of the mirror and particle-hole images, over which the finished functional takes the mean."""
    sizes = np.array([batch.d_dn.size for batch in data])
    whole = data[random.choice(len(data), p=sizes / sizes.sum())]
    batch = whole.take(random.integers(len(whole.energy), size=rows_per_step(whole)))
    sign = random.choice(np.float32([-1, 1]), (len(batch.energy), 1))
    batch = batch._replace(given=batch.given._replace(excess=sign * batch.given.excess), d_dn=sign * batch.d_dn)
    if random.random() < 0.5:
        return batch
    return jax.tree.map(lambda field: np.flip(field, range(1, field.ndim)), batch)


def rows_per_step(batch: Batch) -> int:
    return _SITES_PER_STEP // batch.d_dn.shape[1]


def errors(weights: network.Weights, batch: Batch) -> jax.Array:
    """(3, lattice): of the energy per site, and root mean squares of the occupations and the double occupations."""
    inner = slice(network.MARGIN, -network.MARGIN)
    maps = network.Convolutions.of(jnp, weights, batch.d_dn.shape[1], halo=0)

    def energies(excess: jax.Array, U: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        half_gap = batch.half_gap + batch.half_gap_slope * (U - batch.given.U)[:, inner]
        given = network.Stretches(excess, U, batch.given.exists)
        found = network.Evaluation(jnp, weights, maps, given, half_gap, hold=jax.lax.stop_gradient)
        return (found.energy * exists).sum(axis=1), (found.jump, found.mean_excess)

    exists, interacts = batch.given.exists[:, inner], batch.given.U[:, inner] > 0
    energy, backwards, (jump, mean_excess) = jax.vjp(energies, batch.given.excess, batch.given.U, has_aux=True)
    d_dn, d_dU = (gradient[:, inner] for gradient in backwards(jnp.ones_like(energy)))

    potential = d_dn - batch.d_dn
    sides = _sides_of_the_kink(batch, maps.kink_mean, *jax.lax.stop_gradient((potential, jump, mean_excess)))
    density = _times(batch.response, potential + (jump * sides) @ maps.kink_mean)
    M, double = interacts.sum(axis=1), (d_dU - batch.d_dU) * interacts
    is_ring = batch.given.exists[:, 0] > 0
    double_squares = jnp.where(is_ring, double.sum(axis=1) ** 2 / M, (double**2).sum(axis=1))
    affected = jnp.minimum(exists.sum(axis=1), M + 8)
    squares = [((energy - batch.energy) / affected) ** 2, (density**2).sum(axis=1) / affected, double_squares / M]
    return jnp.sqrt(jnp.stack(squares) + jnp.array([[1e-8], [1e-7], [1e-8]]))


def _sides_of_the_kink(
    batch: Batch, mean: jax.Array, potential: jax.Array, jump: jax.Array, mean_excess: jax.Array
) -> jax.Array:
    """sign(`mean_excess`) once the density has answered the error of the `potential`: between ±1 where it is pinned.

    That is a quadratic problem in a box, for the alternating direction method of multipliers.
    """
    bound = jump + 1e-9
    pull = mean_excess - _times(batch.response, potential) @ mean
    force = bound * jnp.sign(mean_excess)
    multiplier = (pull - _times(batch.response, force @ mean) @ mean) / _SPLITTING

    def step(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        force, multiplier = state
        unbounded = _times(batch.kink_solver, pull + _SPLITTING * (force - multiplier)) + multiplier
        force = jnp.clip(unbounded, -bound, bound)
        return force, unbounded - force

    start = force, multiplier * (multiplier * force > 0)
    return jax.lax.fori_loop(0, _SPLITTING_STEPS, step, start)[0] / bound


def _times(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return (matrices * vectors[:, None]).sum(axis=2)


def _loss(weights: network.Weights, batch: Batch) -> tuple[jax.Array, jax.Array]:
    energy, density, double = found = errors(weights, batch)
    each = _ENERGY_WEIGHT * energy + _OUTLIER * jnp.log1p(density / _OUTLIER) + _DOUBLE_WEIGHT * double
    return 100 * (each * batch.given.exists.sum(axis=1)).sum() / _SITES_PER_STEP, found


gradient_and_errors = jax.jit(jax.grad(_loss, has_aux=True))


class UniformRings(NamedTuple):
    """Columns, but for the `free_response`, which is (ring, wave number)."""

    excess: np.ndarray
    U: np.ndarray
    half_gap: np.ndarray
    local_kernel: np.ndarray
    free_response: np.ndarray


def random_rings(random: np.random.Generator) -> UniformRings:
    """Mostly at strong coupling and just off half filling, where a wave of holes costs least."""
    pairs = (RING / 2 * random.uniform([0.1, 0.7, 0.8, 0.8], 0.97)).astype(int)[:, None]
    n, U = 2 * pairs / RING, random.uniform(4, 16, pairs.shape)
    bethe = Bethe(U)
    kernel = U / 2 + (bethe(n + 1e-4).d_dn - bethe(n - 1e-4).d_dn) / 2e-4

    states = np.arange(RING)
    levels, is_filled = -2 * np.cos(2 * np.pi / RING * (states - (pairs - 1) / 2)), states < pairs
    targets = (states + np.arange(1, RING // 2 + 1)[:, None]) % RING
    is_allowed = is_filled[:, None] & ~is_filled[:, targets]
    response = 4 / RING * (1 / np.where(is_allowed, levels[:, targets] - levels[:, None], np.inf)).sum(axis=2)
    rings = UniformRings(random.choice([-1, 1], n.shape) * (n - 1), U, bethe.half_gap()[0], kernel, response)
    return jax.tree.map(np.float32, rings)


def _softness(weights: network.Weights, rings: UniformRings) -> jax.Array:
    """By how much 1 + χ_s f falls short of `_LEAST_STIFFNESS`. Below zero, a uniform density would break up."""
    maps = network.Convolutions.of(jnp, weights, _PROBED_SITES, halo=0)
    distances = np.arange(-network.MARGIN, _PROBED_SITES + network.MARGIN) - _PROBED_SITES // 2
    bump = _BUMP * (distances == 0)
    excess = jnp.concatenate([rings.excess + bump, rings.excess - bump])
    U, half_gap = jnp.tile(rings.U, (2, len(distances))), jnp.tile(rings.half_gap, (2, _PROBED_SITES))

    def energy(excess: jax.Array) -> jax.Array:
        given = network.Stretches(excess, U, jnp.ones_like(U))
        return network.Evaluation(jnp, weights, maps, given, half_gap).energy.sum()

    raised, lowered = jnp.split(jax.grad(energy)(excess), 2)
    waves = np.cos(2 * np.pi / RING * np.outer(distances, np.arange(1, RING // 2 + 1)))
    kernel = rings.local_kernel + (raised - lowered) / (2 * _BUMP) @ waves
    stiffness = (1 + rings.free_response * kernel).min(axis=1)
    return jax.nn.relu(_LEAST_STIFFNESS - stiffness).sum()


softness_gradient = jax.jit(jax.grad(_softness))


def is_kept_stable(step: int, steps: int) -> bool:
    """Short chains with strong waves say little of faint ones. So late in a fit, some steps see uniform rings too."""
    return step > max((1 - _FALLING_SHARE) * steps, _WARM_UP_STEPS) and step % _STEPS_PER_STABILISING == 0


def first_weights(random: np.random.Generator) -> network.Weights:
    weights = {name: random.normal(size=shape) / np.sqrt(shape[1]) for name, shape in network.SHAPES.items()}
    weights["output"] *= 0.02
    lags = np.arange(-network.REACH, network.REACH + 1)
    for name in ("first_filters", "second_filters"):
        even, odd = 0.35 * random.normal(size=(2, len(weights[name]), 1))
        ranges = np.resize([2, 4, 8, 16], even.shape)
        weights[name] = (even + odd * np.sign(lags)) * np.exp(-abs(lags) / ranges)
    return {name: jnp.asarray(values, jnp.float32) for name, values in weights.items()}


@partial(jax.jit, static_argnames="steps")
def first_state(weights: network.Weights, steps: int) -> optax.OptState:
    return _optimiser(steps).init(weights)


@partial(jax.jit, static_argnames="steps")
def updated(
    weights: network.Weights, state: optax.OptState, gradient: network.Weights, steps: int
) -> tuple[network.Weights, optax.OptState]:
    changes, state = _optimiser(steps).update(gradient, state, weights)
    return optax.apply_updates(weights, changes), state


def _optimiser(steps: int) -> optax.GradientTransformation:
    """Muon for the hidden layers, and Adam for the rest."""

    def rate(step: jax.Array) -> jax.Array:
        rising, falling = (step + 1) / _WARM_UP_STEPS, (1 - step / steps) / _FALLING_SHARE
        return _LEARNING_RATE * jnp.minimum(jnp.minimum(rising, falling), 1)

    rules = {
        "muon": optax.contrib.muon(rate, weight_decay=_WEIGHT_DECAY),
        "adam": optax.adam(lambda step: _ADAM_SHARE * rate(step), b2=0.99),
    }
    labels = {name: "adam" if name in _BY_ADAM else "muon" for name in network.SHAPES}
    return optax.chain(optax.clip_by_global_norm(3.0), optax.multi_transform(rules, labels))
