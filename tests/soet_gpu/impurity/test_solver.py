"""Spin symmetry, the choice of precisions and the extrapolation along them, against exact diagonalisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import one_body_matrix, reference_of, solve_all
from mps.devices.device import CPU, open_gpu
from oracle import diagonalise
from soet_gpu.impurity import embedding
from soet_gpu.impurity.precision import Precision, Schedule, Wanted

PRECISION = Precision(1e-7, 1e-5, 1e-10, 1024, Wanted.OCCUPATIONS)


@pytest.fixture
def chains(monkeypatch):
    """Of the states that were measured."""
    found, expectations = [], embedding._expectations

    def recorded(state, *arguments):
        found.append(state.chain)
        return expectations(state, *arguments)

    monkeypatch.setattr(embedding, "_expectations", recorded)
    return found


def solved(solver, lattice, M, precision=PRECISION):
    reference = reference_of([lattice], M)
    return solver.solve(np.arange(1), reference, np.zeros((1, M)), precision, np.full(1, 1e-6))


def assert_exact(solution, lattice, M, U):
    *geometry, pairs = lattice
    sites = len(geometry[2])
    exact = diagonalise(one_body_matrix(*geometry), U * (np.arange(sites) < M), (pairs, pairs))
    assert_allclose(solution.energy, exact.energy, atol=1e-6)
    assert_allclose(solution.occupations[0], exact.occupations, atol=1e-4)
    assert_allclose(solution.double_occupation[0], exact.double_occupation[:M], atol=1e-4)


@pytest.mark.parametrize("is_on_sites", [False, True])
def test_a_closed_shell_is_swept_as_a_singlet(is_on_sites, chains, sweeps_only):
    lattice, M = ("open", 0, 0.3 * np.cos(np.arange(10.0)), 2), 5
    hopping = one_body_matrix("open", 0, np.zeros(10))[None] if is_on_sites else None
    solution = solved(embedding.ImpuritySolver(np.full(1, 3.0), M, hopping), lattice, M)
    assert chains[-1].is_spin_adapted
    assert_exact(solution, lattice, M, 3.0)


def test_a_ring_with_an_open_shell_is_free_to_be_a_triplet(chains, sweeps_only):
    lattice = "periodic", 0, np.array([0, 0, 0, 0, 0, 0.8]), 2
    solver = embedding.ImpuritySolver(np.full(1, 8.0), 6, one_body_matrix("periodic", 0, np.zeros(6))[None])
    solution = solved(solver, lattice, 6)
    assert not chains[-1].is_spin_adapted
    assert_exact(solution, lattice, 6, 8.0)


def test_a_barrier_that_rises_on_the_way_ends_the_symmetry(chains, sweeps_only):
    solver = embedding.ImpuritySolver(np.full(1, 4.0), 5, one_body_matrix("open", 0, np.zeros(6))[None])
    solved(solver, ("open", 0, np.zeros(6), 2), 5)
    walled = "open", 0, np.array([0, 0, 40.0, 0, 0, -1]), 2
    solution = solved(solver, walled, 5, PRECISION._replace(cutoff=1e-12))
    assert [chain.is_spin_adapted for chain in chains] == [True, False]
    assert_exact(solution, walled, 5, 4.0)


def test_the_bond_limit_of_singlets_is_kept_and_named():
    result = soet_gpu.solve(L=20, U=4, M=5, dfa="ibalda", max_bond=20)
    assert (result.converged, result.bond_dimension) == (False, 20)
    assert "bond dimension limit of 20" in result.message


def test_extrapolated_results_lie_closer_than_those_of_the_last_precision():
    """The values are those of tol = 1e-7, without extrapolation."""
    result, exact = soet_gpu.solve(L=32, U=4, M=3, dfa="ibalda", tol=1e-4), -18.25795892
    assert abs(result.energy_per_site + 0.45528223) <= result.error_estimate <= 1e-4
    assert abs(result.total_energy - exact) < abs(result.energy_history[-1] - exact) / 2


def test_singlets_and_extrapolation_work_on_a_card(meter):
    options = {"L": 12, "U": 0.5, "M": 5, "dfa": "ibalda", "tol": 1e-2}
    (on_a_card,), (expected,) = (solve_all("run", [options], device) for device in (open_gpu(), CPU))
    assert on_a_card.converged, on_a_card.message
    assert on_a_card.total_energy == pytest.approx(expected.total_energy, abs=1e-3)


def test_the_last_step_is_only_as_long_as_the_error_requires():
    linear, other = (
        Schedule(1e-5, 3, 1024, wanted) for wanted in (Wanted.SMOOTH_DOUBLE_OCCUPATION, Wanted.OCCUPATIONS)
    )
    steps = [linear.first().error / linear.after(linear.first(), excess).error for excess in (1.1, 7, 70)]
    assert_allclose(steps, [4, 10, 10])
    assert other.first().error / other.after(other.first(), 1.1).error == pytest.approx(12)


@pytest.mark.parametrize(("M", "U", "exact"), [(4, 20.604602146228004, -0.94756), (5, 16.60375232285574, -1.28809)])
def test_strong_impurities_do_not_trap_the_electrons_on_one_side(M, U, exact):
    """Rough sweeps alone stay in such a state, with a compressed bath or on the sites. The values are at tol = 1e-4."""
    result = soet_gpu.solve(L=16, M=M, U=U, dfa="ibalda", boundary="open", first_impurity="centre", tol=1e-2)
    assert result.total_energy == pytest.approx(exact, abs=10 * result.error_estimate)
