"""Open shells, levels that cross, and functionals with several minima."""

from dataclasses import replace

import numpy as np
import pytest

import soet_gpu
from helpers import error_of, references, script, solve_all
from soet_gpu.impurity import solver
from soet_gpu.impurity.obstacles import Obstacle
from soet_gpu.methods.soet import caveats, mixture, refinement


def test_reference_mixtures(device):
    rows = references("ensembles")[:: 1 if device.kind == "cpu" else 4]
    for row, result in zip(rows, solve_all("run", [row["input"] for row in rows], device), strict=True):
        assert result.converged, result.message
        assert error_of(result, row["expected"]) <= 1e-5
        assert (len(result.weights) > 1, result.weights.sum()) == (True, pytest.approx(1))


def test_a_pure_state_has_one_weight():
    assert [result.weights.tolist() for result in soet_gpu.sweep(L=8, N=6, U=4, M=[0, 1])] == [[1], [1]]


@pytest.mark.parametrize(
    "point",
    [
        {"L": 6, "N": 8, "U": 20, "M": 2, "potential": [0.4, -0.1, 15, 15, 15, -2]},
        {"L": 8, "N": 4, "U": 4, "M": 1},
        {"L": 8, "N": 4, "U": 4, "M": 0},
    ],
)
def test_crossing_levels_give_a_self_consistent_mixture(point):
    result = soet_gpu.solve(**point, boundary="periodic", dfa="ibalda")
    assert script("soet_survey").outcome(result) in ("pure", "mixed")


def test_a_barely_split_open_shell_is_swept_as_a_mixture_from_the_start(sweeps_only):
    """The seeds need one state and two. With two electrons the check by diagonalisation is cheap."""
    ring = {"L": 16, "N": 2, "U": 4, "boundary": "antiperiodic", "shape": "disorder", "strength": 0.1, "dfa": "ibalda"}
    results = soet_gpu.sweep(**ring, seed=[0, 4])
    assert {script("soet_survey").outcome(result) for result in results} == {"pure", "mixed"}
    assert max(result.iterations for result in results) <= 12


def test_the_orbitals_of_an_open_shell_come_to_rest_with_the_potential(monkeypatch):
    """Else no solve could start from the states of the last."""
    matrices, several_states = [], solver._several_states

    def noted(model, *arguments):
        matrices.append(model.hamiltonian.terms.one_body)
        return several_states(model, *arguments)

    monkeypatch.setattr(solver, "_several_states", noted)
    assert soet_gpu.solve(L=32, N=16, U=4, boundary="periodic", shape="disorder", strength=0.2, device="cpu").converged
    *_, before, last = (matrix for matrix in matrices if matrix.shape == matrices[0].shape)
    assert abs(last - before).max() < 0.05


def test_a_slice_of_the_survey():
    survey = script("soet_survey")
    found = [survey.outcome(result) for *_, result in survey.survey(0, {"M = 0": 10, "0 < M < L": 10})]
    assert set(found) <= {"pure", "mixed"}


@pytest.mark.parametrize("U", [1, 2])
def test_the_lower_side_of_a_concave_kink_wins_whatever_the_rounding(U):
    strengths = 0.2 + np.array([-1e-7, 0, 1e-9, 1e-8])
    results = soet_gpu.sweep(L=72, U=U, dfa="siam-balda", shape="defect", strength=strengths)
    assert np.ptp([result.total_energy for result in results]) < 1e-5
    assert U != 2 or results[0].total_energy == pytest.approx(-60.63383, abs=1e-4)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"L": 160, "N": 158, "U": 12}, caveats.SEPARATION),
        ({"L": 48, "N": 50, "U": 25, "dfa": "ibalda"}, caveats.SEPARATION),
        ({"L": 32, "N": 30, "U": 1, "M": 0, "boundary": "open"}, caveats.CONCAVE_KINK),
        ({"L": 32, "N": 34, "U": 0.5, "dfa": "ibalda", "boundary": "open"}, caveats.CONCAVE_KINK),
        ({"L": 32, "N": 30, "U": 2, "M": 0, "boundary": "open"}, ""),
        ({"L": 32, "N": 24, "U": 1, "dfa": "ibalda"}, ""),
        ({"L": 64, "N": 62, "U": 16, "M": 0}, caveats.SADDLE),
        ({"L": 64, "N": 62, "U": 4, "M": 0}, ""),
        ({"L": 32, "N": 24, "U": 12, "boundary": "open", "shape": "trap", "strength": 8, "dfa": "ibalda"}, ""),
    ],
)
def test_several_minima_come_with_a_warning(point, message):
    result = soet_gpu.solve(**point)
    assert (result.converged, result.message.split(". Also")[0]) == (True, message)


def test_a_site_beside_a_concave_kink_can_rest_on_either_side_and_the_higher_result_warns():
    chain = {"L": 64, "N": 58, "U": 0.96024, "dfa": "2l-balda", "boundary": "open", "first_impurity": "centre"}
    rough, fine = (soet_gpu.solve(**chain, shape="disorder", strength=1.44826, tol=tol) for tol in (1e-3, 1e-5))
    assert fine.total_energy - rough.total_energy == pytest.approx(1.4e-3, abs=2e-4)
    assert fine.message == caveats.CONCAVE_KINK


def test_a_retry_that_ends_in_a_higher_minimum_is_not_taken(monkeypatch):
    """The single state is stopped just short of its minimum. The mixture converges to -9.6266, in another."""
    chain = {"L": 20, "N": 6, "U": 15.0943, "dfa": "siam-balda", "boundary": "open", "first_impurity": 10}

    def stalled(self, *arguments):
        outcomes = run(self, *arguments)
        if type(self) is refinement.Refinement:
            outcomes.obstacles[:], outcomes.error_estimate[:] = Obstacle.ITERATION_LIMIT, 1e-4
        return outcomes

    run = refinement.Refinement.run
    monkeypatch.setattr(refinement.Refinement, "run", stalled)
    monkeypatch.setattr(mixture, "_LEVELS_TO_MIX", (4, 4))
    result = soet_gpu.solve(**chain, shape="disorder", strength=1.873635, tol=5e-5)
    assert (result.converged, result.total_energy) == (False, pytest.approx(-9.65556, abs=1e-4))


def test_a_saddle_has_a_lower_neighbour():
    uniform, nudged = soet_gpu.sweep(L=64, N=62, U=16, M=0, shape="defect", strength=[0, 1e-4])
    assert nudged.total_energy < uniform.total_energy - 1e-3


def test_the_constant_in_the_potential_is_iterated_even_if_the_density_is_right_at_once():
    result = soet_gpu.solve(L=7, N=6, U=220, M=0, boundary="open")
    assert script("soet_survey").outcome(result) == "pure"


def test_wells_that_barely_exchange_electrons_are_iterated_to_the_end():
    v = [132.478432, 135.170283, 132.538078, -1.928679, 1.354983, -1.425207, 86.367584, 85.953918, 84.038026]
    result = soet_gpu.solve(L=9, N=14, U=650.8466935, M=6, boundary="periodic", potential=v)
    assert script("soet_survey").outcome(result) == "pure"


@pytest.mark.parametrize(("L", "U", "M"), [(20, 7.7239, 1), (12, 9, 1), (16, 12, 0)])
def test_the_free_constant_of_a_mott_insulator_does_not_hold_up_the_iteration(L, U, M):
    lattice = {"L": L, "U": U, "M": M, "boundary": "open", "shape": "disorder", "strength": 1.98, "tol": 1e-9}
    result = soet_gpu.solve(**lattice, dfa="siam-balda" if M else "ibalda", first_impurity="centre")
    assert (result.converged, result.iterations < 30, result.occupations.tolist()) == (True, True, [1] * L)


def test_a_single_state_that_is_all_but_self_consistent_is_not_mixed(monkeypatch):
    point = {"L": 12, "N": 8, "U": 4, "M": 0, "boundary": "open", "tol": 1e-10}
    exact = soet_gpu.solve(**point)
    monkeypatch.setattr(refinement, "RULE", replace(refinement.RULE, most_steps_later=1))
    monkeypatch.delattr(mixture, "MixedRefinement")
    result = soet_gpu.solve(**point)
    assert (result.message, result.total_energy) == (
        Obstacle.ITERATION_LIMIT.message(0),
        pytest.approx(exact.total_energy),
    )
