"""Solving to a tolerance: converge at one precision, tighten, converge again, and compare.

The change between two rungs measures the error of the lower one from all sources at once: compression,
truncation, sweeps, and their amplification by self-consistency. The upper rung is about ten times better.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mps.backend import Array, namespace, to_host

from ..impurity.solver import FAILURE, ImpuritySolver, Precision, Solution, bond_limit_message, keeps_all_sites
from .descent import Descent, Noise
from .systems import Systems
from .targets import Step, Target

LOOSEST_EFFECTIVE_TOL = 4e-5
"""A looser tolerance climbs the same rungs."""
_RUNG_RATIO = 12.0
_SHARE_OF_CHANGE = 0.4
_MOST_RUNGS_PAST_FIRST = 5
_MOST_ITERATIONS_AT_FIRST, _MOST_ITERATIONS_LATER = 150, 40
_PATIENCE = 4
_FINEST_THRESHOLD, _FINEST_CUTOFF = 1e-11, 1e-19
_SMALL_GAP_TIMES_L = 0.5

_WEIGHTS = {"occupations": 0.1, "total_energy": 0.1, "potential": 0.01, "embedding_potential": 0.0}
"""How the error of each result counts towards `tol`, where that is not 1."""


class Rung(NamedTuple):
    error: float
    """The error that this precision typically leaves."""
    precision: Precision


@dataclass
class Outcome:
    """Where one member stands. The fields other than `values` are those of its result."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    converged: bool = False
    message: str = ""
    error_estimate: float = np.inf
    bond_dimension: int = 0
    discarded_weight: float = 0.0
    active_orbitals: int = 0
    energy_history: list[float] = field(default_factory=list)
    error_history: list[float] = field(default_factory=list)

    def diagnostics(self) -> dict[str, Any]:
        histories = {name: np.array(getattr(self, name)) for name in ("energy_history", "error_history")}
        others = {name: value for name, value in vars(self).items() if name != "values"}
        return others | histories | {"iterations": len(self.error_history)}


class Ladder:
    """Takes a batch up the rungs together. A member leaves when it meets the tolerance or cannot."""

    def __init__(self, systems: Systems, target: Target, iterate: bool) -> None:
        first = systems.points[0]
        self._systems, self._target, self._iterate = systems, target, iterate
        self._tol, self._max_bond = first.tol, first.max_bond
        self._symmetric = first.is_particle_hole_symmetric
        on_sites = keeps_all_sites(first.L, first.M)
        # Bath occupations feel the neglected amplitudes to first order, and all else to second.
        self._first_order = not (self._symmetric or on_sites)
        self._solver = ImpuritySolver(systems.U, systems.M, on_sites)
        self._descent = Descent.start(systems, target)
        # The energy per site holds U times the double occupation, which unfinished sweeps leave wrong.
        self._sensitivity = np.array([max(1, point.U / point.t / 4) for point in systems.points])
        self._outcomes = [Outcome() for _ in systems.points]
        self._ran_out: set[int] = set()
        self._values: dict[str, Array] = {}
        self._remaining, self._gap, self._neglected, self._sweep_change = np.full((4, len(systems.points)), np.inf)

    def climb(self) -> list[Outcome]:
        climbing, xp = np.arange(len(self._outcomes)), namespace(self._systems.U)
        below: dict[str, Array] = {}
        rungs = self._rungs()
        with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
            for rung in rungs:
                self._converge(climbing, rung, _MOST_ITERATIONS_LATER if below else _MOST_ITERATIONS_AT_FIRST)
                change = to_host(_distance(self._values, below) if below else xp.full(len(self._outcomes), np.inf))
                below = {name: value.copy() for name, value in self._values.items()}
                climbing = climbing[
                    [not self._settle(i, rung, change[i], rung is rungs[-1]) for i in climbing.tolist()]
                ]
                if not len(climbing):
                    break
        for name, values in self._values.items():
            for outcome, value in zip(self._outcomes, to_host(values), strict=True):
                outcome.values[name] = value
        return self._outcomes

    def _rungs(self) -> list[Rung]:
        first = 2.5 * min(self._tol, LOOSEST_EFFECTIVE_TOL)
        errors = [first / _RUNG_RATIO**k for k in range(1 + _MOST_RUNGS_PAST_FIRST)]
        if self._iterate and first < 5e-6:
            errors.insert(0, 3e-5)
        rungs = []
        for error in errors:
            threshold, cutoff = 0.3 * error**0.5, error / (100 * min(max(self._systems.M, 1), 3) ** 1.5)
            if self._first_order:
                threshold, cutoff = min(threshold, 20 * error), min(cutoff, (12 * error) ** 2)
            precision = Precision(max(threshold, _FINEST_THRESHOLD), max(cutoff, _FINEST_CUTOFF), self._max_bond)
            rungs.append(Rung(error, precision))
        return rungs

    def _converge(self, members: np.ndarray, rung: Rung, most_iterations: int) -> None:
        """Iterate until the step that remains is small beside this rung's own error, or is lost in its noise."""
        self._descent.forget_base()
        goal = max(0.7 * rung.error, 0.4 * self._tol)
        best, stalled = np.full(len(self._outcomes), np.inf), np.zeros(len(self._outcomes), dtype=int)
        for _ in range(most_iterations if self._iterate else 1):
            self._iteration(members, rung)
            remaining = self._remaining[members]
            stalled[members] = np.where(remaining < 0.7 * best[members], 0, stalled[members] + 1)
            best[members] = np.minimum(best[members], remaining)
            in_noise = (stalled[members] >= _PATIENCE) & (remaining < 100 * rung.error)
            members = members[(remaining > goal) & ~in_noise & ~self._at_bond_limit(members, rung, remaining)]
            if not len(members):
                break
        self._ran_out = set(members.tolist() if self._iterate else ())

    def _iteration(self, members: np.ndarray, rung: Rung) -> None:
        xp = namespace(self._systems.U)
        index = xp.asarray(members)
        systems, descent = self._systems.take(members), self._descent.take(index)
        # Sweeps need only keep ahead of the outer iteration.
        tolerance = 6 * rung.error / self._sensitivity[members]
        if self._iterate:
            tolerance = np.maximum(tolerance, 0.03 * np.minimum(self._remaining[members], 0.03))

        reference = systems.reference(descent.potential, descent.shift)
        solution = self._solver.solve(members, reference, descent.shift, rung.precision, tolerance)
        n = systems.uniform_density if self._symmetric else systems.symmetrised(solution.occupations)
        solution, w = solution._replace(occupations=n), descent.potential
        if self._iterate:
            noise = self._noise(members, rung, solution, tolerance)
            descent, step = descent.advance(systems, self._target, reference, solution, noise)
        else:
            descent, step = descent.hold(systems, reference, solution)
        self._descent.put(index, descent)

        values = self._target.report(systems, w, solution, step)
        for name, value in values.items():
            if name not in self._values:
                self._values[name] = xp.zeros((len(self._outcomes), *value.shape[1:]))
            self._values[name][index] = value
        remaining = self._size_of(step, systems, w, solution, values) if self._iterate else 0 * solution.energy
        energy = values["total_energy" if "total_energy" in values else "functional"]
        energy, remaining, self._gap[members] = to_host(xp.stack([energy, remaining + 0 * energy, reference.gap]))
        self._remaining[members] = np.maximum(remaining, self._sensitivity[members] * solution.sweep_change / 3)
        self._neglected[members], self._sweep_change[members] = solution.neglected_amplitude, solution.sweep_change
        for row, member in enumerate(members):
            outcome = self._outcomes[member]
            outcome.bond_dimension, outcome.active_orbitals = solution.bond_dimension, solution.active_orbitals
            outcome.discarded_weight = float(solution.discarded_weight[row])
            outcome.energy_history.append(energy[row])
            outcome.error_history.append(self._remaining[member])

    def _noise(self, members: np.ndarray, rung: Rung, solution: Solution, tolerance: np.ndarray) -> Noise:
        """The noise in the difference between this solution and the last."""
        xp, precision = namespace(solution.energy), rung.precision
        density = 3 * rung.error + (self._sweep_change[members] + solution.sweep_change) / 2
        energy = 100 * (precision.cutoff + solution.discarded_weight) + 10 * (precision.threshold**2 + tolerance**2)
        return Noise(xp.asarray(density), xp.asarray(energy * (self._systems.M > 0)) + 1e-14 * abs(solution.energy))

    def _size_of(self, step: Step, systems: Systems, w: Array, solution: Solution, values: dict[str, Array]) -> Array:
        """How much the results would change if `step` were taken. On flat ground that far exceeds the residual."""
        xp = namespace(w)
        still = Step(0 * step.potential, 0 * step.density, xp.zeros_like(step.pinned))
        unmoved = self._target.report(systems, w, solution, still)
        unmoved.pop("total_energy", None)  # which includes the near misses of the pins
        moved = abs(step.density)
        double = 0.5 * moved[:, : systems.M].sum(axis=1) + 0.03 * moved.max(axis=1)
        return _distance(unmoved, values) + xp.maximum(systems.U, 1) * double

    def _at_bond_limit(self, members: np.ndarray, rung: Rung, remaining: np.ndarray) -> np.ndarray:
        return remaining < np.array([self._bond_limit_error(self._outcomes[i], rung) for i in members]) / 10

    def _bond_limit_error(self, outcome: Outcome, rung: Rung) -> float:
        """The error due to `max_bond`, which two rungs share and so cannot reveal."""
        weight = outcome.discarded_weight
        if outcome.bond_dimension < self._max_bond or weight <= 2 * rung.precision.cutoff:
            return 0.0
        return max(300 * weight, 0.1 * weight**0.5 * self._first_order)

    def _settle(self, member: int, rung: Rung, change: float, is_last: bool) -> bool:
        """Record the member's error, and say whether it is done."""
        outcome, remaining = self._outcomes[member], self._remaining[member]
        if not np.isfinite(remaining):
            outcome.message, outcome.error_estimate = FAILURE, np.nan
            return True
        bond_error = self._bond_limit_error(outcome, rung)
        # Two rungs can agree by chance, so what the upper one is known to neglect counts as well.
        floor = rung.error + 0.08 * self._neglected[member] * self._first_order
        solver_error = _SHARE_OF_CHANGE * change + floor if self._systems.M else 1e-12
        is_stuck = member in self._ran_out and remaining > self._tol
        if not np.isfinite(solver_error) and (is_stuck or bond_error > self._tol):
            solver_error = rung.error
        outcome.error_estimate = float(solver_error + remaining + bond_error)
        outcome.converged = outcome.error_estimate <= self._tol
        if outcome.converged:
            return True
        if bond_error > self._tol:
            outcome.message = bond_limit_message(self._max_bond)
        elif (is_stuck or is_last) and self._gap[member] * self._systems.points[member].L < _SMALL_GAP_TIMES_L:
            outcome.message = (
                "the Fermi level is degenerate or nearly so (an open shell), so the density jumps with the potential; "
                "change N, --boundary or the potential"
            )
        elif is_stuck:
            outcome.message = "the iteration limit stopped it; raise --tol"
        elif is_last:
            outcome.message = "the finest precision still leaves more error than tol; raise --tol"
        return bool(outcome.message)


def _distance(first: dict[str, Array], second: dict[str, Array]) -> Array:
    """The largest weighted difference between two sets of results, per member."""
    gaps = [_WEIGHTS.get(name, 1) * abs(value - second[name]).reshape(len(value), -1) for name, value in first.items()]
    return namespace(gaps[0]).concatenate(gaps, axis=1).max(axis=1)
