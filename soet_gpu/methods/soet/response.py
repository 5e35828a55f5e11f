"""A model of how the interacting density answers a change of potential: χ = -∂n/∂w, in folded coordinates."""

from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, apply, dot, namespace, solve, to_host, transposed
from mps.kernels import fused

from ...impurity.long_lattice import is_long
from ...impurity.members import put
from ...impurity.reference import Reference
from .implicit import Implicit
from .matrices import Dense, Response, times_one
from .systems import Systems

_DIFFERENCE_STEP = 1e-5
_STALE_SHARE = 0.1
"""How far the gap, or the particles or holes on a site, may drift from those for which a response was built."""
_NEGLIGIBLE_DENSITY = 1e-5
_LEAST_PLAUSIBLE_RATIO = 0.01
"""Between the response that a step shows and the one that was expected. Beyond it, the step was noise."""
_LEAST_IMPURITY_RESPONSE = 1e-3
"""Keeps the shift finite on an impurity that is empty or full."""
_SHIFT_ACROSS_A_CLOSED_GAP = 0.005


class FreeResponse(NamedTuple):
    """The response of a reference, and the density and gap of that reference. A long lattice keeps none."""

    matrix: Array
    density: Array
    gap: Array

    @classmethod
    def unknown(cls, systems: Systems) -> "FreeResponse":
        xp, (batch, size) = namespace(systems.U), systems.folding.weight.shape
        size *= not is_long(systems.folding)
        return cls(xp.zeros((batch, size, size)), xp.zeros_like(systems.external), xp.full(batch, -1.0))

    def of(self, reference: Reference) -> tuple[Response, "FreeResponse"]:
        """The response of `reference`, and what to keep for the next."""
        if resolvent := reference.resolvent:
            if reference.broadening is not None:
                resolvent = resolvent.broadened(reference.broadening)
            return Implicit.of(resolvent.response(reference.folding.pick(reference.folding.share))), self
        kept = self._refreshed(reference)
        return Dense(kept.matrix), kept

    def _refreshed(self, reference: Reference) -> "FreeResponse":
        """Rebuilt in place for the members whose `reference` has moved too far. Secants correct the others."""
        drifted = _has_drifted(self.density, reference.density, self.gap[:, None], reference.gap[:, None])
        stale = np.flatnonzero(to_host(drifted.any(axis=1)))
        if len(stale) == len(self.gap):
            return FreeResponse(reference.response(), reference.density, reference.gap)
        if len(stale):
            index = namespace(self.gap).asarray(stale)
            put(
                self,
                index,
                FreeResponse(reference.take(index).response(), reference.density[index], reference.gap[index]),
            )
        return self


@fused
def _has_drifted(old: Array, new: Array, old_gap: Array, gap: Array) -> Array:
    allowed = _STALE_SHARE * namespace(old).minimum(old, 2 - old) + _NEGLIGIBLE_DENSITY
    return (abs(new - old) > allowed) | (abs(gap - old_gap) > _STALE_SHARE * old_gap)


def interacting_response(systems: Systems, free: Response, n: Array) -> Response:
    """Screen the `free` response with the dimer's kernel on the impurities."""
    xp, M = namespace(n), systems.M
    if not M:
        return free
    centre = xp.clip(n[:, :M], _DIFFERENCE_STEP, 2 - _DIFFERENCE_STEP)
    shifts = systems.model_shift(xp.concatenate([centre - _DIFFERENCE_STEP, centre + _DIFFERENCE_STEP], axis=1))
    kernel = xp.maximum((shifts[:, M:] - shifts[:, :M]) / (2 * _DIFFERENCE_STEP), 0)[:, :, None]
    rows, block = _on_impurities(systems, free)
    return free.plus(-rows, solve(xp.eye(M) + kernel * block, kernel * rows))


def _on_impurities(systems: Systems, response: Response) -> tuple[Array, Array]:
    """The rows of a folded `response` for the impurity sites, and their columns for those sites."""
    impurities = systems.folding.impurities[:, 0]
    rows = response.times(transposed(impurities))
    return rows, rows @ impurities


def with_secants(response: Response, potential_steps: Array, density_steps: Array) -> Response:
    """BFGS updates by the observed steps, oldest first. Steps that are zero or implausible are skipped."""
    for index in np.flatnonzero(to_host(potential_steps.any(axis=(0, 2)))).tolist():
        cause, effect = potential_steps[:, index], density_steps[:, index]
        modelled = times_one(response, cause)
        seen, expected = _secant_weights(-dot(cause, effect), dot(cause, modelled))
        response = response.plus_dyads(seen, effect, expected, modelled)
    return response


@fused
def _secant_weights(seen: Array, expected: Array) -> tuple[Array, Array]:
    xp = namespace(seen)
    usable = (seen > _LEAST_PLAUSIBLE_RATIO * expected) & (expected > _LEAST_PLAUSIBLE_RATIO * seen)
    return xp.where(usable, 1 / seen, 0), xp.where(usable, -1 / expected, 0)


def matching_shift(
    systems: Systems, reference: Reference, free: Response, shift: Array, step: Array, n: Array
) -> Array:
    """The shift that gives the reference the impurity occupations `n` once the potential has moved by `step`."""
    xp, M = namespace(n), systems.M
    if not M:
        return shift
    rows, block = _on_impurities(systems, free)
    from_the_bath = apply(rows, systems.folding.fold(step)) - apply(block, step[:, :M])
    excess = reference.density[:, :M] - n[:, :M] - from_the_bath
    level_change = solve(block + _LEAST_IMPURITY_RESPONSE * xp.eye(M), excess[:, :, None])[:, :, 0]
    height = reference.potential[:, :M] - reference.fermi_level[:, None]
    return _limited_shift(
        shift - step[:, :M], level_change, height, reference.closing_shift[:, None], systems.U[:, None]
    )


@fused
def _limited_shift(shift: Array, change: Array, height: Array, closing_shift: Array, U: Array) -> Array:
    """The response is linear only over a bandwidth, or a level's `height` above the Fermi level, and within the gap."""
    xp = namespace(shift)
    limit = xp.minimum(1 + abs(height) / 2, closing_shift / 2 + _SHIFT_ACROSS_A_CLOSED_GAP)
    return xp.minimum(xp.maximum(shift + xp.minimum(xp.maximum(change, -limit), limit), 0), U)
