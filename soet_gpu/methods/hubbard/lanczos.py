"""The Lanczos method in two passes, which holds three vectors however many steps it takes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.blas import daxpy

from mps.search.block_davidson import Eigenpairs

_MOST_STEPS = 20_000
_ROUGH = 0.03
"""The residual of the level above the wanted ones, as a fraction of the gap or of the hopping."""

Multiply = Callable[[np.ndarray], np.ndarray]


def lowest_by_lanczos(multiply: Multiply, size: int, width: float, count: int, residual: float) -> Eigenpairs:
    """The `count` lowest levels and a rough value of the next, for eigenvalues that are at most `width` in size.

    Each level has a run of its own, in which those below it are lifted away, so no copy of a degenerate one is missed.
    """
    values, vectors, residuals = np.zeros(count + 1), np.empty((count, size)), np.zeros(count)
    for level in range(count):
        run = _Run(multiply, vectors[:level], width - values[:level], size, seed=level)
        _, weights = run.lowest_ritz_pair(lambda _: residual)
        vectors[level] = run.combination(weights)
        image = multiply(vectors[level])
        values[level] = vectors[level] @ image
        residuals[level] = np.linalg.norm(daxpy(vectors[level], image, a=-values[level]))
    run = _Run(multiply, vectors, width - values[:count], size, seed=count)
    values[count], _ = run.lowest_ritz_pair(lambda value: max(residual, _ROUGH * min(value - values[count - 1], 1)))
    return Eigenpairs(values, vectors, residuals)


class _Run(NamedTuple):
    """The Krylov space of one random start, for the matrix with each of the `lower` vectors raised by its lift."""

    multiply: Multiply
    lower: np.ndarray
    lifts: np.ndarray
    size: int
    seed: int

    def lowest_ritz_pair(self, allowed_residual: Callable[[float], float]) -> tuple[float, np.ndarray]:
        """The level, and its weight on each Lanczos vector."""
        diagonal, beside = list[float](), list[float]()
        for _, alpha, beta in islice(self._steps(), _MOST_STEPS):
            diagonal.append(alpha)
            (value,), weights = eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
            if beta * abs(weights[-1, 0]) <= allowed_residual(value):
                break
            beside.append(beta)
        return float(value), weights[:, 0]

    def combination(self, weights: Sequence[float] | np.ndarray) -> np.ndarray:
        """The second pass, which makes the same vectors again."""
        total = np.zeros(self.size)
        for weight, (vector, _, _) in zip(weights, self._steps(), strict=False):
            daxpy(vector, total, a=weight)
        total /= np.linalg.norm(total)
        return total

    def _steps(self) -> Iterator[tuple[np.ndarray, float, float]]:
        """Each Lanczos vector, its diagonal element, and the element that joins it to the next."""
        following, vector = np.random.default_rng(self.seed).normal(size=self.size), np.zeros(self.size)
        beta = float(np.linalg.norm(following))
        while True:
            following /= beta
            previous, vector = vector, following
            following = daxpy(previous, self.multiply(vector), a=-beta)
            for lower, lift in zip(self.lower, self.lifts, strict=True):
                daxpy(lower, following, a=lift * (lower @ vector))
            alpha = float(vector @ following)
            beta = float(np.linalg.norm(daxpy(vector, following, a=-alpha)))
            yield vector, alpha, beta
