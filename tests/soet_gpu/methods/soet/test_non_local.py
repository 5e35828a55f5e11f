"""Self-consistency with a functional of the whole density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import exact_in_potential, solve_all
from mps.devices.device import CPU
from soet_gpu.functionals.balda import balda
from soet_gpu.functionals.learned import LearnedBath
from soet_gpu.functionals.sites import Sites
from soet_gpu.impurity import long_lattice

ROUGH = np.random.default_rng(5).uniform(-1, 1, 8)
PLATEAU = {"L": 40, "N": 28, "U": 8, "boundary": "open", "shape": "trap", "strength": 6.25}


def balda_by_site(n, U):
    """The same functional as iBALDA, but the solver is not told that it is local."""
    found = balda(U.reshape(-1, 1))(n.reshape(-1, 1))
    return found.energy.reshape(n.shape).sum(axis=1), found.d_dn.reshape(n.shape), found.d_dU.reshape(n.shape)


def assert_at_a_minimum(result):
    """The potential is a subgradient: no small move of the density lowers g(n) - w·n."""
    L, first = result.L, result.first_impurity
    is_ring = result.boundary != "open"
    g = LearnedBath(np.array([result.U]), result.M, Sites(*map(np.array, ([L], [is_ring], [first * (not is_ring)])), L))
    external = result.potential if len(result.potential) else 0
    n, w = (np.roll(x, -first) for x in (result.occupations, result.embedding_potential - external))
    moves = 1e-3 * np.random.default_rng(0).normal(size=(4, L)) * np.minimum(n, 2 - n) / L**0.5
    here = g(n[None]).energy.sum()
    for move in (*moves, *-moves):
        assert g((n + move)[None]).energy.sum() - here - w @ move > -2e-3 * np.linalg.norm(move)


@pytest.mark.parametrize(
    "point",
    [
        PLATEAU | {"M": 0},
        {"L": 12, "N": 10, "U": 8, "M": 1, "boundary": "open", "first_impurity": 4, "shape": "trap", "strength": 3},
        {"L": 8, "N": 4, "U": 4, "M": 0, "boundary": "periodic", "potential": ROUGH / 10},
        {"L": 8, "N": 6, "U": 4, "M": 2, "density": "uniform"},
        {"L": 8, "N": 8, "U": 4, "M": 1},
    ],
    ids=["plateau", "impurity", "mixture", "uniform density", "half filling"],
)
def test_a_users_local_functional_gives_what_the_local_solver_does(point):
    expected, result = (soet_gpu.solve(**point, dfa=dfa) for dfa in ("ibalda", balda_by_site))
    assert result.converged
    assert result.energy_per_site == pytest.approx(expected.energy_per_site, abs=2e-5)
    for name in ("total_energy", "occupations", "double_occupations", "weights"):
        assert_allclose(getattr(result, name), getattr(expected, name), atol=2e-4)


def test_a_batch_of_unlike_lattices_solves_its_equations(device):
    inputs = [
        {"L": 8, "N": 8, "U": 8, "boundary": "open", "first_impurity": 3, "potential": ROUGH},
        {"L": 7, "N": 6, "U": 5, "first_impurity": 6, "potential": ROUGH[:7]},
        {"L": 7, "N": 10, "U": 3, "boundary": "open", "first_impurity": 3},
    ]
    for result in solve_all("run", inputs, device, dfa="learned", M=1, tol=1e-4):
        assert result.converged
        assert_allclose(
            result.occupations, exact_in_potential(result, result.embedding_potential).occupations, atol=1e-3
        )
        assert_at_a_minimum(result)


@pytest.mark.parametrize(("M", "boundary"), [(0, "open"), (5, "auto")])
def test_the_double_occupations_add_up_to_the_slope_of_the_energy(M, boundary):
    lattice = {"L": 7, "N": 6, "M": M, "boundary": boundary, "potential": ROUGH[:7]}
    below, result, above = soet_gpu.sweep(**lattice, U=[3.99, 4, 4.01], dfa="learned", tol=1e-7)
    assert result.double_occupations.sum() == pytest.approx((above.total_energy - below.total_energy) / 0.02, abs=3e-5)


def test_with_impurities_everywhere_nothing_is_left_to_the_functional():
    lattice = {"L": 6, "N": 4, "U": 5, "boundary": "open", "potential": ROUGH[:6]}
    result, (exact,) = soet_gpu.solve(**lattice, M=6, dfa="learned"), soet_gpu.exact(**lattice, method="ed")
    for name in ("total_energy", "occupations", "double_occupations"):
        assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-5)


def assert_that_both_routes_agree(point, device, monkeypatch):
    dense = soet_gpu.solve(**point, M=0, dfa="learned", device="cpu")
    assert_at_a_minimum(dense)
    monkeypatch.setattr(long_lattice, "FEWEST_COORDINATES", 16)
    (result,) = solve_all("run", [point], device, M=0, dfa="learned", tol=1e-5 if device.kind == "cpu" else 1e-2)
    assert (dense.converged, result.converged) == (True, True), result.message
    assert_allclose(result.occupations, dense.occupations, atol=10 * (result.error_estimate + dense.error_estimate))


def test_the_long_route_finds_the_same_plateau(device, monkeypatch):
    assert_that_both_routes_agree(PLATEAU, device, monkeypatch)


def test_the_long_route_agrees_on_a_ring_just_below_half_filling(monkeypatch):
    assert_that_both_routes_agree({"L": 36, "N": 34, "U": 8, "shape": "disorder", "strength": 1}, CPU, monkeypatch)
