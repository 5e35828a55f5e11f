"""Lieb maximisation against independent references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import check_references, exact_in_potential, references, solve_all
from oracle import diagonalise
from soet_gpu.lattice.geometry import hopping
from soet_gpu.methods.lieb.solve import mixture_warning
from soet_gpu.methods.soet.refinement import Refinement


def test_lieb_maximisation(device):
    check_references(references("lieb")[:: 1 if device.kind == "cpu" else 5], 1e-5, 1e-7, device)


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


def inverse_problem(v, U, pairs, M, first_impurity, boundary):
    """The options for the density of the potential `v`, and that ground state."""
    repulsion = U * np.roll(np.arange(len(v)) < M, first_impurity)
    exact = diagonalise(hopping(len(v), boundary) + np.diag(v), repulsion, (pairs, pairs))
    return {
        "occupations": exact.occupations,
        "U": U,
        "M": M,
        "first_impurity": first_impurity,
        "boundary": boundary,
    }, exact


@pytest.mark.parametrize(
    ("L", "pairs", "M", "first_impurity", "boundary"),
    [(8, 3, 3, 2, "open"), (7, 3, 2, 6, "periodic"), (6, 3, 6, 0, "open"), (7, 5, 0, 0, "open")],
)
def test_a_density_gives_back_its_potential(L, pairs, M, first_impurity, boundary):
    v = np.random.default_rng(L).uniform(-1, 1, L)
    options, exact = inverse_problem(v - v.mean(), 5, pairs, M, first_impurity, boundary)
    (result,) = soet_gpu.lieb(**options | {"U": 10}, t=2)
    assert (result.converged, result.message, result.N) == (True, "", 2 * pairs)
    assert_allclose(result.potential / 2, v - v.mean(), atol=100 * result.error_estimate)

    n, impurities = exact.occupations, (first_impurity + np.arange(M)) % L
    levels, orbitals = np.linalg.eigh(hopping(L, boundary) + np.diag(result.kohn_sham_potential / 2))
    assert_allclose(2 * (orbitals[:, :pairs] ** 2).sum(axis=1), n, atol=1e-9)
    assert result.kohn_sham_potential.mean() == pytest.approx(0, abs=1e-12)
    F, T_s = exact.energy - (v - v.mean()) @ n, 2 * levels[:pairs].sum() - result.kohn_sham_potential @ n / 2
    hartree = (n[impurities] ** 2).sum() / 4
    assert result.impurity_correlation_energy / 2 == pytest.approx(F - T_s - 5 * hartree, abs=1e-5)
    assert result.d_dU == pytest.approx(exact.double_occupation[impurities].sum() - hartree, abs=1e-5)


def test_a_batch_of_densities_is_solved_together(device, monkeypatch):
    potentials = np.array([[0.5, -0.5, 0, 0, -0.5, 0.5], [1, 0, -1, 0.3, -0.2, -0.1]])  # only one has a mirror
    densities = [inverse_problem(v, 4, 2, 2, 2, "open")[1].occupations.round(7) for v in potentials]
    sizes, run = [], Refinement.run
    monkeypatch.setattr(Refinement, "run", lambda self: sizes.append(len((found := run(self)).obstacles)) or found)
    options = {"occupations": np.array(densities), "U": 4, "M": 2, "first_impurity": 2, "boundary": "open"}
    assert_allclose([result.potential for result in solve_all("lieb", [options], device)], potentials, atol=1e-3)
    assert sizes == [2, 2]


def test_a_density_that_needs_a_mixture_says_so():
    """Two electrons in the two lowest orbitals of this ring, which are degenerate, cannot give it as one state."""
    options, _ = inverse_problem(np.array([0.1, 0, -0.15, 0.05]), 8, 1, 4, 0, "antiperiodic")
    (result,) = soet_gpu.lieb(**options, tol=1e-4)
    assert (result.converged, result.message) == (True, mixture_warning("free electrons"))
    assert_allclose(result.potential, [0.1, 0, -0.15, 0.05], atol=100 * result.error_estimate)
    levels = np.linalg.eigvalsh(hopping(4, "antiperiodic") + np.diag(result.kohn_sham_potential))
    assert levels[1] == pytest.approx(levels[0], abs=1e-8)


@pytest.mark.parametrize(
    ("occupations", "cause"),
    [
        ([0, 1, 0.5, 0.5], "site 0 is empty"),
        ([1, 0.5, 2, 0.5], "site 2 is full"),
        ([1, 1e-13, 0.5, 0.5], "site 1 is within 1e-10 of being empty"),
    ],
)
def test_a_density_that_no_potential_gives_is_refused(occupations, cause):
    with pytest.raises(ValueError, match=cause):
        soet_gpu.lieb(occupations=occupations, U=4, boundary="open")


def test_a_site_too_empty_to_fix_its_potential_is_named():
    (result,) = soet_gpu.lieb(occupations=[0.5, 1e-9, 1, 0.5], U=4, M=0, boundary="open")
    assert not result.converged
    assert "site 1 holds 1e-09" in result.message
