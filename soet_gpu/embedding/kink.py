"""The Newton step for a functional with a kink at n = 1, which pins sites there without any smoothing."""

from typing import NamedTuple

import numpy as np

from mps.backend import Array, apply, cholesky, diagonal, dot, namespace, solve, to_host, transposed
from mps.interrupt import checkpoint
from mps.linalg import lowest_eigenvalue

_FLATTEST = 1e-3
_PIN_STIFFNESS = 30.0
_MOST_ACTIVE_SET_STEPS = 60
_STEP_LENGTHS = 3.0 ** -np.arange(28)


class LocalModel(NamedTuple):
    """g(n + Δ) ≈ g(n) + slope·Δ + curvature·Δ²/2 + jump·(|n + Δ - 1| - |n - 1|), with jump ≥ 0."""

    slope: Array
    curvature: Array
    jump: Array


def newton_step(
    response: Array, w: Array, excess: Array, g: LocalModel, was_pinned: Array
) -> tuple[Array, Array, Array]:
    """Minimise Δ·χ⁻¹·Δ/2 - w·Δ + g(n + Δ) from n = 1 + `excess`. Returns the changes in w and n, and the pins.

    Where the model is flat or concave, χ is scaled down until it is convex, so the step always goes downhill.
    """
    xp = namespace(excess)
    # A spring towards n = 1 leaves a pinned site where it is, but hides the concavity that its pin blocks.
    spring = was_pinned * (_PIN_STIFFNESS + xp.maximum(-g.curvature, 0))
    curvature, force = g.curvature + spring, g.slope + spring * excess - w
    curvature = xp.where(xp.isfinite(curvature), curvature, 0)

    root = cholesky(response)
    softest = 1 + lowest_eigenvalue(transposed(root) @ (curvature[:, :, None] * root))
    damping = 1 + xp.maximum(abs(softest), _FLATTEST) - softest
    damped = response / damping[:, None, None]
    screened = solve(xp.eye(w.shape[1]) + damped * curvature[:, None], damped)

    start = xp.where(was_pinned, xp.minimum(xp.maximum(w - g.slope, -g.jump), g.jump), xp.sign(excess) * g.jump)
    on_jump = _minimise_in_box(screened, excess - apply(screened, force), g.jump, start)
    density_step = -apply(screened, force + on_jump)
    potential_step = (force + on_jump + curvature * density_step) / damping[:, None]
    return potential_step, density_step, abs(on_jump) < g.jump


def _minimise_in_box(matrix: Array, target: Array, bound: Array, x: Array) -> Array:
    """Minimise x·matrix·x/2 - target·x over |x| ≤ bound, by projected Newton steps."""
    xp = namespace(x)
    lengths, identity = xp.asarray(_STEP_LENGTHS)[:, None], xp.eye(x.shape[1])
    for _ in range(_MOST_ACTIVE_SET_STEPS):
        checkpoint()
        gradient = apply(matrix, x) - target
        free = (abs(x) < bound) | (gradient * x > 0)
        if not to_host((abs(gradient * free) > 1e-13).any()):
            break
        restricted = xp.where(free[:, :, None] & free[:, None], matrix, identity)
        newton = solve(restricted, (gradient * free)[:, :, None])[:, None, :, 0]
        # Newton's direction can be blocked by the box at once; the gradient's cannot.
        descent = (gradient * free / diagonal(restricted))[:, None]
        trials = x[:, None] - xp.concatenate([lengths * newton, lengths[:4] * descent], axis=1)
        trials = xp.minimum(xp.maximum(trials, -bound[:, None]), bound[:, None])
        moves = trials - x[:, None]
        best = dot(moves, moves @ matrix / 2 + gradient[:, None]).argmin(axis=1)
        x = trials[xp.arange(len(x)), best]
    return x
