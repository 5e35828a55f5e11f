"""Lattices on which one start leads a command to an excited state. The right values are from dense diagonalisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import check_references, exact_in_potential, references, script
from soet_gpu.impurity import hardness
from soet_gpu.lattice.geometry import hopping


@pytest.fixture(params=["directly", "by sweeps"])
def either_way(request, monkeypatch):
    """The second treats these small lattices as large ones are treated."""
    if request.param == "by sweeps":
        request.getfixturevalue("sweeps_only")
        monkeypatch.setattr(hardness, "_LONGEST_SMALL_LATTICE", 0)


@pytest.mark.parametrize("row", references("ground_states"), ids=lambda row: str(row["input"]))
def test_commands(either_way, row):
    check_references([row], 1e-5, 1e-9)


def test_no_double_occupation_is_lost_behind_a_barrier(either_way):
    result = soet_gpu.solve(L=8, N=4, U=8, M=7, boundary="open", potential=[0, 0, 20, 20, 20, -1, -1, 20])
    assert result.converged
    assert_allclose(result.impurity_double_occupation[[0, 1, 5, 6]], 0.026, atol=1e-3)
    assert_allclose(
        result.impurity_double_occupation,
        exact_in_potential(result, result.embedding_potential).double_occupation[:7],
        atol=1e-5,
    )


def test_the_estimate_covers_a_near_degeneracy(either_way):
    (result,) = soet_gpu.exact(
        L=8, N=2, U=8, boundary="open", potential=[-9, 10, 3, -5.3, -1.3, 9.5, 8, 6.9], method="dmrg"
    )
    assert result.converged
    assert abs(result.total_energy + 14.70266447) < 8 * result.error_estimate + 1e-8


def test_wells_too_large_to_solve_directly(sweeps_only):
    """Two wells behind a high barrier hold whichever charges cost least, and the wells alone are small."""
    v = [0] * 5 + [400] * 4 + [-0.7] * 5
    (whole,) = soet_gpu.exact(L=14, N=6, U=5, boundary="open", potential=v, method="dmrg")
    left, right = (
        [
            result.total_energy
            for result in soet_gpu.exact(L=7, N="0:6", U=5, boundary="open", potential=half, method="ed")
        ]
        for half in (v[:7], v[7:])
    )
    assert whole.converged
    assert whole.total_energy == pytest.approx(min(np.add(left, right[::-1])), abs=1e-5)


def test_a_pin_that_is_still_far_off_does_not_stall_the_descent():
    result = soet_gpu.solve(L=4, N=2, U=71.8, dfa="ibalda", boundary="open", potential=[7.023, 2.764, 140.402, 165.49])
    assert result.converged
    assert_allclose(result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-4)


def test_diagonalisation_gets_past_a_high_barrier():
    survey, v = script("ground_state_survey"), np.array([0, 0, 712.2, 0, 0, 0, 52.1, 0])
    (result,) = soet_gpu.exact(L=8, N=4, U=4.9, boundary="open", potential=v, method="ed")
    assert result.total_energy == pytest.approx(
        survey.dense(hopping(8, "open") + np.diag(v), np.full(8, 4.9), (2, 2)).energy, abs=1e-9
    )


@pytest.mark.parametrize(("lattices", "chains"), [(5, 0), (0, 1)])
def test_a_slice_of_the_survey(lattices, chains):
    survey = script("ground_state_survey")
    outcomes = [survey.outcome(verdict) for *_, verdict in survey.survey(5, lattices, chains)]
    assert "wrong" not in outcomes
    assert outcomes.count("right") >= 0.98 * len(outcomes) > 0


@pytest.mark.parametrize("M", [4, 5, 6])
def test_a_potential_that_would_fill_an_empty_well_is_not_reported_untried(M):
    v = [0.034, 10.318, 10.365, 10.268, 10.27, -0.055, -0.01, 2.295]
    result = soet_gpu.solve(L=8, N=2, U=5.315, M=M, first_impurity=8 - M, boundary="open", potential=v)
    exact = exact_in_potential(result, result.embedding_potential)
    if not result.converged:  # the solution is so narrow that rounding decides whether it is found
        assert "cross" in result.message or "degenerate" in result.message
        return
    assert result.occupations[0] == pytest.approx(0.131, abs=1e-3)
    # The solution lies on an avoided crossing, which magnifies the last digits of the potential a thousand times.
    assert_allclose(result.occupations, exact.occupations, atol=0.02)


@pytest.mark.parametrize(
    ("levels", "widths", "pairs"),
    [
        ([0, 53.588, -0.678, 17.277, -1.096], [2, 4, 13, 2, 10], 7),
        ([0, 13.683, 0.558, 7.438, 0.95], [9, 2, 7, 2, 7], 3),
    ],
)
def test_the_estimate_covers_the_tunnelling_between_wells(sweeps_only, levels, widths, pairs):
    survey = script("ground_state_survey")
    lattice = survey.Lattice(np.repeat(levels, widths), "open", 0.0, (pairs, pairs))
    (verdict,) = survey.through_hubbard(lattice, survey.dense(lattice.one_body, 0 * lattice.v, lattice.particles))
    assert survey.outcome(verdict) == "right"


@pytest.mark.parametrize(
    "point",
    [
        {"L": 5, "N": 8, "U": 5.3, "M": 3, "boundary": "open", "first_impurity": 1},
        {"L": 5, "N": 2, "U": 10, "M": 3},
        {"L": 6, "N": 2, "U": 7, "M": 4, "boundary": "open", "first_impurity": 1},
    ],
)
def test_a_bath_that_is_smaller_than_the_impurities_loses_no_state(point):
    result = soet_gpu.solve(**point)
    assert_allclose(result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-5)
