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


@pytest.mark.parametrize("pattern", [ALL_PAIRS, FEW_PAIRS], ids=["all", "few"])
@pytest.mark.parametrize("kind", [mps.Chain.paired, mps.Chain.split, mps.Chain.spin_adapted])
def test_sweeps_find_the_energy_with_repulsion_between_orbitals(kind, pattern, device):
    one_body, repulsion, between = random_terms(pattern)
    chain, tolerance = kind(ORDER, (3, 2)), np.full(2, 1e-10)
    H = mps.hamiltonian(chain, *map(device.xp.asarray, (one_body, repulsion, between)))
    start = mps.first_guess(chain, device.xp.full((2, 5), 0.5))
    found = sweep_to(H, start, EXACT, tolerance, tolerance)
    exact = [oracle.diagonalise(h, U, (3, 2), V).energy for h, U, V in zip(one_body, repulsion, between, strict=True)]
    assert found.energy == pytest.approx(exact, abs=1e-9)
    assert to_host(mps.expectation(found.state, H)) == pytest.approx(exact, abs=1e-9)
