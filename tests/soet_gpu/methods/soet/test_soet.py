"""Self-consistent SOET against independent references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import assert_on_the_graph, check_references, exact_in_potential, references, solve_all
from mps.devices.device import CPU
from soet_gpu.functionals.balda import balda, kinetic_energy
from soet_gpu.impurity import solver
from soet_gpu.lattice.geometry import hopping
from soet_gpu.methods.soet.refinement import Refinement


def test_small_lattices(device):
    rows = references("soet_small")[:: 1 if device.kind == "cpu" else 4]
    for row, result in zip(rows, check_references(rows, 1e-5, 1e-8, device), strict=True):
        assert np.count_nonzero(result.occupations == 1) == row["pinned_sites"] or result.M == result.L
        assert result.device == device.kind


def test_rings(device):
    check_references(references("soet_rings")[:: 1 if device.kind == "cpu" else 5], 1e-5, 1e-8, device)


def test_two_impurities():
    check_references(references("soet_multi"), 1e-5, 5e-7)


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_the_estimate_covers_the_error_at_any_tolerance(tol):
    rows = [row for row in references("soet_small") + references("soet_rings") if row["input"]["M"] == 1]
    check_references([row for row in rows if row["input"]["L"] <= 32][::2], tol, 1e-8)


def test_without_impurities_it_is_kohn_sham_balda(device):
    (result,) = solve_all("run", [{"L": 16, "N": 10, "U": 4, "M": 0}], device)
    n = np.array([[10 / 16]])
    correlation = balda(np.array([[4.0]]))(n)
    assert result.energy_per_site == pytest.approx((kinetic_energy(n) + n**2 + correlation.energy).item(), abs=1e-12)
    assert result.double_occupation == pytest.approx((n**2 / 4 + correlation.d_dU).item(), abs=1e-12)


@pytest.mark.parametrize(
    ("L", "M", "boundary"),
    [(7, 5, "auto"), (8, 4, "auto"), (4, 3, "auto"), (16, 5, "auto"), (27, 9, "auto"), (24, 6, "open")],
)
def test_many_impurities_solve_the_equations(L, M, boundary, sweeps_only):
    N = 4 if L < 16 else 2
    result = soet_gpu.solve(L=L, N=N, U=4, M=M, boundary=boundary, potential=np.sin(np.arange(L)) / 2)
    exact = exact_in_potential(result, result.embedding_potential)
    assert result.converged
    assert_allclose(result.occupations, exact.occupations, atol=1e-4)
    assert result.double_occupation == pytest.approx(exact.double_occupation[:M].mean(), abs=1e-5)
    assert_allclose(result.embedding_potential[:M], result.potential[:M], atol=1e-9)
    assert_on_the_graph(result)


def test_many_impurities_on_a_short_ring_fit_the_default_bond_limit():
    """The energy is from DMRG on the sites themselves, which takes χ = 1945."""
    result = soet_gpu.solve(L=16, U=4, M=6)
    assert result.converged
    assert result.total_energy == pytest.approx(-9.0903525, abs=10 * result.error_estimate)


def test_many_impurities_in_an_open_shell_keep_their_sites(sweeps_only):
    result = soet_gpu.solve(L=17, N=4, U=1, M=6, boundary="periodic", tol=1e-4)
    assert result.converged
    assert_allclose(result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-3)


def test_the_dfas_share_one_solve_at_half_filling(monkeypatch):
    sizes, run = [], Refinement.run
    monkeypatch.setattr(Refinement, "run", lambda self: sizes.append(len((found := run(self)).obstacles)) or found)
    results = soet_gpu.sweep(L=8, U=[2, 4], dfa="ibalda,siam-balda,2l-balda", density="uniform,self-consistent")
    assert sizes == [2]
    assert len({result.double_occupation for result in results}) == 6
    assert_allclose(results[0].embedding_potential, [0, *[1] * 7])


def test_a_large_batch_starts_from_sample_and_agrees_with_points_alone(monkeypatch, device):
    calls, real = [], solver.start_from_sample
    monkeypatch.setattr(solver, "start_from_sample", lambda *arguments: calls.append(1) or real(*arguments))
    results = solve_all("run", [{"L": [8, 12], "N": [4, 6, 10], "U": "1:11"}], device, density="uniform")
    assert calls == [1]
    for result in results[::13]:
        if result.L == 8:
            assert_allclose(
                result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-4
            )
        (alone,) = solve_all("run", [{"L": result.L, "N": result.N, "U": result.U}], CPU, density="uniform")
        assert result.energy_per_site == pytest.approx(alone.energy_per_site, abs=1e-5)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_a_uniform_density_without_impurities_is_free_electrons_and_balda(boundary, device):
    """N = 4 is an open shell of the ring."""
    grid = {"L": [8, 10], "N": [0, 4, 6], "U": [1, 5], "boundary": boundary, "density": "uniform", "M": 0}
    for result in solve_all("run", [grid], device):
        levels, U = np.linalg.eigvalsh(hopping(result.L, boundary)), result.U
        n = result.occupations
        g = U * n**2 / 4 + soet_gpu.functional("balda", U=U, n=n).energy
        assert result.converged
        assert n.sum() == pytest.approx(result.N)
        assert result.total_energy == pytest.approx(2 * levels[: result.N // 2].sum() + g.sum(), abs=1e-12)
        uniform = soet_gpu.functional("balda", U=U, n=result.filling)
        assert result.double_occupation == pytest.approx(result.filling**2 / 4 + uniform.d_dU, abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"N": 6, "dfa": "2l-balda", "first_impurity": 3, "potential": np.sin(np.arange(10)), "boundary": "open"},
        {"N": 6, "dfa": "lieb-bethe", "M": 2, "first_impurity": 9, "potential": np.sin(np.arange(10))},
        {"N": 10, "dfa": "siam-balda"},
        {"N": 6, "M": 0, "boundary": "open"},
        {"N": 6, "M": 0, "density": "uniform"},
    ],
)
def test_the_double_occupations_add_up_to_the_slope_of_the_energy(options):
    below, result, above = soet_gpu.sweep(L=10, U=[2.99, 3, 3.01], tol=1e-7, **options)
    doubles, impurities = result.double_occupations, (result.first_impurity + np.arange(result.M or 10)) % 10
    assert doubles.sum() == pytest.approx((above.total_energy - below.total_energy) / 0.02, abs=2e-5)
    assert doubles[impurities].mean() == pytest.approx(result.double_occupation, abs=1e-12)
    n = np.delete(result.occupations, impurities)
    correlation = soet_gpu.functional("bethe" if result.dfa == "lieb-bethe" else "balda", U=3, n=n) if len(n) else None
    assert_allclose(np.delete(doubles, impurities), n**2 / 4 + (correlation.d_dU if correlation else 0), atol=1e-12)
