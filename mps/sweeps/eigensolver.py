"""The lowest states of a local problem, one after the other, by Davidson's method."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..devices.backend import cholesky, library_eigh, solve, transposed
from ..kernels import Block, Product, Recorder
from .local_problem import LocalProblem


def minimise(
    r: Recorder, problem: LocalProblem, roots: Sequence[Block], steps: int, report: Block, one: Block, penalty: Block
) -> None:
    """Improve the `roots` in place, with `steps` products H·θ each. `report` takes their total energy, and its gain.

    A root is kept away from those before it by the `penalty`, which must exceed the spread of their energies.
    """
    image = r.tensor("scratch", *roots[0].shape)
    reports = [report] if len(roots) == 1 else [r.tensor("scratch", *report.shape) for _ in roots]

    def multiply(theta: Block, lower: Sequence[Block]) -> None:
        problem.multiply(image, theta)
        _add_projection(r, image, theta, lower, penalty, 1)

    for index, theta in enumerate(roots):
        lower = roots[:index]
        _add_projection(r, theta, theta, lower, one, -1)
        r.lowest(
            theta.whole, image.whole, problem.diagonal().whole, partial(multiply, theta, lower), steps, reports[index]
        )
        if lower:
            _add_projection(r, theta, theta, lower, one, -1)
            r.normalise(theta.whole, one)
    if len(roots) > 1:
        r.sum(report, *(Product("i,->i", each, one) for each in reports))


def _add_projection(r: Recorder, out: Block, theta: Block, basis: Sequence[Block], factor: Block, sign: int) -> None:
    """out += ± factor Σ_j |j⟩⟨j|θ⟩."""
    terms = []
    for vector in basis:
        overlap = r.result(Product("i,i->", vector.whole, theta.whole))
        terms.append(Product(",i->i", r.result(Product(",->", overlap, factor)), vector.whole, sign))
    if terms:
        r.sum(out.whole, *terms, accumulate=True)


def ritz_pairs(hamiltonians: np.ndarray, overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending energies, and as columns the orthonormal combinations that have them. A failed member is NaN."""
    inverse = solve(cholesky(overlaps), np.broadcast_to(np.eye(overlaps.shape[1]), overlaps.shape))
    reduced = inverse @ hamiltonians @ transposed(inverse)
    is_sound = np.isfinite(reduced).all(axis=(1, 2))
    levels, columns = library_eigh(np.where(is_sound[:, None, None], reduced, 0))
    return np.where(is_sound[:, None], levels, np.nan), transposed(inverse) @ columns
