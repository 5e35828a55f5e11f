#!/usr/bin/env python3
"""Make the tables of `soet functional bethe` and `--dfa lieb-bethe` again, with our own Bethe ansatz and `lieb`.

New tables give points a new identity, so stored results are never mixed with them.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

import soet_gpu
from soet_gpu.functionals import bethe_table, lieb_bethe, spline
from soet_gpu.functionals.sites import Sites
from soet_gpu.methods.hubbard.bethe import chain_energy, free_energy_per_site

BETHE_COUPLINGS, BETHE_OCCUPATIONS = 111, 111
WEAKEST_U_PER_N = 0.12
"""Below it the integral equation needs too many nodes, and the energy is continued to U = 0 as a polynomial."""
RING = 136
"""Few of its fillings are those of a ring whose length is a power of two, so such rings test the interpolation."""
LIEB_COUPLINGS, REACH, TOL = {1: 21, 2: 13}, {1: 12, 2: 10}, {1: 1e-6, 2: 1e-4}
"""The tolerance is for weak coupling. It grows with U², as the cost does, and as the nodes move apart."""


def coefficients(values: np.ndarray, axis: int) -> np.ndarray:
    """Of the even B-splines that interpolate `values` along one axis."""
    count = values.shape[axis]
    x, size = np.linspace(0, 1, 4 * count), count + spline.DEGREE - 1
    places, shares = spline.weights(x, size)
    design = np.zeros((len(x), size))
    np.put_along_axis(design, places, shares[:, 0], axis=1)
    cardinal = make_interp_spline(np.linspace(0, 1, count), np.eye(count), k=spline.DEGREE)(x)
    return np.moveaxis(np.tensordot(np.linalg.lstsq(design, cardinal)[0], values, (1, axis)), 0, axis)


def tabulated(U: np.ndarray, energies: np.ndarray, hartree: np.ndarray) -> np.ndarray:
    """The table of `energies` (U, term, n), whose first row is for U = 0."""
    U = U[1:, None, None]
    P = np.concatenate([0 * energies[:1], energies[1:] * (U + spline.SCALE_U) / U + U * hartree])
    return coefficients(coefficients(P, 0), 2)


def correlation(n: float, U: np.ndarray) -> np.ndarray:
    def solved(U: float) -> float:
        return chain_energy(n, U, int(48 + 50 * min(2 * n, 1) / U)) - free_energy_per_site(0, n) - U * n**2 / 4

    anchors = WEAKEST_U_PER_N * n * np.array([1, 1.5, 2, 2.5])
    weak = np.polynomial.Polynomial.fit(anchors, [solved(U) / U**2 for U in anchors], 3)
    return np.array([solved(each) if each >= anchors[0] else each**2 * weak(each) for each in U])


def chain_table(_: Path | None) -> np.ndarray:
    U, n = bethe_table.nodes(BETHE_COUPLINGS, BETHE_OCCUPATIONS)
    energies = np.transpose([0 * U, *(correlation(each, U) for each in n[1:])])
    return tabulated(U, energies[:, None], n**2 / 4)


def lieb_table(M: int, folder: Path | None) -> np.ndarray:
    U, reach, n = lieb_bethe.couplings(LIEB_COUPLINGS[M]), REACH[M], np.arange(0, 2 * RING + 1, 2) / RING
    output = folder and folder / f"M{M}"
    grid = {"L": RING, "N": f"2:{RING}:2", "M": M, "output": output}
    results = [result for each in U[1:] for result in soet_gpu.lieb(**grid, U=each, tol=TOL[M] * (1 + (each / 4) ** 2))]
    assert all(result.converged for result in results), {result.message for result in results}

    ring = Sites(np.array([RING]), np.array([True]), np.array([0]), RING)
    distances, j = lieb_bethe.impurity_distances(ring, M)[0], np.arange(1, reach + 1)
    far = np.sin(np.pi / 2 * np.clip(2 * distances / distances.max() - 1, 0, 1)) ** 2
    window = np.cos(np.pi * np.maximum(j - reach / 2, 0) / (reach + 1)) ** 2
    half = np.zeros((len(U), 1 + reach, RING // 2 + 1))
    for result in results:
        near = result.potential[M - 1 + j] - np.average(result.potential, weights=far)
        half[abs(U - result.U).argmin(), :, result.N // 2] = result.impurity_correlation_energy, *(-window * near)

    # Beyond half filling the energy repeats itself, and the potentials change sign.
    whole = np.concatenate([half, half[:, :, -2::-1] * np.r_[1, [-1] * reach][:, None]], axis=2)
    curves, fine = make_interp_spline(n, whole, k=spline.DEGREE, axis=2), np.linspace(0, 1, RING + 1)
    terms = np.concatenate([curves(fine)[:, :1], curves.antiderivative()(fine)[:, 1:], 0 * curves(fine)[:, :1]], axis=1)
    return tabulated(U, terms, np.eye(reach + 2)[0, :, None] * M * fine**2 / 4)


MAKERS = {bethe_table.TABLE: chain_table} | {lieb_bethe.table_name(M): partial(lieb_table, M) for M in REACH}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MAKERS)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, help="keep the Lieb maximisations here, and resume from them")
    options = parser.parse_args()
    for name in options.names or MAKERS:
        np.save(spline.FOLDER / f"{name}.npy", MAKERS[name](options.output))
