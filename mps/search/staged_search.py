"""Taking candidates through the stages of a schedule, and dropping each as soon as it cannot be the lowest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..sweeps.stages import BondSchedule, Stage, followed_by
from ..tensors.chain import Chain
from ..tensors.hamiltonian import assembled
from ..tensors.spin import expanded
from ..tensors.spin_coupling import twice_spin
from .candidates import Candidates, are_alike, lowest_of_each
from .spin_sectors import with_higher_spin
from .trial_states import Search

_SAME_PATTERN = 0.03
"""In the profiles. Stripes of different spacings differ by a few times as much."""
_GAIN_WITHOUT_MULTIPLETS = 20.0
_LEAD = 2
"""The lowest candidate runs this many stages ahead, so that its energy rules the others out while they are cheap."""


class Goal(Protocol):
    """What is good enough for each owner, short of the end of the schedule."""

    def shortfall(self, owner: int, stages: Sequence[Stage]) -> float:
        """The error over the one that is allowed."""

    def tells_apart(self, owner: int, first: Stage, second: Stage) -> bool:
        """Whether it matters which of two states is the lower."""


class StagedSearch:
    """Iterating over it does the work, and yields the group that each sweep has just improved.

    A candidate is finished once the schedule has ended for it, or it meets the `goal` and stands in no rival's way.
    Between any two sweeps, `groups` holds all that is needed to go on.
    """

    def __init__(
        self,
        chain: Chain,
        groups: Sequence[Candidates],
        search: Search,
        schedule: BondSchedule,
        goal: Goal | None = None,
    ) -> None:
        self.groups = list(groups)
        self._chain, self._search, self._schedule, self._goal = chain, search, schedule, goal
        self._batch = 1 + max(group.owners.max() for group in groups)

    def __iter__(self) -> Iterator[Candidates]:
        while True:
            self._drop_beaten()
            self.groups = [part for group in self.groups for part in group.split(self._is_finished(group))]
            self._try_higher_spins()
            self._give_up_multiplets()
            if not (due := self._due()):
                return
            for index in due:
                yield from self._run_stage(index)

    def _run_stage(self, index: int) -> Iterator[Candidates]:
        group = self.groups[index]
        shortfall = self._shortfall(group).max() if group.stages else np.nan
        settings = self._schedule.next_settings(group.stages, group.found.state, shortfall)
        tolerance = np.broadcast_to(settings.tolerance, self._batch)[group.owners]
        sweeps = self._schedule.sweeps(group.hamiltonian, group.found.state, settings, tolerance)
        for count, (found, is_last) in enumerate(sweeps, start=1):
            stages = followed_by(group.stages, Stage.of(found, settings)) if is_last else group.stages
            self.groups[index] = replace(group, found=replace(found, sweeps=group.found.sweeps + count), stages=stages)
            yield self.groups[index]

    def _due(self) -> list[int]:
        """The groups that take their next stage now."""
        waiting = {i: group for i, group in enumerate(self.groups) if not self._is_finished(group).all()}
        if rough := [i for i, group in waiting.items() if not group.has_trend]:
            return rough
        leading = [i for i, group in waiting.items() if self._leads(group).any()]
        if leading:
            latest = max(len(waiting[i].stages) for i in leading)
            return [i for i, group in waiting.items() if len(group.stages) + _LEAD <= latest] or leading
        # Where the bond limit has stopped the lowest one short of its goal, refining the others would prove nothing.
        is_stopped = np.zeros(self._batch, dtype=bool)
        for group in self.groups:
            falls_short = group.stages[-1].is_limited & ~(self._shortfall(group) <= 1)
            is_stopped[group.owners[self._leads(group) & falls_short]] = True
        return [i for i, group in waiting.items() if not is_stopped[group.owners].all()]

    def _drop_beaten(self) -> None:
        lowest, survivors = self._lowest(lambda group: group.energy), []
        for group in self.groups:
            has_failed = np.isnan(group.energy) & np.isfinite(lowest[group.owners])
            is_beaten = (group.least_energy() > lowest[group.owners]) | has_failed | _are_duplicates(group)
            for other in self.groups:
                is_beaten |= _have_become(group, other)
            if not is_beaten.all():
                survivors.append(group.take(np.flatnonzero(~is_beaten)))
        self.groups = survivors

    def _try_higher_spins(self) -> None:
        for index, group in enumerate(self.groups):
            if not group.has_untried_spins:
                continue
            if self._is_finished(group).any() or (group.has_trend and self._leads(group).any()):
                self.groups[index] = replace(group, has_untried_spins=False)
                self.groups.append(with_higher_spin(group, self._search))

    def _give_up_multiplets(self) -> None:
        """A multiplet needs wider bonds than one of its states. If it just misses, that state goes on alone."""
        groups = []
        for group in self.groups:
            chain = group.hamiltonian.chain
            if chain == self._chain or not twice_spin(chain.charge) or not group.stages:
                groups.append(group)
                continue
            shortfall, is_stopped = self._shortfall(group), group.stages[-1].is_limited & self._is_finished(group)
            just_misses = is_stopped & self._leads(group) & (shortfall > 1) & (shortfall < _GAIN_WITHOUT_MULTIPLETS)
            if not just_misses.all():
                groups.append(group.take(np.flatnonzero(~just_misses)))
            if just_misses.any():
                groups.append(_continued_on(self._chain, group.take(np.flatnonzero(just_misses))))
        self.groups = groups

    def _leads(self, group: Candidates) -> np.ndarray:
        return ~(group.expected_energy() > self._lowest(Candidates.expected_energy)[group.owners])

    def _lowest(self, energy_of: Callable[[Candidates], np.ndarray]) -> np.ndarray:
        """For each owner."""
        lowest = np.full(self._batch, np.inf)
        for group in self.groups:
            np.fmin.at(lowest, group.owners, energy_of(group))
        return lowest

    def _is_finished(self, group: Candidates) -> np.ndarray:
        if not group.stages:
            return np.zeros(len(group.owners), dtype=bool)
        is_finished = self._schedule.is_last(group.stages)
        if self._goal is None:
            return is_finished
        for row in np.flatnonzero((self._shortfall(group) <= 1) & ~is_finished).tolist():
            is_finished[row] = not self._blurs_a_contest(self._goal, group, row)
        return is_finished

    def _shortfall(self, group: Candidates) -> np.ndarray:
        """With no goal, the bonds must be wide enough for the cutoff."""
        if self._goal is None:
            return group.stages[-1].discarded_weight / (self._schedule.final.cutoff + 1e-300)
        return np.array([self._goal.shortfall(owner, group.stages_of(row)) for row, owner in enumerate(group.owners)])

    def _blurs_a_contest(self, goal: Goal, group: Candidates, row: int) -> bool:
        """Whether a candidate has a rival that matters, and is the one of the two whose energy is worth refining."""
        owner, stage = group.owners[row], group.stages[-1].take(row)
        for other in self.groups:
            for place in np.flatnonzero(other.owners == owner).tolist():
                if (other is group and place == row) or not other.stages:
                    continue
                rival = other.stages[-1].take(place)
                has_ended = self._schedule.is_last(other.stages)[place]
                is_its_turn = has_ended or _blur(group)[row] >= _blur(other)[place]
                if is_its_turn and not group.is_resolved()[row] and goal.tells_apart(owner, stage, rival):
                    return True
        return False


def _continued_on(chain: Chain, group: Candidates) -> Candidates:
    """There its last stage is worth about half the bond limit, so the schedule has one more."""
    *earlier, last = group.stages
    stages = *earlier, last._replace(bond_limit=last.bond_limit // 2)
    found = replace(group.found, state=expanded(group.found.state, chain.particles))
    return replace(group, hamiltonian=assembled(chain, group.hamiltonian.terms), found=found, stages=stages)


def _blur(group: Candidates) -> np.ndarray:
    return group.energy - group.least_energy()


def _are_duplicates(group: Candidates) -> np.ndarray:
    """The candidates that have become like the lowest one of their owner."""
    if not group.stages:
        return np.zeros(len(group.owners), dtype=bool)
    _, rank_of_owner = np.unique(group.owners, return_inverse=True)
    best = lowest_of_each(group.owners, group.energy)[rank_of_owner]
    profiles = group.stages[-1].profiles
    return are_alike(profiles, profiles[best]) & (best != np.arange(len(best)))


def _have_become(group: Candidates, other: Candidates) -> np.ndarray:
    """The candidates that have turned into a lower one of their owner in an `other` group on the same chain."""
    if other is group or other.hamiltonian.chain != group.hamiltonian.chain or not (group.stages and other.stages):
        return np.zeros(len(group.owners), dtype=bool)
    is_alike = are_alike(group.stages[-1].profiles[:, None], other.stages[-1].profiles, _SAME_PATTERN)
    is_lower = (other.owners == group.owners[:, None]) & (other.energy < group.energy[:, None])
    return (is_lower & is_alike).any(axis=1)
