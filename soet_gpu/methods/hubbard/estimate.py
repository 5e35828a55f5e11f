"""The error of DMRG on the full lattice, on the scale of `tol`, from the trend of its stages."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

import mps
from mps.sweeps.dmrg import LARGEST_STIFLING_BOND
from mps.sweeps.extrapolation import steps_to_come
from mps.sweeps.schedule import ENERGY_PER_WEIGHT, Stage

from ...data.point import Point
from . import model, profiles

_SAFETY = 2.0
_ERROR_PER_AMPLITUDE = 0.01
"""Tunnelling between wells lives in faint states, whose loss moves the profiles by more than their weight."""
_MOST_GAIN_PER_STAGE = 100.0
"""A stage lowers the cutoff tenfold. One that seems to gain far more may have left a slow motion unfinished."""
_ROUNDING = 1e-14


def history(point: Point, stages: Sequence[Stage], stiffness: float) -> np.ndarray:
    """After each stage of one point. The first has none, as it shows no trend."""
    errors = [np.nan]
    for before, stage in pairwise(stages):
        errors.append(np.fmax(_error(point, before, stage, stiffness), errors[-1] / _MOST_GAIN_PER_STAGE))
    last = stages[-1]
    if last.is_limited and point.max_bond <= LARGEST_STIFLING_BOND:  # such a state shows no trend to follow
        errors[-1] = np.fmax(errors[-1], (last.levels[-1] - _lower_bound(point)) / _energy_per_tol(point))
    return np.array(errors)


def of_truncated_eigenstates(found: mps.GroundState, scale: np.ndarray) -> np.ndarray:
    """Of exact states that were cut into an MPS, where `scale` is the largest entry of each Hamiltonian."""
    truncation = ENERGY_PER_WEIGHT * len(found.state.chain) * scale * found.discarded_weight
    return truncation + 10 * _ROUNDING * (scale + abs(found.energy))


def is_sound(point: Point, stage: Stage) -> bool:
    """A decomposition that failed in silence leaves a state with the wrong number of electrons."""
    lost = abs(stage.profiles[0].sum() - point.N)
    return bool(np.isfinite(stage.levels).all() and lost <= 1e-9 * point.sites + 4 * stage.discarded_weight)


def _error(point: Point, before: Stage, stage: Stage, stiffness: float) -> float:
    share = _SAFETY * steps_to_come(before, stage) + 0.25
    changes = profiles.symmetrised(point, stage.profiles[:2] - before.profiles[:2])
    truncation_cost = ENERGY_PER_WEIGHT * stiffness * point.sites * stage.discarded_weight
    energy_error = max(share * abs(stage.levels - before.levels).max(), _SAFETY * truncation_cost)
    error = max(
        energy_error / _energy_per_tol(point),
        share * abs(changes[1].mean()),
        share * abs(changes).max() / profiles.ERROR_PER_TOL,
    )
    unsettled = stage.change / 3 if stage.change**2 > truncation_cost else stage.change**2 / 10
    tunnelling = 0 if point.is_uniform else _ERROR_PER_AMPLITUDE * np.sqrt(stage.discarded_weight)
    return error + stiffness * unsettled + tunnelling + _ROUNDING * (abs(stage.levels[0]) + 1)


def _energy_per_tol(point: Point) -> int:
    """`tol` holds for the energy per site, and ten times `tol` for the total."""
    return min(point.sites, profiles.ERROR_PER_TOL)


def _lower_bound(point: Point) -> float:
    """The energy of free electrons, and the most that an attraction can gain."""
    by_spin = np.broadcast_to(np.linalg.eigvalsh(model.one_body(point)), (2, point.sites))
    free = sum(levels[:count].sum() for levels, count in zip(by_spin, point.particles, strict=True))
    return free + min(point.U / point.t, 0) * min(point.particles)
