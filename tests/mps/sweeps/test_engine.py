"""The DMRG engine on its own, against exact diagonalisation and free fermions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mps
from mps.devices import backend
from mps.devices.backend import to_host
from mps.measurements.densities import banded_densities
from mps.sweeps import sweep
from mps.sweeps.dmrg import polished_levels, sweep_to
from mps.sweeps.sweep import Sweeper
from mps.tensors.roots import combined, root, with_roots
from mps.tensors.spin import expanded, projected
from mps.tensors.state import concatenate, extend
from oracle import diagonalise
from soet_gpu.lattice.geometry import hopping

pytestmark = pytest.mark.usefixtures("sweeps_only")

EXACT = mps.Settings(cutoff=1e-16, tolerance=1e-9)


def random_model(seed, batch=3, orbitals=None):
    random = np.random.default_rng(seed)
    size = orbitals or int(random.integers(2, 6))
    one_body = random.normal(size=(batch, size, size))
    repulsion = random.uniform(0, 6, (batch, size)) * (random.random(size) < 0.7)
    particles = tuple(random.integers(1, size, 2).tolist())
    chain = (mps.Chain.paired, mps.Chain.split)[seed % 2](random.permutation(size), particles)
    return chain, one_body + one_body.swapaxes(1, 2), repulsion


def on_devices(name, on_all, on_the_cpu):
    """The stand-in is slow, so it takes only some of the cases."""
    cases = [(case, device) for case in on_all for device in ("cpu", "standin", "gpu")]
    cases += [(case, "cpu") for case in on_the_cpu]
    return pytest.mark.parametrize((name, "device"), cases, indirect=["device"])


@on_devices("seed", [1, 4], [0, 2, 3, 5, 6, 7])
def test_random_hamiltonians_match_exact_diagonalisation(seed, device):
    chain, one_body, repulsion = random_model(seed)
    hamiltonian = mps.hamiltonian(chain, device.xp.asarray(one_body), device.xp.asarray(repulsion))
    found = mps.ground_state(hamiltonian, settings=EXACT)
    by_spin, double = map(to_host, mps.densities(found.state))
    assert found.converged.all()
    assert_allclose(to_host(mps.variance(found.state, hamiltonian)), 0, atol=1e-10)
    for member in range(3):
        exact = diagonalise(one_body[member], repulsion[member], chain.particles)
        assert found.energy[member] == pytest.approx(exact.energy, abs=1e-11)
        assert_allclose(by_spin[member].sum(axis=0).diagonal(), exact.occupations, atol=1e-7)
        assert_allclose(double[member], exact.double_occupation, atol=1e-7)


@on_devices("seed", [1], [0, 2, 3])
def test_free_fermions_give_the_whole_density_matrix_with_its_signs(seed, device):
    chain, one_body, repulsion = random_model(seed, orbitals=6)
    hamiltonian = mps.hamiltonian(chain, device.xp.asarray(one_body), device.xp.asarray(0 * repulsion))
    by_spin = to_host(mps.densities(mps.ground_state(hamiltonian, settings=EXACT).state).one_body)
    for spin, count in enumerate(chain.particles):
        filled = np.linalg.eigh(one_body)[1][:, :, :count]
        assert_allclose(by_spin[:, spin], filled @ filled.swapaxes(1, 2), atol=1e-7)


def test_a_batch_equals_its_members_alone():
    chain, one_body, repulsion = random_model(1, batch=4, orbitals=6)
    hamiltonian = mps.hamiltonian(chain, one_body, repulsion)
    together = mps.ground_state(hamiltonian, settings=EXACT)
    for member in range(4):
        alone = mps.ground_state(hamiltonian.take([member]), settings=EXACT)
        assert alone.energy[0] == pytest.approx(together.energy[member], abs=1e-11)
        assert_allclose(
            mps.densities(alone.state).one_body[0], mps.densities(together.state).one_body[member], atol=1e-7
        )


def test_members_that_settle_early_leave_the_batch_and_come_back_in_order(device):
    chain, one_body, repulsion = random_model(3, batch=48, orbitals=5)
    hamiltonian = mps.hamiltonian(chain, device.xp.asarray(one_body), device.xp.asarray(repulsion))
    tolerance = np.where(np.arange(48) % 3, 10.0, 1e-9)
    start = mps.first_guess(chain, device.xp.full((48, 5), 0.5))
    found = sweep_to(hamiltonian, start, mps.Settings(cutoff=1e-12, perturbation=1e-6), tolerance, tolerance)
    assert found.sweeps[1] < found.sweeps[0]
    assert_allclose(to_host(mps.expectation(found.state, hamiltonian)), found.energy, atol=1e-9)


def test_variance_of_a_product_state():
    """Two electrons on the first site of a dimer can each hop once."""
    chain = mps.Chain.paired([0, 1], (1, 1))
    pinned = mps.ground_state(mps.hamiltonian(chain, np.diag([-1.0, 1.0])[None], np.zeros((1, 2))), settings=EXACT)
    dimer = mps.hamiltonian(chain, 3 * hopping(2, "open")[None], np.full((1, 2), 5.0))
    assert mps.expectation(pinned.state, dimer)[0] == pytest.approx(5)
    assert mps.variance(pinned.state, dimer)[0] == pytest.approx(2 * 3**2)


@pytest.mark.parametrize(("pairs", "energy"), [(0, 0), (4, 18), (2, None)])
def test_starting_on_an_eigenvector(pairs, energy):
    one_body = (hopping(4, "periodic") + np.diag([0.1, 0.2, 0.3, 0.4]))[None]
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(4), (pairs, pairs)), one_body, np.full((1, 4), 4.0))
    first = mps.ground_state(hamiltonian, settings=EXACT)
    again = mps.ground_state(hamiltonian, first.state, mps.Settings(cutoff=1e-16, perturbation=0))
    expected = diagonalise(one_body[0], np.full(4, 4.0), (pairs, pairs)).energy if energy is None else energy
    assert_allclose([first.energy[0], again.energy[0]], expected, atol=1e-11)
    assert again.converged.all()
    assert again.sweeps[0] == 1


@pytest.mark.parametrize("seed", range(5))
def test_the_energy_never_falls_below_the_exact_one(seed):
    chain, repulsion = mps.Chain.paired(range(8), (4, 4)), np.full((1, 8), 4.0)
    hamiltonian = mps.hamiltonian(chain, (0.001 * hopping(8, "open") + np.diag(np.arange(8.0)))[None], repulsion)
    found = mps.ground_state(hamiltonian, mps.first_guess(chain, repulsion / 8, seed), mps.Settings(max_sweeps=6))
    assert found.energy[0] >= 23.99999548 - 1e-8


def test_the_bond_limit_is_not_convergence_and_polishing_stays_variational():
    one_body, repulsion = hopping(8, "open")[None], np.full((1, 8), 4.0)
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(8), (4, 4)), one_body, repulsion)
    found = mps.ground_state(hamiltonian, settings=mps.Settings(max_bond=8))
    assert not found.converged[0]
    assert found.state.bond_dimension == 8
    assert (
        diagonalise(one_body[0], repulsion[0], (4, 4)).energy
        < polished_levels(hamiltonian, found.state, mps.Settings())[:, 0]
        < found.energy
    )


def test_states_survive_joining_and_lengthening():
    chain, one_body, repulsion = mps.Chain.split(range(4), (2, 2)), *random_model(1, 2, 4)[1:]
    hamiltonian = mps.hamiltonian(chain, one_body, repulsion)
    parts = [
        mps.ground_state(hamiltonian.take([i]), settings=mps.Settings(max_bond=bond)) for i, bond in enumerate((2, 9))
    ]
    joined = concatenate([part.state for part in parts])
    assert_allclose(mps.expectation(joined, hamiltonian), [part.energy[0] for part in parts], atol=1e-10)

    longer = mps.densities(extend(joined, mps.Chain.split([5, 4, 0, 1, 2, 3], (3, 3)), filled=[4])).one_body
    assert_allclose(longer[:, :, :4, :4], mps.densities(joined).one_body, atol=1e-12)
    assert_allclose(longer[:, :, [4, 5], [4, 5]], np.broadcast_to([1, 0], (2, 2, 2)), atol=1e-12)


def test_a_lapack_failure_falls_back_to_another_driver(monkeypatch):
    monkeypatch.setenv("MPS_KERNELS", "off")
    chain, one_body, repulsion = random_model(2, orbitals=5)
    expected = mps.ground_state(mps.hamiltonian(chain, one_body, repulsion), settings=EXACT).energy
    real, calls = np.linalg.eigh, []

    def failing_once(matrices):
        calls.extend([1] * (matrices.ndim == 3))
        if len(calls) == 40 and matrices.ndim == 3:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        return real(matrices)

    monkeypatch.setattr(np.linalg, "eigh", failing_once)
    assert_allclose(
        mps.ground_state(mps.hamiltonian(chain, one_body, repulsion), settings=EXACT).energy, expected, atol=1e-11
    )
    assert len(calls) > 40


def test_a_nan_stays_with_its_member(device):
    chain, one_body, repulsion = random_model(5, orbitals=4)
    one_body[1] = np.nan
    hamiltonian = mps.hamiltonian(chain, device.xp.asarray(one_body), device.xp.asarray(repulsion))
    found = mps.ground_state(hamiltonian, settings=EXACT)
    assert found.converged.tolist() == [True, False, True]
    assert found.energy[2] == pytest.approx(diagonalise(one_body[2], repulsion[2], chain.particles).energy, abs=1e-11)


@pytest.mark.parametrize("band", [1, 2, 4])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_band_of_the_density_matrix_is_that_of_the_whole(seed, band):
    chain, one_body, repulsion = random_model(seed, orbitals=6)
    state = mps.ground_state(mps.hamiltonian(chain, one_body, repulsion), settings=mps.Settings(max_sweeps=1)).state
    position = np.argsort([mode.orbital for site in chain.sites for mode in site if mode.spin == 0])
    whole, banded = mps.densities(state), banded_densities(state, band, range(6))
    assert_allclose(banded.one_body, whole.one_body * (abs(position[:, None] - position) <= band), atol=1e-14)
    assert_allclose(banded.double_occupation, whole.double_occupation, atol=1e-14)


def test_wide_bonds_in_a_batch_give_no_nan():
    """Their density matrices have over 60 rows, graded over twenty orders, which is the worst case for QL steps."""
    chain = mps.Chain.paired(range(12), (5, 4))
    hamiltonian = mps.hamiltonian(chain, [hopping(12, "open")] * 2, [[0] * 12, [2] * 12])
    settings = mps.Settings(cutoff=1e-9, max_bond=200, tolerance=1e-5, perturbation=1e-3)
    found = mps.ground_state(hamiltonian, mps.first_guess(chain, np.full((2, 12), 0.4), seed=3), settings)
    levels = np.linalg.eigvalsh(hopping(12, "open"))
    assert found.converged.all()
    assert found.energy[0] == pytest.approx(levels[:5].sum() + levels[:4].sum(), abs=1e-6)


@pytest.mark.parametrize("kind", [mps.Chain.paired, mps.Chain.split])
def test_an_idle_pass_back_keeps_the_state(kind, monkeypatch, device):
    steps, run_pass = [], Sweeper.run_pass
    monkeypatch.setattr(Sweeper, "run_pass", lambda self, *given: steps.append(given[1]) or run_pass(self, *given))
    monkeypatch.setattr("mps.sweeps.dmrg._WORK_WORTH_SAVING", 0)
    one_body, repulsion, chain = hopping(4, "open"), np.arange(4.0), kind(range(4), (2, 1))
    H = mps.hamiltonian(chain, device.xp.asarray(one_body[None]), device.xp.asarray(repulsion[None]))
    start, exact = mps.ground_state(H, settings=EXACT).state, diagonalise(one_body, repulsion, (2, 1))
    found = sweep_to(H, start, mps.Settings(cutoff=1e-14, perturbation=0), np.array([-1.0]), np.array([1e-6]))
    assert steps[-4:] == [3, 3, 3, 0]
    assert found.converged.all()
    assert found.energy == pytest.approx(exact.energy, abs=1e-12)
    assert_allclose(to_host(mps.densities(found.state).double_occupation)[0], exact.double_occupation, atol=1e-8)


def swept(hamiltonian, start=None, settings=EXACT):
    """Plain sweeps, with no search."""
    xp, batch = backend.namespace(hamiltonian.values), len(hamiltonian)
    start = start or mps.first_guess(hamiltonian.chain, xp.full((batch, hamiltonian.chain.orbitals), 0.5))
    return sweep_to(hamiltonian, start, settings, *np.full((2, batch), settings.tolerance))


@pytest.mark.parametrize("seed", range(2))
def test_each_spin_feels_its_own_matrix(seed):
    chain, one_body, repulsion = random_model(seed, batch=4, orbitals=5)
    matrices = one_body.reshape(2, 2, 5, 5)
    found = swept(mps.hamiltonian(chain, matrices, 0 * repulsion[:2]))
    levels = np.linalg.eigvalsh(matrices)
    assert_allclose(found.energy, sum(levels[:, spin, :n].sum(axis=1) for spin, n in enumerate(chain.particles)))
    by_spin, double = mps.densities(found.state)
    expected = (matrices * by_spin).sum(axis=(1, 2, 3)) + (repulsion[:2] * double).sum(axis=1)
    assert_allclose(mps.expectation(found.state, mps.hamiltonian(chain, matrices, repulsion[:2])), expected)


@pytest.mark.parametrize("kind", [mps.Chain.paired, mps.Chain.split])
def test_several_roots_find_every_degenerate_level_although_all_are_positive(kind, device):
    """Free electrons on a ring, whose levels are sums of those of one electron."""
    one_body, chain = hopping(5, "periodic") + 20 * np.eye(5), kind(range(5), (2, 1))
    single = np.linalg.eigvalsh(one_body)
    exact = np.sort([a + b + c for i, a in enumerate(single) for b in single[:i] for c in single])[:3]
    H = mps.hamiltonian(chain, device.xp.asarray(np.array([one_body, 2 * one_body])), device.xp.zeros((2, 5)))
    start = with_roots(mps.first_guess(chain, device.xp.full((2, 5), 0.3)), 3)
    found = swept(H, start, mps.Settings(cutoff=1e-14, tolerance=1e-5))
    assert_allclose(found.levels, [exact, 2 * exact], atol=1e-8)
    assert_allclose(to_host(mps.expectation(root(found.state, 2), H)), found.levels[:, 2], atol=1e-10)
    mixture = combined(found.state, np.tile([0.6, 0, 0.8], (2, 1)))
    assert_allclose(to_host(mps.expectation(mixture, H)), found.levels @ [0.36, 0, 0.64], atol=1e-10)


@on_devices("particles", [(3, 2)], [(3, 3), (4, 2), (5, 1)])
def test_multiplets_expand_to_eigenstates_of_the_plain_chain(particles, device):
    """The lowest state with some Sz has a total spin of at least that."""
    _, one_body, repulsion = random_model(7, batch=2, orbitals=6)
    order, terms = [2, 0, 1, 5, 3, 4], (device.xp.asarray(one_body), device.xp.asarray(repulsion))
    found = swept(mps.hamiltonian(mps.Chain.spin_adapted(order, particles), *terms))
    exact = [diagonalise(*member, particles).energy for member in zip(one_body, repulsion, strict=True)]
    assert_allclose(found.energy, exact, atol=1e-10)
    for member in (particles, particles[::-1]):
        state, plain = expanded(found.state, member), mps.hamiltonian(mps.Chain.paired(order, member), *terms)
        assert_allclose(to_host(mps.expectation(state, plain)), exact, atol=1e-10)


def test_a_projection_picks_one_total_spin():
    """Two electrons on a ring of four sites: the lowest triplet fills two levels, whatever U is."""
    terms = [hopping(4, "periodic")], np.full((1, 4), 5.0)
    guess = mps.first_guess(mps.Chain.paired(range(4), (1, 1)), np.full((1, 4), 0.25))
    triplets = mps.Chain.spin_adapted(range(4), (2, 0))
    assert swept(mps.hamiltonian(triplets, *terms), projected(guess, triplets)).energy[0] == pytest.approx(-2)
    singlet, singlets = swept(mps.hamiltonian(guess.chain, *terms)), mps.Chain.spin_adapted(range(4), (1, 1))
    assert_allclose(
        mps.expectation(projected(singlet.state, singlets), mps.hamiltonian(singlets, *terms)), singlet.energy
    )


def test_the_bond_limit_counts_every_member_of_a_multiplet():
    terms, settings = ([hopping(10, "open")], np.full((1, 10), 4.0)), mps.Settings(max_bond=30, max_sweeps=4)
    adapted, plain = (
        swept(mps.hamiltonian(kind(range(10), (5, 5)), *terms), settings=settings)
        for kind in (mps.Chain.spin_adapted, mps.Chain.paired)
    )
    assert adapted.state.bond_dimension == expanded(adapted.state).bond_dimension == 30
    assert adapted.energy[0] == pytest.approx(plain.energy[0], abs=1e-3)


def test_environments_in_scratch_files_change_no_digit(monkeypatch, tmp_path):
    spilled, spill = [], sweep.Environments._spill
    monkeypatch.setattr(sweep.Environments, "_spill", lambda self, cut: spilled.append(cut) or spill(self, cut))
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(8), (4, 4)), [hopping(8, "open")], np.full((1, 8), 4))
    held = mps.ground_state(hamiltonian)
    assert not spilled
    assert mps.ground_state(hamiltonian, settings=mps.Settings(memory=1e4, scratch=tmp_path)).energy == held.energy
    assert (len(spilled) > 8, list(tmp_path.iterdir())) == (True, [])
