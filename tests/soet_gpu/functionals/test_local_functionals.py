import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import references
from mps.devices.backend import to_host
from soet_gpu.functionals.balda import half_filled_energy
from soet_gpu.functionals.bath import BathFunctional
from soet_gpu.functionals.registry import DFAS, FUNCTIONALS

U = np.array([[0.03], [1.0], [4.0], [17.0], [100.0]])
n = np.array([[0.01, 0.3, 0.8, 0.97, 1.03, 1.5, 1.99]])


def slope(function, step=1e-4):
    return sum(weight * function(k * step) for k, weight in {-2: 1, -1: -8, 1: 8, 2: -1}.items()) / (12 * step)


@pytest.mark.parametrize("name", ["balda", "siam", "2l"])
def test_reference_values(name, device):
    rows = [row for row in references("functionals") if row["input"]["name"] == name]
    U, t, n = (np.array([[row["input"][key]] for row in rows]) for key in "Utn")
    found = FUNCTIONALS[name](device.xp.asarray(U / t))(device.xp.asarray(n))
    for field, scale in {"energy": t, "d_dn": t, "d_dU": 1, "d_dt": 1}.items():
        expected = [[row["expected"][field]] for row in rows]
        assert_allclose(scale * to_host(getattr(found, field)), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("kind", [*FUNCTIONALS, "ibalda", "siam-balda", "2l-balda"])
def test_every_derivative_is_that_of_the_energy(kind):
    def at(U, n):
        functional = (
            BathFunctional(U[:, 0], [DFAS[kind].impurity_correlation], 3) if kind in DFAS else FUNCTIONALS[kind](U)
        )
        return functional(n + 0 * U)

    found = at(U, n)
    assert_allclose(found.d_dn, slope(lambda h: at(U, n + h).energy), rtol=1e-6, atol=1e-7)
    assert_allclose(found.d_dU, slope(lambda h: at(U + h, n).energy), rtol=1e-6, atol=1e-7)
    assert_allclose(found.d_dt, slope(lambda h: (1 + h) * at(U / (1 + h), n).energy), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", FUNCTIONALS.values())
def test_the_limits_continue_their_neighbours(kind, device):
    def at(U, n):
        return np.array([to_host(part) for part in kind(device.xp.asarray(U))(device.xp.asarray(n))])

    ends = np.array([[0.0, 1.0, 2.0]])
    exact, near = at(U[:4], ends), at(U[:4], ends + np.array([1e-12, -1e-12, -1e-12]))
    near[1, :, 1] = 0  # the midpoint of the jump
    assert_allclose(exact, near, atol=1e-8)
    assert_allclose(at(np.array([[0.0]]), n), at(np.array([[1e-10]]), n), atol=1e-9)
    assert_allclose(at(np.array([[0.0]]), n)[0], 0, atol=1e-14)


@pytest.mark.parametrize("U", [0.5, 7.0, 3000.0])
def test_the_half_filled_energy_is_the_integral_of_lieb_and_wu(U):
    def integrand(x):
        return mpmath.besselj(0, x) * mpmath.besselj(1, x) / (x * (1 + mpmath.exp(U * x / 2)))

    exact = -4 * mpmath.quad(integrand, mpmath.linspace(0, 64 / U, 20))
    assert half_filled_energy(np.array([U]))[0][0] == pytest.approx(float(exact), rel=1e-11)


def test_the_dimer_is_exact_at_half_filling():
    assert_allclose(FUNCTIONALS["2l"](U)(np.ones((1, 1))).energy, 2 - np.sqrt(4 + (U / 4) ** 2), atol=1e-12)


def test_the_command_scales_with_t(soet):
    (row,) = soet("functional BALDA -U 3 -t 0.5 -n 0.6 --json").rows
    assert (row["energy"], row["d_dn"]) == pytest.approx((-0.14374462521066, -0.34033158725167), abs=1e-11)
