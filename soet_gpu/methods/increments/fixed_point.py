"""Self-consistency by damped steps, which Anderson's mixing speeds up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mps.devices.interrupt import checkpoint

TOLERANCE = 1e-11
"""Of a step in the occupations. The energies feel an error in w to first order, and symmetry is read from w."""
DEGENERATE = 1e-8
"""Levels this close are one shell. It is well above what that leaves in a potential."""
_HISTORY = 24
_ROUNDING = 1e-13
"""Of an energy, relative to it."""


class Trial(NamedTuple):
    """The damped step from x, which vanishes at self-consistency, and an energy that no step should raise."""

    step: np.ndarray
    energy: float = 0.0


class FixedPoint(NamedTuple):
    x: np.ndarray
    residual: float
    energy: float
    iterations: int


def fixed_point(
    trial: Callable[[np.ndarray], Trial], x: np.ndarray, tolerance: float, most_iterations: int, near: float = np.inf
) -> FixedPoint:
    """Iterate until the step is within `tolerance`, or else return the best x.

    Mixing can end on any stationary point. So it waits until the step is `near`, and is undone if the energy rises.
    """
    history: list[tuple[np.ndarray, Trial]] = []
    best = x, np.inf, np.inf
    for iteration in range(1, most_iterations + 1):
        checkpoint()
        found = trial(x)
        if len(history) > 1 and _has_risen(history[-1][1].energy, found.energy):
            (x, found), history = history[-1], []
        residual = float(abs(found.step).max())
        if residual <= tolerance:
            return FixedPoint(x, residual, found.energy, iteration)
        if residual < best[1]:
            best = x, residual, found.energy
        history = [*history[-_HISTORY:], (x, found)] if residual < near else [(x, found)]
        x = _mixed(np.array([x for x, _ in history]), np.array([found.step for _, found in history]))
    return FixedPoint(*best, most_iterations)


def _has_risen(before: float, after: float) -> bool:
    return after > before + _ROUNDING * (1 + abs(before))


def _mixed(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A step from the combination of the `points` whose step is the least."""
    moves, changes = np.diff(points, axis=0), np.diff(steps, axis=0)
    norms = np.linalg.norm(changes, axis=1) + 1e-300
    weights = np.linalg.lstsq(changes.T / norms, steps[-1], rcond=1e-7)[0] / norms
    return points[-1] + steps[-1] - weights @ (moves + changes)
