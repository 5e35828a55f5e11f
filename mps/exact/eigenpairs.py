"""The lowest levels of a `FockMatrix`: by LAPACK if it is tiny, else by the method of Lanczos or of Davidson."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .fock import FockMatrix

ROUNDING = 2e-15
"""Of a product with the matrix, as a fraction of its width."""
_LARGEST_DENSE = 250
_WIDEST_FOR_LANCZOS = 250.0
"""Lanczos is lean and fast, but slows down at strong coupling and behind barriers, where Davidson's method does not."""
_LARGEST_IN_CACHE = 100_000
"""Longer vectors make Davidson's basis cost more than the products, so fewer of them are kept."""
_MOST_DAVIDSON_STEPS, _MOST_LANCZOS_STEPS = 3000, 20_000
_STEPS_PER_CHECK = 6
"""On short vectors, a look at the residual costs as much as a few Lanczos steps."""
_RESIDUAL_PER_GAP = 0.03
"""The level above the wanted ones need only be told apart from them."""
_SMALLEST_NEW_FRACTION = 1e-12


class Eigenpairs(NamedTuple):
    values: np.ndarray
    """The lowest levels, with every copy of a degenerate one."""
    vectors: np.ndarray
    """A row for each."""
    residuals: np.ndarray
    """Of those rows. They are infinite if the steps ran out."""
    error: float
    """The amplitude of other states in the first. It is at most 1, as in a degenerate level."""


class Accuracy(NamedTuple):
    residual: float
    """That of each vector should be no larger."""
    error: float
    """If the first vector has a greater one, it is worth a closer look, and the second comes with it."""
    admixture: float = 0.0
    """A larger residual will do, if higher levels are known to have at most this amplitude in the vector."""


def lowest_eigenpairs(matrix: FockMatrix, count: int, accuracy: Accuracy, is_lean: bool = False) -> Eigenpairs:
    """At least the `count` lowest levels. If it `is_lean`, few other vectors are held, however long that takes."""
    if matrix.size <= max(_LARGEST_DENSE, 16 * (count + 3)):
        return _by_lapack(matrix, max(count, 2))
    if matrix.width > _WIDEST_FOR_LANCZOS and not is_lean:
        return _by_davidson(matrix, count, accuracy)
    found = _by_lanczos(matrix, count, accuracy.residual)
    is_degenerate = count > 1 and found.values[1] - found.values[0] < accuracy.residual
    if found.error <= accuracy.error or is_degenerate:
        return found
    del found  # its vectors may be large
    return _by_lanczos(matrix, max(count, 2), accuracy.residual / 100)


def _error(matrix: FockMatrix, values: np.ndarray, residual: float, gap_beyond: float = 0.0) -> float:
    """Rounding mixes in the next level. So does the residual, unless it is orthogonal to all within `gap_beyond`."""
    if len(values) == 1:
        return 0.0
    gap = max(values[1] - values[0], 1e-100)
    return float(min(residual / max(gap, gap_beyond) + ROUNDING * matrix.width / gap, 1))


def _by_lapack(matrix: FockMatrix, count: int) -> Eigenpairs:
    values, columns = np.linalg.eigh(matrix.dense())
    # LAPACK's choice within a degenerate level is often special, and would hide what varies there.
    if (copies := np.count_nonzero(values <= values[0] + ROUNDING * matrix.width)) > 1:
        columns[:, :copies] @= np.linalg.qr(np.random.default_rng(0).normal(size=(copies, copies)))[0]
    vectors = columns[:, :count].T
    return Eigenpairs(values[:count], vectors, np.zeros(len(vectors)), _error(matrix, values, 0.0))


def _by_lanczos(matrix: FockMatrix, count: int, residual: float) -> Eigenpairs:
    """Each level has a run of its own, in which those below it are lifted away, so that no copy is missed."""
    residual += ROUNDING * matrix.width
    values, vectors, residuals = np.zeros(count), np.empty((count, matrix.size)), np.zeros(count)
    for level in range(count):
        run = _LanczosRun(matrix, vectors[:level], values[:level])
        _, weights = run.lowest_ritz_pair(lambda _: residual)
        vectors[level] = run.combination(weights)
        image = matrix.multiply(vectors[level])
        values[level] = vectors[level] @ image
        image -= values[level] * vectors[level]
        residuals[level] = np.linalg.norm(image) if len(weights) < _MOST_LANCZOS_STEPS else np.inf
        del image
    if count > 1:
        return Eigenpairs(values, vectors, residuals, _error(matrix, values, residuals[0]))
    run = _LanczosRun(matrix, vectors, values)
    above, _ = run.lowest_ritz_pair(lambda value: max(residual, _RESIDUAL_PER_GAP * min(value - values[0], 1)))
    return Eigenpairs(values, vectors, residuals, _error(matrix, np.append(values, above), residuals[0]))


class _LanczosRun(NamedTuple):
    """The Krylov space of one random start, for the matrix with the `lower` vectors raised above all its levels.

    It takes two passes, and so holds three vectors however many steps there are.
    """

    matrix: FockMatrix
    lower: np.ndarray
    lower_values: np.ndarray

    def lowest_ritz_pair(self, allowed_residual: Callable[[float], float]) -> tuple[float, np.ndarray]:
        """The level, and its weight on each Lanczos vector."""
        from scipy.linalg import eigh_tridiagonal

        steps_per_check = _STEPS_PER_CHECK if self.matrix.size <= _LARGEST_IN_CACHE else 1
        diagonal, beside = list[float](), list[float]()
        for step, (_, alpha, beta) in enumerate(islice(self._steps(), _MOST_LANCZOS_STEPS), start=1):
            diagonal.append(alpha)
            may_end = beta < 1e-3 or step == _MOST_LANCZOS_STEPS
            if may_end or step % steps_per_check == 0:
                (value,), weights = eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
                if beta * abs(weights[-1, 0]) <= allowed_residual(value):
                    break
            beside.append(beta)
        return float(value), weights[:, 0]

    def combination(self, weights: np.ndarray) -> np.ndarray:
        """The second pass, which makes the same vectors again."""
        from scipy.linalg.blas import daxpy

        total = np.zeros(self.matrix.size)
        for weight, (vector, _, _) in zip(weights, self._steps(), strict=False):
            daxpy(vector, total, a=weight)
        total /= np.linalg.norm(total)
        return total

    def _steps(self) -> Iterator[tuple[np.ndarray, float, float]]:
        """Each Lanczos vector, its diagonal element, and the element that joins it to the next."""
        from scipy.linalg.blas import daxpy

        lifts = list(zip(self.lower, self.matrix.width - self.lower_values, strict=True))
        following = np.random.default_rng(len(self.lower)).normal(size=self.matrix.size)
        vector, beta = np.zeros(self.matrix.size), float(np.linalg.norm(following))
        while True:
            following /= beta
            previous, vector = vector, following
            following = daxpy(previous, self.matrix.multiply(vector), a=-beta)
            for lower, lift in lifts:
                daxpy(lower, following, a=lift * (lower @ vector))
            alpha = float(vector @ following)
            daxpy(vector, following, a=-alpha)
            beta = float(following @ following) ** 0.5
            yield vector, alpha, beta


def _by_davidson(matrix: FockMatrix, count: int, accuracy: Accuracy) -> Eigenpairs:
    """A random start for each level finds every copy of a degenerate one."""
    roots, per_root = (count + 3, 8) if matrix.size <= _LARGEST_IN_CACHE else (count + 1, 5)
    diagonal, space = matrix.diagonal.ravel(), _Subspace(matrix, per_root * roots)
    directions = np.random.default_rng(0).normal(size=(roots, matrix.size)) / (diagonal + 4)
    for _ in range(_MOST_DAVIDSON_STEPS):
        space.extend(directions, roots)
        values, errors = space.values[:roots], space.residual_vectors(roots)
        norms = np.sqrt([error @ error for error in errors])
        above_wanted = values - values[count - 1]
        floor = accuracy.residual + accuracy.admixture * above_wanted[count] + 20 * ROUNDING * abs(space.values).max()
        is_open = norms > np.maximum(floor, _RESIDUAL_PER_GAP * above_wanted)
        if not is_open[: count + 1].any():
            error = _error(matrix, values, norms[0], gap_beyond=values[-1] - values[0])
            kept = count if error <= accuracy.error else max(count, 2)
            return Eigenpairs(values[:kept], space.vectors(kept), norms[:kept], error)
        directions = errors if is_open.all() else errors[is_open]
        directions /= diagonal + (1 - min(values[0], 0))
    return Eigenpairs(values, space.vectors(roots), np.full(roots, np.inf), 1.0)


class _Subspace:
    """An orthonormal basis with its images, and the eigenpairs of the matrix within it."""

    def __init__(self, matrix: FockMatrix, capacity: int) -> None:
        self._multiply, self._used = matrix.multiply, 0
        self._pairs = np.empty((capacity, 2, matrix.size))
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
