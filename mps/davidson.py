"""The lowest eigenpair of many matrices at once, by Davidson's method."""

from collections.abc import Callable
from typing import NamedTuple

from .backend import Array, apply, dot, eigh, namespace
from .interrupt import checkpoint

_TINY = 1e-300
_SMALLEST_NEW_FRACTION = 1e-3
_DENOMINATOR_FLOOR = 0.1


class Eigenpair(NamedTuple):
    value: Array
    vector: Array
    gain: Array
    """How far `value` lies below the start vector's expectation value."""


def lowest(multiply: Callable[[Array], Array], diagonal: Array, start: Array, steps: int) -> Eigenpair:
    """Improve `start` with `steps` products and the diagonal preconditioner, never waiting for the device.

    A member that has no new direction left adds zero vectors, which cannot be chosen.
    """
    xp = namespace(start)
    batch, size = start.shape
    steps = min(steps, size)
    basis, images = xp.empty((batch, steps, size)), xp.empty((batch, steps, size))
    projected = xp.zeros((batch, steps, steps))

    vector = start / xp.sqrt(dot(start, start))[:, None]
    image = multiply(vector)
    initial = dot(vector, image)
    # Working with H - initial keeps the small matrix free of cancellation.
    basis[:, 0], images[:, 0] = vector, image - initial[:, None] * vector
    excess = xp.maximum(diagonal - initial[:, None], 0)
    spread = excess.mean(axis=1) + xp.sqrt(dot(images[:, 0], images[:, 0])) + _TINY**0.25
    inverse = 1 / (excess + _DENOMINATOR_FLOOR * spread[:, None])

    value, residual = xp.zeros(batch), images[:, 0]
    for step in range(1, steps):
        checkpoint()
        direction = residual * inverse
        before = dot(direction, direction)
        direction -= _combine(apply(basis[:, :step], direction), basis[:, :step])
        after = dot(direction, direction)
        is_new = after > _SMALLEST_NEW_FRACTION**2 * before + _TINY**0.5
        direction *= (is_new / xp.sqrt(after + _TINY))[:, None]
        basis[:, step] = direction
        images[:, step] = multiply(direction) - initial[:, None] * direction

        spanned = basis[:, : step + 1]
        projected[:, step, : step + 1] = projected[:, : step + 1, step] = apply(spanned, images[:, step])
        projected[:, step, step] += ~is_new * spread
        values, rotations = eigh(projected[:, : step + 1, : step + 1])
        value, weights = values[:, 0], xp.ascontiguousarray(rotations[:, :, 0])
        vector = _combine(weights, spanned)
        if step + 1 < steps:
            residual = _combine(weights, images[:, : step + 1]) - value[:, None] * vector
    return Eigenpair(initial + value, vector, -value)


def _combine(weights: Array, vectors: Array) -> Array:
    return (weights[:, None, :] @ vectors)[:, 0]
