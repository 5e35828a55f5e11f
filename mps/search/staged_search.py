"""Taking candidates through the stages of a schedule, and dropping each as soon as it cannot be the lowest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..sweeps.schedule import Schedule, Stage
from .candidates import Candidates, are_alike, lowest_of_each
from .spin_sectors import with_higher_spin

_SAME_PATTERN = 0.03
"""In the profiles. Stripes of different spacings differ by a few times as much."""
_LEAD = 2
"""The lowest candidate runs this many stages ahead, so that its energy rules the others out while they are cheap."""


class StagedSearch:
    """Iterating over it does the work, and yields the group that each sweep has just improved.

    A candidate is finished once the schedule has ended for it, or it `is_accurate`. Between any two sweeps, `groups`
    holds all that is needed to go on.
    """

    def __init__(
        self,
        groups: Sequence[Candidates],
        schedule: Schedule,
        is_accurate: Callable[[Candidates], np.ndarray] | None = None,
    ) -> None:
        self.groups, self._schedule, self._is_accurate = list(groups), schedule, is_accurate
        self._batch = 1 + max(group.owners.max() for group in groups)

    def __iter__(self) -> Iterator[Candidates]:
        while True:
            self._drop_beaten()
            self.groups = [part for group in self.groups for part in group.split(self._is_finished(group))]
            self._try_higher_spins()
            if not (due := self._due()):
                return
            for index in due:
                yield from self._run_stage(index)

    def _run_stage(self, index: int) -> Iterator[Candidates]:
        group = self.groups[index]
        settings = self._schedule.next_settings(group.stages, group.found.state)
        tolerance = np.broadcast_to(settings.tolerance, self._batch)[group.owners]
        sweeps = self._schedule.sweeps(group.hamiltonian, group.found.state, settings, tolerance)
        for count, (found, is_last) in enumerate(sweeps, start=1):
            stages = (*group.stages, Stage.of(found, settings)) if is_last else group.stages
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
        # Where the bond limit has stopped the lowest one, a better energy for the others would prove nothing.
        is_stopped = np.zeros(self._batch, dtype=bool)
        for group in self.groups:
            is_stopped[group.owners[self._leads(group) & group.stages[-1].is_limited]] = True
        return [i for i, group in waiting.items() if not is_stopped[group.owners].all()]

    def _drop_beaten(self) -> None:
        lowest, survivors = self._lowest(lambda group: group.energy), []
        for group in self.groups:
            has_failed = np.isnan(group.energy) & np.isfinite(lowest[group.owners])
            is_beaten = (group.least_energy() > lowest[group.owners]) | has_failed | _are_duplicates(group)
            for other in self.groups:
                is_beaten |= _have_become(group, other)
            survivors += [] if is_beaten.all() else [group.take(np.flatnonzero(~is_beaten))]
        self.groups = survivors

    def _try_higher_spins(self) -> None:
        for index, group in enumerate(self.groups):
            if group.has_untried_spins and (
                self._is_finished(group).any() or (group.has_trend and self._leads(group).any())
            ):
                self.groups[index] = replace(group, has_untried_spins=False)
                self.groups.append(with_higher_spin(group, self._schedule.final))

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
        is_last = self._schedule.is_last(group.stages[-1])
        return is_last | self._is_accurate(group) if self._is_accurate else is_last


def _are_duplicates(group: Candidates) -> np.ndarray:
    """The candidates that have become like the lowest one of their owner."""
    if not group.stages:
        return np.zeros(len(group.owners), dtype=bool)
    best = lowest_of_each(group.owners, group.energy)[np.unique(group.owners, return_inverse=True)[1]]
    profiles = group.stages[-1].profiles
    return are_alike(profiles, profiles[best]) & (best != np.arange(len(best)))


def _have_become(group: Candidates, other: Candidates) -> np.ndarray:
    """The candidates that have turned into a lower one of their owner in an `other` group on the same chain."""
    if other is group or other.hamiltonian.chain != group.hamiltonian.chain or not (group.stages and other.stages):
        return np.zeros(len(group.owners), dtype=bool)
    differences = abs(group.stages[-1].profiles[:, None] - other.stages[-1].profiles).max(axis=(2, 3))
    is_lower = (other.owners == group.owners[:, None]) & (other.energy < group.energy[:, None])
    return (is_lower & (differences < _SAME_PATTERN)).any(axis=1)
