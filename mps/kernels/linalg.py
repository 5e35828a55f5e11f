"""Stacks of symmetric eigenproblems, on our kernels where those beat the libraries.

Eigenvalues ascend, and eigenvectors are rows. A matrix that fails gives NaN and leaves the others alone.
"""

from contextlib import suppress

import numpy as np

from ..devices.backend import Array, library_eigh, namespace, transposed
from ..devices.interrupt import checkpoint
from .choice import are_compiled, packing_with, suits_lanes
from .recorder import Recorder, recorded

_MOST_ROWS_FOR_ONE_THREAD = 8
"""On a GPU, as in source/pieces.h. A larger matrix gets a thread block, and gains nothing from lanes."""
_FEWEST_ROWS_WORTH_STRUCTURE = 64
"""Below this, a dense call costs less than loading SciPy and looping over the stack."""


def eigh(matrices: Array) -> tuple[Array, Array]:
    xp = namespace(matrices)
    batch, size, _ = matrices.shape
    in_lanes = (xp is np or size <= _MOST_ROWS_FOR_ONE_THREAD) and suits_lanes(xp, batch, size)
    if not in_lanes and (xp is np or not are_compiled() or not batch):
        values, columns = library_eigh(matrices)
        return values, transposed(columns)
    packing = packing_with(xp, batch, in_lanes)
    values, rows = map(packing.unpack, packing.run(_eigh(), [], [size], packing.pack(matrices)))
    return values, rows.reshape(batch, size, size)


def lowest_eigenvalue(matrices: Array) -> Array:
    if namespace(matrices) is np and not suits_lanes(np, *matrices.shape[:2]):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.eigvalsh(matrices)[:, 0]
    return eigh(matrices)[0][:, 0]


def eigh_tridiagonal(diagonal: Array, beside: Array) -> tuple[Array, Array]:
    """`beside[:, k]` joins the rows k and k + 1."""
    if namespace(diagonal) is not np or diagonal.shape[1] <= _FEWEST_ROWS_WORTH_STRUCTURE:
        return eigh(tridiagonal(diagonal, beside))
    import scipy.linalg

    values, rows = np.empty_like(diagonal), np.empty((*diagonal.shape, diagonal.shape[1]))
    for member, matrix in enumerate(zip(diagonal, beside, strict=True)):
        checkpoint()
        try:
            values[member], rows[member].T[...] = scipy.linalg.eigh_tridiagonal(*matrix)
        except (np.linalg.LinAlgError, ValueError):
            alone = slice(member, member + 1)
            values[alone], rows[alone] = eigh(tridiagonal(diagonal[alone], beside[alone]))
    return values, rows


def tridiagonal(diagonal: Array, beside: Array) -> Array:
    batch, size = diagonal.shape
    flat = namespace(diagonal).zeros((batch, size * size))
    flat[:, :: size + 1] = diagonal
    flat[:, 1 :: size + 1] = flat[:, size :: size + 1] = beside
    return flat.reshape(batch, size, size)


@recorded
def _eigh(r: Recorder) -> None:
    size = r.number()
    values, rows = r.tensor("output", size), r.tensor("output", size, size)
    r.copy(rows, r.tensor("input", size, size))
    r.eigh(rows, values)
