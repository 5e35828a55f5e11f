"""Iterative algebra for matrices that are known only by their products with rows of shape (batch, any, size)."""

from collections.abc import Callable

import numpy as np

from mps.devices.backend import Array, dot, namespace, to_host, transposed
from mps.devices.interrupt import checkpoint
from mps.kernels.linalg import lowest_eigenvalue, tridiagonal

ACCURACY = 1e-6
_MOST_STEPS = 120
_PROGRESS = 0.9
_STEPS_BETWEEN_CHECKS, _MOST_LANCZOS_STEPS = 4, 60
_SETTLED_EIGENVALUE = 1e-4
_EXHAUSTED = 1e-20
"""A squared norm, below which a new direction is rounding."""

Product = Callable[[Array], Array]


def solve_by_residuals(times: Product, precondition: Product, right: Array) -> tuple[Array, Array]:
    """The x with `times(x)` = `right`, for each row, and the share of `right` that it leaves.

    This is the adaptive simpler GMRES of Jiránek and Rozložník. Its next direction is the residual, or the last
    image if the residual has hardly moved.
    """
    xp, (batch, count, size) = namespace(right), right.shape
    directions, images = xp.empty((2, batch, count, _MOST_STEPS, size))
    found, residual, direction = 0 * right, right, right
    left = at_first = _norm(right)
    for step in range(_MOST_STEPS):
        checkpoint()
        is_open = left > ACCURACY * at_first
        if not to_host(is_open.any()):
            break
        image = times(direction := precondition(direction))
        overlaps = transposed(images[:, :, :step] @ image[..., None])
        image, direction = (
            x - (overlaps @ old[:, :, :step])[:, :, 0] for x, old in ((image, images), (direction, directions))
        )
        scale = is_open / (_norm(image) + 1e-100)
        images[:, :, step], directions[:, :, step] = image, direction = image * scale, direction * scale
        length = dot(image, residual)[..., None]
        found, residual = found + length * direction, residual - length * image
        before, left = left, _norm(residual)
        direction = xp.where(left < _PROGRESS * before, residual, image)
    return found, left / (at_first + 1e-100)


def lowest_of_product(times: Product, diagonal: Array, start: Array) -> Array:
    """The lowest eigenvalue of `diagonal` times a positive matrix, by Lanczos steps in the metric of that matrix."""
    xp, vector, diagonal = namespace(start), start[:, None], diagonal[:, None]
    vectors, images = xp.empty((2, len(start), _MOST_LANCZOS_STEPS, start.shape[1]))
    levels, couplings = xp.empty((2, len(start), _MOST_LANCZOS_STEPS))
    lowest = xp.full(len(start), np.inf)
    for count in range(1, _MOST_LANCZOS_STEPS + 1):
        checkpoint()
        image, last = times(vector), slice(count - 1, count)
        square = dot(vector, image)
        couplings[:, last] = norm = xp.sqrt(xp.where(square > _EXHAUSTED, square, 0))
        scale = ((norm > 0) / (norm + 1e-100))[..., None]
        vectors[:, last], images[:, last] = vector * scale, image * scale
        vector = diagonal * images[:, last]
        levels[:, last] = dot(vector, images[:, last])
        for _ in range(2):
            vector = vector - vector @ transposed(images[:, :count]) @ vectors[:, :count]
        if count % _STEPS_BETWEEN_CHECKS == 0:
            before, lowest = lowest, lowest_eigenvalue(tridiagonal(levels[:, :count], couplings[:, 1:count]))
            if not to_host((before - lowest > _SETTLED_EIGENVALUE).any()):
                break
    return lowest


def _norm(rows: Array) -> Array:
    return namespace(rows).sqrt(dot(rows, rows))[..., None]
