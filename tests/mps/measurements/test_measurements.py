"""Every measurement on every kind of chain, against the oracle."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mps
import oracle
from mps.devices.backend import to_host
from mps.exact.decomposition import as_mps
from mps.exact.diagonalise import diagonalise
from mps.tensors.spin import projected

ORDER = [1, 0, 4, 2, 3]
BONDS = [(4, 2), *combinations(range(5), 2)]


def ground_states(kind, particles, xp):
    """Of two random Hamiltonians, whose weak interactions leave the total spin at |Sz|."""
    random = np.random.default_rng(0)
    one_body, between = (matrices + matrices.swapaxes(1, 2) for matrices in random.normal(size=(2, 2, 5, 5)))
    terms = one_body, random.uniform(0, 2, size=(2, 5)), 0.2 * between
    chain = kind(ORDER, particles)
    plain = mps.Chain(chain.sites, particles)
    state, _ = as_mps(plain, diagonalise(mps.hamiltonian(plain, *terms)).vectors, 0, 1000)
    if chain.is_spin_adapted:
        state = projected(state, chain)
    exact = [oracle.diagonalise(h, U, particles, V) for h, U, V in zip(*terms, strict=True)]
    return mps.MPS(chain, state.bonds, xp.asarray(state.values)), exact


def assert_agree(found, exact):
    assert_allclose(to_host(found), exact, rtol=0, atol=1e-11)


CHAINS = pytest.mark.parametrize(
    ("kind", "particles"),
    [
        (mps.Chain.paired, (2, 3)),
        (mps.Chain.split, (3, 2)),
        (mps.Chain.spin_adapted, (3, 3)),
        (mps.Chain.spin_adapted, (3, 1)),
    ],
    ids=["paired", "split", "singlet", "triplet"],
)


@CHAINS
def test_densities_correlations_and_entropies(kind, particles, device):
    state, exact = ground_states(kind, particles, device.xp)
    densities, correlations = mps.densities(state), mps.correlations(state)
    assert_agree(densities.one_body.sum(axis=1), [each.one_body_density for each in exact])
    assert_agree(densities.double_occupation, [each.double_occupation for each in exact])
    assert_agree(correlations.spin, [each.spin_correlations for each in exact])
    assert_agree(correlations.charge, [each.charge_correlations for each in exact])
    assert_agree(correlations.magnetisation, [each.magnetisations for each in exact])
    if kind != mps.Chain.split:
        assert_agree(mps.entropies(state)[:, 1], [each.entropy(2) for each in exact])


@CHAINS
def test_pair_correlations(kind, particles, device):
    """The bonds lie apart, touch, cross and nest. Fewer serve on the stand-in, which is slow."""
    state, exact = ground_states(kind, particles, device.xp)
    bonds = BONDS if device.xp is np else BONDS[:3]
    pairs = mps.pair_correlations(state, bonds)
    assert_agree(pairs.singlet, [each.pair_correlations(bonds) for each in exact])
    assert_agree(pairs.onsite, [each.onsite_pair_correlations for each in exact])


@pytest.mark.parametrize("particles", [(0, 0), (2, 0), (5, 5)])
def test_pairs_of_an_empty_a_polarised_and_a_full_band(particles):
    state, exact = ground_states(mps.Chain.paired, particles, np)
    assert_agree(mps.pair_correlations(state, BONDS).singlet, [each.pair_correlations(BONDS) for each in exact])
    assert mps.pair_correlations(state, []).singlet.shape == (2, 0, 0)


@pytest.mark.parametrize("bonds", [[(0, 0)], [(0, 5)], [(-1, 2)], [(0, 1, 2)], [(0, 1.5)], (0, 1), None])
def test_a_bond_must_join_two_orbitals(bonds):
    with pytest.raises(ValueError, match="bond"):
        mps.pair_correlations(mps.first_guess(mps.Chain.paired(ORDER, (1, 1)), [[0.2] * 5]), bonds)


@CHAINS
def test_the_mean_and_the_variance_of_another_hamiltonian(kind, particles, device):
    """All its orbitals hop to each other and interact."""
    state, exact = ground_states(kind, particles, device.xp)
    random = np.random.default_rng(1)
    one_body, between = (matrix + matrix.T for matrix in random.normal(size=(2, 5, 5)))
    terms = one_body, random.normal(size=5), between
    H = mps.hamiltonian(state.chain, *(device.xp.asarray(term[None]) for term in terms))
    vectors = np.array([each.vector for each in exact])
    images = vectors @ oracle.matrix_of(*terms[:2], particles, between)
    means = np.vecdot(vectors, images)
    assert_agree(mps.expectation(state, H), means)
    assert_agree(mps.variance(state, H), np.vecdot(images, images) - means**2)
