"""The lowest levels of a large matrix on the host, with a diagonal of any size and other entries of order 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ROUNDING = 4e-15
_LARGEST_DENSE = 250
_LARGEST_IN_CACHE = 100_000
"""Longer vectors make the basis cost more than the products, so fewer of them are kept."""
_MOST_STEPS = 3000
_RESIDUAL_PER_GAP = 0.03
"""The level above the wanted ones need only be told apart from them."""
_SMALLEST_NEW_FRACTION = 1e-12


class Eigenpairs(NamedTuple):
    values: np.ndarray
    """Ascending: the wanted levels, and then rough values of the next few, if there are any."""
    vectors: np.ndarray
    """A row for each wanted level."""
    residuals: np.ndarray
    """Of those rows. They are infinite if the steps ran out."""


def lowest_eigenpairs(
    multiply: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    count: int = 1,
    seed: int = 0,
    residual: float = 1e-10,
    admixture: float = 0.0,
) -> Eigenpairs:
    """The `count` lowest levels. A random start for each of them finds every copy of a degenerate one.

    `multiply` acts on rows. The lowest entry of the `diagonal` is 0. A vector is good enough once its residual is
    within `residual`, or so small beside the gap that higher levels have at most the amplitude `admixture` in it.
    """
    size = len(diagonal)
    roots, per_root = (count + 3, 8) if size <= _LARGEST_IN_CACHE else (count + 1, 5)
    if size <= max(_LARGEST_DENSE, 2 * per_root * roots):
        values, columns = np.linalg.eigh(multiply(np.eye(size)))
        return Eigenpairs(values[:roots], columns[:, :count].T, np.zeros(count))

    space = _Subspace(multiply, size, per_root * roots)
    directions = np.random.default_rng(seed).normal(size=(roots, size)) / (diagonal + 4)
    for _ in range(_MOST_STEPS):
        space.extend(directions, roots)
        values, errors = space.values[:roots], space.residual_vectors(roots)
        norms = np.sqrt([error @ error for error in errors])
        floor = residual + admixture * (values[count] - values[count - 1]) + 10 * ROUNDING * abs(space.values).max()
        is_open = norms > np.maximum(floor, _RESIDUAL_PER_GAP * (values - values[count - 1]))
        if not is_open[: count + 1].any():
            return Eigenpairs(values, space.vectors(count), norms[:count])
        directions = errors if is_open.all() else errors[is_open]
        directions /= diagonal + (1 - min(values[0], 0))
    return Eigenpairs(values, space.vectors(count), np.full(count, np.inf))


class _Subspace:
    """An orthonormal basis with its images, and the eigenpairs of the matrix within it."""

    def __init__(self, multiply: Callable[[np.ndarray], np.ndarray], size: int, capacity: int) -> None:
        self._multiply, self._used = multiply, 0
        self._pairs = np.empty((capacity, 2, size))
        self._basis, self._images = self._pairs[:, 0], self._pairs[:, 1]
        self._projected = np.zeros((capacity, capacity))
        self.values, self._weights, self._earlier_weights = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))

    def vectors(self, count: int) -> np.ndarray:
        return self._weights[:, :count].T @ self._basis[: self._used]

    def residual_vectors(self, count: int) -> np.ndarray:
        weights = self._weights[:, :count].T
        on_pairs = np.stack([-self.values[:count, None] * weights, weights], axis=2)
        return on_pairs.reshape(count, -1) @ self._pairs[: self._used].reshape(2 * self._used, -1)

    def extend(self, directions: np.ndarray, roots: int) -> None:
        if self._used + len(directions) > len(self._basis):
            self._restart(roots)
        first, self._used = self._used, self._used + len(directions)
        new = slice(first, self._used)
        self._basis[new] = _orthonormalised(directions, self._basis[:first])
        self._images[new] = self._multiply(self._basis[new])
        self._projected[new, : self._used] = self._images[new] @ self._basis[: self._used].T
        self._earlier_weights = self._weights[:, :roots]
        self.values, self._weights = np.linalg.eigh(self._projected[: self._used, : self._used])

    def _restart(self, roots: int) -> None:
        """Keep the lowest vectors. The roots of the step before keep the direction in which they were moving."""
        earlier = np.pad(self._earlier_weights, ((0, self._used - len(self._earlier_weights)), (0, 0)))
        lowest = self._weights[:, : max(roots, len(self._basis) // 4)]
        kept = np.linalg.qr(np.hstack([lowest, earlier]))[0]
        size = kept.shape[1]
        for vectors in (self._basis, self._images):
            vectors[:size] = kept.T @ vectors[: self._used]
        self._weights, self._used = kept.T @ self._weights, size
        self._projected[:size, :size] = (self._weights * self.values) @ self._weights.T


def _orthonormalised(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal rows, orthogonal to the `basis`. If much of them cancels, rounding calls for another round."""
    for _ in range(4):
        overlaps = rows @ basis.T
        rows -= overlaps @ basis
        gram = np.array([[first @ second for second in rows] for first in rows])
        lengths = np.sqrt(gram.diagonal() + (overlaps**2).sum(axis=1))
        fractions, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        rows = (axes / np.sqrt(np.maximum(fractions, _SMALLEST_NEW_FRACTION))).T / lengths @ rows
        if fractions[0] > 0.1:
            break
    return rows
