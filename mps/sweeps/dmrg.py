"""Two-site DMRG for a batch: the schedule of sweeps and the rule for stopping each member."""

import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial

import numpy as np

from ..devices.backend import to_host
from ..measurements.expectation import variance
from ..tensors.arguments import number, reals, whole
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.roots import root
from ..tensors.spin import expanded
from ..tensors.state import MPS, concatenate
from .sweep import Pass, Sweeper, Truncation

_PERTURBATION_DECAY = 0.03
_CUTOFF_PER_PERTURBATION = 1e-6
LARGEST_STIFLING_BOND = 16
_STEPS = 3, 6, 12, 24
"""Of the eigensolver: more when sweeps are slow to settle. Each number is a program of its own, so there are few."""
_ORDINARY_WIDTH, _MOST_STIFFNESS = 12.0, 1e3
"""The first is in units of the largest hop."""
_WORK_WORTH_SAVING = 4000
"""Members times χ². Below it, the calls take the time, and a short cut costs more than it saves."""
_CUTOFF_SHARE_WHEN_IDLE = 1e-3


class Ending(IntEnum):
    """How the work on a member ended."""

    CONVERGED = 0
    NOT_FINITE = 1
    TOO_NARROW = 2
    UNSETTLED = 3
    IN_DOUBT = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Ending.CONVERGED: "",
    Ending.NOT_FINITE: "the Hamiltonian or the linear algebra gave numbers that are not finite",
    Ending.TOO_NARROW: "max_bond forced more than the cutoff to be discarded",
    Ending.UNSETTLED: "the state still changed after max_sweeps",
    Ending.IN_DOUBT: "searches from several starts ended in different states, so a lower one may exist",
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How hard DMRG works.

    >>> mps.Settings(cutoff=1e-12, max_bond=1e3).max_bond
    1000
    """

    cutoff: float = 1e-10
    """Weight that a bond may discard."""
    max_bond: int = 1024
    tolerance: float | np.ndarray = 1e-6
    """Change in the state between passes at which a member stops: one value, or one per member."""
    max_sweeps: int = 30
    perturbation: float = 1e-2
    """Weight of White's perturbation in the first pass, from which it fades. Lower it for a warm start."""
    memory: float = math.inf
    """Bytes. Environments that do not fit go to files in the folder `scratch`, or else in the system's."""
    scratch: str | os.PathLike | None = None

    def __post_init__(self) -> None:
        for form, names in ((number, ("cutoff", "perturbation", "memory")), (whole, ("max_bond", "max_sweeps"))):
            for name in names:
                object.__setattr__(self, name, form(name, getattr(self, name)))
        if (tolerance := reals("tolerance", self.tolerance, np)).ndim > 1:
            raise ValueError("tolerance must be one value, or one per member")
        object.__setattr__(self, "tolerance", tolerance if tolerance.ndim else float(tolerance))
        if not (0 <= self.cutoff < 1 and 0 <= self.perturbation < 1):
            raise ValueError("cutoff and perturbation must lie in [0, 1)")
        if self.max_bond < 1 or self.max_sweeps < 1 or not np.all(np.asarray(self.tolerance) > 0):
            raise ValueError("max_bond, max_sweeps and tolerance must be positive")
        if not self.memory > 0:
            raise ValueError("memory must be a positive number of bytes")
        if self.scratch is not None and not (
            isinstance(self.scratch, str | os.PathLike) and os.path.isdir(self.scratch)
        ):
            raise ValueError(f"scratch must be a folder that exists, not {self.scratch!r}")


@dataclass(frozen=True)
class GroundState:
    """The outcome of DMRG. Apart from `state`, each field is a host array with one entry per member.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> found = mps.ground_state(H)
    >>> found.converged.tolist(), found.message.tolist()
    ([True], [''])
    """

    state: MPS
    energy: np.ndarray
    """⟨H⟩ in `state`, and so an upper bound on the ground-state energy, or NaN if the member failed."""
    converged: np.ndarray
    """The sweeps settled, `max_bond` forced no more than the cutoff to be discarded, and the search left no doubt."""
    discarded_weight: np.ndarray
    """The most that a bond discarded in the last pass. At a tiny `max_bond`, at least what the variance implies."""
    change: np.ndarray
    """How much the state changed in the last pass, on the scale of `Settings.tolerance`."""
    sweeps: np.ndarray
    message: np.ndarray
    """Why a member has not converged, or an empty text."""
    levels: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """(member, root): the ascending energies of all the states that were asked for."""
    ending: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """What `converged` and `message` say, as an `Ending`."""

    def __post_init__(self) -> None:
        if not self.levels.size:
            object.__setattr__(self, "levels", self.energy[:, None])
        if not self.ending.size:
            object.__setattr__(self, "ending", np.where(self.converged, Ending.CONVERGED, Ending.UNSETTLED))

    @classmethod
    def of(
        cls,
        state: MPS,
        levels: np.ndarray,
        ending: np.ndarray,
        discarded_weight: np.ndarray,
        change: np.ndarray,
        sweeps: np.ndarray,
    ) -> "GroundState":
        converged = ending == Ending.CONVERGED
        message = np.array([Ending(each).message for each in ending], dtype=object)
        return cls(state, levels[:, 0], converged, discarded_weight, change, sweeps, message, levels, ending)

    def with_ending(self, ending: np.ndarray) -> "GroundState":
        return self.of(self.state, self.levels, ending, self.discarded_weight, self.change, self.sweeps)

    def take(self, members: np.ndarray) -> "GroundState":
        return GroundState(self.state.take(members), *(array[members] for array in self._arrays()))

    @classmethod
    def joined(cls, parts: Sequence["GroundState"]) -> "GroundState":
        arrays = map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True))
        return cls(concatenate([part.state for part in parts]), *arrays)

    def _arrays(self) -> list[np.ndarray]:
        return list(vars(self).values())[1:]


def stiffness_of(hamiltonian: MPO) -> float:
    """How far the interactions and the levels outweigh the hopping, as a factor that is 1 for ordinary problems.

    In a stiff problem, faint states hold much energy, and the slowest motions take many steps of the eigensolver.
    """
    terms = hamiltonian.terms
    width = abs(to_host(terms.repulsion)).max(axis=1) + np.ptp(to_host(terms.levels), axis=(1, 2))
    if terms.density_density is not None:
        width = width + to_host(abs(terms.density_density).sum(axis=2)).max(axis=1)
    hop = np.where(terms.largest_hop > 0, terms.largest_hop, np.inf)
    stiffness = np.nan_to_num(width / (_ORDINARY_WIDTH * hop))
    return float(stiffness.clip(1, _MOST_STIFFNESS).max())


def sweep_to(
    hamiltonian: MPO,
    start: MPS,
    settings: Settings,
    first: np.ndarray,
    later: np.ndarray,
    stiffness: float = 1,
    hard_cuts: Collection[int] = (),
) -> GroundState:
    """Sweep from `start` until each member's change is within its tolerance, which is `first` in the first sweep.

    The eigensolver works harder for a greater `stiffness`, and on the way back hardest at the `hard_cuts`.
    """
    batch, tolerance = len(start), first.copy()
    discarded, change = np.zeros((2, batch))
    sweeps, levels = np.zeros(batch, dtype=int), np.zeros((batch, start.roots))
    active, finished = np.arange(batch), []
    new_sweeper = partial(Sweeper, memory=settings.memory, scratch=settings.scratch)
    sweeper, last = new_sweeper(hamiltonian, start), None
    for sweep in range(settings.max_sweeps):
        rules = [_truncation(settings, 2 * sweep + half) for half in (0, 1)]
        steps = _steps(stiffness, sweep)
        tolerance[active] = (later if sweep else first)[active]
        with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
            discarded[active], change[active], last = _sweep(sweeper, rules, steps, hard_cuts, last, tolerance[active])
        levels[active] = sweeper.levels()
        sweeps[active] += 1
        at_full_accuracy = rules[0].cutoff == settings.cutoff
        is_settled = (change <= tolerance) & at_full_accuracy
        has_failed = ~np.isfinite(levels[:, 0])
        done = (is_settled | has_failed)[active]
        if done.all() or sweep + 1 == settings.max_sweeps:
            break
        if rules[1].cutoff > settings.cutoff or len(active) * sweeper.bond_dimension**2 < _WORK_WORTH_SAVING:
            last = None
        if _worth_dropping(done, sweeper.bond_dimension):
            state = sweeper.state
            finished.append((active[done], state.take(np.flatnonzero(done))))
            active = active[~done]
            if last:
                last = Pass(*(array[:, ~done] for array in last))
            sweeper = new_sweeper(hamiltonian.take(active), state.take(np.flatnonzero(~done)))
        elif sweeper.has_outgrown_its_packing:
            sweeper = new_sweeper(hamiltonian.take(active), sweeper.state)

    state = _in_order([*finished, (active, sweeper.state)])
    is_full = state.fills(settings.max_bond)
    if is_full and settings.max_bond <= LARGEST_STIFLING_BOND:
        discarded = np.maximum(discarded, _weight_out_of_reach(hamiltonian, state))
    is_too_narrow = is_full & exceeds_cutoff(discarded, settings)
    ending = np.select(
        [has_failed, is_too_narrow, ~is_settled],
        [Ending.NOT_FINITE, Ending.TOO_NARROW, Ending.UNSETTLED],
        Ending.CONVERGED,
    )
    return GroundState.of(state, levels, ending, discarded, change, sweeps)


def exceeds_cutoff(discarded: np.ndarray, settings: Settings) -> np.ndarray:
    return discarded > 2 * settings.cutoff + 1e-15


def _steps(stiffness: float, sweeps_done: int) -> int:
    for_stiffness, for_slowness = round(math.log2(stiffness) / 2), max(0, sweeps_done - 2) // 2
    return _STEPS[min(for_stiffness + for_slowness, len(_STEPS) - 1)]


def _in_order(parts: Sequence[tuple[np.ndarray, MPS]]) -> MPS:
    """One batch out of some members with their states."""
    members, states = zip(*parts, strict=True)
    if len(parts) == 1:
        return states[0]
    return concatenate(states).take(np.argsort(np.concatenate(members)))


def _sweep(
    sweeper: Sweeper,
    rules: Sequence[Truncation],
    steps: int,
    hard_cuts: Collection[int],
    last: Pass | None,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Pass | None]:
    """The discarded weight, the change and the pass back. That is idle if the pass out agrees with the `last`."""
    outward = sweeper.run_pass(rules[0], steps)
    if last:
        discarded, change = _summarise(last, outward)
        if not (change > tolerance).any():
            idle = Truncation(_CUTOFF_SHARE_WHEN_IDLE * rules[1].cutoff, rules[1].max_bond, 0)
            sweeper.run_pass(idle, 0, False)
            return discarded, change, None
    back = sweeper.run_pass(rules[1], steps, True, hard_cuts)
    return *_summarise(outward, back), back


def polished_levels(hamiltonian: MPO, state: MPS, settings: Settings) -> np.ndarray:
    """After a pass of one-site updates. They truncate nothing, which pays at the bond limit, but only for one root."""
    sweeper = Sweeper(hamiltonian, state, settings.memory, settings.scratch)
    if state.roots > 1:
        return sweeper.levels()
    keep_all = Truncation(1e-18, state.bond_dimension, 0)
    return sweeper.run_pass(keep_all, _STEPS[0], two_site=False).energy[-1][:, None]


def _weight_out_of_reach(hamiltonian: MPO, state: MPS) -> np.ndarray:
    """Very narrow bonds can hide all better states from the updates, which then discard nothing. Variance tells."""
    if state.chain.is_spin_adapted:
        state = expanded(state)
        hamiltonian = assembled(state.chain, hamiltonian.terms)
    mean_square = (hamiltonian.values**2).mean(axis=1)
    return to_host(variance(root(state, 0), hamiltonian) / (len(state.chain) * mean_square)) - 1e-13


def _truncation(settings: Settings, passes_done: int) -> Truncation:
    """Early passes are perturbed, and keep few states since the state is still rough."""
    perturbation = settings.perturbation * _PERTURBATION_DECAY**passes_done
    cutoff = max(settings.cutoff, perturbation * _CUTOFF_PER_PERTURBATION)
    if perturbation < max(50 * settings.cutoff, 1e-14):
        return Truncation(settings.cutoff, settings.max_bond, 0)
    return Truncation(cutoff, settings.max_bond, perturbation)


def _summarise(earlier: Pass, later: Pass) -> tuple[np.ndarray, np.ndarray]:
    """The discarded weight and the change of each member, from two passes in a row."""
    energy, discarded = later.energy[0], later.discarded_weight.max(axis=0)
    # Truncation takes back part of each update's gain for ever. Only a drift beyond that is progress.
    fall, gain = earlier.energy.min(axis=0) - later.energy.min(axis=0), later.gain.sum(axis=0)
    progress = np.maximum(np.maximum(fall - 0.25 * gain, -fall - 2 * gain) - 1e-14 * abs(energy), 0)
    purity = np.maximum(abs(later.purity - earlier.purity).max(axis=0) - 4 * discarded, 0)
    return discarded, np.maximum(purity, np.sqrt(progress))


def _worth_dropping(done: np.ndarray, bond_dimension: int) -> bool:
    """Dropping members costs new environments, which pays only if their share of the work is large."""
    return done.mean() >= 0.25 and done.sum() * bond_dimension**2 >= _WORK_WORTH_SAVING
