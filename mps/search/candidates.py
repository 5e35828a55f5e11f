"""The states of which any may turn out lowest, and the trials that find them."""

from dataclasses import dataclass, replace

import numpy as np

from ..devices.backend import to_host
from ..sweeps.dmrg import GroundState
from ..sweeps.stages import ENERGY_PER_WEIGHT, STAGES_FOR_A_TREND, Stage, extrapolate, profiles_of
from ..tensors.mpo import MPO
from ..tensors.state import MPS
from .theorems import has_no_local_minima, has_spin_walls, is_ordinary
from .trial_states import Search, Trials, TrialStates

_MOST_ROUNDS = 4
_SAFETY = 2.0
_SAME_ENERGY = 1e-6
"""In units of the largest hop."""
_SAME_OCCUPATION = 0.15
_SAME_CHARGE_IN_ALL = 1.0
"""An electron that goes from one long well to another changes no site by much, but all of them together by 2."""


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

    @classmethod
    def one_for_each(cls, hamiltonian: MPO, found: GroundState) -> "Candidates":
        """With no trial to confirm it."""
        batch = len(hamiltonian)
        return cls(hamiltonian, np.arange(batch), found, np.full(batch, np.inf), np.ones(batch, dtype=bool))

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
            return np.where(is_blind, -np.inf, self.energy - uncertainty(self.hamiltonian, self.found))
        levels, distance = extrapolate(self.stages)
        return (levels - _SAFETY * distance).mean(axis=1) - _resolution(self.hamiltonian, self.found)

    def is_resolved(self) -> np.ndarray:
        """Whether wider bonds could not tell it from another state any better."""
        return self.energy - self.least_energy() <= 2 * _resolution(self.hamiltonian, self.found)

    def leave_doubt(self) -> np.ndarray:
        """Of each, were it the lowest that was found. Here a discarded state may cost all that H can."""
        largest_entry = to_host(abs(self.hamiltonian.values).max(axis=1))
        slack = uncertainty(self.hamiltonian, self.found, scale=largest_entry)
        return ~self.is_confirmed | (self.found.energy - slack > self.bound)


def try_starts(hamiltonian: MPO, start: MPS | None, search: Search) -> Candidates:
    """Try cheap starts, and more of them for each member until two agree on the lowest energy."""
    ways = TrialStates(hamiltonian, search)
    needs_one_start = is_ordinary if hamiltonian.chain.is_spin_adapted else has_no_local_minima
    if start is None and needs_one_start(hamiltonian).all():
        return Candidates.one_for_each(hamiltonian, ways.from_uniform_filling().found)
    from_determinants, bound = ways.from_mean_fields()
    from_start = [] if start is None else [ways.settled(start)]
    trials = Trials.joined(*from_start, from_determinants, ways.by_annealing(0))
    best, is_close, is_confirmed = _compare(hamiltonian, trials)
    if search.weak_links:  # two trials can agree on the wrong side of one, or of a wall
        is_confirmed[:] = False
    is_confirmed &= ~has_spin_walls(hamiltonian.terms)
    for seed in range(1, _MOST_ROUNDS):
        if is_confirmed.all():
            break
        doubtful = np.flatnonzero(~is_confirmed)
        ways, lowest = TrialStates(hamiltonian, search, doubtful), trials.found.state.take(best[doubtful])
        trials = Trials.joined(trials, ways.by_long_hops(lowest, seed), ways.by_annealing(seed))
        best, is_close, is_confirmed = _compare(hamiltonian, trials)

    profiles = profiles_of(trials.found.state)
    is_rival = is_close & ~are_alike(profiles, profiles[best][trials.owners])
    if start is not None:  # where it proves right it goes on as it came, since it may be far finer than a trial state
        has_proved_right = are_alike(profiles_of(start), profiles[best]) & is_close[: len(start)]
        best = np.where(has_proved_right, len(trials.owners) + np.arange(len(start)), best)
        trials = Trials.joined(trials, Trials(from_start[0].owners, replace(from_start[0].found, state=start)))
    kept = np.concatenate([best, np.flatnonzero(is_rival)])
    owners = trials.owners[kept]
    found = replace(trials.found.take(kept), sweeps=np.zeros(len(kept), dtype=int))
    return Candidates(hamiltonian.take(owners), owners, found, bound[owners], is_confirmed[owners])


def _compare(hamiltonian: MPO, trials: Trials) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place of each member's lowest trial, which trials may be as low, and which members have two of those."""
    owners, energy = trials.owners, trials.found.levels.mean(axis=1)
    blur, best = uncertainty(hamiltonian.take(owners), trials.found), lowest_of_each(owners, energy)
    is_close = energy - blur <= (energy + blur)[best][owners]
    return best, is_close, (np.bincount(owners, is_close) > 1) | ~np.isfinite(energy[best])


def lowest_of_each(owners: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """For each owner in ascending order, the position of its lowest energy."""
    order = np.lexsort((energy, owners))
    return order[np.unique(owners[order], return_index=True)[1]]


def are_alike(profiles: np.ndarray, others: np.ndarray, on_a_site: float = _SAME_OCCUPATION) -> np.ndarray:
    """Whether two states have so nearly the same profiles that sweeps lead both to one state."""
    differences = abs(profiles - others)
    differ_on_a_site = differences.max(axis=(-2, -1)) > on_a_site
    differ_in_all = differences[..., 0, :].sum(axis=-1) > _SAME_CHARGE_IN_ALL
    return ~(differ_on_a_site | differ_in_all)


def uncertainty(hamiltonian: MPO, found: GroundState, scale: np.ndarray | None = None) -> np.ndarray:
    """How far truncation and unfinished sweeps may hold an energy above that of the state which it approximates."""
    truncation = _SAFETY * ENERGY_PER_WEIGHT * len(hamiltonian.chain) * found.discarded_weight
    scale = hamiltonian.terms.largest_hop if scale is None else scale
    return scale * truncation + found.change**2 + _resolution(hamiltonian, found)


def _resolution(hamiltonian: MPO, found: GroundState) -> np.ndarray:
    return _SAME_ENERGY * hamiltonian.terms.largest_hop + 1e-12 * abs(found.energy)
