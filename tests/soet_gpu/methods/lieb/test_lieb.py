"""Lieb maximisation against independent references."""

import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import check_references, exact_in_potential, references, solve_all


def test_lieb_maximisation(device):
    check_references(references("lieb"), 1e-5, 1e-7, device)


def test_lieb_on_an_open_chain_makes_the_density_uniform():
    result, free = solve_all("lieb", [{"U": [5, 0]}], L=6, N=4, M=2, boundary="open", t=2, tol=1e-7)
    exact, exact_free = (exact_in_potential(r, r.potential) for r in (result, free))
    assert_allclose(exact.occupations, 2 / 3, atol=1e-6)
    assert result.impurity_correlation_energy == pytest.approx(exact.energy - exact_free.energy - 10 / 9, abs=2e-7)
    assert free.impurity_correlation_energy == pytest.approx(0, abs=2e-7)


def test_a_loose_tolerance_does_not_lose_a_dilute_impurity():
    """With two electrons on a long ring, all states with an electron on an impurity are faint."""
    (result,) = soet_gpu.lieb(L=136, N=2, U=20, M=2, tol=2.6e-3)
    assert result.converged
    assert -20 * 2 * result.filling**2 / 4 - 1e-3 < result.impurity_correlation_energy < 0
