"""The sum of increments, against its definition and against published energies."""

import numpy as np
import pytest

import soet_gpu
from helpers import error_of, points_of, references, script, solve_all
from mps.devices.device import CPU, open_gpu
from soet_gpu.campaign.compute import compute_share
from soet_gpu.methods.increments import method
from soet_gpu.methods.increments.solve import combined
from soet_gpu.methods.method import Workspace

SQUARE = {"width": "L", "boundary": "periodic", "boundary_across": "periodic"}
DIRTY = {"L": 4, "width": 3, "U": 4, "shape": "disorder", "strength": 0.5}


@pytest.mark.parametrize("row", references("increments"), ids=lambda row: str(row["input"])[:60])
def test_reference_values(row, sweeps_only):
    (result,) = solve_all("increments", [row["input"]])
    assert result.converged, result.message
    assert error_of(result, row["expected"]) <= 1e-5


@pytest.mark.parametrize("row", references("published_squares")[:4], ids=lambda row: str(row["total_energy"]))
def test_bonds_come_close_to_published_energies(row):
    (result,) = soet_gpu.increments(**row["input"], tol=1e-3)
    assert abs(result.total_energy - row["total_energy"]) / 16 < 0.015
    assert result.clusters <= 3
    assert not result.message


def test_a_slice_of_the_survey():
    rows = [row for row in script("increments_survey").definition(3, 1e-5) if row["true"] >= 0]
    assert len(rows) >= 2
    assert all(row["converged"] and row["true"] <= 1e-5 for row in rows)


def test_the_sum_is_exact_without_repulsion_and_for_a_whole_lattice():
    for options in ({"L": 4, "width": 3, "N": 6, "U": 0}, {"L": 2, "width": 2, "U": 5}):
        (result,), (exact,) = soet_gpu.increments(**options, order="plaquettes"), soet_gpu.exact(**options)
        assert result.total_energy == pytest.approx(exact.total_energy, abs=1e-4)


def test_shares_add_up_to_the_whole():
    point = points_of("increments", **DIRTY).first
    (whole,), shares = soet_gpu.increments(**DIRTY), [compute_share(point, k, 3, CPU, Workspace()) for k in (2, 0, 1)]
    assert combined(point, shares)["total_energy"] == pytest.approx(whole.total_energy, abs=1e-4)


def test_workers_share_a_lattice_and_the_folder_resumes(soet, monkeypatch):
    monkeypatch.setattr(method, "_MODEL", method._CostModel(shortest_share_seconds=0.1))
    words = "increments -L 4 --width 3 -U 4 --shape disorder --strength 0.5 --workers 2 -o out --json"
    assert len(soet(f"{words} --dry-run").rows) == 4
    (row,), again = soet(words).rows, soet(words)
    assert row["total_energy"] == pytest.approx(soet_gpu.increments(**DIRTY)[0].total_energy, abs=1e-4)
    assert (again.rows, "1 already done" in again.err) == ([row], True)


def test_device_calls_hardly_grow_with_the_clusters(meter):
    calls = []
    for seeds in ("0", "0:3"):
        meter.reset(devices=1)
        options = DIRTY | {"width": 2, "seed": seeds, "tol": 1e-3}
        found = solve_all("increments", [options], open_gpu())
        calls.append(meter.device_calls)
    expected = [result.energy_per_site for result in solve_all("increments", [options])]
    assert np.allclose([result.energy_per_site for result in found], expected, atol=1e-3)
    assert calls[1] < 1.3 * calls[0]


def test_an_open_shell_is_refused_with_the_nearest_closed_one():
    with pytest.raises(soet_gpu.InputError, match="closes with -N 10"):
        soet_gpu.increments(L=4, N=8, U=4, **SQUARE)


def test_lda_in_a_mott_insulator_comes_with_a_warning():
    assert "Mott" in soet_gpu.increments(L=4, width=2, U=8, reference="lda", order="sites")[0].message


def test_the_reports_take_increments(soet):
    soet("increments -L 2:4 --width 2 -U 4 --tol 1e-3 --shape disorder --strength 0.2 --seed 0:1 -o out")
    assert [row["samples"] for row in soet("average out --json").rows] == [2] * 3
    assert [row["sizes"] for row in soet("converge out --json").rows] == [[2, 3, 4]]
    assert all(abs(row["energy_error"]) < 0.03 for row in soet("compare out --json").rows)
    assert soet("plot out --format png").status == 0
