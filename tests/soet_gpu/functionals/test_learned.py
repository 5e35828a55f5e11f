"""The learned functional: what it has by construction, and what its weights give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from mps.devices.backend import to_host
from oracle import diagonalise
from soet_gpu.functionals import learned
from soet_gpu.functionals.learned import LearnedBath
from soet_gpu.functionals.sites import Sites
from soet_gpu.methods.hubbard.bethe import bethe

STEP = 1e-6
LATTICES = (9, False, 4), (50, False, 0), (50, False, 31), (5, True, 0), (24, True, 0), (70, True, 0)
"""Length, whether it is a ring, and the first impurity."""


def bath(U, M, *lattices, xp=np):
    lengths, is_ring, first = map(np.array, zip(*lattices, strict=True))
    return LearnedBath(xp.asarray(np.full(len(lengths), U, float)), M, Sites(lengths, is_ring, first, lengths.max()))


def rough_density(functional):
    return np.random.default_rng(0).uniform(0.4, 1.5, functional.sites.is_site.shape) * functional.sites.is_site


@pytest.mark.parametrize("M", [0, 1, 4])
def test_the_derivatives_are_those_of_the_energy(M):
    g = bath(5.3, M, *LATTICES)
    n, found = rough_density(g), g(rough_density(g))
    for move in np.random.default_rng(1).normal(size=(3, *n.shape)):
        change = g(n + STEP * move).energy - g(n - STEP * move).energy
        assert_allclose((found.d_dn * move).sum(axis=1), change.sum(axis=1) / (2 * STEP), atol=1e-6)
    change = bath(5.3 + STEP, M, *LATTICES)(n).energy - bath(5.3 - STEP, M, *LATTICES)(n).energy
    assert_allclose(found.d_dU.sum(axis=1), change.sum(axis=1) / (2 * STEP), atol=1e-6)


@pytest.mark.parametrize("M", [0, 3])
def test_neither_the_batch_nor_the_device_nor_the_stretches_matter(M, device, monkeypatch):
    together = bath(5.3, M, *LATTICES, xp=device.xp)
    n = rough_density(together)
    found = np.array([to_host(part) for part in together(device.xp.asarray(n))])
    assert not found[:, ~together.sites.is_site].any()
    for row, lattice in enumerate(LATTICES):
        monkeypatch.setattr(learned, "_LONGEST_STRETCH", 128 if row % 2 else 2)
        alone = bath(5.3, M, lattice)(n[row : row + 1, : lattice[0]])
        assert_allclose(found[:, row, : lattice[0]], np.array(alone)[:, 0], atol=1e-11)


@pytest.mark.parametrize("U", [0.7, 4, 30])
def test_a_uniform_ring_has_the_bethe_energy_and_gap(U):
    n = np.array([0.03, 0.6, 1 - 1e-9, 1, 1 + 1e-9, 1.7])[:, None]
    found, exact = bath(U, 0, *[(16, True, 0)] * len(n))(n * np.ones(16)), soet_gpu.functional("bethe", U=U, n=n)
    assert_allclose(found.energy - U * n**2 / 4 - exact.energy, 0, atol=1e-12)
    assert_allclose(found.d_dn - U * n / 2 - exact.d_dn, 0, atol=1e-9)
    assert_allclose(found.d_dU - n**2 / 4 - exact.d_dU, 0, atol=1e-12)


@pytest.mark.parametrize(("U", "M"), [(0, 0), (0, 2), (6, 9)])
def test_it_vanishes_without_repulsion_and_without_a_bath(U, M):
    g = bath(U, M, (9, False, 0), (9, True, 0))
    found = g(rough_density(g))
    assert_allclose([found.energy, found.d_dn], 0, atol=1e-12)


def test_the_symmetries():
    L, M, U = 30, 3, 6.0
    n = np.random.default_rng(0).uniform(0.2, 1.8, L)

    def energy(n, first, is_ring=False):
        return bath(U, M, (L, is_ring, 0 if is_ring else first))(np.roll(n, -first)[None]).energy.sum()

    assert energy(n[::-1], L - M - 5) == pytest.approx(energy(n, 5), abs=1e-11)
    assert energy(n[::-1], L - M - 5, True) == pytest.approx(energy(n, 5, True), abs=1e-11)
    hartree_change = U * (1 - np.delete(n, range(5, 5 + M))).sum()
    assert energy(2 - n, 5) == pytest.approx(energy(n, 5) + hartree_change, abs=1e-11)


def test_the_expansion_holds_across_the_kink():
    g = bath(8, 0, (40, True, 0))
    n, move = 1 + 2e-6 * np.cos(np.arange(40) / 2)[None], 5e-6 * np.sin(np.arange(40) / 3)[None]
    model = g.expansion(n)
    before, after = abs(g.smoothed(np.stack([n - 1, n + move - 1], axis=1)))[0]
    expected = (model.slope * move + model.jump * (after - before)).sum()
    assert (g(n + move).energy - g(n).energy).sum() == pytest.approx(expected, rel=1e-3)
    assert 2 * model.jump == pytest.approx(4.6795, abs=1e-3)  # the gap of Lieb and Wu


def test_the_weights_on_a_disordered_chain(device):
    potential = np.random.default_rng(2).uniform(-1.5, 1.5, 9)
    exact = diagonalise(np.diag(potential) - np.eye(9, k=1) - np.eye(9, k=-1), np.full(9, 5.0), (3, 3))
    chain = {"L": 9, "N": 6, "U": 5, "boundary": "open", "potential": potential}
    result = soet_gpu.solve(**chain, M=int(device.kind == "cpu"), dfa="learned", tol=1e-3, device=device.kind)
    assert (result.converged, result.message) == (True, "")
    assert result.total_energy / 9 == pytest.approx(exact.energy / 9, abs=1.5e-3)
    assert np.std(result.occupations - exact.occupations) < 0.008
    assert np.sqrt(np.mean((result.double_occupations - exact.double_occupation) ** 2)) < 0.0025


@pytest.mark.parametrize("N", [112, 120])
def test_the_weights_on_a_ring_just_below_half_filling(N):
    result, exact = soet_gpu.solve(L=128, N=N, U=10, dfa="learned", tol=1e-3), bethe(0, N / 128, 10)
    assert (result.converged, result.message) == (True, "")
    assert result.total_energy_per_site == pytest.approx(exact[0], abs=1e-3)
    assert result.double_occupation == pytest.approx(exact[1], abs=3e-3)
    assert np.ptp(result.occupations) < 0.02


@pytest.mark.parametrize(
    ("U", "n", "is_ring", "warning"),
    [
        (8, np.linspace(0, 1, 20), False, ""),
        (8, np.linspace(0, 1.6, 20), False, learned.LOCALISED),
        (8, np.resize([0.4, 0.9], 20), True, learned.LOCALISED),
        (2, np.resize([0.4, 0.9], 20), True, ""),
        (12, np.ones(12), True, ""),
        (17, np.ones(12), True, learned.PAST_ITS_U),
        (4, np.ones(8), True, learned.SHORT_RING),
        (4, np.ones(8), False, ""),
    ],
)
def test_the_warnings_whatever_the_padding_and_the_first_impurity(U, n, is_ring, warning):
    sites = Sites(np.array([len(n)]), np.array([is_ring]), np.array([0 if is_ring else 5]), 24)
    occupations = np.pad(np.roll(n, -sites.first_impurity[0]), (0, 24 - len(n)))[None]
    assert learned.warnings(np.array([U]), occupations, sites, np.array([False])).tolist() == [warning]


def test_other_weights_make_new_points(soet, monkeypatch):
    words = "run -L 4 -N 2 -U 2 -M 0 --boundary open --dfa learned -o out"
    soet(words)
    assert "already done" in soet(words).err
    changed = dict(learned.weights()) | {"gates": 2 * learned.weights()["gates"]}
    monkeypatch.setattr(learned, "weights", lambda: changed)
    soet(words)
    assert len(soet_gpu.load("out")) == 2
    assert learned.WEIGHTS.stat().st_size < 1e6
