"""Finding the lowest state, and not merely a state that sweeps cannot improve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..devices.backend import diagonal, namespace, to_host
from ..measurements.densities import banded_densities
from ..sweeps.dmrg import GroundState, Settings, stiffness_of, sweep_to
from ..tensors.arguments import instance
from ..tensors.mpo import MPO
from ..tensors.state import MPS, as_state, concatenate
from . import whole_space
from .direct import solve_directly
from .trial_states import TrialStates

DOUBT = "searches from several starts ended in different states, so a lower one may exist"
_MOST_ROUNDS = 4
_ENERGY_PER_WEIGHT = 8.0
"""Per bond, in units of the largest hop: twice what discarding unit weight typically costs."""
_SAME_ENERGY = 1e-6
"""In those units too."""
_SAME_OCCUPATION = 0.1
_WARM_PERTURBATION = 1e-5


def ground_state(hamiltonian: MPO, start: MPS | None = None, settings: Settings | None = None) -> GroundState:
    """The lowest state of each member. A `start` is tried beside the search's own, so it cannot mislead.

    >>> hopping = -np.eye(8, k=1) - np.eye(8, k=-1)
    >>> H = mps.hamiltonian(mps.Chain.paired(range(8), (4, 4)), [hopping], np.full((1, 8), 2))
    >>> mps.ground_state(H).energy.round(6).tolist()
    [-6.225634]
    """
    batch = len(instance("hamiltonian", hamiltonian, MPO))
    settings = Settings() if settings is None else instance("settings", settings, Settings)
    if np.size(settings.tolerance) not in (1, batch):
        raise ValueError(f"tolerance has {np.size(settings.tolerance)} values, but the batch has {batch} members")
    if start is not None:
        start = as_state("start", start)
        if start.chain != hamiltonian.chain or len(start) != batch:
            raise ValueError("the start state must have the Hamiltonian's chain and batch size")
        if namespace(start.values) is not namespace(hamiltonian.values):
            raise ValueError("the start state must be on the Hamiltonian's device")
    with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
        return search(hamiltonian, start, settings)


def search(hamiltonian: MPO, start: MPS | None, settings: Settings) -> GroundState:
    if whole_space.is_small(hamiltonian.chain) and (direct := solve_directly(hamiltonian, settings)):
        return direct[0]
    return from_trial_states(hamiltonian, start, settings, stiffness_of(hamiltonian))


def from_trial_states(hamiltonian: MPO, start: MPS | None, settings: Settings, stiffness: float) -> GroundState:
    candidates = try_starts(hamiltonian, start, settings)
    tolerance = np.broadcast_to(settings.tolerance, len(hamiltonian))[candidates.owners]
    warm = replace(settings, perturbation=min(settings.perturbation, _WARM_PERTURBATION))
    found = sweep_to(hamiltonian.take(candidates.owners), candidates.states, warm, tolerance, tolerance, stiffness)
    found = found.take(lowest_of_each(candidates.owners, found.energy))
    in_doubt = found.converged & candidates.leave_doubt(hamiltonian, found)
    return replace(found, converged=found.converged & ~in_doubt, message=np.where(in_doubt, DOUBT, found.message))


class Candidates(NamedTuple):
    """Rough `states` of which any may turn out lowest for its owner, and per member what else the trials showed."""

    states: MPS
    owners: np.ndarray
    is_confirmed: np.ndarray
    """Whether two trials reached the lowest energy."""
    bound: np.ndarray
    """The energy of a determinant, which the result must not exceed."""

    def leave_doubt(self, hamiltonian: MPO, found: GroundState) -> np.ndarray:
        """Given the best that was `found` for each member. Here a discarded state may cost all that H can."""
        slack = _uncertainty(hamiltonian, found, scale=to_host(abs(hamiltonian.values).max(axis=1)))
        return ~self.is_confirmed | (found.energy - slack > self.bound)


def try_starts(hamiltonian: MPO, start: MPS | None, settings: Settings) -> Candidates:
    """Try cheap starts, and more of them for each member until two agree on the lowest energy."""
    trials, everyone = TrialStates(hamiltonian, settings), np.arange(len(hamiltonian))
    from_determinant, bound = trials.from_mean_field(0)
    reports = [from_determinant, trials.by_annealing(0), *([] if start is None else [trials.settled(start)])]
    found, owners = GroundState.joined(reports), np.tile(everyone, len(reports))
    for seed in range(1, _MOST_ROUNDS + 1):
        best, blur = lowest_of_each(owners, found.energy), _uncertainty(hamiltonian.take(owners), found)
        is_close = found.energy - blur <= (found.energy + blur)[best][owners]
        is_confirmed = (np.bincount(owners, is_close) > 1) | ~np.isfinite(found.energy[best])
        if is_confirmed.all() or seed == _MOST_ROUNDS:
            break
        doubtful = everyone[~is_confirmed]
        trials = TrialStates(hamiltonian.take(doubtful), settings)
        more = trials.by_long_hops(found.state.take(best[doubtful]), seed), trials.by_annealing(seed)
        found, owners = GroundState.joined([found, *more]), np.concatenate([owners, doubtful, doubtful])

    occupations = _occupations(found.state)
    is_another = abs(occupations - occupations[best][owners]).max(axis=1) > _SAME_OCCUPATION
    kept = np.union1d(best, np.flatnonzero(is_close & is_another))
    places, states = kept, found.state
    if start is not None:  # where it proves right it goes on as it came, since it may be far finer than a trial state
        is_alike = abs(_occupations(start) - occupations[best]).max(axis=1) <= _SAME_OCCUPATION
        has_proved_right = (is_alike & is_close[(len(reports) - 1) * len(everyone) + everyone])[owners[kept]]
        places = np.where(has_proved_right & np.isin(kept, best), len(owners) + owners[kept], kept)
        states = concatenate([states, start])
    return Candidates(states.take(places), owners[kept], is_confirmed, bound)


def lowest_of_each(owners: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """For each owner in ascending order, the position of its lowest energy."""
    order = np.lexsort((energy, owners))
    return order[np.unique(owners[order], return_index=True)[1]]


def _uncertainty(hamiltonian: MPO, found: GroundState, scale: np.ndarray | None = None) -> np.ndarray:
    """How far truncation and unfinished sweeps may hold an energy above that of the state which it approximates."""
    hop = hamiltonian.largest_hop
    truncation = _ENERGY_PER_WEIGHT * len(hamiltonian.chain) * found.discarded_weight
    return (
        (hop if scale is None else scale) * truncation
        + hop * _SAME_ENERGY
        + found.change**2
        + 1e-12 * abs(found.energy)
    )


def _occupations(state: MPS) -> np.ndarray:
    """Of each mode."""
    return to_host(diagonal(banded_densities(state, 1, ()).one_body)).reshape(len(state), -1)
