"""The density against the chemical potential."""

from pathlib import Path

import numpy as np
import pytest

import soet_gpu
from oracle import diagonalise
from soet_gpu.lattice.geometry import hopping


def test_odd_and_even_numbers_form_one_series_of_exact_differences(soet):
    soet("hubbard -L 4 -N 1:6 -U 8 -t 2 --boundary open -o out")
    energies = [
        diagonalise(2 * hopping(4, "open"), np.full(4, 8.0), ((N + 1) // 2, N // 2)).energy for N in range(1, 7)
    ]
    potentials = np.diff(energies)
    (row,) = soet("eos out --json").rows
    assert (row["electrons"], row["fillings"]) == ([1, 2, 3, 4, 5, 6], [0.375, 0.625, 0.875, 1.125, 1.375])
    assert row["chemical_potentials"] == pytest.approx(potentials)
    assert row["compressibilities"] == pytest.approx(0.25 / np.diff(potentials))
    assert row["mott_gap"] == pytest.approx(potentials[3] - potentials[2])
    assert not Path("out/figures").exists()
    assert soet("eos out --json --where N=1:4").rows[0]["mott_gap"] is None
    assert "two or more values of N" in soet("eos out --where N=4").err

    assert f"mott_gap = {row['mott_gap']:.6f}" in soet("eos out --format png").out
    assert Path("out/figures/equation_of_state.png").exists()


def test_the_mott_gap_of_soet_and_the_exact_curve_beside_it():
    grid = {"L": 64, "N": [62, 64, 66], "U": 4}
    results = soet_gpu.sweep(**grid, dfa="lieb-bethe", tol=1e-4)
    exact = np.diff([result.total_energy for result in soet_gpu.exact(**grid)]) / 2
    with pytest.warns(UserWarning, match="lieb-bethe"):
        (series,) = soet_gpu.eos(results)
    assert series.mott_gap == pytest.approx(exact[1] - exact[0], abs=0.02)
    assert series.chemical_potentials == pytest.approx(np.diff([result.total_energy for result in results]) / 2)
    own, dashed = soet_gpu.plot(results, y="eos").axes[0].lines
    assert own.get_xdata() == pytest.approx(series.chemical_potentials)
    assert dashed.get_xdata() == pytest.approx(exact)


@pytest.mark.parametrize(
    ("boundaries", "expected"),
    [
        ("auto", {"auto": [2, 4, 6]}),
        ("periodic", {"periodic": [2, 4, 6]}),
        ("periodic,antiperiodic", {"periodic": [2, 4, 6], "antiperiodic": [2, 4, 6]}),
        ("auto,periodic,open", {"auto": [2, 4, 6], "periodic": [2, 4, 6], "open": [2, 4, 6]}),
    ],
)
def test_a_series_keeps_its_boundary_whatever_methods_auto_took(boundaries, expected):
    records = soet_gpu.eos(soet_gpu.exact(L=4, N=[2, 4, 6], U=4, boundary=boundaries))
    assert {record.boundary: record.electrons for record in records} == expected
    assert len(records) == len(expected)


def test_methods_that_solved_the_same_points_have_a_series_each():
    records = soet_gpu.eos(soet_gpu.exact(L=4, N=[2, 4], U=4, method="bethe,ed"))
    assert [record.method for record in records] == ["bethe", "ed"]


def test_a_step_across_half_filling_belongs_to_neither_side():
    (record,) = soet_gpu.eos(soet_gpu.exact(L=4, N=[1, 3, 6, 7], U=4, boundary="open"))
    assert record.mott_gap == pytest.approx(record.chemical_potentials[2] - record.chemical_potentials[0])


def test_a_seed_that_is_lacking_drops_out_of_both_ends_of_its_steps():
    results = soet_gpu.exact(L=4, N=[3, 4, 5], U=4, boundary="open", shape="disorder", strength=2, seed="0:3")
    E = {(result.seed, result.N): result.total_energy for result in results}
    (record,) = soet_gpu.eos([result for result in results if (result.seed, result.N) != (0, 5)])
    below, above = [E[seed, 4] - E[seed, 3] for seed in range(4)], [E[seed, 5] - E[seed, 4] for seed in (1, 2, 3)]
    gaps = np.subtract(above, below[1:])
    assert (record.samples, record.seed) == ([4, 4, 3], None)
    assert record.chemical_potentials == pytest.approx([np.mean(below), np.mean(above)])
    assert (record.mott_gap, record.mott_gap_standard_error) == pytest.approx((gaps.mean(), gaps.std(ddof=1) / 3**0.5))


def test_the_infinite_chain_and_results_without_a_total_energy():
    (record,) = soet_gpu.eos(soet_gpu.exact(L="inf", filling=[0.499, 0.501], U=0))
    assert record.chemical_potentials == pytest.approx([-2 * np.cos(np.pi / 4)], abs=1e-5)
    with pytest.raises(soet_gpu.InputError, match="total energies"):
        soet_gpu.eos(soet_gpu.lieb(L=2, U=4, boundary="open"))
