import numpy as np
import pytest

import mps
import oracle
from mps.devices.backend import to_host
from mps.sweeps.dmrg import sweep_to

EXACT = mps.Settings(cutoff=1e-16, max_bond=4096, tolerance=1e-10)
ORDER = [3, 0, 4, 1, 2]


def symmetric(random, pattern, batch=2):
    matrices = random.normal(size=(batch, *pattern.shape)) * pattern
    return matrices + matrices.swapaxes(1, 2)


def random_terms(pattern, seed=0):
    random = np.random.default_rng(seed)
    return symmetric(random, np.ones((5, 5))), random.normal(size=(2, 5)) * [1, 0, 2, 1, 0], symmetric(random, pattern)


ALL_PAIRS = np.ones((5, 5))
FEW_PAIRS = np.eye(5, k=3) + np.diag([0, 0, 1, 0], 1)


@pytest.mark.parametrize("kind", [mps.Chain.paired, mps.Chain.split, mps.Chain.spin_adapted])
def test_sweeps_find_the_energy_with_repulsion_between_orbitals(kind, device):
    one_body, repulsion, between = random_terms(FEW_PAIRS)
    chain, tolerance = kind(ORDER, (3, 2)), np.full(2, 1e-10)
    H = mps.hamiltonian(chain, *map(device.xp.asarray, (one_body, repulsion, between)))
    start = mps.first_guess(chain, device.xp.full((2, 5), 0.5))
    found = sweep_to(H, start, EXACT, tolerance, tolerance)
    exact = [oracle.diagonalise(h, U, (3, 2), V).energy for h, U, V in zip(one_body, repulsion, between, strict=True)]
    assert found.energy == pytest.approx(exact, abs=1e-9)
    assert to_host(mps.expectation(found.state, H)) == pytest.approx(exact, abs=1e-9)


def test_each_density_that_crosses_a_cut_takes_one_channel():
    chain, hopping, U = mps.Chain.paired(range(9), (2, 2)), [-np.eye(9, k=1) - np.eye(9, k=-1)], np.ones((1, 9))
    star = np.zeros((9, 9))
    star[8] = star[:, 8] = 1
    neighbours, with_the_last = (mps.hamiltonian(chain, hopping, U, V) for V in (np.abs(hopping), [star]))
    assert (neighbours.bond_dimension, with_the_last.bond_dimension) == (7, 7)


def test_zeros_and_the_diagonal_of_density_density_cost_nothing():
    one_body, repulsion, _ = random_terms(ALL_PAIRS)
    chain = mps.Chain.split(ORDER, (1, 1))
    H = mps.hamiltonian(chain, one_body, repulsion, density_density=[np.diag([np.inf, 1, 2, 3, 4])] * 2)
    assert H.terms.density_density is None
    assert np.array_equal(H.values, mps.hamiltonian(chain, one_body, repulsion).values)


def test_members_keep_their_own_terms():
    terms, chain = random_terms(FEW_PAIRS), mps.Chain.paired(ORDER, (2, 1))
    one_body, repulsion, between = (term[1] for term in terms)
    found = mps.ground_state(mps.hamiltonian(chain, *terms).take([1]))
    assert found.energy == pytest.approx([oracle.diagonalise(one_body, repulsion, (2, 1), between).energy])


@pytest.mark.parametrize(
    ("between", "cause"),
    [
        (np.ones((5, 5)), "of shape"),
        (np.ones((1, 5, 5)), "of shape"),
        (np.triu(np.ones((2, 5, 5))), "symmetric"),
        (np.ones((2, 5, 5), complex), "real"),
    ],
)
def test_unsound_density_density_is_refused(between, cause):
    one_body, repulsion, _ = random_terms(ALL_PAIRS)
    with pytest.raises(ValueError, match=f"density_density.*{cause}"):
        mps.hamiltonian(mps.Chain.paired(ORDER, (1, 1)), one_body, repulsion, between)
