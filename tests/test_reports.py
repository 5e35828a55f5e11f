"""Tables, finite-size limits and figures."""

import csv
from pathlib import Path

import numpy as np
import pytest

from soet_gpu.report.finite_size import limit_of


def test_the_table_shows_inputs_results_and_convergence(soet):
    header, _, row = soet("run -L 8 -N 6 -U 4 --boundary open").out.splitlines()
    cells = dict(zip(header.split(), row.split(), strict=True))
    assert (cells["L"], cells["dfa"], cells["converged"]) == ("8", "2l-balda", "yes")
    assert {"energy_per_site", "double_occupation", "error"} <= cells.keys()


def test_the_limit_of_the_impurity_correlation_energy(soet):
    soet("lieb -L 32,64,128,256 -U 4 --tol 1e-7 -o out")
    series = soet("converge out --json").rows[0]
    assert (series["quantity"], series["sizes"]) == ("impurity_correlation_energy", [32, 64, 128, 256])
    assert abs(series["limit"] + 0.2042066) <= min(5e-6, series["uncertainty"])
    assert series["uncertainty"] < 3e-5


@pytest.mark.parametrize("sizes", ["16,32,64", "32,64,128,256", "48:112:16"])
def test_uncertainties_cover_the_bethe_ansatz_for_the_infinite_chain(soet, sizes):
    grid = "-U 1,4,10 --filling 0.5,0.75,1 --method bethe"
    exact = {(row["filling"], row["U"]): row for row in soet(f"hubbard -L inf {grid} --json").rows}
    soet(f"hubbard -L {sizes} {grid} -o out")
    rows = soet("converge out --json").rows
    assert len(rows) == 18
    for series in rows:
        assert abs(series["limit"] - exact[series["filling"], series["U"]][series["quantity"]]) <= series["uncertainty"]


def test_a_term_in_one_over_L_is_noticed_and_solver_errors_count():
    L = np.array([32.0, 64, 128, 256])
    limit, _, leading = limit_of(L, 1 + 0.1 / L + 2 / L**2, np.full(4, 1e-7))
    assert (limit, leading) == (pytest.approx(1), "1/L")
    assert limit_of(L, 1 + 2 / L**2, np.full(4, 1e-4))[1] > 1e-4


def test_two_sizes_give_differences_but_no_limit(soet):
    soet("hubbard -L 32,64 -U 4 --method bethe -o out")
    series = soet("converge out --json").rows[0]
    assert (series["limit"], series["differences"]) == (None, [series["values"][1] - series["values"][0]])
    assert "Cannot extrapolate" in soet("converge out").out


@pytest.mark.parametrize(
    ("words", "figures"),
    [
        (
            "run -L 4,8,12 --filling 0.5,1 -U 0:3 --density uniform",
            {"impurity_occupation", "density_profiles", "convergence"},
        ),
        ("lieb -L 4 -U 2", {"impurity_correlation_energy", "potentials"}),
        ("hubbard -L 4,8,inf -U 1 --method bethe", {"energy_per_site", "convergence"}),
    ],
)
def test_plots(soet, words, figures):
    soet(f"{words} -o out")
    paths = [Path(line) for line in soet("plot out").out.splitlines()]
    assert figures <= {path.stem for path in paths}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


def test_the_quick_paper_writes_nine_figures_and_resumes(soet):
    assert soet("paper -o out --quick").status == 0
    assert [len(list(Path("out").glob(f"figure*.{extension}"))) for extension in ("png", "pdf", "csv")] == [9, 9, 9]
    rows = csv.DictReader(Path("out/figure2_double_occupation.csv").read_text().splitlines())
    d = {row["method"]: float(row["y"]) for row in rows if float(row["x"]) == 10}
    assert d["iBALDA(1)"] > d["iBALDA(2)"] > d["iBALDA(3)"] > d["exact"]
    assert "0 batches" in soet("paper -o out --quick --figure 8").err
