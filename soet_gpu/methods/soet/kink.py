"""The Newton step for a functional with a kink at n = 1, which pins sites there without any smoothing."""

from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, dot, namespace, to_host
from mps.devices.interrupt import checkpoint

from .matrices import Response, Screened, times_one

_FLATTEST = 1e-3
_PIN_STIFFNESS = 30.0
_MOST_ACTIVE_SET_STEPS = 60
_LENGTHS = np.array(sorted([(3.0**-k, 0) for k in range(28)] + [(0, 3.0**-k) for k in range(4)], key=sum)[::-1])
"""Of a trial, along Newton's direction and along the gradient's, longest first."""
_ROUNDING, _GRADIENT_PER_ACCURACY = 1e-13, 100


class LocalModel(NamedTuple):
    """g(n + Δ) ≈ g(n) + slope·Δ + curvature·Δ²/2 + jump·(|n + Δ - 1| - |n - 1|), with jump ≥ 0."""

    slope: Array
    curvature: Array
    jump: Array


def newton_step(
    response: Response, w: Array, excess: Array, g: LocalModel, was_pinned: Array
) -> tuple[Array, Array, Array]:
    """Minimise Δ·χ⁻¹·Δ/2 - w·Δ + g(n + Δ) from n = 1 + `excess`. Returns the changes in w and n, and the pins.

    Where the model is flat or concave, χ is scaled down until it is convex, so the step always goes downhill.
    """
    xp = namespace(excess)
    # A spring towards n = 1 leaves a pinned site where it is, but hides the concavity that its pin blocks.
    spring = was_pinned * (_PIN_STIFFNESS + xp.maximum(-g.curvature, 0))
    curvature, force = g.curvature + spring, g.slope + spring * excess - w
    curvature = xp.where(xp.isfinite(curvature), curvature, 0)

    damping = _damping(response, curvature)
    start = xp.where(was_pinned, xp.minimum(xp.maximum(w - g.slope, -g.jump), g.jump), xp.sign(excess) * g.jump)
    on_jump, density_step = _minimise_in_box(response.screened(curvature, damping), force, excess, g.jump, start)
    potential_step = (force + on_jump + curvature * density_step) / damping[:, None]
    return potential_step, density_step, abs(on_jump) < g.jump


def potential_per_density(response: Response, g: LocalModel, pinned: Array, rows: Array) -> Array:
    """How the potential of `newton_step` changes with the density from which it starts, for each of the `rows`."""
    xp = namespace(rows)
    curvature = xp.where(pinned | ~xp.isfinite(g.curvature), 0, g.curvature)
    damping = _damping(response, curvature)
    matrix, force = response.screened(curvature, damping), curvature[:, None] * rows
    if to_host(pinned.any()):
        missed = rows - matrix.times(force)
        force = force + xp.stack([matrix.solve_within(pinned, row) for row in missed.swapaxes(0, 1)], axis=1)
    return (force - curvature[:, None] * matrix.times(force)) / damping[:, None, None]


def _damping(response: Response, curvature: Array) -> Array:
    """The factor by which χ must shrink for the model to be convex."""
    softest = 1 + response.softest(curvature)
    return 1 + namespace(softest).maximum(abs(softest), _FLATTEST) - softest


def _minimise_in_box(matrix: Screened, force: Array, excess: Array, bound: Array, x: Array) -> tuple[Array, Array]:
    """Minimise (x + force)·matrix·(x + force)/2 - excess·x over |x| ≤ bound, by projected Newton steps.

    Returns x, and the step in the density, which is -matrix·(x + force).
    """
    step = -times_one(matrix, x + force)
    for _ in range(_MOST_ACTIVE_SET_STEPS):
        checkpoint()
        gradient = -step - excess
        is_free = (abs(x) < bound) | (gradient * x > 0)
        noise = _ROUNDING + _GRADIENT_PER_ACCURACY * matrix.accuracy * abs(step).max(axis=1, keepdims=True)
        is_open = (abs(gradient * is_free) > noise).any(axis=1)
        if not to_host(is_open.any()):
            break
        x = _best_trial(matrix, gradient, is_free & is_open[:, None], bound, x)
        step = -times_one(matrix, x + force)
    return x, step


def _best_trial(matrix: Screened, gradient: Array, is_free: Array, bound: Array, x: Array) -> Array:
    """Shorter steps are tried only while some member has found none that goes downhill."""
    xp, members = namespace(x), namespace(x).arange(len(x))
    # Newton's direction can be blocked by the box at once; the gradient's cannot.
    directions = xp.stack([matrix.solve_within(is_free, gradient), gradient * is_free / matrix.diagonal], axis=1)
    trials = x[:, None] - xp.asarray(_LENGTHS) @ directions
    trials = xp.minimum(xp.maximum(trials, -bound[:, None]), bound[:, None])
    gains, count = xp.full(trials.shape[:2], np.inf), matrix.rows_at_once
    for first in range(0, len(_LENGTHS), count):
        if first and not to_host(((gains.min(axis=1) >= 0) & is_free.any(axis=1)).any()):
            break
        moves = trials[:, first : first + count] - x[:, None]
        gains[:, first : first + count] = dot(moves, matrix.times(moves) / 2 + gradient[:, None])
    return trials[members, gains.argmin(axis=1)]
