"""Hamiltonians on which one start leads to an excited state, against exact diagonalisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mps
from helpers import script
from mps.devices.backend import to_host
from mps.search import theorems, trial_states
from mps.search.ground_state import first_candidates
from mps.search.hartree_fock import HartreeFock
from mps.sweeps.stages import profiles_of
from mps.tensors.spin import projected
from oracle import diagonalise
from soet_gpu.lattice.geometry import Lattice, hopping


@pytest.fixture(params=["directly", "by sweeps"])
def either_way(request):
    if request.param == "by sweeps":
        request.getfixturevalue("sweeps_only")


def chain_in(v, U, particles, kind="paired"):
    chain = getattr(mps.Chain, kind)(range(len(v)), particles)
    return mps.hamiltonian(chain, [hopping(len(v), "open") + np.diag(v)], [[U] * len(v)])


@pytest.mark.parametrize(
    ("problem", "energy"),
    [
        (([0, 0, 50, 50, 50, 50, -3, -3], 0, (2, 2)), -12.0377493),
        (([0] * 4, 100, (2, 2), "split"), -0.0946037),
        (([0] * 6, 50, (3, 3), "split"), -0.2990169),
    ],
)
def test_the_engine(either_way, problem, energy):
    found = mps.ground_state(chain_in(*problem))
    assert found.converged[0]
    assert found.energy[0] == pytest.approx(energy, abs=3e-7)


def test_a_warm_start_across_a_level_crossing(either_way):
    def square(diagonal):
        one_body = hopping(4, "periodic") - diagonal * (np.eye(4, k=2) + np.eye(4, k=-2))
        return mps.hamiltonian(mps.Chain.paired(range(4), (2, 2)), [one_body], [[4] * 4])

    found = mps.ground_state(square(1.1), mps.ground_state(square(0.9)).state)
    assert found.energy[0] == pytest.approx(-2.3301861, abs=1e-7)


def test_doubt_is_not_convergence(sweeps_only, monkeypatch):
    """Every trial state is sent to the same wrong well, and only the determinant's bound can tell."""
    H = chain_in([0, 0, 500, 500, 500, 500, -3, -3], 0, (1, 1))
    wrong = mps.ground_state(chain_in([-3, -3, 500, 500, 500, 500, 0, 0], 0, (1, 1))).state
    settled = trial_states.TrialStates.settled

    def astray(self, start, rows=None):
        return settled(self, projected(wrong, start.chain))

    monkeypatch.setattr(trial_states.TrialStates, "settled", astray)
    found = mps.ground_state(H)
    assert found.energy[0] > -7
    assert not found.converged[0]
    assert "a lower one may exist" in found.message[0]


def test_a_start_that_only_a_trial_relaxes_is_not_kept(sweeps_only):
    survey = script("ground_state_survey")
    lattice = survey.long_chain(random := np.random.default_rng([4242, 19]))
    verdicts = survey.through_mps(lattice, survey.dense(lattice.one_body, 0 * lattice.v, lattice.particles), random)
    assert set(map(survey.outcome, verdicts)) == {"right"}


def with_weak_link(one_body, cut, factor):
    is_left = np.arange(len(one_body)) < cut
    return np.where(is_left[:, None] != is_left, factor * one_body, one_body)


def neighbours(one_body):
    return (one_body != 0) & ~np.eye(len(one_body), dtype=bool)


CHAIN, RING, LADDER = hopping(10, "open"), hopping(8, "periodic"), Lattice(4, "open", 2).hopping()
ROUGH = np.diag([0.01, 0.27, -0.21, 0.27, -0.11, -0.05, 0.2, -0.05, 0.03, -0.28])
ROUGHLY = trial_states.Search(mps.Settings(max_bond=20))
BEYOND_A_UNIFORM_U = {
    "droplet of holes": (CHAIN - ROUGH, [0] * 10, -2.5, (8, 8)),
    "charge wave": (RING + ROUGH[:8, :8], [1] * 8, 4, (4, 4)),
    "open shell at an attractive U": (hopping(6, "periodic") + ROUGH[:6, :6] / 9, [-0.2] * 6, 3, (2, 2)),
    "Nagaoka's ferromagnet": (Lattice(3, "open", 2).hopping(), [90, 70, 80, 95, 60, 85], 0.3, (3, 2)),
    "pairs behind a repulsive wall": (CHAIN, [-4, -4, -4, 30, 30, 30, -4.1, -4.1, -4.1, -4.1], 0, (3, 3)),
    "weak rungs": (
        np.where(np.eye(8, k=2) + np.eye(8, k=-2), LADDER, 1e-4 * LADDER) + ROUGH[:8, :8],
        [4] * 8,
        0,
        (3, 2),
    ),
}


@pytest.mark.parametrize("name", BEYOND_A_UNIFORM_U)
def test_the_search_judges_the_whole_hamiltonian(sweeps_only, name):
    one_body, repulsion, V, particles = BEYOND_A_UNIFORM_U[name]
    chain, V = mps.Chain.paired(range(len(one_body)), particles), V * neighbours(one_body)
    hamiltonian = mps.hamiltonian(chain, [one_body], [repulsion], density_density=[V])
    assert all(group.hamiltonian.chain.is_spin_adapted for group in first_candidates(hamiltonian, None, ROUGHLY))
    found = mps.ground_state(hamiltonian)
    assert found.converged[0], found.message
    assert found.energy[0] == pytest.approx(diagonalise(one_body, repulsion, particles, V).energy, abs=1e-6)


def test_a_droplet_too_heavy_to_move_is_found_in_the_deepest_place(sweeps_only):
    """Four pairs stick together, and the best four sites in a row are 0.2 lower than the next best."""
    v, bonds = np.random.default_rng(1).uniform(-0.3, 0.3, 24), -hopping(24, "open")
    chain = mps.Chain.paired(range(24), (4, 4))
    found = mps.ground_state(mps.hamiltonian(chain, [np.diag(v) - bonds], [[1] * 24], density_density=[-4 * bonds]))
    first = np.convolve(v, np.ones(4), "valid").argmin()
    assert found.converged[0]
    assert np.flatnonzero(profiles_of(found.state)[0, 0] > 1).tolist() == list(range(first, first + 4))


def test_members_with_different_weak_links_and_droplets_share_a_batch(sweeps_only, device):
    chain, rough = hopping(4, "open"), ROUGH[:4, :4]
    one_body = np.array([with_weak_link(chain, 2, 1e-5) + rough / 50, with_weak_link(chain, 1, 1e-3), chain + rough])
    repulsion, V = np.full((3, 4), 2.0), np.multiply.outer([0, 0.5, -3], neighbours(chain))
    arrays = [device.xp.asarray(array) for array in (one_body, repulsion, V)]
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(4), (2, 1)), *arrays[:2], density_density=arrays[2])
    found = mps.ground_state(hamiltonian)
    exact = [diagonalise(h, U, (2, 1), W).energy for h, U, W in zip(one_body, repulsion, V, strict=True)]
    assert_allclose(found.energy, exact, atol=1e-7)
    assert_allclose(to_host(mps.expectation(found.state, hamiltonian)), exact, atol=1e-7)


def test_a_spin_adapted_chain_keeps_its_spin():
    """The ground state of this ring is a triplet, and the next is a singlet."""
    hamiltonian = mps.hamiltonian(mps.Chain.spin_adapted(range(8), (2, 2)), [RING], np.full((1, 8), 4))
    found = mps.ground_state(hamiltonian)
    assert found.state.chain == hamiltonian.chain
    assert found.energy[0] == pytest.approx(diagonalise(RING, [4] * 8, (2, 2), count=2, dense=True).levels[1], abs=1e-7)


@pytest.mark.parametrize(
    ("lattice", "particles", "repulsion", "V", "is_known"),
    [
        (Lattice(6, "open"), (2, 2), [4, 0, 4, -1, 4, 4], 2, True),
        (Lattice(6, "periodic"), (3, 3), 4, 0, True),
        (Lattice(6, "periodic"), (2, 2), 4, 0, False),
        (Lattice(6, "periodic"), (2, 2), [-4, 0, -1, -1, 0, 0], 0, True),
        (Lattice(6, "periodic"), (2, 2), -1, 3, False),
        (Lattice(3, "open", 2), (3, 3), 4, 0, True),
        (Lattice(3, "open", 2), (3, 3), 4, 1, False),
        (Lattice(3, "open", 2), (3, 3), [4, 4, 4, 4, 4, 9], 0, False),
        (Lattice(3, "open", 2, t2=0.3), (3, 3), 4, 0, False),
    ],
)
def test_theorems_vouch_for_the_spin_only_where_they_hold(lattice, particles, repulsion, V, is_known):
    chain, repulsion = mps.Chain.paired(range(6), particles), np.broadcast_to(repulsion, (1, 6))
    hamiltonian = mps.hamiltonian(chain, [lattice.hopping()], repulsion, density_density=[V * lattice.adjacency()])
    assert theorems.has_lowest_spin(hamiltonian).tolist() == [is_known]


def test_the_search_starts_one_candidate_with_a_filled_stripe(sweeps_only):
    """Narrow bonds lead to two stripes on this cylinder, but its ground state has a single one."""
    one_body = Lattice(8, "open", 4, "periodic").hopping()
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(32), (14, 14)), [one_body], np.full((1, 32), 8))
    state = first_candidates(hamiltonian, None, trial_states.Search(mps.Settings(max_bond=128)))[-1].found.state
    holes = 1 - profiles_of(state)[0, 0].reshape(8, 4).mean(axis=1)
    assert holes.argmax() in (3, 4)
    assert holes[3:5].min() > 0.15


def test_the_energy_of_a_determinant_is_that_of_its_state():
    """Free electrons in the same potential have the determinant as their ground state."""
    random = np.random.default_rng(0)
    one_body, V = (
        matrix + matrix.swapaxes(-1, -2) for matrix in (random.normal(size=(2, 5, 5)), random.random((5, 5)))
    )
    repulsion, V, occupations = random.normal(size=5), V * (1 - np.eye(5)), random.random((1, 2, 5))
    hartree_fock = HartreeFock(one_body[None], repulsion[None], (3, 2), V[None])
    held = one_body + hartree_fock.potential(occupations)[0, :, :, None] * np.eye(5)
    free = diagonalise(held, np.zeros(5), (3, 2))
    by_spin = free.occupations / 2 + np.outer([1, -1], free.magnetisations)
    energy = free.energy - (hartree_fock.potential(occupations) * by_spin).sum()
    energy += repulsion @ free.double_occupation + (V * free.charge_correlations).sum() / 2
    found = hartree_fock.step(occupations)
    assert_allclose(found.occupations[0], by_spin, atol=1e-12)
    assert found.energy[0] == pytest.approx(energy, abs=1e-12)
