"""DMRG on full lattices: weak links, rival states, the error that it states, and the states that it saves."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import script
from oracle import diagonalise
from soet_gpu.lattice.geometry import Lattice
from soet_gpu.methods.hubbard import long_runs

RUN = "hubbard -L 10 --boundary open --method dmrg --device cpu --json"
GOES_ON = "going on from the saved state"


def two_chains(first_hop, link):
    hops = np.array([first_hop, *[1] * 6, link, *[1] * 7])
    return -np.diag(hops, 1) - np.diag(hops, -1)


def test_an_electron_finds_the_right_side_of_a_weak_link(sweeps_only):
    """The other side costs 0.003. The energy is ARPACK's."""
    (result,) = soet_gpu.exact(hopping=two_chains(1.01, 1e-4), N=5, U=4, method="dmrg")
    assert result.converged
    assert result.total_energy == pytest.approx(-8.2592309581, abs=1e-5)


@pytest.mark.parametrize(("first_hop", "link"), [(1.00005, 1e-4), (1.0005, 1e-6)])
def test_levels_that_a_weak_link_barely_splits_are_told_apart(sweeps_only, first_hop, link):
    (result,) = soet_gpu.exact(hopping=two_chains(first_hop, link), N=5, U=0, method="dmrg")
    weights = np.linalg.eigh(two_chains(first_hop, link))[1] ** 2
    assert (result.converged, result.message) == (True, "")
    assert_allclose(result.occupations, weights[:, :3] @ [2, 2, 1], atol=1e-4)


def test_a_triplet_is_found_on_spin_adapted_chains(sweeps_only):
    exact, swept = soet_gpu.exact(L=8, N=4, U=4, boundary="periodic", method="ed,dmrg", measure="gaps")
    assert exact.spin_gap == pytest.approx(0, abs=1e-8)
    assert swept.total_energy == pytest.approx(exact.total_energy, abs=1e-4)


def test_sweeps_notice_a_degenerate_ground_state(sweeps_only):
    (result,) = soet_gpu.exact(L=6, N=3, U=4, boundary="periodic", method="dmrg")
    assert (result.converged, "degenerate" in result.message) == (True, True)


@pytest.mark.parametrize(("hops", "N", "is_loose"), [([1, 1, 1e-5, 1, 1], 6, False), ([1e-5, 1, 1, 1e-5], 5, True)])
def test_spins_that_weak_links_leave_loose_get_a_warning(sweeps_only, hops, N, is_loose):
    """Two fragments with a spin make a singlet. Three make two doublets, which lie 1e-10 apart."""
    one_body = -np.diag(hops, 1) - np.diag(hops, -1)
    (result,) = soet_gpu.exact(hopping=one_body, N=N, U=8, measure="spin", method="dmrg")
    assert (result.converged, "spin_correlations" in result.message) == (True, is_loose)
    if not is_loose:
        assert result.spin_correlations[:3, 3:].sum() == pytest.approx(-1 / 4, abs=1e-5)


def test_a_rival_is_refined_until_it_is_ruled_out(sweeps_only):
    """The triplet lies 0.126 higher, which its first stages cannot tell. The energy is that of `ed`."""
    (result,) = soet_gpu.exact(L=8, width=2, N=14, U=8, method="dmrg", tol=1e-4)
    assert (result.converged, result.message) == (True, "")
    assert result.total_energy == pytest.approx(-9.680795, abs=1e-4)


def test_a_triplet_that_the_bond_limit_stops_goes_on_as_one_state(sweeps_only):
    ring = {"L": 8, "N": 4, "U": 4, "boundary": "periodic", "shape": "disorder", "strength": 0.3, "seed": 1}
    exact, swept = soet_gpu.exact(**ring, method="ed,dmrg", max_bond=48, tol=1e-4)
    assert swept.converged
    assert swept.total_energy == pytest.approx(exact.total_energy, abs=1e-6)


def test_the_creeping_of_a_bound_pair_is_not_taken_for_convergence(sweeps_only):
    """This lattice of the survey has U = -82 on four sites."""
    assert script("large_space_survey").check(101, 37).outcome == "right"


def test_spin_is_found_on_the_right_side_of_a_wall_in_the_field(sweeps_only):
    """This chain of the survey has U = 28, and a field of 5.6 on two sites. The other side costs 1e-4."""
    assert script("large_space_survey").check(403, 58).outcome == "right"


def test_each_fragment_of_a_frustrated_chain_finds_its_own_spin(sweeps_only):
    """No trial on this lattice of the survey has all three fragments right. The best lies 0.022 too high."""
    assert script("large_space_survey").check(403, 153).outcome == "right"


def test_two_fragments_behind_a_still_weaker_link_find_their_singlet(sweeps_only):
    """This chain of the survey has links of 0.06 and 1e-4. All trials end in the triplet, 2e-4 higher."""
    assert script("large_space_survey").check(601, 17).outcome == "right"


def test_barriers_make_even_an_open_chain_slow(sweeps_only):
    """This chain of the survey has hops of 0.18 and 0.26, and a random field."""
    assert script("large_space_survey").check(701, 220).outcome == "right"


def test_a_heavy_pair_is_found_on_its_best_site(sweeps_only):
    """On this ladder of the survey U varies down to -8. The mean field and the annealing agree on a wrong site."""
    assert script("large_space_survey").check(702, 205).outcome == "right"


def test_a_change_that_lasts_from_stage_to_stage_is_not_taken_for_noise(sweeps_only):
    assert script("large_space_survey").check(402, 116).outcome == "right"


@pytest.mark.parametrize("number", [172, 772], ids=["an open shell in faint disorder", "two wells in a faint field"])
def test_a_state_that_lies_close_above_is_swept_out(sweeps_only, number):
    """Three steps of the eigensolver leave enough of it to move the occupations by 3e-4."""
    assert script("large_space_survey").check(501, number).outcome == "right"


@pytest.mark.parametrize("number", [468, 614], ids=["an uneven chain", "a frustrated chain"])
def test_the_estimate_holds_on_narrow_bonds(sweeps_only, number):
    assert script("large_space_survey").check(502, number, tol=1e-3).error_per_estimate <= 1


def test_a_loose_tol_ends_on_narrow_bonds():
    chains = {"L": 16, "N": 12, "U": 4, "boundary": "open", "shape": "disorder", "strength": 2, "seed": "0:3"}
    by_tol = [soet_gpu.exact(**chains, method="dmrg", tol=tol) for tol in (1e-3, 1e-6)]
    for loose, tight in zip(*by_tol, strict=True):
        assert loose.bond_dimension <= 64
        assert loose.error_estimate / 20 < (loose.total_energy - tight.total_energy) / 10 < loose.error_estimate


def test_a_state_that_only_drifts_is_given_up_with_its_energy(sweeps_only):
    field = 1e6 * (-1) ** np.arange(8)
    (result,) = soet_gpu.exact(L=8, N=4, U=0, boundary="open", spin_field=field, states=2, method="dmrg")
    levels = np.linalg.eigvalsh(Lattice(8, "open").hopping() + np.diag(field / 2))
    assert (result.converged, "still drifts" in result.message) == (False, True)
    assert result.total_energy == pytest.approx(2 * levels[:2].sum(), abs=1e-6)
    assert result.iterations < 5  # the schedule has five stages of twenty sweeps


def test_the_slow_motions_of_a_dilute_gas_are_followed_to_the_end(sweeps_only):
    """The energy is that of `ed`."""
    (result,) = soet_gpu.exact(L=100, N=3, U=4, boundary="open", method="dmrg", tol=1e-4)
    assert result.converged
    assert result.total_energy == pytest.approx(-5.9868545115, abs=1e-5)


def test_one_electron_on_a_long_chain_needs_no_sweeps():
    (result,) = soet_gpu.exact(L=100, N=1, U=4, boundary="open", method="dmrg")
    assert result.iterations == 1
    assert result.total_energy == pytest.approx(-2 * np.cos(np.pi / 101), abs=1e-10)


@pytest.mark.parametrize("number", range(3))
def test_a_slice_of_the_survey_of_large_spaces(sweeps_only, number):
    assert script("large_space_survey").check(0, number, states=(1000, 5000)).outcome == "right"


def test_a_slice_of_the_survey_of_extrapolations(sweeps_only):
    found = list(script("extrapolation_survey").survey(0, 1))
    assert len(found) >= 2
    assert all(abs(x.extrapolated_total_energy - exact) <= x.extrapolation_error for _, x, exact in found)


@pytest.fixture
def saving(sweeps_only, monkeypatch):
    """Every run counts as a long one."""
    monkeypatch.setattr(long_runs, "LONG_SECONDS", 0)


def state_in(folder):
    (path,) = Path(folder, "states").iterdir()
    return path


def as_format_3(path):
    """Without what says whose state it is."""
    with np.load(path) as arrays:
        kept = {
            key: arrays[key]
            for key in arrays
            if key.split(".")[-1] not in ("problem", "ending") and key != "bond_limit"
        }
    np.savez(path, **kept)


def test_a_long_run_shows_its_sweeps_and_goes_on_from_its_state(soet, saving):
    first = soet(f"{RUN} -U 4 -o out --max-bond 40")
    assert all(word in first.err for word in ("sweep 2,", "bond ", "energy", "discarded weight"))
    second = soet(f"{RUN} -U 4 -o out --max-bond 512")
    assert (first.status, second.status, GOES_ON in second.err) == (1, 0, True)
    assert "sweep 2," not in second.err
    (row,), (rough,) = second.rows, first.rows
    assert abs(rough["extrapolated_total_energy"] - row["total_energy"]) < rough["extrapolation_error"]

    afresh = soet(f"{RUN} -U 4 -o out --max-bond 512 --recompute")
    assert (GOES_ON in afresh.err, "sweep 2," in afresh.err) == (False, True)

    state_in("out").write_bytes(state_in("out").read_bytes()[:500])
    again = soet(f"{RUN} -U 4 -o out --max-bond 512 --tol 3e-7")
    assert "damaged" in again.err
    assert again.rows[0]["total_energy"] == pytest.approx(row["total_energy"], abs=1e-4)


@pytest.mark.parametrize(("other", "is_old"), [("-U 4.01", False), ("-U 4.01", True), ("-U 4 -N 8", True)])
def test_the_state_of_another_point_is_refused(soet, saving, other, is_old):
    soet(f"{RUN} {other} -o other")
    soet(f"{RUN} -U 4 -o out --max-bond 20")
    shutil.copy(state_in("other"), state_in("out"))
    if is_old:
        as_format_3(state_in("out"))
    outcome = soet(f"{RUN} -U 4 -o out")
    assert ("belongs to another problem" in outcome.err, GOES_ON in outcome.err) == (True, False)
    assert outcome.rows[0]["total_energy"] == pytest.approx(-5.380619, abs=1e-4)


@pytest.mark.parametrize("is_old", [False, True], ids=["format 4", "format 3"])
def test_a_narrower_run_leaves_the_wider_state(soet, saving, is_old):
    soet(f"{RUN} -U 4 -o out --max-bond 48")
    if is_old:
        as_format_3(state_in("out"))
    wider = state_in("out").read_bytes()
    for flag in ("", "--recompute"):
        soet(f"{RUN} -U 4 -o out --max-bond 20 {flag}")
        assert state_in("out").read_bytes() == wider
    outcome = soet(f"{RUN} -U 4 -o out")
    assert (outcome.status, GOES_ON in outcome.err) == (0, True)
    assert outcome.rows[0]["total_energy"] == pytest.approx(-5.380619, abs=1e-4)


def test_bond_limits_that_lie_close_do_not_shrink_the_stated_error(soet, saving):
    exact = diagonalise(Lattice(5, "open", 2).hopping(), [4] * 10, (3, 3)).energy
    ladder = "hubbard -L 5 --width 2 -N 6 -U 4 --method dmrg --device cpu --json -o out"
    rows = [soet(f"{ladder} --max-bond {bond}").rows[0] for bond in (64, 66, 68, 70)]
    assert rows[-1]["extrapolation_error"] > rows[0]["extrapolation_error"] / 3
    for row in rows:
        assert abs(row["extrapolated_total_energy"] - exact) < row["extrapolation_error"]


def test_a_state_that_cannot_be_saved_costs_no_result(soet, saving):
    Path("out").mkdir()
    soet(f"{RUN} -U 4 -N 2 -o out --method ed")
    Path("out/states").write_text("in the way")
    outcome = soet(f"{RUN} -U 4 -o out")
    (row,) = outcome.rows
    assert (outcome.status, row["converged"], "could not be saved" in row["message"]) == (0, True, True)
    assert row["total_energy"] == pytest.approx(-5.380619, abs=1e-4)
