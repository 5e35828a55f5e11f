"""The exact functional of the chain, and the lieb-bethe DFA."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import j1

import soet_gpu
from helpers import solve_all
from soet_gpu.functionals import lieb_bethe
from soet_gpu.functionals.balda import kinetic_energy
from soet_gpu.functionals.sites import Sites
from soet_gpu.methods.hubbard.bethe import bethe

STEP = 1e-6


def one_lattice(L, is_ring=False, first_impurity=0):
    return Sites(np.array([L]), np.array([is_ring]), np.array([first_impurity]), L)


@pytest.mark.parametrize("U", [0, 0.037, 0.21, 0.77, 2.3, 7.7, 61, 9999])
def test_bethe_against_fresh_solves(U):
    n = np.array([0, 0.004, 0.11, 0.52, 0.93, 0.9985, 1, 1.4, 2])
    found, (energy, double, _) = soet_gpu.functional("bethe", U=U, n=n), np.transpose([bethe(0, x, U) for x in n])
    assert_allclose(found.energy, energy - kinetic_energy(n) - U * n**2 / 4, atol=1e-6, rtol=0)
    assert_allclose(found.d_dU, double - n**2 / 4, atol=1e-5, rtol=0)


@pytest.mark.parametrize("U", [0.8, 2, 8, 50])
def test_the_jump_is_the_charge_gap(U):
    gap = U - 4 + 8 * quad(lambda x: j1(x) / x / (1 + np.exp(U * x / 2)), 0, 80 / U, limit=400)[0]
    below, middle, above = soet_gpu.functional("bethe", U=U, n=[1 - 1e-13, 1, 1 + 1e-13]).d_dn
    assert (above - below, middle) == pytest.approx((gap, 0), abs=2e-5)


@pytest.mark.parametrize("M", [0, 1, 2])
def test_the_derivatives_of_lieb_bethe(M):
    def g(U, n):
        return lieb_bethe.LiebBetheBath(np.array([U]), M, one_lattice(30, first_impurity=4))(n)

    n = np.random.default_rng(0).uniform(0.01, 1.99, (1, 30))
    assert_allclose(g(5.3, n).d_dn, (g(5.3, n + STEP).energy - g(5.3, n - STEP).energy) / (2 * STEP), atol=1e-7)
    assert_allclose(g(5.3, n).d_dU, (g(5.3 + STEP, n).energy - g(5.3 - STEP, n).energy) / (2 * STEP), atol=1e-7)
    assert_allclose(g(0.0, n).energy, 0, atol=1e-12)


@pytest.mark.parametrize(("M", "N", "U"), [(1, 90, 1.3), (1, 50, 16.5), (2, 46, 3.3)])
def test_the_tables_against_fresh_maximisations(M, N, U):
    (fresh,) = soet_gpu.lieb(L=128, N=N, U=U, M=M, tol=1e-4)
    functional = lieb_bethe.LiebBetheBath(np.array([U]), M, one_lattice(128, is_ring=True))
    n = np.full((1, 128), N / 128)
    g, e_c = functional(n), functional.per_site_correlation(n)
    hartree = (128 - M) * U * n[0, 0] ** 2 / 4
    assert e_c.energy.sum() + hartree - g.energy.sum() == pytest.approx(fresh.impurity_correlation_energy, abs=1e-4)
    assert_allclose(
        g.d_dn[0, M : M + 4] - g.d_dn[0, 64], fresh.potential[M : M + 4] - fresh.potential[48:80].mean(), atol=2e-3
    )


@pytest.mark.parametrize(("M", "N", "allowed"), [(0, 78, 1e-6), (1, [38, 78, 110, 128], 1e-3), (2, [46, 128], 2e-3)])
def test_uniform_rings_come_out_right(M, N, allowed):
    for result in soet_gpu.sweep(L=128, N=N, U=[1.3, 7.7] if M < 2 else 4.6, M=M, dfa="lieb-bethe", tol=1e-4):
        assert (result.converged, result.message) == (True, "")
        assert result.energy_per_site == pytest.approx(bethe(0, result.filling, result.U).energy_per_site, abs=allowed)


def test_lieb_bethe_on_a_device_and_where_it_is_unreliable(device):
    plain, doubtful = solve_all("run", [{"L": 32, "N": [24, 30]}], device, U=8, dfa="lieb-bethe")
    assert plain.energy_per_site == pytest.approx(bethe(0, 0.75, 8).energy_per_site, abs=1e-2)
    assert (plain.message, doubtful.converged, "unreliable" in doubtful.message) == ("", True, True)


@pytest.mark.parametrize(("N", "warns"), [(8, False), (14, True)])
def test_lieb_bethe_warns_where_a_trap_brings_the_density_close_to_one(N, warns):
    result = soet_gpu.solve(L=24, N=N, U=8, M=0, dfa="lieb-bethe", boundary="open", shape="trap", strength=6)
    assert (result.occupations.max() > 0.92) == warns
    assert (result.converged, "unreliable" in result.message) == (True, warns)


@pytest.mark.parametrize(("flags", "cause"), [("-U 21", "end at U/t = 20"), ("-U 4 -M 3", "M = 0, 1 and 2")])
def test_beyond_the_tables_is_refused(soet, flags, cause):
    assert cause in soet(f"run -L 8 --dfa lieb-bethe {flags}").err
