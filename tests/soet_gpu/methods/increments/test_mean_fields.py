"""Which mean field the increments take, and when they warn of it."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import points_of, script
from oracle import diagonalise
from soet_gpu.lattice.geometry import Lattice
from soet_gpu.methods.increments.mean_field import mean_field
from soet_gpu.methods.increments.trust import spin_waves
from soet_gpu.methods.increments.unrestricted import lowest_solution


def joined(*bonds):
    hops = np.zeros((np.max(bonds) + 1,) * 2)
    hops[tuple(np.transpose(bonds))] = -1
    return hops + hops.T


BENZYL = joined((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 6))
STAR = joined((0, 1), (0, 2), (0, 3))
CROSSED_LADDER = Lattice(4, "open", 2, t2=1.0).hopping()


def in_disguise(one_body, rng):
    """With other numbers for the sites, and other signs for their orbitals."""
    order, signs = rng.permutation(len(one_body)), rng.choice([-1, 1], len(one_body))
    return (one_body * np.outer(signs, signs))[np.ix_(order, order)]


def test_the_sign_of_sz_changes_nothing():
    down, up = soet_gpu.increments(hopping=BENZYL, U=4, sz=[-0.5, 0.5], tol=1e-4)
    assert down.energy_per_site == pytest.approx(up.energy_per_site, abs=1e-4)
    assert up.energy_per_site == pytest.approx(-4.028592 / 7, abs=0.02)


def test_the_numbers_of_the_sites_change_nothing():
    lattices = CROSSED_LADDER, in_disguise(CROSSED_LADDER, np.random.default_rng(0))
    first, second = (soet_gpu.increments(hopping=each, U=8, tol=1e-3)[0] for each in lattices)
    assert first.energy_per_site == pytest.approx(second.energy_per_site, abs=1e-3)
    assert first.energy_per_site == pytest.approx(-3.266342 / 8, abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_every_disguise_of_a_lattice_has_the_same_mean_field(seed):
    """Holes for particles too. Ties are common on the triangular torus, and the search often misses the lowest."""
    rng = np.random.default_rng(seed)
    one_body = script("increments_survey").random_lattice(rng, 9)
    if seed == 0:
        one_body = Lattice(5, "periodic", 4, "periodic", t2=1.0).hopping()
    sites = len(one_body)
    up, down = (sites + 1) // 2, sites // 2 - seed % 2

    def moments(one_body, particles):
        return np.sort(abs(np.diff(lowest_solution(one_body, 8, particles).potential, axis=0)))

    expected = moments(one_body, (up, down))
    assert_allclose(moments(in_disguise(one_body, rng), (down, up)), expected, atol=1e-8)
    assert_allclose(moments(-in_disguise(one_body, rng), (sites - up, sites - down)), expected, atol=1e-8)


@pytest.mark.parametrize("one_body", [CROSSED_LADDER, BENZYL, Lattice(7, "periodic", t2=0.6).hopping()])
def test_no_pattern_of_spins_leads_to_a_lower_mean_field(one_body):
    sites = len(one_body)
    particles = (sites + 1) // 2, sites // 2

    def filled(other_spin, count):
        """The occupations and the kinetic energy of the best orbitals of one spin."""
        levels, orbitals = np.linalg.eigh(one_body + 8 * other_spin[:, None] * np.eye(sites))
        n = (orbitals[:, :, :count] ** 2).sum(axis=2)
        return n, levels[:, :count].sum(axis=1) - 8 * (n * other_spin).sum(axis=1)

    down = np.array([spins for spins in product((0, 1), repeat=sites) if sum(spins) == particles[1]])
    for _ in range(40):
        up, of_up = filled(down, particles[0])
        down, of_down = filled(up, particles[1])
    lowest = (of_up + of_down + 8 * (up * down).sum(axis=1)).min()
    assert lowest_solution(one_body, 8, particles).energy == pytest.approx(lowest, abs=1e-6)


def test_unequal_sublattices_are_sent_to_their_spin():
    lowest, advised = soet_gpu.increments(hopping=STAR, U=4, sz=[0, 1], tol=1e-4)
    assert "use --sz 1" in lowest.message
    assert (advised.converged, advised.message) == (True, "")
    assert advised.energy_per_site == pytest.approx(diagonalise(STAR, np.full(4, 4), (2, 2)).energy / 4, abs=0.02)


@pytest.mark.parametrize(
    ("lattice", "options", "cause"),
    [
        (Lattice(3, "open", 2, t2=1.0), {"U": 8}, "frustrated"),
        (Lattice(3, "open", 2, t2=1.0), {"U": 8}, "overshoot"),
        (Lattice(3, "open", 2), {"U": 4}, "spin waves"),
        (Lattice(6, "open"), {"U": 4, "order": "sites"}, "sites alone"),
        (Lattice(3, "antiperiodic", 3, "periodic"), {"U": 1, "sz": 0.5}, "rather turn"),
        (Lattice(4, "open", 2), {"U": 12, "N": 6, "reference": "uhf"}, "doped"),
        (Lattice(5, "open", t2=0.3), {"U": 30, "N": 4}, "large for lda"),
    ],
)
def test_a_sum_that_is_off_says_why(lattice, options, cause):
    (result,) = soet_gpu.increments(hopping=lattice.hopping(), tol=1e-3, **options)
    particles = round(result.N / 2 + result.sz), round(result.N / 2 - result.sz)
    exact = diagonalise(lattice.hopping(), np.full(lattice.sites, result.U), particles).energy
    assert abs(result.total_energy - exact) > 0.02 * lattice.sites
    assert cause in result.message


def test_spin_waves_have_their_goldstone_mode_and_a_dimer_leaves_none_out():
    dimer, chain = (spin_waves(mean_field(points_of("increments", L=L, U=6, boundary="open").first), 6) for L in (2, 6))
    assert_allclose([dimer.instability, chain.instability, dimer.energy_left_out], 0, atol=1e-5)
    assert chain.energy_left_out < -0.01
