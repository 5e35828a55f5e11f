"""The lowest levels of a large matrix on the host, with a diagonal of any size and other entries of order 1."""

from collections.abc import Callable

import numpy as np

ROOTS, ROUNDING = 4, 4e-15
_MOST_VECTORS, _MOST_STEPS = 32, 3000
_RESIDUAL = 1e-10
_RESIDUAL_PER_GAP = 0.03
"""An excited state need only be told apart from the lowest."""


def lowest_levels(
    multiply: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, float]:
    """The lowest levels, the first vector and its residual. Several roots at once resolve near degeneracies.

    `multiply` acts on rows. The lowest entry of the `diagonal` is 0. The residual is infinite if the steps ran out.
    """
    basis, images = np.empty((2, _MOST_VECTORS, len(diagonal)))
    projected, used, last = np.zeros((_MOST_VECTORS, _MOST_VECTORS)), 0, np.zeros((0, ROOTS))
    fresh = np.random.default_rng(seed).normal(size=(ROOTS, len(diagonal))) / (diagonal + 4)
    for _ in range(_MOST_STEPS):
        first = used
        for vector in fresh:
            for _ in range(2):
                vector -= (basis[:used] @ vector) @ basis[:used]
                vector /= np.linalg.norm(vector)
            basis[used], used = vector, used + 1
        images[first:used] = multiply(basis[first:used])
        projected[first:used, :used] = images[first:used] @ basis[:used].T
        values, weights = np.linalg.eigh(projected[:used, :used])
        roots = weights[:, :ROOTS].T @ basis[:used]
        errors = weights[:, :ROOTS].T @ images[:used] - values[:ROOTS, None] * roots
        sizes, floor = np.linalg.norm(errors, axis=1), _RESIDUAL + 10 * ROUNDING * abs(values).max()
        is_open = sizes > np.maximum(floor, _RESIDUAL_PER_GAP * (values[:ROOTS] - values[0]))
        if not is_open[:2].any():
            return values, roots[0], sizes[0]
        fresh = errors[is_open] / (np.maximum(diagonal - values[0], 0) + 1)
        if used + len(fresh) > _MOST_VECTORS:  # the roots of the step before carry the momentum through a restart
            earlier = np.pad(last, ((0, used - len(last)), (0, 0)))
            kept = np.linalg.qr(np.hstack([weights[:, : 2 * ROOTS], earlier]))[0]
            size = kept.shape[1]
            basis[:size], images[:size] = kept.T @ basis[:used], kept.T @ images[:used]
            projected[:size, :size] = kept.T @ (weights * values) @ weights.T @ kept
            weights, used = kept.T @ weights, size
        last = weights[:, :ROOTS]
    return values, roots[0], np.inf
