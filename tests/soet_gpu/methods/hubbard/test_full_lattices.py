"""`soet hubbard` beyond the ground state of a chain: levels, rectangles, measurements and long runs."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mps
import soet_gpu
from helpers import error_of, references, script, solve_all
from mps.devices.backend import to_host
from mps.measurements.correlations import Measurement
from mps.measurements.singlets import SingletMeasurement
from mps.search import theorems, whole_space
from mps.search.spin_sectors import first_candidates
from mps.sweeps import environments
from mps.sweeps.dmrg import sweep_to
from mps.sweeps.schedule import profiles_of
from mps.tensors.hamiltonian import assembled
from mps.tensors.spin import expanded
from soet_gpu.lattice.geometry import Lattice, hopping
from soet_gpu.methods.hubbard import long_runs

ROWS = [row for name in ("levels", "lattices", "measurements") for row in references(name)]
MATRICES = "spin_correlations", "charge_correlations", "one_body_density", "entropies", "magnetisations"
LONG_RUN = "hubbard -L 14 -N 12 -U 4 --boundary open --method dmrg --device cpu -o out --json"


@pytest.fixture
def sweeps_only(monkeypatch):
    monkeypatch.setattr(whole_space, "MOST_STATES", 0)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(str(x) for x in row["input"].values() if np.isscalar(x)))
def test_reference_values(row):
    (result,) = solve_all("hubbard", [row["input"]])
    assert result.converged, result.message
    assert error_of(result, row["expected"]) <= 1e-5


@pytest.mark.parametrize(
    "lattice",
    [
        {"L": 6, "N": 6, "U": 8, "boundary": "open", "potential": [20] * 6},
        {"L": 6, "N": 4, "U": 4, "boundary": "periodic"},
    ],
    ids=["positive energies", "degenerate levels"],
)
def test_sweeps_find_every_level(sweeps_only, lattice):
    exact, swept = soet_gpu.exact(**lattice, states=5, method="ed,dmrg")
    assert_allclose(swept.levels, exact.levels, atol=1e-4)


@pytest.mark.parametrize(
    "lattice",
    [
        {"L": 8, "N": 6, "boundary": "open"},
        {"L": 8, "N": 7, "boundary": "open", "shape": "trap", "strength": 1},
        {"L": 4, "width": 2, "N": 8, "t2": -0.3},
        {"L": 6, "N": 6, "boundary": "open", "spin_field": [0.4, 0, 0, -0.1, 0, 0]},
    ],
    ids=["singlet", "doublet", "ladder", "field"],
)
def test_swept_measurements_equal_exact_ones(sweeps_only, lattice):
    exact, swept = soet_gpu.exact(**lattice, U=4, measure="all", method="ed,dmrg", tol=1e-6)
    assert error_of(swept, {name: getattr(exact, name) for name in (*MATRICES, "charge_gap", "spin_gap")}) < 1e-6


def test_a_singlet_is_measured_as_its_expansion_is(device):
    chain, xp = mps.Chain.spin_adapted(range(6), (3, 3)), device.xp
    one_body = np.random.default_rng(0).normal(size=(2, 6, 6))
    hamiltonian = assembled(chain, xp.asarray(one_body + one_body.swapaxes(1, 2)), xp.full((2, 6), 3.0))
    start, tolerance = mps.first_guess(chain, xp.full((2, 6), 0.5)), np.ones(2)
    state = sweep_to(hamiltonian, start, mps.Settings(max_sweeps=1), tolerance, tolerance).state
    ours, plain = (
        [*each.densities(), *each.correlations(), each.entropies()]
        for each in (SingletMeasurement(state), Measurement(expanded(state)))
    )
    for found, expected in zip(ours, plain, strict=True):
        assert_allclose(to_host(found), to_host(expected), atol=1e-12)


def test_a_measurement_that_is_not_unique_says_so():
    (result,) = soet_gpu.exact(L=4, N=4, U=0, boundary="periodic", measure="spin", method="ed")
    assert "degenerate" in result.message


def test_a_triplet_is_found_on_spin_adapted_chains(sweeps_only):
    exact, swept = soet_gpu.exact(L=8, N=4, U=4, boundary="periodic", method="ed,dmrg", measure="gaps")
    assert exact.spin_gap == pytest.approx(0, abs=1e-8)
    assert swept.total_energy == pytest.approx(exact.total_energy, abs=1e-4)


@pytest.mark.parametrize(
    ("lattice", "particles", "is_known"),
    [
        (Lattice(6, "open"), (2, 2), True),
        (Lattice(6, "periodic"), (3, 3), True),
        (Lattice(6, "periodic"), (2, 2), False),
        (Lattice(3, "open", 2), (3, 3), True),
        (Lattice(3, "open", 2, t2=0.3), (3, 3), False),
    ],
)
def test_theorems_vouch_for_the_spin_only_where_they_hold(lattice, particles, is_known):
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(6), particles), [lattice.hopping()], np.full((1, 6), 4))
    assert theorems.has_lowest_spin(hamiltonian).tolist() == [is_known]


def test_a_long_run_shows_its_sweeps_and_goes_on_from_its_state(soet, monkeypatch):
    monkeypatch.setattr(long_runs, "LONG_SECONDS", 0)
    first = soet(f"{LONG_RUN} --max-bond 64")
    assert all(word in first.err for word in ("sweep 2,", "bond ", "energy", "discarded weight"))
    second = soet(f"{LONG_RUN} --max-bond 512")
    assert (first.status, second.status, "going on from the saved state" in second.err) == (1, 0, True)
    assert "sweep 2," not in second.err
    (row,), (rough,) = second.rows, first.rows
    assert abs(rough["extrapolated_total_energy"] - row["total_energy"]) < rough["extrapolation_error"]

    (state,) = Path("out/states").iterdir()
    state.write_bytes(state.read_bytes()[:500])
    again = soet(f"{LONG_RUN} --max-bond 512 --recompute")
    assert "damaged" in again.err
    assert again.rows[0]["total_energy"] == pytest.approx(row["total_energy"], abs=1e-4)


def test_environments_in_scratch_files_change_no_digit(sweeps_only, monkeypatch, tmp_path):
    spilled, spill = [], environments.Environments._spill
    monkeypatch.setattr(environments.Environments, "_spill", lambda self, cut: spilled.append(cut) or spill(self, cut))
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(8), (4, 4)), [hopping(8, "open")], np.full((1, 8), 4))
    held = mps.ground_state(hamiltonian)
    assert not spilled
    assert mps.ground_state(hamiltonian, settings=mps.Settings(memory=1e4, scratch=tmp_path)).energy == held.energy
    assert (len(spilled) > 8, list(tmp_path.iterdir())) == (True, [])


@pytest.mark.parametrize("number", range(3))
def test_a_slice_of_the_survey_of_large_spaces(number):
    assert script("large_space_survey").check(0, number, most_states=150_000).outcome == "right"


def test_a_slice_of_the_survey_of_extrapolations():
    found = list(script("extrapolation_survey").survey(0, 2))
    assert len(found) >= 4
    assert all(abs(x.extrapolated_total_energy - exact) <= x.extrapolation_error for _, x, exact in found)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("hubbard -L 6 --width 6 -U 4 --method ed", "too large for exact diagonalisation"),
        ("hubbard -L 4 --width 1 --boundary-across periodic -U 4 --method ed", "own neighbour"),
        ("hubbard -L 12 -U 4 --method dmrg --measure entropy", "folds a ring"),
        ("hubbard -L 2 -U 4 --method ed --states 9", "more than the 4"),
        ("run -L 4 --width 2 -U 4", "stays on chains"),
    ],
)
def test_refusals(soet, words, cause):
    outcome = soet(words)
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err


def test_the_search_starts_one_candidate_with_a_filled_stripe():
    """Narrow bonds lead to two stripes on this cylinder, but its ground state has a single one."""
    one_body = Lattice(8, "open", 4, "periodic").hopping()
    hamiltonian = mps.hamiltonian(mps.Chain.paired(range(32), (14, 14)), [one_body], np.full((1, 32), 8))
    state = first_candidates(hamiltonian, None, mps.Settings(), 1)[-1].found.state
    holes = 1 - profiles_of(state)[0, 0].reshape(8, 4).mean(axis=1)
    assert holes.argmax() in (3, 4)
    assert holes[3:5].min() > 0.15
