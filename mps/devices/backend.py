"""The array back end: NumPy or CuPy, told apart by the arrays themselves."""

import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or CuPy array. Unless stated, its first axis runs over the batch."""

_LARGEST_JACOBI_MATRIX = 32
"""CuPy diagonalises a stack by Jacobi rotations, which cost a hundred times more at 64 rows than at 32."""
_LARGEST_JACOBI_STACK = 2**20
"""Matrices. The size of the workspace overflows at about twice as many."""
_LARGEST_RESIDUAL = 1e-9
"""Relative. cuSOLVER fails in silence and leaves finite garbage, which one product with a generic vector exposes."""


def namespace(array: Array) -> ModuleType:
    """The module, `numpy` or `cupy`, that owns `array`. Inside a fused function, it is the tape."""
    if type(array) is np.ndarray:
        return np
    cupy = sys.modules.get("cupy")
    return cupy if cupy is not None and isinstance(array, cupy.ndarray) else getattr(array, "tape", np)


def is_amd(xp: ModuleType) -> bool:
    """Whether `xp` is a CuPy that is built for ROCm."""
    return xp is not np and xp.cuda.runtime.is_hip


def to_host(array: Array) -> np.ndarray:
    """`array` in host memory. On a GPU this waits for the device."""
    return np.asarray(array) if namespace(array) is np else array.get()


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def dot(left: Array, right: Array) -> Array:
    """Scalar products along the last axis."""
    return np.vecdot(left, right) if namespace(left) is np else (left * right).sum(axis=-1)


def library_eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns. A matrix that fails gives NaN and leaves the others alone."""
    xp = namespace(matrices)
    count, size, _ = matrices.shape
    if size == 1:
        return matrices[:, 0], xp.ones_like(matrices)
    if xp is np:
        try:
            return np.linalg.eigh(matrices)
        except np.linalg.LinAlgError:
            values, vectors = map(np.stack, zip(*map(_careful_eigh, matrices), strict=True))
            return values, vectors
    if is_amd(xp):  # where CuPy does not support eigh
        values, vectors = library_eigh(to_host(matrices))
        return xp.asarray(values), xp.asarray(vectors)
    if size > _LARGEST_JACOBI_MATRIX:
        values, vectors = map(xp.stack, zip(*map(xp.linalg.eigh, matrices), strict=True))
    else:
        chunks = (matrices[first : first + _LARGEST_JACOBI_STACK] for first in range(0, count, _LARGEST_JACOBI_STACK))
        values, vectors = map(xp.concatenate, zip(*map(xp.linalg.eigh, chunks), strict=True))
    probe = _probe(xp, size)
    image = vectors @ (values[:, :, None] * (transposed(vectors) @ probe))
    poison = _poison(matrices @ probe - image, abs(matrices))
    return values + poison[:, 0], vectors + poison


def solve(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems. A singular one gives non-finite numbers and leaves the others alone.

    Above 256 rows CuPy loops over the stack, which suits such sizes: each system then fills the card.
    """
    xp = namespace(matrices)
    if xp is not np:
        found = xp.linalg.solve(matrices, right)
        solution, wanted = found, right
        if right.shape[2] > 1:
            probe = _probe(xp, right.shape[2])
            solution, wanted = found @ probe, right @ probe
        return found + _poison(matrices @ solution - wanted, abs(matrices) @ abs(found))
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(right, np.nan)
        half = len(matrices) // 2
        return np.concatenate([solve(matrices[:half], right[:half]), solve(matrices[half:], right[half:])])


def cholesky(matrices: Array) -> Array:
    """Lower factors. A matrix that is not positive definite gives NaN and leaves the others alone."""
    xp = namespace(matrices)
    if xp is not np:
        found, probe = xp.linalg.cholesky(matrices), _probe(xp, matrices.shape[1])
        image = found @ (transposed(found) @ probe)
        return found + _poison(matrices @ probe - image, abs(matrices))
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        half = len(matrices) // 2
        return np.concatenate([cholesky(matrices[:half]), cholesky(matrices[half:])])


def _probe(xp: ModuleType, size: int) -> Array:
    return xp.asarray(np.cos(np.arange(size))[:, None] / size**0.5)


def _poison(residual: Array, scale: Array) -> Array:
    """Zero for each member whose `residual` is only the rounding of numbers as large as `scale`, and else NaN."""
    residual, scale = (x.max(axis=(1, 2), keepdims=True) for x in (abs(residual), scale))
    return namespace(scale).where(residual <= _LARGEST_RESIDUAL * scale, 0.0, np.nan)


def _careful_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK's QR driver: slower than divide and conquer, and it fails less."""
    import scipy.linalg

    try:
        return scipy.linalg.eigh(matrix, driver="ev")
    except (np.linalg.LinAlgError, ValueError):
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
