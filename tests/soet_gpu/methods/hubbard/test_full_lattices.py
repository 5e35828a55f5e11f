"""`soet hubbard` beyond the ground state of a chain: levels, rectangles and measurements."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import error_of, points_of, references, solve_all

ROWS = [row for name in ("levels", "lattices", "measurements", "extended_and_pairs") for row in references(name)]
MEASURED = [
    "spin_correlations",
    "charge_correlations",
    "one_body_density",
    "entropies",
    "magnetisations",
    "charge_gap",
    "spin_gap",
    "pair_correlations",
    "onsite_pair_correlations",
]


def label(row):
    return " ".join(str(value) for value in row["input"].values() if np.isscalar(value))


def is_quick_to_sweep(row):
    inputs = row["input"]
    sites = len(inputs["hopping"]) if "hopping" in inputs else inputs["L"] * inputs.get("width", 1)
    return inputs["method"] == "dmrg" and sites <= 10


def check(row):
    (result,) = solve_all("hubbard", [row["input"]])
    assert result.converged, result.message
    assert error_of(result, row["expected"]) <= 1e-5


@pytest.mark.parametrize("row", [row for row in ROWS if not is_quick_to_sweep(row)], ids=label)
def test_reference_values(row):
    """As a user gets them: DMRG solves the frustrated lattices among these in the whole space."""
    check(row)


@pytest.mark.parametrize("row", [row for row in ROWS if is_quick_to_sweep(row)], ids=label)
def test_reference_values_by_sweeps(row, sweeps_only):
    check(row)


@pytest.mark.parametrize(
    "lattice",
    [
        {"L": 6, "N": 6, "U": 8, "boundary": "open", "potential": [20] * 6},
        {"L": 6, "N": 4, "U": 4, "boundary": "periodic"},
    ],
    ids=["positive energies", "degenerate levels"],
)
def test_sweeps_find_every_level(sweeps_only, lattice):
    exact, swept = soet_gpu.exact(**lattice, states=5, method="ed,dmrg")
    assert_allclose(swept.levels, exact.levels, atol=1e-4)


@pytest.mark.parametrize(
    "lattice",
    [
        {"L": 8, "N": 6, "boundary": "open"},
        {"L": 8, "N": 7, "boundary": "open", "shape": "trap", "strength": 1},
        {"L": 4, "width": 2, "N": 8, "t2": -0.3},
        {"L": 6, "N": 6, "boundary": "open", "spin_field": [0.4, 0, 0, -0.1, 0, 0]},
    ],
    ids=["singlet", "doublet", "ladder", "field"],
)
def test_swept_measurements_equal_exact_ones(sweeps_only, lattice):
    exact, swept = soet_gpu.exact(**lattice, U=4, measure="all,pair", method="ed,dmrg", tol=1e-6)
    assert error_of(swept, {name: getattr(exact, name) for name in MEASURED}) < 1e-6


def test_a_measurement_that_is_not_unique_says_so():
    (result,) = soet_gpu.exact(L=4, N=4, U=0, boundary="periodic", measure="spin", method="ed")
    assert "degenerate" in result.message


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("hubbard -L 6 --width 6 -U 4 --method ed", "too large for exact diagonalisation"),
        ("hubbard -L 4 --width 1 --boundary-across periodic -U 4 --method ed", "own neighbour"),
        ("hubbard -L 12 -U 4 --method dmrg --measure entropy", "folds a ring"),
        ("hubbard -L 2 -U 4 --method ed --states 9", "more than the 4"),
        ("run -L 4 --width 2 -U 4", "stays on chains"),
    ],
)
def test_refusals(soet, words, cause):
    outcome = soet(words)
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err


def kagome():
    """Two by two cells on a torus."""
    hops = np.zeros((2, 2, 3, 2, 2, 3))
    for x, y in np.ndindex(2, 2):
        for first, second, dx, dy in [(1, 0, 1, 0), (2, 0, 0, 1), (1, 2, 1, 1)]:
            hops[x, y, first, x, y, second] = hops[x, y, first, (x + dx) % 2, (y + dy) % 2, second] = -1
    return hops.reshape(12, 12) + hops.reshape(12, 12).T


@pytest.mark.parametrize(
    ("inputs", "method"),
    [
        ({"L": 14, "measure": "gaps"}, "bethe"),
        ({"L": 14, "shape": "disorder", "strength": 1, "seed": 0}, "dmrg"),
        ({"L": 14, "N": 12, "t2": -0.3}, "dmrg"),
        ({"L": 7, "width": 2}, "dmrg"),
        ({"L": 7, "width": 2, "N": 10, "boundary": "periodic"}, "ed"),
        ({"L": 4, "width": 3}, "ed"),
        ({"L": 4, "width": 4}, "dmrg"),
        ({"hopping": kagome()}, "ed"),
        ({"L": 12, "boundary": "open"}, "dmrg"),
        ({"L": 12, "boundary": "open", "V": 3}, "ed"),
    ],
)
def test_auto_diagonalises_large_spaces_only_where_dmrg_may_fail(inputs, method):
    assert [point.method for point in points_of("hubbard", U=8, **inputs)] == [method]


def test_auto_takes_a_method_that_gives_the_entropies_of_a_ring():
    (point,) = points_of("hubbard", L=14, N=6, U=4, boundary="periodic", measure="all")
    (result,) = soet_gpu.exact(L=14, N=6, U=4, boundary="periodic", measure="entropy")
    assert (point.method, result.entropies[6]) == ("ed", pytest.approx(2.120393, abs=1e-6))
