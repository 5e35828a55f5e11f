"""A convex quadratic programme over small density matrices, solved on the host by a barrier method."""

from functools import cache

import numpy as np

from mps.devices.backend import apply, dot, library_eigh, transposed
from mps.devices.interrupt import checkpoint

_MOST_STEPS = 80
_BARRIER_RATIO = 16.0
_WEAKEST_BARRIER = 2e-14
"""Beside the spread of the levels. A level that is not wanted keeps a weight of the barrier over its height."""
_CENTRED, _SOLVED = 0.7, 1e-2
"""Newton decrements: below the first the barrier is lowered, and below the second the last one is done with."""
_SHARE_OF_THE_WAY = 0.95
"""To the nearest eigenvalue of 0 or 1."""


def best_mixture(energy: np.ndarray, stiffness: np.ndarray, centre: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """The symmetric γ with this `trace` and eigenvalues in [0, 1] that minimises Tr(energy γ) + d·stiffness·d/2.

    Here d is γ minus `centre`, flattened. Negative eigenvalues of the `stiffness` count as zero. Where several γ are
    equally good, this gives the most even one. A member whose input is not finite gives NaN.
    """
    batch, size, _ = energy.shape
    is_sound = np.isfinite(energy + centre).all(axis=(1, 2)) & np.isfinite(stiffness).all(axis=(1, 2))
    energy, stiffness, centre = (np.where(is_sound[:, None, None], x, 0) for x in (energy, stiffness, centre))
    basis, identity = _symmetric_basis(size), np.eye(size)
    energy = energy - energy.diagonal(0, 1, 2).min(axis=1)[:, None, None] * identity
    values, vectors = library_eigh(basis @ stiffness @ basis.T)
    root = np.sqrt(values.clip(0))[:, :, None] * (transposed(vectors) @ basis)

    mixture = identity * (trace / size)[:, None, None]
    spread = 1 + abs(energy).max(axis=(1, 2))
    barrier, weakest = spread + values.max(axis=1).clip(0), _WEAKEST_BARRIER * spread
    unsolved = np.arange(batch)
    for _ in range(_MOST_STEPS):
        checkpoint()
        problem = (x[unsolved] for x in (energy, root, centre, mixture, barrier, weakest))
        mixture[unsolved], barrier[unsolved], is_solved = _newton_step(*problem)
        unsolved = unsolved[~is_solved]
        if not len(unsolved):
            break
    return np.where(is_sound[:, None, None], mixture, np.nan)


def _newton_step(
    energy: np.ndarray,
    root: np.ndarray,
    centre: np.ndarray,
    mixture: np.ndarray,
    barrier: np.ndarray,
    weakest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the objective minus barrier · log det γ(1 - γ). The stiffness is rootᵀ root.

    The coordinates are the entries of γ in its own eigenvectors, scaled so that the barrier's Hessian is 1.
    """
    batch, size, _ = energy.shape
    basis, (rows, columns) = _symmetric_basis(size), np.triu_indices(size)
    full, vectors = library_eigh(mixture)
    full, empty = full.clip(1e-17), (1 - full).clip(1e-17)
    scale = (1 / (full[:, rows] * full[:, columns]) + 1 / (empty[:, rows] * empty[:, columns])) ** -0.5
    directions = vectors[:, None] @ basis.reshape(-1, size, size) @ transposed(vectors)[:, None]
    directions = scale[:, :, None] * directions.reshape(batch, len(basis), -1)

    stiff = directions @ transposed(root)
    stretch = apply(root, (mixture - centre).reshape(batch, -1))
    gradient = apply(directions, energy.reshape(batch, -1)) + apply(stiff, stretch)
    along_trace = scale * (rows == columns)
    pull = along_trace * (1 / empty - 1 / full)[:, rows]
    curvatures, modes = library_eigh(stiff @ transposed(stiff))
    inverse = modes / (curvatures.clip(0) + barrier[:, None])[:, None] @ transposed(modes)
    of_trace = apply(inverse, along_trace)

    def step_for(strength: np.ndarray) -> np.ndarray:
        force = gradient + strength[:, None] * pull
        for _ in range(2):  # the multiplier of the trace can far exceed what remains
            force = force - along_trace * (dot(of_trace, force) / dot(of_trace, along_trace))[:, None]
        return -apply(inverse, force)

    decrement = np.linalg.norm(step_for(barrier), axis=1)
    lowered = np.where(decrement < _CENTRED, np.maximum(barrier / _BARRIER_RATIO, weakest), barrier)
    step = step_for(lowered)
    change = ((scale * step) @ basis).reshape(batch, size, size)
    relative = [sign * change / np.sqrt(x[:, :, None] * x[:, None]) for sign, x in ((-1, full), (1, empty))]
    reach = library_eigh(np.concatenate(relative))[0][:, -1].reshape(2, batch).max(axis=0)
    moved = (step[:, None] @ directions).reshape(mixture.shape) / (reach / _SHARE_OF_THE_WAY).clip(1)[:, None, None]
    return mixture + moved, lowered, (barrier == weakest) & (decrement < _SOLVED)


@cache
def _symmetric_basis(size: int) -> np.ndarray:
    """Orthonormal symmetric matrices, flattened, in the order of the upper triangle."""
    rows, columns = np.triu_indices(size)
    basis, members = np.zeros((len(rows), size * size)), np.arange(len(rows))
    basis[members, rows * size + columns] = basis[members, columns * size + rows] = 1
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)
