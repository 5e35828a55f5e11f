"""Reports lead with the right number, carry warnings along, and work from Python and in a notebook."""

import csv
import subprocess
import sys

import matplotlib.figure
import nbclient
import nbformat
import numpy as np
import pytest

import soet_gpu
from soet_gpu.functionals import lieb_bethe

TRAP = "-N 10 -U 4 --boundary open --shape trap --strength 6 --first-impurity centre"
DIRTY = {"L": [8, 12, 16], "filling": 0.5, "U": 2, "M": 0, "boundary": "open", "shape": "disorder", "strength": 1}


def test_the_total_energy_leads_where_the_lattice_is_not_uniform(soet):
    table = soet(f"run -L 16 {TRAP} -o out").out
    assert table.index("total_energy_per_site") < table.index("double_occupation")
    (result,) = soet_gpu.load("out")
    assert result.total_energy_per_site == pytest.approx(result.total_energy / 16)
    assert "total_energy_per_site" in repr(result)
    assert "total_energy_per_site" in soet("plot out --format png").out.splitlines()[0]


def test_a_warning_reaches_limits_averages_and_figures(soet):
    soet("run -L 32,48,64 --filling 0.875 -U 16 --dfa lieb-bethe --tol 1e-3 -o out")
    words = lieb_bethe.WARNING.split()[:4]
    for report in ("converge out", "average out", "compare out"):
        outcome = soet(report)
        assert " ".join(words) in " ".join(outcome.out.split()), report
    assert "covers the fit alone" in soet("converge out --json").rows[0]["message"]
    figure = soet_gpu.plot("out", x="1/L")
    assert any(" ".join(words) in " ".join(text.get_text().split()) for text in figure.findobj(matplotlib.text.Text))


def test_lieb_bethe_warns_in_a_trap_whose_density_passes_just_below_one():
    options = {"L": 32, "U": 8, "boundary": "open", "shape": "trap", "strength": 4, "dfa": "lieb-bethe", "tol": 1e-3}
    dilute, dense = soet_gpu.sweep(N=[6, 22], **options)
    assert (dilute.message, dense.message) == ("", lieb_bethe.WARNING)


def test_seeds_are_averaged_before_the_fit():
    results = soet_gpu.sweep(**DIRTY, seed="0:7")
    series = soet_gpu.converge(results)[0]
    means = [np.mean([x.total_energy_per_site for x in results if x.L == L]) for L in DIRTY["L"]]
    assert (series.quantity, series.samples) == ("total_energy_per_site", [8] * 3)
    assert series.values == pytest.approx(means)
    assert 0 < series.sampling_error <= series.uncertainty
    assert soet_gpu.to_frame(soet_gpu.average(results))["total_energy_per_site"].tolist() == pytest.approx(means)


def test_an_export_for_each_site(soet):
    (row,) = soet("hubbard -L 3 --width 2 -N 4 -U 4 --method ed -o out --json").rows
    sites = list(csv.DictReader(soet("export out --per-site").out.splitlines()))
    assert [(int(site["x"]), int(site["y"])) for site in sites] == [(x, y) for x in range(3) for y in range(2)]
    assert [float(site["occupations"]) for site in sites] == row["occupations"]


def test_a_plot_goes_into_given_axes():
    axes = matplotlib.figure.Figure().subplots(1, 2)
    results = soet_gpu.sweep(L=8, U="0:2")
    assert soet_gpu.plot(results, ax=axes[1]) is axes[1].figure
    assert not axes[0].lines
    assert axes[1].lines[0].get_ydata().tolist() == [result.energy_per_site for result in results]


def test_the_figures_of_a_rectangle(soet):
    soet("hubbard -L 4 --width 2 -N 6 -U 4 --method ed --measure all -o out")
    drawn = soet("plot out --format png").out
    assert all(name in drawn for name in ("lattice_map", "spin_correlations", "charge_structure_factor", "entropies"))


def test_a_figure_appears_in_a_fresh_kernel():
    cell = nbformat.v4.new_code_cell("import soet_gpu\nsoet_gpu.plot(soet_gpu.sweep(L=8, U='0:2', M=0))")
    notebook = nbclient.NotebookClient(nbformat.v4.new_notebook(cells=[cell]), timeout=120).execute()
    assert sum("image/png" in output.get("data", {}) for output in notebook.cells[0].outputs) == 1


def test_all_conditions_of_a_selection_count(soet):
    soet("run -L 8,12,16 -U 2,4 --dfa ibalda,2l-balda -o out")
    rows = soet("converge out --where dfa=2L-BALDA,U=4 --json").rows
    assert {(row["dfa"], row["U"]) for row in rows} == {("2l-balda", 4)}


def test_slips_at_the_keyboard(soet):
    assert [row["U"] for row in soet("hubbard -L 2 -U=-2,4 --method ed --json").rows] == [-2, 4]
    assert "write -L 32,64" in soet("run -L 32 64 -U 4").err


def test_the_arguments_of_a_functional_go_by_their_names():
    def usual(n, U):
        return -0.01 * U**2 * n

    def swapped(U, n):
        return -0.01 * U**2 * n

    assert soet_gpu.functional(swapped, U=3, n=0.5).energy == soet_gpu.functional(usual, U=3, n=0.5).energy


def test_windows_is_told_what_is_supported():
    code = "import sys; sys.platform = 'win32'; import soet_gpu"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, "WSL" in run.stderr, "Traceback" in run.stderr) == (1, True, False)
