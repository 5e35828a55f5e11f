"""The resolvent of a long lattice and the steps that it takes, against dense algebra on the same lattice."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import one_body_matrix, reference_of, solve_all
from mps.devices.backend import to_host
from soet_gpu.impurity import long_lattice
from soet_gpu.impurity.resolvent import poles
from soet_gpu.inputs.grid import expand
from soet_gpu.methods.method import method_of
from soet_gpu.methods.soet import solve
from soet_gpu.methods.soet.response import Dense, Implicit

BOUNDARIES = "periodic", "antiperiodic", "open"


@pytest.fixture
def long_from(monkeypatch):
    return lambda coordinates: monkeypatch.setattr(long_lattice, "FEWEST_COORDINATES", coordinates)


def rough(L, strength=1.0, mirrored_for=None):
    potential = strength * np.random.default_rng(L).normal(size=L)
    return potential if mirrored_for is None else (potential + potential[(mirrored_for - 1 - np.arange(L)) % L]) / 2


@pytest.mark.parametrize(("nearest", "furthest"), [(0.1, 5), (1e-3, 8), (1e-6, 1e4)])
def test_the_poles_sum_to_the_sign_of_a_level(nearest, furthest):
    (frequencies,), (weights,) = poles(np.array([nearest]), np.array([furthest]))
    x = np.geomspace(nearest, furthest, 1000)[:, None]
    assert_allclose(x / (x**2 + frequencies**2) @ weights, 1, rtol=1e-13)


@pytest.mark.parametrize("M", range(4))
@pytest.mark.parametrize("is_mirrored", [True, False])
def test_every_kind_of_long_lattice_has_its_dense_density_and_energy(M, is_mirrored, device):
    """One batch, in which the shorter lattices are padded."""
    lattices = [
        (boundary, 0, rough(L, strength, M if is_mirrored else None), int(share * L))
        for boundary, (L, strength, share) in product(
            BOUNDARIES, [(400, 0.1, 0.37), (401, 3, 0.5), (250, 1, 0.005), (231, 30, 0.9), (210, 1, 1), (9, 1, 0.4)]
        )
        if not (is_mirrored and boundary == "open")
    ]
    reference = reference_of(lattices, M, device.xp)
    assert reference.resolvent
    found = map(to_host, (reference.density, reference.energy_of(reference.filling), reference.gap))
    for (*lattice, pairs), density, energy, gap in zip(lattices, *found, strict=True):
        (levels, orbitals), L = np.linalg.eigh(one_body_matrix(*lattice)), len(lattice[2])
        rounding = 1e-11 + 1e-15 / max(gap, 1e-6)  # which the pole next to the Fermi level magnifies
        assert energy == pytest.approx(2 * levels[:pairs].sum(), rel=1e-13, abs=rounding)
        assert pairs == L or gap == pytest.approx(levels[pairs] - levels[pairs - 1], abs=1e-11)
        if gap > 1e-6:
            assert_allclose(density[:L], 2 * (orbitals[:, :pairs] ** 2).sum(axis=1), atol=1e-9)


@pytest.mark.parametrize("potential", [np.zeros(400), np.tile([0.0, 0.7, 0.2, 0.0], 100)], ids=["mirror", "none"])
def test_a_degenerate_fermi_level_is_shared_evenly(potential):
    reference = reference_of([("periodic", 0, potential, 150)], 1)
    levels, orbitals = np.linalg.eigh(one_body_matrix("periodic", 0, potential))
    assert levels[150] - levels[149] < 1e-12
    assert_allclose(reference.density[0], orbitals**2 @ np.repeat([2, 1, 0], [149, 2, 249]), atol=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_failed_member_leaves_the_others_alone(boundary):
    sound = boundary, 0, rough(200), 70
    with np.errstate(invalid="ignore"):
        density = reference_of([(boundary, 0, np.r_[1.0, np.nan, rough(198)], 70), sound], 1).density
    assert np.isnan(density[0]).all()
    assert_allclose(density[1], reference_of([sound], 1).density[0], atol=1e-12)


@pytest.mark.parametrize(("boundary", "first", "M"), [("open", 0, 1), ("open", 90, 3), ("periodic", 0, 2)])
def test_the_impurities_cannot_tell_the_ritz_orbitals_from_the_true_ones(boundary, first, M, long_from):
    def propagators():
        """Of holes and of particles, over the excitation energies that compression asks for."""
        reference = reference_of([(boundary, first, rough(600, 0.1), 201)], M)
        sides = np.stack([reference.occupied[0], ~reference.occupied[0]])
        energies = np.geomspace(1e-3, 30, 10)[:, None]
        amplitudes, decay = reference.amplitudes[0], energies / (reference.distances + energies)
        return len(amplitudes), np.einsum("sk,ek,ki,kj->seij", sides, decay, amplitudes, amplitudes)

    count, found = propagators()
    long_from(1000)
    assert count < 200
    assert_allclose(found, propagators()[1], atol=1e-10)


def response_of(reference):
    return Implicit.of(reference.resolvent.response(reference.folding.pick(reference.folding.share)))


@pytest.mark.parametrize(("boundary", "mirrored_for"), [("open", None), ("antiperiodic", 1), ("periodic", None)])
def test_the_response_is_the_derivative_of_the_density(boundary, mirrored_for):
    potential, push = rough(400, 0.3, mirrored_for), rough(400, 1, mirrored_for)[(200 + np.arange(400)) % 400]
    reference = reference_of([(boundary, 0, potential, 130)], 1)
    plus, minus = (reference_of([(boundary, 0, potential + step * push, 130)], 1).density for step in (1e-6, -1e-6))
    modelled = response_of(reference).times(reference.folding.fold(push[None])[:, None])[:, 0]
    assert_allclose(reference.folding.unfold(modelled), (minus - plus) / 2e-6, atol=1e-6)


def test_iterations_do_what_dense_algebra_does():
    implicit = response_of(reference_of([("open", 0, rough(200, 0.3), 70)], 1)).regularised()
    dense, random = Dense(implicit.times(np.eye(200)[None])), np.random.default_rng(0)
    curvature, right, is_free = (
        random.normal(size=(1, 200)),
        random.normal(size=(1, 200)),
        random.random((1, 200)) < 0.5,
    )
    softest, right = dense.softest(curvature), right - right.mean()
    assert implicit.softest(curvature) == pytest.approx(softest, abs=1e-3)
    assert_allclose(np.diff(implicit.solve(right)), np.diff(dense.solve(right)), atol=1e-3)
    ours, plain = (matrix.screened(curvature, 1 - 2 * softest) for matrix in (implicit, dense))
    assert_allclose(ours.times(right[:, None]), plain.times(right[:, None]), atol=1e-5)
    assert_allclose(ours.solve_within(is_free, right), plain.solve_within(is_free, right), atol=1e-3)


@pytest.mark.parametrize(
    "point",
    [
        {"N": 48, "U": 4},
        {"N": 32, "U": 6, "dfa": "ibalda", "M": 0, "shape": "disorder", "strength": 1},
        {"N": 30, "U": 3, "dfa": "ibalda", "M": 2, "boundary": "open", "first_impurity": 20, "tol": 1e-4},
        {"N": 40, "U": 8, "dfa": "ibalda", "M": 0, "boundary": "open", "shape": "trap", "strength": 8},
    ],
    ids=["ring", "no mirror", "chain", "Mott plateau"],
)
def test_both_routes_reach_the_same_solution(point, device, long_from):
    (dense,) = solve_all("run", [point | {"L": 64}])
    long_from(16)
    (result,) = solve_all("run", [point | {"L": 64}], device)
    assert (result.converged, dense.converged) == (True, True)
    assert result.energy_per_site == pytest.approx(dense.energy_per_site, abs=result.error_estimate)
    assert_allclose(result.occupations, dense.occupations, atol=10 * result.error_estimate)


def test_both_routes_reach_the_same_lieb_maximum(long_from):
    (dense,) = soet_gpu.lieb(L=64, N=40, U=5, M=1)
    long_from(16)
    (result,) = soet_gpu.lieb(L=64, N=40, U=5, M=1)
    assert result.converged
    assert abs(result.impurity_correlation_energy - dense.impurity_correlation_energy) <= result.error_estimate


def test_a_rough_direction_among_empty_sites_is_no_failure(monkeypatch):
    """The restricted system is all but singular there. Dense algebra finds no solution either."""
    monkeypatch.setattr(solve, "pure_or_mixed", partial(solve.pure_or_mixed, may_mix=False))
    lattice = {"L": 1081, "N": 216, "boundary": "open", "first_impurity": "centre", "shape": "disorder", "strength": 8}
    result = soet_gpu.solve(U=4, dfa="siam-balda", **lattice)
    assert not result.converged
    assert "open shell" in result.message or "cross" in result.message


def test_the_longest_lattice_is_planned_at_a_cost_linear_in_its_length():
    points = expand("run", [{"L": [2048, 8192], "filling": 0.75, "U": 4}]).points
    short, long = (method_of(point.command).cost(point) for point in points)
    assert long.seconds < 4.5 * short.seconds
    assert long.memory < 4.5 * short.memory


def test_only_the_soft_members_of_a_large_dense_response_are_diagonalised(device):
    xp, curvature = device.xp, np.linspace([-0.1, -0.3, -2], 1, 120).T
    softest = Dense(xp.asarray(np.tile(2 * np.eye(120), (3, 1, 1)))).softest(xp.asarray(curvature))
    assert to_host(softest) == pytest.approx([0, -0.6, -4])
