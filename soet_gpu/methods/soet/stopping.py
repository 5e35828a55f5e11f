"""When the sweeps stop, when the iteration on a stage stops, and when a point is finished."""

from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from mps.search.candidates import DOUBT

from ...impurity.solver import FAILURE, bond_limit_message
from .batch import Inputs
from .estimate import Standing, bond_limit_error, sensitivity
from .schedule import Stage

OPEN_SHELL = (
    "the Fermi level is degenerate or nearly so (an open shell), and the iteration did not settle; "
    "change N, --boundary or the potential"
)
CROSSING = (
    "levels of the impurity system cross, and neither one state nor a mixture became self-consistent; "
    "change M, N or the potential"
)
ITERATION_LIMIT = "the iteration limit stopped it; raise --tol"
FINEST_PRECISION = "the finest precision still leaves more error than tol; raise --tol"


class Obstacle(IntEnum):
    """What keeps a finer stage from meeting `tol`."""

    NONE = 0
    FAILURE = auto()
    BOND_LIMIT = auto()
    OPEN_SHELL = auto()
    CROSSING = auto()
    ITERATION_LIMIT = auto()
    DOUBT = auto()
    FINEST_PRECISION = auto()


def messages(obstacles: np.ndarray, max_bond: int) -> np.ndarray:
    texts = {
        Obstacle.NONE: "",
        Obstacle.FAILURE: FAILURE,
        Obstacle.BOND_LIMIT: bond_limit_message(max_bond),
        Obstacle.OPEN_SHELL: OPEN_SHELL,
        Obstacle.CROSSING: CROSSING,
        Obstacle.ITERATION_LIMIT: ITERATION_LIMIT,
        Obstacle.DOUBT: DOUBT,
        Obstacle.FINEST_PRECISION: FINEST_PRECISION,
    }
    return np.array([texts[obstacle] for obstacle in Obstacle], dtype=object)[obstacles]


@dataclass(frozen=True)
class _Rule:
    sweep_share_of_error: float = 2.0
    """What the sweeps may leave. It is seldom reached, since each sweep gains a large factor."""
    sweep_share_of_step: float = 0.01
    """Far from self-consistency, sweeps need only keep ahead of the steps..."""
    longest_step: float = 0.03
    """...up to this size."""
    first_step_per_error: float = 1000.0
    """A new stage moves the answer, so its first solve is seldom its last, and need not be finished."""
    goal_per_error: float = 0.7
    goal_per_tol: float = 0.4
    """A step below either of these is not worth a solve."""
    stages_that_stop_near_tol: int = 3
    """If that many disagree, the steps understate what is left, as between wells that barely exchange electrons."""
    progress: float = 0.7
    """A step counts as progress if it is this much of the shortest so far."""
    patience: int = 4
    noise_per_error: float = 100.0
    """After `patience` steps without progress, one below this is taken for noise, which only a finer stage lowers."""
    step_per_capped_error: float = 0.1
    """At the bond limit, steps below this share of its error change nothing that matters."""
    most_steps_at_first: int = 150
    most_steps_later: int = 40
    """Later stages start next to their answer."""
    most_setbacks: int = 30
    most_jumps: int = 8
    """Steps that went uphill since the last progress, and those of them over which the density jumped."""
    most_stalls_in_open_shell: int = 7
    """There each solve takes many sweeps, and steps that stop shrinking seldom start again."""
    jump: float = 10.0
    """Density per potential. A metal answers with less than 1."""
    small_gap_per_spacing: float = 0.05


RULE = _Rule()


def level_spacing(inputs: Inputs) -> np.ndarray:
    """At the Fermi level of a free ring."""
    return 4 * np.pi / inputs.L * np.sin(np.pi * inputs.filling / 2)


def allowed_sweep_error(stage: Stage, U: np.ndarray, remaining: np.ndarray | float) -> np.ndarray:
    own = RULE.sweep_share_of_error * stage.error / sensitivity(U)
    return np.maximum(own, RULE.sweep_share_of_step * np.minimum(remaining, RULE.longest_step))


class Progress(NamedTuple):
    """Of each member on one stage. It arrives when its steps are small beside that stage's error, or are noise."""

    steps: np.ndarray
    shortest: np.ndarray
    stalls: np.ndarray
    """This and the next two count from the last progress."""
    setbacks: np.ndarray
    jumps: np.ndarray
    has_arrived: np.ndarray
    is_stuck: np.ndarray

    @classmethod
    def start(cls, batch: int) -> "Progress":
        return cls(*(np.full(batch, value) for value in (0, np.inf, 0, 0, 0, False, False)))

    def after(self, standing: Standing, stage: Stage, tol: float, is_first: bool) -> "Progress":
        remaining, steps = standing.remaining, self.steps + 1
        is_stalled = (remaining >= RULE.progress * self.shortest) | (standing.setback > 0)
        stalls, setbacks = (self.stalls + 1) * is_stalled, (self.setbacks + (standing.setback > 0)) * is_stalled
        jumps = (self.jumps + (standing.setback > RULE.jump)) * is_stalled
        in_noise = (stalls >= RULE.patience) & (remaining < RULE.noise_per_error * stage.error)
        is_capped = remaining < RULE.step_per_capped_error * bond_limit_error(standing.quality, stage)
        has_arrived = (
            ~(remaining > max(RULE.goal_per_error * stage.error, RULE.goal_per_tol * tol)) | in_noise | is_capped
        )
        is_stuck = (setbacks >= RULE.most_setbacks) | (jumps >= RULE.most_jumps)
        is_stuck |= (
            standing.has_small_gap & (standing.quality.sweep_error > 0) & (stalls >= RULE.most_stalls_in_open_shell)
        )
        is_stuck |= steps >= (RULE.most_steps_at_first if is_first else RULE.most_steps_later)
        shortest = np.where(standing.setback > 0, self.shortest, np.minimum(self.shortest, remaining))
        return Progress(steps, shortest, stalls, setbacks, jumps, has_arrived, is_stuck & ~has_arrived)


def obstacles(standing: Standing, stage: Stage, tol: float, progress: Progress, is_last: bool) -> np.ndarray:
    """Each member's `Obstacle`."""
    is_stuck = progress.is_stuck & (standing.remaining > tol)
    causes = {
        Obstacle.FAILURE: ~np.isfinite(standing.remaining),
        Obstacle.BOND_LIMIT: bond_limit_error(standing.quality, stage) > tol,
        Obstacle.OPEN_SHELL: (is_stuck | is_last) & standing.has_small_gap,
        Obstacle.CROSSING: is_stuck & (progress.jumps > 0),
        Obstacle.ITERATION_LIMIT: is_stuck,
        Obstacle.DOUBT: standing.quality.is_in_doubt & is_last,
        Obstacle.FINEST_PRECISION: np.full(len(is_stuck), is_last),
    }
    return np.select(list(causes.values()), list(causes), Obstacle.NONE)
