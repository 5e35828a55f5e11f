"""Tables, finite-size limits and figures."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import soet_gpu
from soet_gpu import cli
from soet_gpu.report.finite_size import limit_of


def test_inputs_that_do_not_vary_go_into_a_heading(soet):
    heading, header, _, row, _ = soet("run -L 8 -N 6 -U 4,5 --tol 1e-3").out.splitlines()
    cells = dict(zip(header.split(), row.split(), strict=True))
    assert heading == "L = 8, N = 6, filling = 0.75, 2L-BALDA, boundary periodic"
    assert (cells["U"], cells["converged"], len(cells["double_occupation"])) == ("4", "yes", len("0.1234"))


def test_tables_fit_100_columns(soet):
    for words in (
        "run -L 8,16,24,32,40,48 --filling 0.5,1 -U 2.25,8 -M 0,1 --dfa ibalda,siam-balda --tol 1e-7 -o out",
        "converge out",
        "compare out",
        "lieb -L 8,12 -N 4,6 -U 1,2 -t 1,2",
        "hubbard -L 4,6 -N 2:4 -U -1,2 --method ed,dmrg --boundary open,periodic --shape trap,defect --strength 1,2",
        "run -L 8,12 -U 1,2 --shape disorder --strength 1,2 --seed 0:2 --first-impurity 0,1 -o dirty",
        "average dirty",
        "doctor",
    ):
        assert 20 < max(map(len, soet(words).out.splitlines())) <= 100, words


def test_a_long_stored_sweep_prints_a_summary(soet):
    lines = soet("run -L 4 -M 0 -U 1:300 -o out").out.splitlines()
    assert lines[0] == "300 results are in out, of which 300 converged."
    assert "  U: 1 to 300" in lines


def test_every_help_ends_with_an_example(soet):
    for name in ["", *cli.soet.commands]:
        assert soet(f"{name} --help").out.split("Example:")[1].strip().startswith("soet ")


def drawn(results, **choices):
    return [
        line for panel in soet_gpu.plot(results, **choices).axes for line in panel.lines if line.get_linestyle() == "-"
    ]


def test_no_curve_is_dropped_and_a_ring_is_centred_on_its_impurities():
    results = soet_gpu.sweep(
        L=[8, 16], filling=[0.5, 0.75], U=[1, 2, 4], dfa="ibalda,siam-balda,2l-balda", first_impurity=3
    )
    assert len(drawn(results, x="U")) == 12
    profiles = drawn(results, y="occupations")
    assert len(profiles) == 36
    at_the_centre = [y[list(x).index(0)] for x, y in (line.get_data() for line in profiles)]
    assert sorted(at_the_centre) == sorted(result.occupations[3] for result in results)


def test_choosing_what_to_plot(soet):
    for name in ("$a^{.txt", "=b.txt"):
        Path(name).write_text("0 1 0 0.5" if "a" in name else "1 0 0 0")
    soet("run -L 4 -N 2 -U 1,2 --potential *.txt -o out")
    assert "'=b" in soet("export out").out
    outcome = soet("plot out --where U=1:2 --where dfa=2L-balda --quantity total_energy,occupation_error -x U")
    assert [Path(line).name for line in outcome.out.splitlines()] == ["total_energy.png", "occupation_error.png"]
    assert Path("out/figures/total_energy.pdf").read_bytes().startswith(b"%PDF")
    for flags, cause in (
        ("--where U=3", "there is 1.0, 2.0"),
        ("--where U", "KEY=VALUE"),
        ("-x colour", "unknown"),
        ("--quantity energi_per_site", "did you mean"),
    ):
        assert cause in soet(f"plot out {flags}").err


def test_compare_gives_the_errors_and_keeps_the_exact_results(soet):
    lattice = "-L 7 -N 4 -U 4 --boundary open --shape trap --strength 2"
    (ours,) = soet(f"run {lattice} -M 2 --first-impurity 2 -o out --json").rows
    (ring,) = soet("run -L 32 -N 24 -U 4 -o out --json").rows
    (exact,), (bethe,) = (
        soet(f"hubbard {lattice} --method dmrg --json").rows,
        soet("hubbard -L 32 -N 24 -U 4 --method bethe --json").rows,
    )
    first, second = soet("compare out --json").rows
    assert (first["exact_method"], second["exact_method"], first["energy_error"]) == ("ed", "bethe", None)
    assert first["total_energy_error"] == pytest.approx(ours["total_energy"] - exact["total_energy"], abs=1e-8)
    assert first["double_occupation_error"] == pytest.approx(
        ours["double_occupation"] - np.mean(exact["double_occupations"][2:4]), abs=1e-8
    )
    assert abs(first["occupation_error"]) == pytest.approx(
        abs(np.subtract(ours["occupations"], exact["occupations"])).max(), abs=1e-8
    )
    assert second["energy_error"] == pytest.approx(ring["energy_per_site"] - bethe["energy_per_site"])
    assert soet("compare out").err == ""
    assert "energy_error.png" in soet("plot out --format png --where L=32").out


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
    limit, _, leading, *_ = limit_of(L, 1 + 0.1 / L + 2 / L**2, np.full(4, 1e-7))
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
    paths = [Path(line) for line in soet("plot out --format png").out.splitlines()]
    assert figures <= {path.stem for path in paths}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


def test_the_quick_paper_writes_nine_figures_and_resumes(soet):
    assert soet("paper -o out --quick").status == 0
    assert [len(list(Path("out").glob(f"figure*.{extension}"))) for extension in ("png", "pdf", "csv")] == [9, 9, 9]
    rows = csv.DictReader(Path("out/figure2_double_occupation.csv").read_text().splitlines())
    d = {row["method"]: float(row["y"]) for row in rows if float(row["x"]) == 10}
    assert d["iBALDA(1)"] > d["iBALDA(2)"] > d["iBALDA(3)"] > d["exact"]
    assert "; 0 to solve" in soet("paper -o out --quick --figure 8").err


def test_tables_name_the_actual_boundary(soet):
    rows = soet("run -L 6 -U 8 -M 0 --boundary periodic,antiperiodic -o out").out.splitlines()[3:]
    assert [row.split()[0] for row in rows] == ["periodic", "antiperiodic"]
    for report in ("average", "compare", "converge"):
        words = soet(f"{report} out").out.split()
        assert ("periodic" in words, "auto" in words) == (True, False), report


def test_a_built_in_dfa_goes_by_its_name(soet):
    printed = soet("run -L 8 -N 4 -U 2 -M 1,2 --dfa lieb-bethe --tol 1e-3 -o out").out + soet("converge out").out
    assert "lieb-bethe" in printed
    assert not any(words in printed for words in ("digest", "formula", "no. 1"))
    (panel,) = soet_gpu.plot("out", x="M").axes
    assert len(panel.lines[0].get_xdata()) == 2


def test_compare_takes_the_exact_results_of_the_method_that_a_release_chose(soet, computed):
    """That was DMRG for this ring, which `auto` now diagonalises."""
    shutil.copytree(Path(__file__).parent / "compared_in_format3", "out")
    rows = soet("compare out --tol 0.05 --json").rows
    assert [row["exact_method"] for row in rows] == ["dmrg"]
    assert (rows[0]["total_energy_error"], computed) == (pytest.approx(-0.2294, abs=1e-4), [])
