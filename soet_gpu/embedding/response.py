"""A model of how the interacting density answers a change of potential: χ = -∂n/∂w."""

from mps.backend import Array, apply, diagonal, dot, namespace, solve, transposed

from ..impurity.reference import Reference, with_diagonal
from .systems import Systems

_DIFFERENCE_STEP = 1e-5


def interacting_response(systems: Systems, free: Array, n: Array) -> Array:
    """Screen the `free` response with the dimer's kernel on the impurities, and fold it."""
    xp, M = namespace(free), systems.M
    if M:
        centre = xp.clip(n[:, :M], _DIFFERENCE_STEP, 2 - _DIFFERENCE_STEP)
        shifts = systems.model_shift(xp.concatenate([centre - _DIFFERENCE_STEP, centre + _DIFFERENCE_STEP], axis=1))
        kernel = xp.maximum((shifts[:, M:] - shifts[:, :M]) / (2 * _DIFFERENCE_STEP), 0)[:, :, None]
        free = free - free[:, :, :M] @ solve(xp.eye(M) + kernel * free[:, :M, :M], kernel * free[:, :M])
    return systems.folding.fold_matrix(free)


def with_secants(response: Array, potential_steps: Array, density_steps: Array) -> Array:
    """BFGS updates by the observed steps, oldest first. Steps that are zero or implausible are skipped."""
    xp = namespace(response)
    for index in range(potential_steps.shape[1]):
        cause, effect = potential_steps[:, index], -density_steps[:, index]
        modelled = apply(response, cause)
        seen, expected = dot(cause, effect), dot(cause, modelled)
        usable = (seen > 0.01 * expected) & (expected > 0.01 * seen)
        vectors = xp.stack([effect, modelled], axis=1)
        weights = usable[:, None] / xp.where(usable[:, None], xp.stack([seen, -expected], axis=1), 1)
        response = response + transposed(vectors * weights[:, :, None]) @ vectors
    return response


def regularised(response: Array) -> Array:
    """Make χ positive definite: it vanishes for a constant potential and on empty sites."""
    xp = namespace(response)
    response = xp.where(xp.isfinite(response).all(axis=(1, 2))[:, None, None], response, 0)
    floor = 1e-10 * (1 + diagonal(response).max(axis=1))
    return with_diagonal((response + transposed(response)) / 2, floor[:, None] * xp.ones(response.shape[1]))


def matching_shift(systems: Systems, reference: Reference, free: Array, shift: Array, step: Array, n: Array) -> Array:
    """The shift that gives the reference the impurity occupations `n` once the potential has moved by `step`."""
    xp, M = namespace(free), systems.M
    if not M:
        return shift
    excess = (reference.density(reference.filling) - n)[:, :M] - apply(free[:, :M, M:], step[:, M:])
    level_change = solve(free[:, :M, :M] + 1e-3 * xp.eye(M), excess[:, :, None])[:, :, 0]
    # The response is linear only over a bandwidth, or over the level's own distance from the Fermi level.
    limit = 1 + abs(apply(reference.orbitals[:, :M] ** 2, reference.energies - reference.homo[:, None])) / 2
    limit = xp.minimum(limit, reference.closing_shift(M)[:, None] / 2 + 0.005)  # and only while the gap is open
    shift = shift + xp.minimum(xp.maximum(level_change, -limit), limit) - step[:, :M]
    return xp.minimum(xp.maximum(shift, 0), systems.U[:, None])
