"""Sparse exact diagonalisation. It shares no code with the DMRG engine, and so can check it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from mps.interrupt import checkpoint

_LARGEST_DENSE = 500
_KRYLOV_VECTORS = 24


class ExactState(NamedTuple):
    energy: float
    occupations: np.ndarray
    double_occupation: np.ndarray
    residual: float


def diagonalise(one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int]) -> ExactState:
    """The ground state as a matrix with a row per up configuration and a column per down one."""
    (up, up_filled), (down, down_filled) = (_one_spin(one_body, count) for count in particles)
    interaction = (up_filled * repulsion) @ down_filled.T
    size = interaction.size
    # Lanczos stalls on a zero eigenvalue, so the spectrum is moved below zero.
    shift = abs(one_body).sum() + abs(repulsion).sum() + 1

    def multiply(vector: np.ndarray) -> np.ndarray:
        checkpoint()
        state = vector.reshape(interaction.shape)
        return (up @ state + (down @ state.T).T + (interaction - shift) * state).ravel()

    if size <= _LARGEST_DENSE:
        values, vectors = np.linalg.eigh(np.array([multiply(unit) for unit in np.eye(size)]))
    else:
        operator, start = (
            LinearOperator((size, size), multiply, dtype=float),
            np.random.default_rng(0).normal(size=size),
        )
        values, vectors = eigsh(operator, k=1, which="SA", v0=start, ncv=_KRYLOV_VECTORS, tol=1e-11 / shift)
    vector = vectors[:, 0]
    weights = vector.reshape(interaction.shape) ** 2
    return ExactState(
        energy=float(values[0] + shift),
        occupations=weights.sum(axis=1) @ up_filled + weights.sum(axis=0) @ down_filled,
        double_occupation=(up_filled * (weights @ down_filled)).sum(axis=0),
        residual=float(np.linalg.norm(multiply(vector) - values[0] * vector)),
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
