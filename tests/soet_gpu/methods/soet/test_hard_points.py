"""Points on which self-consistency is known to go wrong."""

import gc
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import assert_on_the_graph, error_of, exact_in_potential, solve_all
from soet_gpu.functionals.balda import kinetic_energy
from soet_gpu.methods.soet import mixture, refinement
from soet_gpu.methods.soet.descent import Descent


def test_the_flat_two_level_surface_leads_to_the_minimum_not_the_stall():
    short, long = solve_all("run", [{"L": 32, "N": 30}, {"L": 128, "N": 126}], U=10)
    assert short.converged
    assert long.converged
    assert short.occupations[0] == pytest.approx(0.8498, abs=1e-4)
    assert long.occupations[0] < 0.9
    assert 45 <= np.count_nonzero(long.occupations == 1) <= 55
    assert long.total_energy < long.energy_history[0]
    assert_on_the_graph(long)


def test_a_trap_with_a_mott_plateau():
    trap = 0.01 * (np.arange(64) - 31.5) ** 2
    result = soet_gpu.solve(L=64, N=48, U=8, dfa="ibalda", boundary="open", potential=trap)
    assert result.converged
    assert np.count_nonzero(result.occupations == 1) == 38
    assert result.occupations[0] < 1e-4
    assert_on_the_graph(result)


def test_disorder_and_an_impurity_pinned_by_siam():
    random = np.random.default_rng(2)
    inputs = [{"N": N, "U": U, "potential": random.uniform(-2, 2, 8)} for N, U in ((8, 8), (6, 4), (10, 6), (4, 10))]
    for result in solve_all("run", [*inputs, {"N": [4, 6], "U": 20, "dfa": "siam-balda"}], L=8):
        assert result.converged
        assert_allclose(
            result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-4
        )
        assert_on_the_graph(result)
    assert result.occupations[0] == 1


def test_extreme_couplings_and_fillings(device):
    inputs = [{"U": [0, 1e-8, 100], "N": [2, 6, 14]}, {"U": 4, "N": [0, 16]}]
    *results, empty, full = solve_all("run", inputs, device, L=8, dfa="ibalda")
    for result in results:
        assert result.converged
        assert_allclose(
            result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-4
        )
        if result.U < 1:
            assert result.energy_per_site == pytest.approx(kinetic_energy(np.array(result.filling)), abs=1e-5)
            assert result.double_occupation == pytest.approx(result.filling**2 / 4, abs=1e-5)
    assert (empty.total_energy, full.total_energy, full.double_occupation) == pytest.approx((0, 32, 1), abs=1e-9)


def test_an_open_shell_solves_the_equations_or_names_the_degeneracy():
    for result in solve_all("run", [{"U": [1, 4], "dfa": "ibalda,2l-balda"}], L=8, N=4, boundary="periodic"):
        if result.converged:
            assert_allclose(
                result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-4
            )
            assert_on_the_graph(result)
        else:
            assert "degenerate" in result.message
    assert_allclose(soet_gpu.solve(L=8, N=4, U=0, boundary="periodic").occupations, 0.5)


def test_the_bond_limit_is_reported_with_an_error_that_covers_it():
    limited, free = solve_all("run", [{"max_bond": 3}, {}], L=16, N=12, U=6)
    assert not limited.converged
    assert "--max-bond" in limited.message
    assert 1e-5 < abs(limited.energy_per_site - free.energy_per_site) < limited.error_estimate


def test_the_iteration_limit_is_reported_and_spares_the_batch(monkeypatch):
    monkeypatch.setattr(refinement, "RULE", replace(refinement.RULE, most_steps_at_first=2))
    monkeypatch.setattr(mixture, "_LEVELS_TO_MIX", (2, 3))
    easy, hard = solve_all("run", [{"U": 0.1}, {"U": 20, "dfa": "siam-balda"}], L=8, N=4)
    assert easy.converged
    assert not hard.converged
    assert "iteration limit" in hard.message


def test_work_and_memory_stay_flat_over_500_solves():
    def calls_and_objects():
        calls = []
        sys.setprofile(lambda *event: calls.append(None))
        soet_gpu.solve(L=2, U=4, device="cpu")
        sys.setprofile(None)
        gc.collect()
        return len(calls), sys.getallocatedblocks()

    for count, U in enumerate(np.linspace(1, 9, 500)):
        assert soet_gpu.solve(L=2, U=U, device="cpu").converged
        if count == 20:
            early = calls_and_objects()
    late = calls_and_objects()
    assert late[0] <= 1.01 * early[0]
    assert late[1] - early[1] < 500


def test_a_state_stuck_behind_narrow_bonds_is_not_converged():
    stuck = soet_gpu.solve(L=10, N=2, U=4, M=2, max_bond=3, tol=1e-3)
    assert not stuck.converged
    assert "--max-bond" in stuck.message
    assert abs(stuck.energy_per_site - soet_gpu.solve(L=10, N=2, U=4, M=2).energy_per_site) < stuck.error_estimate


def test_a_misleading_secant_is_unlearned(monkeypatch):
    """Noise can suggest far too strong a response. The steps that follow are then tiny, and must still teach."""
    expected, start = soet_gpu.solve(L=16, N=6, U=2), Descent.start

    def misled(systems, target):
        descent = start(systems, target)
        wave = np.cos(2 * np.pi * 3 * np.arange(16) / 16)
        folded = systems.folding.fold(wave[None])
        descent.potential_secants[:, -1], descent.density_secants[:, -1] = folded, -15 * folded
        return descent._replace(potential=(expected.embedding_potential + 4e-5 * wave)[None])

    monkeypatch.setattr(Descent, "start", misled)
    result = soet_gpu.solve(L=16, N=6, U=2)
    assert result.converged
    assert result.iterations <= 12
    assert result.energy_per_site == pytest.approx(expected.energy_per_site, abs=1e-5)


def test_a_pinned_impurity_pins_no_padding_of_a_shorter_lattice():
    short, _ = solve_all("run", [{"L": 8}, {"L": 14}], N=6, U=20, dfa="siam-balda")
    assert short.converged
    assert short.occupations[0] == 1
    assert short.iterations < 40


def test_the_last_orbitals_are_filled_at_the_finest_tolerance():
    """Batch mates make a stage add several orbitals at once, which only the perturbation can reach."""
    alone = soet_gpu.solve(L=32, N=30, U=7.45, dfa="ibalda", tol=1e-9)
    together = soet_gpu.sweep(L=32, N=[30, 6, 10], U=[7.45, 12.1], dfa="ibalda", tol=1e-10)[0]
    assert_allclose(together.occupations, alone.occupations, atol=1e-8)


@pytest.mark.parametrize("tol", [1e-4, 1e-5, 1e-7])
def test_the_estimate_covers_a_dilute_gas_at_weak_coupling(tol):
    """Its gap is so small beside the band that a sweep with few eigensolver steps changes little, and seems done."""
    for result in soet_gpu.sweep(L=48, N=2, U=[0.857, 1.485], dfa="ibalda", tol=tol):
        exact = exact_in_potential(result, result.embedding_potential)
        assert result.converged
        assert_allclose(result.occupations, exact.occupations, atol=10 * result.error_estimate)
    assert result.energy_per_site == pytest.approx(
        soet_gpu.solve(L=48, N=2, U=1.485, dfa="ibalda", tol=1e-9).energy_per_site, abs=result.error_estimate
    )


@pytest.mark.parametrize(
    "grid",
    [
        {"N": 2, "M": 3, "U": [2.83, 2.72]},
        {
            "N": 60,
            "U": [3.93, 1.04],
            "boundary": "open",
            "first_impurity": "centre",
            "shape": "disorder",
            "strength": 2,
        },
    ],
    ids=["electrons", "holes"],
)
def test_the_estimate_covers_the_error_of_a_dilute_gas(grid):
    rough, fine = (soet_gpu.sweep(L=32, dfa="ibalda", tol=tol, **grid) for tol in (1e-4, 1e-6))
    for result, truth in zip(rough, fine, strict=True):
        expected = {name: getattr(truth, name) for name in ("energy_per_site", "total_energy", "occupations")}
        assert result.converged
        assert error_of(result, expected) <= result.error_estimate


def test_a_step_across_a_concave_kink_is_not_the_last():
    """The second step takes a site just past n = 1, from where it falls to 0.96."""
    chain = {"L": 64, "N": 60, "U": 0.63, "M": 0, "dfa": "ibalda", "boundary": "open", "shape": "disorder"}
    loose, tight = (soet_gpu.solve(**chain, strength=1.532, tol=tol) for tol in (1e-2, 1e-8))
    assert abs(loose.occupations - tight.occupations).max() <= 10 * loose.error_estimate


@pytest.mark.parametrize("U", [0.07, 0.5])
def test_a_rough_precision_keeps_the_faint_correlation_of_a_weak_U(U):
    loose, tight = (soet_gpu.solve(L=32, U=U, M=3, dfa="ibalda", tol=tol) for tol in (1e-3, 1e-5))
    assert loose.double_occupation == pytest.approx(tight.double_occupation, abs=loose.error_estimate)


def test_a_long_step_of_a_swinging_iteration_is_not_trusted():
    """Two electrons swing between the wells of the disorder, and one step comes out short by chance."""
    chain = {"L": 64, "N": 2, "U": 0.5595532515, "M": 0, "dfa": "ibalda", "boundary": "open", "shape": "disorder"}
    loose, tight = (soet_gpu.solve(**chain, strength=1.935602036, tol=tol) for tol in (1e-2, 1e-6))
    assert abs(loose.occupations - tight.occupations).max() <= 10 * loose.error_estimate


def test_the_estimate_holds_where_a_few_states_make_all_the_error():
    loose, tight = (soet_gpu.solve(L=32, U=5.808945315, dfa="2l-balda", tol=tol) for tol in (1e-8, 1e-10))
    assert loose.energy_per_site == pytest.approx(tight.energy_per_site, abs=loose.error_estimate)


@pytest.mark.parametrize(("N", "U"), [(2, 4), (22, 1.5), (22, 4)])
def test_two_carriers_on_three_impurities_are_correlated_in_orbitals_of_both_parities(N, U):
    """Only the outer impurities couple the odd ones, and no hop crosses between the spins to bring their states in."""
    result = soet_gpu.solve(L=12, N=N, U=U, M=3, dfa="ibalda", tol=1e-4)
    exact = exact_in_potential(result, result.embedding_potential)
    assert_allclose(U * result.impurity_double_occupation, U * exact.double_occupation[:3], atol=5e-5, rtol=0)


@pytest.mark.parametrize(
    ("L", "U", "boundary", "tol"),
    [
        (36, 3.36789123865798, "auto", 1.9e-8),
        (56, 3.661238612442901, "auto", 1.3e-7),
        (94, 5.716035626470995, "open", 1.5e-7),
        (174, 1.118054013905318, "auto", 1.1e-8),
        (1006, 3.12918559616303, "auto", 6.8e-8),
    ],
)
def test_two_precisions_at_half_filling_do_not_miss_the_same_faint_state(L, U, boundary, tol):
    result, truth = (soet_gpu.solve(L=L, U=U, boundary=boundary, dfa="ibalda", tol=each) for each in (tol, tol / 30))
    assert abs(result.energy_per_site - truth.energy_per_site) <= result.error_estimate + truth.error_estimate
