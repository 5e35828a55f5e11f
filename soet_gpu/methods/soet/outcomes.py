"""What became of the members of a batch, and the result fields that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from mps.devices.backend import to_host

from ...data.point import Point
from ...data.table import Vectors
from ...impurity.levels import weights_of
from ...impurity.members import put, take
from ...impurity.obstacles import Obstacle
from ...impurity.reference import DEGENERATE, Reference
from ...impurity.solver import Quality


class History(NamedTuple):
    """One entry for each solve of each member, oldest first."""

    members: np.ndarray
    energy: np.ndarray
    remaining: np.ndarray

    @classmethod
    def joined(cls, parts: list["History"]) -> "History":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Outcomes(NamedTuple):
    """On the host. A member has converged if it met no obstacle."""

    values: dict[str, np.ndarray]
    weights: np.ndarray
    """(member, state), largest first and padded with zeros."""
    error_estimate: np.ndarray
    obstacles: np.ndarray
    quality: Quality
    history: History

    @classmethod
    def untried(cls, batch: int) -> "Outcomes":
        """As if every member had run out of iterations before its first."""
        obstacles, no_history = np.full(batch, Obstacle.ITERATION_LIMIT), History(np.zeros(0, int), *np.zeros((2, 0)))
        return cls({}, np.ones((batch, 1)), np.full(batch, np.inf), obstacles, Quality.unknown(batch), no_history)

    @property
    def is_mixed(self) -> np.ndarray:
        return np.count_nonzero(self.weights, axis=1) > 1

    def diagnostics(self, places: np.ndarray, shared: Point) -> dict[str, Any]:
        """The fields that every result has, for the members at `places`."""
        counts = np.bincount(self.history.members)
        by_member = np.argsort(self.history.members, kind="stable")
        energies = Vectors.packed([self.history.energy[by_member]], counts)
        errors = Vectors.packed([self.history.remaining[by_member]], counts)
        obstacles = self.obstacles[places]
        messages = np.array([obstacle.message(shared.max_bond) for obstacle in Obstacle], dtype=object)
        return {
            "converged": obstacles == Obstacle.NONE,
            "has_failed": obstacles == Obstacle.FAILURE,
            "message": messages[obstacles],
            "error_estimate": self.error_estimate[places],
            "iterations": counts[places],
            "bond_dimension": self.quality.bond_dimension[places],
            "discarded_weight": self.quality.discarded_weight[places],
            "active_orbitals": self.quality.active_orbitals[places],
            "energy_history": energies[places],
            "error_history": errors[places],
        }

    def retried(self, members: np.ndarray, retry: "Outcomes", is_astray: np.ndarray) -> "Outcomes":
        """With what became of `members` in a `retry`, unless that `is_astray`, or failed and has the larger error."""
        is_better = (retry.obstacles == Obstacle.NONE) | (retry.error_estimate < self.error_estimate[members])
        is_first = ~np.isin(members, self.history.members)
        return self.replaced(members, retry, (is_better & ~is_astray) | is_first)

    def replaced(self, members: np.ndarray, retry: "Outcomes", is_better: np.ndarray) -> "Outcomes":
        rows, width = members[is_better], max(self.weights.shape[1], retry.weights.shape[1])
        weights = widened(self.weights, width)
        weights[rows] = widened(retry.weights, width)[is_better]
        for name, value in retry.values.items():
            if name not in self.values:
                self.values[name] = np.zeros((len(weights), *value.shape[1:]))
            self.values[name][rows] = value[is_better]
        self.error_estimate[rows], self.obstacles[rows] = retry.error_estimate[is_better], retry.obstacles[is_better]
        put(self.quality, rows, take(retry.quality, is_better))
        later = take(retry.history, is_better[retry.history.members])
        later = later._replace(members=members[later.members])
        return self._replace(weights=weights, history=History.joined([self.history, later]))


def free_weights(reference: Reference, gap: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """A pure state has the weight 1, but free electrons share a degenerate Fermi level evenly."""
    is_shared = is_free & (gap < 2 * DEGENERATE)
    if not is_shared.any():
        return np.ones((len(gap), 1))
    weights = weights_of(np.where(is_shared[:, None], to_host(reference.filling), 0))
    return weights[:, weights.any(axis=0)]


def widened(weights: np.ndarray, width: int) -> np.ndarray:
    return weights if weights.shape[1] >= width else np.pad(weights, ((0, 0), (0, width - weights.shape[1])))
