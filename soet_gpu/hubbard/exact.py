"""Sparse exact diagonalisation. It builds its Hamiltonian without the DMRG engine, and so can check it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from mps.devices.interrupt import checkpoint
from mps.search.block_davidson import lowest_levels

_LARGEST_DENSE = 250
_KRYLOV_VECTORS = 24
_FEWEST_STATES_FOR_LANCZOS, _WIDEST_DIAGONAL_FOR_LANCZOS = 70_000, 200.0
"""Lanczos is lean, but stalls at strong coupling and behind barriers, where Davidson's method does not."""
_ROUNDING = 1e-14


class ExactState(NamedTuple):
    energy: float
    occupations: np.ndarray
    double_occupation: np.ndarray
    residual: float


def diagonalise(one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int], seed: int = 0) -> ExactState:
    """The ground state as a matrix with a row per up configuration and a column per down one.

    In a degenerate level, each `seed` gives another state.
    """
    hopping = one_body - np.diag(levels := one_body.diagonal())
    (up, up_filled), (down, down_filled) = (_one_spin(hopping, count) for count in particles)
    diagonal = (up_filled * repulsion) @ down_filled.T + (up_filled @ levels)[:, None] + down_filled @ levels
    size, offset = diagonal.size, diagonal.min()
    diagonal -= offset

    def multiply(vector: np.ndarray) -> np.ndarray:
        checkpoint()
        state = vector.reshape(diagonal.shape)
        return (up @ state + (down @ state.T).T + diagonal * state).ravel()

    def multiply_rows(rows: np.ndarray) -> np.ndarray:
        return np.array([multiply(row) for row in rows])

    start, width = np.random.default_rng(seed).normal(size=size), diagonal.max() + abs(hopping).sum() + 1
    if size <= _LARGEST_DENSE:
        values, vectors = np.linalg.eigh(multiply_rows(np.eye(size)))
        level = vectors[:, values < values[0] + _ROUNDING * width]
        vector = level @ (start @ level) / np.linalg.norm(start @ level)
    elif size < _FEWEST_STATES_FOR_LANCZOS or diagonal.max() > _WIDEST_DIAGONAL_FOR_LANCZOS:
        vector = lowest_levels(multiply_rows, diagonal.ravel(), seed)[1]
    else:  # Lanczos stalls on a zero eigenvalue, so the spectrum is moved below zero
        operator = LinearOperator((size, size), lambda vector: multiply(vector) - width * vector, dtype=float)
        vector = eigsh(operator, k=1, which="SA", v0=start, ncv=_KRYLOV_VECTORS, tol=1e-11 / width)[1][:, 0]
    energy = vector @ (image := multiply(vector))
    weights = vector.reshape(diagonal.shape) ** 2
    return ExactState(
        energy=float(energy + offset),
        occupations=weights.sum(axis=1) @ up_filled + weights.sum(axis=0) @ down_filled,
        double_occupation=(up_filled * (weights @ down_filled)).sum(axis=0),
        residual=float(np.linalg.norm(image - energy * vector)),
    )


def _one_spin(one_body: np.ndarray, count: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The one-body operator on all configurations of `count` spinless fermions, and their occupations."""
    L = len(one_body)
    configurations = list(combinations(range(L), count))
    place = {configuration: index for index, configuration in enumerate(configurations)}
    neighbours = [np.flatnonzero(column).tolist() for column in one_body.T]
    filled, matrix = np.zeros((len(place), L)), sparse.dok_array((len(place), len(place)))
    for column, configuration in enumerate(configurations):
        filled[column, list(configuration)] = 1
        for position, source in enumerate(configuration):
            others = configuration[:position] + configuration[position + 1 :]
            for target in set(neighbours[source]).difference(others):
                moved = tuple(sorted((*others, target)))
                matrix[place[moved], column] += (-1) ** (position + moved.index(target)) * one_body[target, source]
    return matrix.tocsr(), filled
