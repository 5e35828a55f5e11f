"""When the sweeps stop, when the iteration on a rung stops, and when a point is finished."""

from dataclasses import dataclass

import numpy as np

from ..impurity.solver import FAILURE, bond_limit_message
from .estimate import Standing, bond_limit_error, sensitivity
from .schedule import Rung

OPEN_SHELL = (
    "the Fermi level is degenerate or nearly so (an open shell), so the density jumps with the potential; "
    "change N, --boundary or the potential"
)
ITERATION_LIMIT = "the iteration limit stopped it; raise --tol"
FINEST_PRECISION = "the finest precision still leaves more error than tol; raise --tol"


@dataclass(frozen=True)
class _Rule:
    sweep_share_of_error: float = 2.0
    """What the sweeps may leave. It is seldom reached, since each sweep gains a large factor."""
    sweep_share_of_step: float = 0.01
    """Far from self-consistency, sweeps need only keep ahead of the steps..."""
    longest_step: float = 0.03
    """...up to this size."""
    goal_per_error: float = 0.7
    goal_per_tol: float = 0.4
    """A step below either of these is not worth a solve."""
    progress: float = 0.7
    """A step counts as progress if it is this much of the shortest so far."""
    patience: int = 4
    noise_per_error: float = 100.0
    """After `patience` steps without progress, one below this is taken for noise, which only a finer rung lowers."""
    step_per_capped_error: float = 0.1
    """At the bond limit, steps below this share of its error change nothing that matters."""
    most_steps_at_first: int = 150
    most_steps_later: int = 40
    """Later rungs start next to their answer."""
    small_gap_times_L: float = 0.5
    """A tenth of the level spacing of a free ring."""


RULE = _Rule()


def allowed_sweep_error(rung: Rung, U: np.ndarray, remaining: np.ndarray | float) -> np.ndarray:
    own = RULE.sweep_share_of_error * rung.error / sensitivity(U)
    return np.maximum(own, RULE.sweep_share_of_step * np.minimum(remaining, RULE.longest_step))


class Progress:
    """Watches the steps on one rung, until they are small beside its own error or are lost in its noise."""

    def __init__(self, batch: int, rung: Rung, tol: float, is_first: bool) -> None:
        self.most_steps = RULE.most_steps_at_first if is_first else RULE.most_steps_later
        self._rung, self._goal = rung, max(RULE.goal_per_error * rung.error, RULE.goal_per_tol * tol)
        self._shortest, self._stalled = np.full(batch, np.inf), np.zeros(batch, dtype=int)

    def goes_on(self, members: np.ndarray, standing: Standing) -> np.ndarray:
        remaining, shortest = standing.remaining, self._shortest[members]
        self._stalled[members] = np.where(remaining < RULE.progress * shortest, 0, self._stalled[members] + 1)
        self._shortest[members] = np.minimum(shortest, remaining)
        in_noise = (self._stalled[members] >= RULE.patience) & (remaining < RULE.noise_per_error * self._rung.error)
        is_capped = remaining < RULE.step_per_capped_error * bond_limit_error(standing.quality, self._rung)
        return (remaining > self._goal) & ~in_noise & ~is_capped


def obstacles(
    standing: Standing, rung: Rung, tol: float, L: np.ndarray, ran_out: np.ndarray, is_last: bool
) -> np.ndarray:
    """For each member, what keeps a finer rung from meeting `tol`, or an empty text."""
    is_stuck = ran_out & (standing.remaining > tol)
    causes = {
        FAILURE: ~np.isfinite(standing.remaining),
        bond_limit_message(rung.precision.max_bond): bond_limit_error(standing.quality, rung) > tol,
        OPEN_SHELL: (is_stuck | is_last) & (standing.gap * L < RULE.small_gap_times_L),
        ITERATION_LIMIT: is_stuck,
        FINEST_PRECISION: np.full(len(L), is_last),
    }
    return np.select(list(causes.values()), list(causes), "")
