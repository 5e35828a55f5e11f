"""The states of which any may turn out lowest, and the trials that find them."""

from dataclasses import dataclass, replace

import numpy as np

from ..devices.backend import to_host
from ..sweeps.dmrg import Ending, GroundState, Settings
from ..sweeps.extrapolation import STAGES_FOR_A_TREND, extrapolate
from ..sweeps.schedule import ENERGY_PER_WEIGHT, Stage, profiles_of
from ..tensors.mpo import MPO
from ..tensors.state import MPS
from .theorems import has_no_local_minima
from .trial_states import TrialStates

DOUBT = Ending.IN_DOUBT.message
_MOST_ROUNDS = 4
_SAFETY = 2.0
_SAME_ENERGY = 1e-6
"""In units of the largest hop."""
_SAME_OCCUPATION = 0.15


@dataclass(frozen=True)
class Candidates:
    """A batch of states on one chain. Each is a candidate for its owner, a member of the caller's batch."""

    hamiltonian: MPO
    owners: np.ndarray
    found: GroundState
    bound: np.ndarray
    """An energy that the ground state does not exceed."""
    is_confirmed: np.ndarray
    """Whether two trials reached the lowest energy, or none was needed."""
    stages: tuple[Stage, ...] = ()
    has_untried_spins: bool = False
    """Whether its total spin is the highest that was tried, and there are higher ones."""

    def take(self, members: np.ndarray) -> "Candidates":
        if np.array_equal(members, np.arange(len(self.owners))):
            return self
        return Candidates(
            self.hamiltonian.take(members),
            self.owners[members],
            self.found.take(members),
            self.bound[members],
            self.is_confirmed[members],
            tuple(stage.take(members) for stage in self.stages),
            self.has_untried_spins,
        )

    def split(self, mask: np.ndarray) -> list["Candidates"]:
        """Those in the `mask` and the others, as far as there are any."""
        return [self.take(np.flatnonzero(part)) for part in (mask, ~mask) if part.any()]

    def owned_by(self, members: np.ndarray) -> "Candidates":
        """The same, for a larger batch in which their owners are these `members`."""
        return replace(self, owners=members[self.owners])

    def stages_of(self, candidate: int) -> list[Stage]:
        return [stage.take(candidate) for stage in self.stages]

    @property
    def bond_limit(self) -> int:
        """The least under which the search can go on."""
        return max([self.found.state.bond_dimension, *(stage.bond_dimension[0] for stage in self.stages)])

    @property
    def energy(self) -> np.ndarray:
        """What the sweeps minimise: with several roots, the mean of their levels."""
        return self.found.levels.mean(axis=1)

    @property
    def has_trend(self) -> bool:
        return len(self.stages) >= STAGES_FOR_A_TREND

    def expected_energy(self) -> np.ndarray:
        """Where wider bonds should take `energy`."""
        return extrapolate(self.stages).levels.mean(axis=1) if self.has_trend else self.energy

    def least_energy(self) -> np.ndarray:
        """How low they may take it. The first stages on narrow bonds cannot tell."""
        if not self.has_trend:
            is_blind = self.stages[-1].is_limited if self.stages else True
            return np.where(is_blind, -np.inf, self.energy - _uncertainty(self.hamiltonian, self.found))
        levels, distance = extrapolate(self.stages)
        return (levels - _SAFETY * distance).mean(axis=1) - _resolution(self.hamiltonian, self.found)

    def leave_doubt(self) -> np.ndarray:
        """Of each, were it the lowest that was found. Here a discarded state may cost all that H can."""
        slack = _uncertainty(self.hamiltonian, self.found, scale=to_host(abs(self.hamiltonian.values).max(axis=1)))
        return ~self.is_confirmed | (self.found.energy - slack > self.bound)


def from_uniform_filling(hamiltonian: MPO, settings: Settings, count: int = 1) -> Candidates:
    """One candidate for each member, which is enough where sweeps meet no barrier."""
    found, batch = TrialStates(hamiltonian, settings, count).from_uniform_filling(), len(hamiltonian)
    return Candidates(hamiltonian, np.arange(batch), found, np.full(batch, np.inf), np.ones(batch, dtype=bool))


def try_starts(hamiltonian: MPO, start: MPS | None, settings: Settings, count: int) -> Candidates:
    """Try cheap starts, and more of them for each member until two agree on the lowest energy."""
    if start is None and has_no_local_minima(hamiltonian).all():
        return from_uniform_filling(hamiltonian, settings, count)
    trials, everyone = TrialStates(hamiltonian, settings, count), np.arange(len(hamiltonian))
    from_determinant, bound = trials.from_mean_field(0)
    reports = [from_determinant, trials.by_annealing(0), *([] if start is None else [trials.settled(start)])]
    found, owners = GroundState.joined(reports), np.tile(everyone, len(reports))
    for seed in range(1, _MOST_ROUNDS + 1):
        energy, blur = found.levels.mean(axis=1), _uncertainty(hamiltonian.take(owners), found)
        best = lowest_of_each(owners, energy)
        is_close = energy - blur <= (energy + blur)[best][owners]
        is_confirmed = (np.bincount(owners, is_close) > 1) | ~np.isfinite(energy[best])
        if is_confirmed.all() or seed == _MOST_ROUNDS:
            break
        doubtful = everyone[~is_confirmed]
        trials = TrialStates(hamiltonian.take(doubtful), settings, count)
        more = trials.by_long_hops(found.state.take(best[doubtful]), seed), trials.by_annealing(seed)
        found, owners = GroundState.joined([found, *more]), np.concatenate([owners, doubtful, doubtful])

    profiles = profiles_of(found.state)
    kept = np.union1d(best, np.flatnonzero(is_close & ~are_alike(profiles, profiles[best][owners])))
    places = kept
    if start is not None:  # where it proves right it goes on as it came, since it may be far finer than a trial state
        has_proved_right = are_alike(profiles_of(start), profiles[best]) & is_close[2 * len(everyone) + everyone]
        places = np.where(has_proved_right[owners[kept]] & np.isin(kept, best), len(owners) + owners[kept], kept)
        found = GroundState.joined([found, replace(reports[-1], state=start)])
    owners, found = owners[kept], replace(found.take(places), sweeps=np.zeros(len(kept), dtype=int))
    return Candidates(hamiltonian.take(owners), owners, found, bound[owners], is_confirmed[owners])


def lowest_of_each(owners: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """For each owner in ascending order, the position of its lowest energy."""
    order = np.lexsort((energy, owners))
    return order[np.unique(owners[order], return_index=True)[1]]


def are_alike(profiles: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether two states have so nearly the same profiles that sweeps lead both to one state."""
    return ~(abs(profiles - others).max(axis=(1, 2)) > _SAME_OCCUPATION)


def _uncertainty(hamiltonian: MPO, found: GroundState, scale: np.ndarray | None = None) -> np.ndarray:
    """How far truncation and unfinished sweeps may hold an energy above that of the state which it approximates."""
    truncation = _SAFETY * ENERGY_PER_WEIGHT * len(hamiltonian.chain) * found.discarded_weight
    scale = hamiltonian.largest_hop if scale is None else scale
    return scale * truncation + found.change**2 + _resolution(hamiltonian, found)


def _resolution(hamiltonian: MPO, found: GroundState) -> np.ndarray:
    return _SAME_ENERGY * hamiltonian.largest_hop + 1e-12 * abs(found.energy)
