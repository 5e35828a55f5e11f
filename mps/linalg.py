"""Stacks of small dense eigenproblems, on our kernels where those beat the libraries."""

from .backend import Array, library_eigh, namespace, transposed
from .kernels import Recorder, packing_for, recorded, suits_lanes


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors, as columns. A matrix that fails gives NaN and leaves the others alone."""
    xp, (batch, size, _) = namespace(matrices), matrices.shape
    if not suits_lanes(xp, batch, size):
        return library_eigh(matrices)
    packing = packing_for(xp, batch, size)
    values, rows = map(packing.unpack, packing.run(_eigh(), [], [size], packing.pack(matrices)))
    return values, transposed(rows.reshape(batch, size, size))


@recorded
def _eigh(r: Recorder) -> None:
    size = r.number()
    values, rows = r.tensor("output", size), r.tensor("output", size, size)
    r.copy(rows, r.tensor("input", size, size))
    r.eigh(rows, values)
