"""The ground state of a chain, by each method."""

import pytest

from helpers import check_references, references, solve_all
from mps.devices.device import CPU

HARD_CASES = pytest.mark.parametrize("row", references("hard_cases"), ids=lambda row: str(row["input"]))


def check_energy(row, device):
    (result,) = solve_all("hubbard", [row["input"]], device)
    excess = result.total_energy - row["expected"]["total_energy"]
    assert result.converged, result.message
    assert -1e-9 <= excess <= 10 * result.t * result.error_estimate + 1e-9


@HARD_CASES
def test_hard_cases_in_the_whole_space(row, device):
    check_energy(row, device)


@HARD_CASES
def test_hard_cases_by_sweeps(row, sweeps_only):
    check_energy(row, CPU)


@pytest.mark.parametrize("method", ["bethe", "ed", "dmrg"])
def test_published_values(method, request):
    """With DMRG this includes the triplet ground state of 8 electrons on 14 sites."""
    if method == "dmrg":
        request.getfixturevalue("sweeps_only")
    check_references([row for row in references("published") if row["input"]["method"] == method], 1e-5, 1e-8)


def test_the_three_methods_agree_on_both_sides_of_half_filling(sweeps_only):
    grid = {"L": [5, 6], "N": [2, 8], "U": [0, 1e-5, 0.3, 20], "t": 0.5, "tol": 1e-7}
    exact, *others = (solve_all("hubbard", [grid], method=method) for method in ("ed", "bethe", "dmrg"))
    for results in others:
        for result, expected in zip(results, exact, strict=True):
            assert result.converged
            for name in ("energy_per_site", "double_occupation", "correlation_energy", "d_dU"):
                assert getattr(result, name) == pytest.approx(getattr(expected, name), abs=1e-7)


@pytest.mark.parametrize("bond", [1, 2, 8, 64])
def test_at_the_bond_limit_dmrg_says_so_and_its_error_covers_the_truth(soet, bond):
    outcome = soet(f"hubbard -L 10 -U 4 --method dmrg,bethe --max-bond {bond} --json")
    limited, exact = outcome.rows
    assert outcome.status == 1
    assert not limited["converged"]
    assert f"limit of {bond}" in limited["message"]
    assert 0 < limited["energy_per_site"] - exact["energy_per_site"] < limited["error_estimate"]
    assert abs(limited["double_occupation"] - exact["double_occupation"]) < limited["error_estimate"]


@pytest.mark.parametrize("bond", [1, 2])
def test_a_state_stuck_behind_narrow_bonds_is_not_converged(bond):
    grids = [{"L": 6, "N": [2, 6, 10], "U": [4, 40]}, {"L": 10, "N": 6, "U": 40}]
    results = solve_all("hubbard", grids, method="dmrg", max_bond=bond, tol=1e-3)
    assert all("--max-bond" in result.message for result in results)
