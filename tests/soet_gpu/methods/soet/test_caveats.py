"""Warnings on results that solve their equations."""

import numpy as np
import pytest

import soet_gpu
from soet_gpu.methods.soet.caveats import BROKEN_PLATEAU

TRAP = {"L": 40, "N": 28, "U": 8, "boundary": "open", "shape": "trap", "strength": 6.25, "tol": 1e-3}


@pytest.mark.parametrize(
    "options", [{}, {"dfa": "ibalda", "M": 2}, {"dfa": "ibalda", "density": "uniform"}, {"t": 0.5}]
)
def test_the_energy_per_site_above_half_filling_names_its_mirror_point(options):
    below, above = soet_gpu.sweep(L=16, N=[14, 18], U=8, tol=1e-3, **options)
    spurious = above.energy_per_site - (below.energy_per_site + 8 * (18 / 16 - 1))
    assert spurious == pytest.approx(8 * (above.impurity_occupation - 18 / 16), abs=2e-2)
    assert "energy_per_site" not in below.message
    assert "total_energy_per_site" in above.message
    assert "N = 14" in above.message


@pytest.mark.parametrize("options", [{"U": 0.3}, {"U": 8, "M": 0}, {"U": 8, "M": 6}])
def test_no_warning_above_half_filling_where_the_impurity_has_the_mean_filling(options):
    assert soet_gpu.solve(L=6, N=10, **options).message == ""


@pytest.mark.parametrize("options", [{"first_impurity": 19}, {"first_impurity": 16, "M": 2, "tol": 1e-2}])
def test_an_impurity_that_breaks_a_mott_plateau_is_named(options):
    result = soet_gpu.solve(**TRAP | options, dfa="ibalda")
    assert abs(result.impurity_occupation - 1) > 0.02
    assert (result.converged, result.message) == (True, BROKEN_PLATEAU)


def test_a_defect_may_empty_an_impurity_in_a_plateau_and_so_may_the_edge_of_a_trap():
    v = 6.25 * np.linspace(-1, 1, 40) ** 2 + 9 * (np.arange(40) == 19)
    at_defect, at_edge = soet_gpu.sweep(
        L=40, N=28, U=8, boundary="open", potential=v, dfa="ibalda", first_impurity=[3, 19]
    )[::-1]
    assert at_defect.occupations[[18, 20]].tolist() == [1, 1]
    assert max(at_defect.impurity_occupation, at_edge.impurity_occupation) < 0.9
    assert (at_defect.message, at_edge.message) == ("", "")
