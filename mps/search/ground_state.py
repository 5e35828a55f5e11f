"""Finding the lowest states, and not merely states that sweeps cannot improve."""

from dataclasses import replace

import numpy as np

from ..devices.backend import namespace
from ..exact.diagonalise import dimension
from ..sweeps.dmrg import Ending, GroundState, Settings, stiffness_of, sweep_to
from ..sweeps.stages import BondSchedule
from ..tensors.arguments import instance, whole
from ..tensors.chain import Chain
from ..tensors.mpo import MPO
from ..tensors.roots import with_roots
from ..tensors.spin import expanded
from ..tensors.state import MPS, as_state
from .candidates import Candidates, lowest_of_each
from .direct import solve_directly
from .fragments import from_fragments
from .spin_sectors import from_trials
from .staged_search import StagedSearch
from .theorems import dilution, weak_links
from .trial_states import Search

_WARM_PERTURBATION = 1e-5


def ground_state(hamiltonian: MPO, start: MPS | None = None, settings: Settings | None = None) -> GroundState:
    """The lowest state of each member. A `start` is tried beside the search's own, so it cannot mislead.

    >>> hopping = -np.eye(8, k=1) - np.eye(8, k=-1)
    >>> H = mps.hamiltonian(mps.Chain.paired(range(8), (4, 4)), [hopping], np.full((1, 8), 2))
    >>> mps.ground_state(H).energy.round(6).tolist()
    [-6.225634]
    """
    return lowest_states(hamiltonian, 1, start, settings)


def lowest_states(
    hamiltonian: MPO, count: int, start: MPS | None = None, settings: Settings | None = None
) -> GroundState:
    """The `count` lowest states of each member, as the roots of one MPS. `levels` has their energies.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> (mps.lowest_states(H, 4).levels.round(6) + 0).tolist()
    [[-1.0, 0.0, 3.0, 4.0]]
    """
    batch, count = len(instance("hamiltonian", hamiltonian, MPO)), whole("count", count)
    settings = Settings() if settings is None else instance("settings", settings, Settings)
    if not 1 <= count <= dimension(hamiltonian.chain):
        raise ValueError(f"count must lie between 1 and the {dimension(hamiltonian.chain)} states that there are")
    if count > settings.max_bond:
        raise ValueError(f"{count} states need a max_bond of at least {count}")
    if np.size(settings.tolerance) not in (1, batch):
        raise ValueError(f"tolerance has {np.size(settings.tolerance)} values, but the batch has {batch} members")
    if start is not None:
        start = _checked_start(hamiltonian, start, count)
    with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
        if direct := solve_directly(hamiltonian, settings, count):
            return direct[0]
        search = Search(settings, count, weak_links(hamiltonian))
        stiffness = max(stiffness_of(hamiltonian), dilution(hamiltonian.chain))
        return _by_sweeps(hamiltonian, start, search, stiffness)


def _checked_start(hamiltonian: MPO, start: MPS, count: int) -> MPS:
    start = as_state("start", start)
    if start.chain != hamiltonian.chain or len(start) != len(hamiltonian):
        raise ValueError("the start state must have the Hamiltonian's chain and batch size")
    if namespace(start.values) is not namespace(hamiltonian.values):
        raise ValueError("the start state must be on the Hamiltonian's device")
    return start if start.roots == count else with_roots(start, count)


def from_trial_states(hamiltonian: MPO, start: MPS, settings: Settings, stiffness: float) -> GroundState:
    """The search by sweeps, for a caller that knows the `stiffness`, and whose faint hops are no weak links."""
    return _by_sweeps(hamiltonian, start, Search(settings, start.roots), stiffness)


def first_candidates(hamiltonian: MPO, start: MPS | None, search: Search) -> list[Candidates]:
    """What a search by sweeps starts from, in groups that each share a chain."""
    groups = from_trials(hamiltonian, start, search)
    return groups + from_fragments(hamiltonian, groups, search, ground_state)


def _by_sweeps(hamiltonian: MPO, start: MPS | None, search: Search, stiffness: float) -> GroundState:
    settings = search.settings
    warm = replace(settings, perturbation=min(settings.perturbation, _WARM_PERTURBATION))
    schedule = BondSchedule(warm, settings.cutoff, stiffness, search.weak_links)
    staged = StagedSearch(hamiltonian.chain, first_candidates(hamiltonian, start, search), search, schedule)
    for _ in staged:
        pass
    tolerance = np.broadcast_to(settings.tolerance, len(hamiltonian))
    parts = [part for group in staged.groups for part in group.split(_has_ended(group))]
    winners = _winners([_settled(part, schedule, tolerance) for part in parts])
    found = GroundState.joined([_outcome(group, hamiltonian.chain) for group in winners])
    return found.take(np.argsort(np.concatenate([group.owners for group in winners])))


def _has_ended(group: Candidates) -> np.ndarray:
    return group.found.ending != Ending.UNSETTLED


def _settled(group: Candidates, schedule: BondSchedule, tolerance: np.ndarray) -> Candidates:
    """The stages stop where truncation matters more. Members whose bonds are wide enough go on to their tolerance."""
    if _has_ended(group).all():
        return group
    allowed, unperturbed = tolerance[group.owners], replace(schedule.final, perturbation=0)
    found = sweep_to(
        group.hamiltonian, group.found.state, unperturbed, allowed, allowed, schedule.stiffness, schedule.hard_cuts
    )
    return replace(group, found=replace(found, sweeps=group.found.sweeps + found.sweeps))


def _winners(groups: list[Candidates]) -> list[Candidates]:
    """The lowest candidate of each owner."""
    owners = np.concatenate([group.owners for group in groups])
    has_won = np.zeros(len(owners), dtype=bool)
    has_won[lowest_of_each(owners, np.concatenate([group.energy for group in groups]))] = True
    ends = np.cumsum([len(group.owners) for group in groups])
    masks = np.split(has_won, ends[:-1])
    return [group.take(np.flatnonzero(mask)) for group, mask in zip(groups, masks, strict=True) if mask.any()]


def _outcome(group: Candidates, chain: Chain) -> GroundState:
    found = group.found
    if not chain.is_spin_adapted:
        found = replace(found, state=expanded(found.state, chain.particles))
    in_doubt = found.converged & group.leave_doubt()
    return found.with_ending(np.where(in_doubt, Ending.IN_DOUBT, found.ending))
