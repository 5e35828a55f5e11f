"""What became of the members of a batch, and the result fields that follow from it."""

from typing import Any, NamedTuple

import numpy as np

from ..impurity.solver import Quality
from ..point import Point
from ..table import Vectors
from .stopping import Obstacle, messages


class History(NamedTuple):
    """One entry for each solve of each member, oldest first."""

    members: np.ndarray
    energy: np.ndarray
    remaining: np.ndarray


class Outcomes(NamedTuple):
    """On the host. A member has converged if it met no obstacle."""

    values: dict[str, np.ndarray]
    error_estimate: np.ndarray
    obstacles: np.ndarray
    quality: Quality
    history: History

    def diagnostics(self, places: np.ndarray, shared: Point) -> dict[str, Any]:
        """The fields that every result has, for the members at `places`."""
        counts = np.bincount(self.history.members)
        lengths, starts = counts[places], (counts.cumsum() - counts)[places]
        by_member = np.argsort(self.history.members, kind="stable")
        entries = by_member[np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())]
        obstacles = self.obstacles[places]
        return {
            "converged": obstacles == Obstacle.NONE,
            "message": messages(obstacles, shared.max_bond),
            "error_estimate": self.error_estimate[places],
            "iterations": lengths,
            "bond_dimension": self.quality.bond_dimension[places],
            "discarded_weight": self.quality.discarded_weight[places],
            "active_orbitals": self.quality.active_orbitals[places],
            "energy_history": Vectors.packed([self.history.energy[entries]], lengths),
            "error_history": Vectors.packed([self.history.remaining[entries]], lengths),
        }


def leading(matrix: np.ndarray, lengths: np.ndarray) -> Vectors:
    """The first `lengths` entries of each row."""
    is_whole = (lengths == matrix.shape[1]).all()
    values = matrix.ravel() if is_whole else matrix[np.arange(matrix.shape[1]) < lengths[:, None]]
    return Vectors(values, lengths.cumsum() - lengths, lengths)
