"""The array back end: NumPy or CuPy, told apart by the arrays themselves."""

import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or CuPy array. Unless stated, its first axis runs over the batch."""

# CuPy diagonalises a stack by Jacobi rotations, which only suit small matrices,
# and its workspace size overflows on a huge stack.
_LARGEST_JACOBI_MATRIX = 128
_LARGEST_JACOBI_STACK = 2**24


def namespace(array: Array) -> ModuleType:
    """The module, `numpy` or `cupy`, that owns `array`."""
    cupy = sys.modules.get("cupy")
    return cupy if cupy is not None and isinstance(array, cupy.ndarray) else np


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
    """Ascending eigenvalues and eigenvectors of a stack of symmetric matrices.

    A matrix that cannot be diagonalised gives NaN and leaves the others alone.
    """
    xp = namespace(matrices)
    count, size, _ = matrices.shape
    if size == 1:
        return matrices[:, 0], xp.ones_like(matrices)
    if xp is np:
        try:
            return np.linalg.eigh(matrices)
        except np.linalg.LinAlgError:
            return _stacked(np, [_careful_eigh(matrix) for matrix in matrices])
    if size > _LARGEST_JACOBI_MATRIX * count**0.5:
        return _stacked(xp, [xp.linalg.eigh(matrix) for matrix in matrices])
    chunk = max(1, _LARGEST_JACOBI_STACK // size**2)
    if count <= chunk:
        return xp.linalg.eigh(matrices)
    values, vectors = zip(*(xp.linalg.eigh(matrices[i : i + chunk]) for i in range(0, count, chunk)), strict=True)
    return xp.concatenate(values), xp.concatenate(vectors)


def solve(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems. A singular one gives non-finite numbers and leaves the others alone."""
    xp = namespace(matrices)
    try:
        return xp.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return xp.full_like(right, np.nan)
        half = len(matrices) // 2
        return xp.concatenate([solve(matrices[:half], right[:half]), solve(matrices[half:], right[half:])])


def _stacked(xp: ModuleType, pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return xp.stack([values for values, _ in pairs]), xp.stack([vectors for _, vectors in pairs])


def _careful_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK's QR driver: slower than divide and conquer, and it fails less."""
    import scipy.linalg

    try:
        return scipy.linalg.eigh(matrix, driver="ev")
    except (np.linalg.LinAlgError, ValueError):
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
