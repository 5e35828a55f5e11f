"""The repulsion between neighbours and U by site, from the flags to the results."""

import numpy as np
import pytest

import oracle
import soet_gpu
from helpers import error_of, solve_all

MEASURED = [
    "occupations",
    "spin_correlations",
    "charge_correlations",
    "one_body_density",
    "magnetisations",
    "onsite_pair_correlations",
]


def ring(L, closing=1):
    return [(i, i + 1, 1) for i in range(L - 1)] + [(0, L - 1, closing)]


def matrix(L, hops):
    h = np.zeros((L, L))
    for i, j, t in hops:
        h[i, j] = h[j, i] = h[i, j] - t
    return h


SQUARE = [(0, 1, 1), (0, 2, 1), (1, 3, 1), (2, 3, 1)]
KITE = [(0, 1, 1), (0, 2, 0.5), (1, 2, -0.7), (1, 4, 1), (2, 3, 1), (3, 4, 0.2)]
LATTICES = {
    "ring of two": ({"L": 2, "N": 2, "boundary": "periodic", "V": 1.5}, ring(2), []),
    "charge order": ({"L": 6, "N": 6, "V": 5}, ring(6), []),
    "phase separation": ({"L": 6, "N": 4, "boundary": "open", "V": -4}, ring(6)[:-1], []),
    "antiperiodic": ({"L": 5, "N": 4, "V": 1}, ring(5, closing=-1), []),
    "U breaks the symmetry": ({"L": 6, "N": 6, "u_profile": [1, 0, -0.5, 1, 1, 1]}, ring(6), []),
    "V tells t from t2": ({"L": 2, "width": 2, "N": 2, "t2": 1, "V": 2}, SQUARE, [(0, 3, 1), (1, 2, 1)]),
    "bonds tell t from t2": ({"L": 2, "width": 2, "N": 2, "t2": 1}, SQUARE, [(0, 3, 1), (1, 2, 1)]),
    "all at once": (
        {"hopping": matrix(5, KITE), "N": 5, "V": -0.8, "u_profile": [2, 1, 0, 1, 3], "spin_field": [1, 0, 0, -1, 0]},
        KITE,
        [],
    ),
}


def check(name, method, device=None):
    inputs, nearest, others = LATTICES[name]
    options = inputs | {"U": 3, "measure": "spin,charge,one-body,pair", "method": method, "tol": 1e-7}
    (result,) = solve_all("hubbard", [options], *[device] if device else [])
    sites, N = len(result.occupations), inputs["N"]
    bonds = sorted({(i, j) for i, j, _ in nearest})
    field = np.diag(inputs.get("spin_field", np.zeros(sites))) / 2
    exact = oracle.diagonalise(
        matrix(sites, nearest + others) + np.array([field, -field]),
        3 * np.array(inputs.get("u_profile", np.ones(sites))),
        (N - N // 2, N // 2),
        matrix(sites, [(i, j, -inputs.get("V", 0)) for i, j in bonds]),
    )
    expected = {name: getattr(exact, name) for name in MEASURED}
    expected |= {"total_energy": exact.energy, "pair_correlations": exact.pair_correlations(bonds)}
    assert (result.converged, result.message) == (True, "")
    assert result.pair_bonds.tolist() == [list(bond) for bond in bonds]
    assert error_of(result, expected) < 1e-7


@pytest.mark.parametrize("method", ["ed", "dmrg"])
@pytest.mark.parametrize("name", LATTICES)
def test_the_whole_space(name, method):
    check(name, method)


@pytest.mark.parametrize("name", ["charge order", "phase separation", "U breaks the symmetry", "all at once"])
def test_sweeps(name, sweeps_only):
    check(name, "dmrg")


def test_sweeps_on_each_device(device, sweeps_only):
    check("antiperiodic", "dmrg", device)


def test_a_batch_gives_each_member_its_own_couplings_in_the_unit_of_t(sweeps_only):
    grid = {"L": 5, "N": 4, "boundary": "open", "U": [1, 6], "V": [-1, 0, 2], "t": 0.5, "measure": "pair"}
    for exact, swept in zip(*(soet_gpu.exact(**grid, method=method) for method in ("ed", "dmrg")), strict=True):
        h, between = (matrix(5, [(i, i + 1, t) for i in range(4)]) for t in (0.5, -exact.V))
        energy = oracle.diagonalise(h, np.full(5, exact.U), (2, 2), between).energy
        assert exact.total_energy == pytest.approx(energy, abs=1e-10)
        assert error_of(swept, {"total_energy": energy, "pair_correlations": exact.pair_correlations}) < 1e-5


@pytest.mark.parametrize("term", [{"V": 1}, {"u_profile": [1, 0.5] * 3}], ids=["V", "u_profile"])
def test_what_needs_a_uniform_on_site_u_is_not_given(term):
    (result,) = soet_gpu.exact(L=6, U=4, **term)
    assert result.method == "ed"
    assert np.isnan([result.correlation_energy, result.d_dU, result.d_dt]).all()
    with pytest.raises(ValueError, match="Bethe ansatz takes no"):
        soet_gpu.exact(L=6, U=4, method="bethe", **term)
