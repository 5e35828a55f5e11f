"""The fully interacting model."""

import numpy as np
import pytest

from helpers import check_references, references, solve_all
from soet_gpu.methods.hubbard.bethe import bethe


@pytest.mark.parametrize("row", references("hard_cases"), ids=lambda row: str(row["input"]))
def test_hard_cases(row, device):
    (result,) = solve_all("hubbard", [row["input"]], device)
    assert result.converged
    assert (
        -1e-9 <= result.total_energy - row["expected"]["total_energy"] <= 10 * result.t * result.error_estimate + 1e-9
    )


def test_bethe_rings():
    check_references(references("hubbard_rings"), 1e-8, 1e-7)


@pytest.mark.parametrize("method", ["bethe", "ed", "dmrg"])
def test_published_values(method):
    """With DMRG this includes the triplet ground state of 8 electrons on 14 sites."""
    check_references([row for row in references("published") if row["input"]["method"] == method], 1e-5, 1e-8)


def test_the_three_methods_agree_on_both_sides_of_half_filling():
    grid = {"L": [5, 6], "N": [2, 8], "U": [0, 1e-5, 0.3, 20], "t": 0.5, "tol": 1e-7}
    exact, *others = (solve_all("hubbard", [grid], method=method) for method in ("ed", "bethe", "dmrg"))
    for results in others:
        for result, expected in zip(results, exact, strict=True):
            assert result.converged
            for name in ("energy_per_site", "double_occupation", "correlation_energy", "d_dU"):
                assert getattr(result, name) == pytest.approx(getattr(expected, name), abs=1e-7)


@pytest.mark.parametrize(("filling", "U"), [(0.5, 0.01), (0.5, 0.5), (0.96875, 6), (1, 6), (1.25, 3)])
def test_the_infinite_chain_is_the_limit_of_rings(filling, U):
    short, long, chain = (np.array(bethe(L, filling, U)[:2]) for L in (128, 256, 0))
    assert chain == pytest.approx((4 * long - short) / 3, abs=2e-6)


def test_the_correlation_energy_has_its_derivatives():
    low, middle, high, stiff = solve_all(
        "hubbard", [{"U": [3.999, 4, 4.001]}, {"U": 4, "t": 1.0001}], L=8, N=6, method="bethe"
    )
    assert middle.d_dU == pytest.approx((high.correlation_energy - low.correlation_energy) / 0.002, abs=1e-7)
    assert middle.d_dt == pytest.approx((stiff.correlation_energy - middle.correlation_energy) / 1e-4, abs=1e-4)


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
    results = solve_all(
        "hubbard", [{"L": [6, 10], "N": [2, 6, 10], "U": [4, 40]}], method="dmrg", max_bond=bond, tol=1e-3
    )
    assert all("--max-bond" in result.message for result in results)
