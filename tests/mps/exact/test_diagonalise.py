import numpy as np
import pytest
from numpy.testing import assert_allclose

import mps
import oracle
from mps.exact import eigenpairs
from mps.exact.decomposition import as_mps
from mps.exact.diagonalise import diagonalise, spectrum
from mps.tensors.terms import Terms


def random_terms(n, scale=1.0, seed=0):
    """Sparse hops that differ between the spins, and a diagonal `scale` times their size."""
    random = np.random.default_rng(seed)
    pattern = np.eye(n, k=1) + np.eye(n, k=3) + scale * np.eye(n)
    one_body, between = random.normal(size=(2, n, n)) * pattern, np.triu(random.normal(size=(n, n)), 1)
    return one_body + one_body.swapaxes(1, 2), scale * random.normal(size=n), between + between.T


def ring(n):
    return -np.roll(np.eye(n), 1, axis=0) - np.roll(np.eye(n), -1, axis=0)


def as_terms(*arrays):
    return Terms(*(np.array([array], float) for array in arrays))


@pytest.mark.parametrize(
    ("method", "n", "particles", "scale"),
    [("lapack", 5, (4, 2), 1), ("lanczos", 8, (6, 1), 1), ("lanczos", 8, (3, 1), 1), ("davidson", 8, (3, 7), 100)],
)
def test_each_eigensolver_gives_the_levels_and_all_that_is_measured(method, n, particles, scale, monkeypatch):
    if method != "lapack":
        monkeypatch.setattr(eigenpairs, "_LARGEST_DENSE", 0)
    for other in {"lapack", "lanczos", "davidson"} - {method}:
        monkeypatch.delattr(eigenpairs, f"_by_{other}")
    one_body, repulsion, between = random_terms(n, scale)
    found = spectrum(as_terms(one_body, repulsion, between), particles, count=3)
    exact, state = oracle.diagonalise(one_body, repulsion, particles, between, count=3), found.state
    assert_allclose(found.levels, exact.levels, rtol=0, atol=found.level_error + 1e-12 * scale)
    assert_allclose(state.profiles(), [exact.occupations, exact.double_occupation], atol=1e-9)
    assert_allclose(state.one_body_density(), exact.one_body_density, atol=1e-9)
    assert_allclose(state.onsite_pair_correlations(), exact.onsite_pair_correlations, atol=1e-9)
    bonds = [(0, 3), (1, 4), (1, 2), (3, 4)]
    assert_allclose(state.singlet_pair_correlations(bonds), exact.pair_correlations(bonds), atol=1e-9)
    weights = state.schmidt_weights(3)
    assert -weights @ np.log(weights + 1e-300) == pytest.approx(exact.entropy(3), abs=1e-8)


@pytest.mark.parametrize("barrier", [0, 1000], ids=["lanczos", "davidson"])
def test_every_copy_of_a_level_is_found_and_the_state_is_known_not_to_be_unique(barrier):
    one_body = np.zeros((7, 7))
    one_body[:6, :6], one_body[6, 6] = ring(6), 5 + barrier
    terms = as_terms(one_body, np.zeros(7))
    assert_allclose(spectrum(terms, (2, 2), count=5).levels, [-6, -6, -6, -6, -5], atol=1e-10)
    found = spectrum(terms, (2, 2))
    assert found.state_error > 0.01
    assert abs(found.alternative.profiles() - found.state.profiles()).max() > 1e-4


def test_a_close_level_is_told_apart():
    """Two halves with a faint hop between them share the odd electron equally."""
    one_body = -np.diag([1, 1, 1, 1e-5, 1, 1, 1], 1)
    found = spectrum(as_terms(one_body + one_body.T, np.full(8, 4)), (3, 2), tolerance=1e-5)
    assert found.alternative is None
    assert found.state.profiles()[0, :4].sum() == pytest.approx(2.5, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_unit_of_energy_does_not_matter(unit):
    found = spectrum(as_terms(unit * ring(6), np.full(6, 4 * unit)), (3, 3))
    assert found.levels[0] / unit == pytest.approx(oracle.diagonalise(ring(6), np.full(6, 4), (3, 3)).energy, abs=1e-10)
    assert found.state_error < 1e-7


@pytest.mark.parametrize(
    ("kind", "n", "particles"),
    [
        (mps.Chain.paired, 5, (3, 2)),
        (mps.Chain.split, 5, (2, 4)),
        (mps.Chain.paired, 40, (1, 0)),
        (mps.Chain.split, 33, (1, 32)),
    ],
)
def test_eigenstates_become_matrix_product_states_on_any_number_of_orbitals(kind, n, particles):
    one_body, repulsion, between = random_terms(n)
    chain = kind(np.random.default_rng(0).permutation(n), particles)
    H = mps.hamiltonian(chain, [one_body, one_body * np.nan], [repulsion] * 2, [between] * 2)
    lowest, exact = diagonalise(H, 2), oracle.diagonalise(one_body, repulsion, particles, between, count=2)
    state, _ = as_mps(chain, lowest.vectors, 1e-20, 1000)
    energies = np.transpose([mps.expectation(mps.root(state, k), H) for k in range(2)])
    assert_allclose([lowest.levels[0], energies[0]], [exact.levels] * 2, rtol=0, atol=1e-9)
    assert np.isnan([lowest.levels[1], energies[1]]).all()
