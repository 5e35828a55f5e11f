"""What figures show, and that they show all of it."""

import io
import os
import warnings
from pathlib import Path

import matplotlib.text
import numpy as np
import pytest

import soet_gpu
from soet_gpu.errors import InputError
from soet_gpu.parallel import forks
from soet_gpu.report.drawing import METHOD_COLOURS
from soet_gpu.schema.commands import HUBBARD

TERMS = {
    "width": 2,
    "t2": 0.3,
    "V": 1,
    "potential": [0, 1, 0, 0],
    "spin_field": [0, 1, 0, 0],
    "u_profile": [1, 2, 1, 1],
    "hopping": -2 * (np.eye(4, k=1) + np.eye(4, k=-1) + np.eye(4, k=3) + np.eye(4, k=-3)),
}


def lines(figure, style):
    return [line for panel in figure.axes for line in panel.lines if line.get_linestyle() == style]


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text) if text.get_visible())


def sizes(name=None):
    """A series in L. It borrows the numbers of the plain chain, since only the inputs decide on the exact curve."""
    results = soet_gpu.exact(L=[4, 8, 12], filling=0.5, U=4, method="bethe")
    changes = {name: np.array(TERMS[name]) if np.ndim(TERMS[name]) else TERMS[name]} if name else {}
    return [type(result)(**vars(result) | changes) for result in results]


def test_the_plain_chain_has_the_bethe_limit():
    (exact,) = lines(soet_gpu.plot(sizes(), x="1/L", y="energy_per_site"), "--")
    assert exact.get_ydata() == pytest.approx(soet_gpu.exact(L="inf", filling=0.5, U=4)[0].energy_per_site)


@pytest.mark.parametrize("name", [term.name for term in HUBBARD.terms if term.name != "boundary_across"])
def test_a_model_with_any_other_term_has_no_bethe_curve(name):
    assert not lines(soet_gpu.plot(sizes(name), x="1/L", y="energy_per_site"), "--")


def test_pairs_on_a_ladder_keep_their_bonds_and_their_d_wave_sign_over_seeds():
    results = soet_gpu.exact(L=4, width=2, N=6, U=8, measure="pair", shape="disorder", strength=0.5, seed=[0, 1])
    (mean,) = soet_gpu.average(results)
    assert mean.pair_bonds.tolist() == results[0].pair_bonds.tolist()
    assert mean.pair_bonds.dtype.kind == "i"
    matrix, bond = mean.pair_correlations, mean.pair_bonds.tolist().index
    rungs, rung_and_leg, legs = lines(soet_gpu.plot(results, y="pair_correlations"), "-")
    assert [line.get_xdata().tolist() for line in (rungs, rung_and_leg, legs)] == [[1, 2, 3], [1.5, 2.5], [2]]
    assert rungs.get_ydata()[-1] == pytest.approx(matrix[bond([0, 1]), bond([6, 7])])
    farthest = matrix[bond([0, 1]), bond([4, 6])], matrix[bond([6, 7]), bond([0, 2])]
    assert rung_and_leg.get_ydata()[-1] == pytest.approx(np.mean(farthest))
    assert rungs.get_ydata().min() > 0 > rung_and_leg.get_ydata().max()


def test_the_bond_that_closes_an_antiperiodic_ring_counts_like_any_other():
    (result,) = soet_gpu.exact(L=6, N=4, U=4, boundary="antiperiodic", measure="pair")
    matrix, bond = result.pair_correlations, result.pair_bonds.tolist().index
    (line,) = lines(soet_gpu.plot(result, y="pair_correlations"), "-")
    assert line.get_ydata() == pytest.approx(matrix[bond([0, 1]), [bond([2, 3]), bond([3, 4])]], abs=1e-6)


def test_double_occupations_of_each_dfa_share_a_panel_with_the_exact_ones(tmp_path):
    lattice = {"L": 6, "N": 4, "U": 4, "boundary": "open", "shape": "trap", "strength": 2}
    results = soet_gpu.sweep(**lattice, dfa="2l-balda,learned", tol=1e-3, output=tmp_path)
    (exact,) = soet_gpu.exact(**lattice)
    for record, result in zip(soet_gpu.compare(tmp_path, workers=1), results, strict=True):
        errors = result.double_occupations - exact.double_occupations
        assert record.double_occupations_error == pytest.approx(max(errors, key=abs))
    figure = soet_gpu.plot(tmp_path, y="double_occupations")
    assert len(figure.axes) == 1
    assert [line.get_color() for line in lines(figure, "-")] == [
        METHOD_COLOURS["2L-BALDA"],
        METHOD_COLOURS["learned(1)"],
    ]
    assert lines(figure, "--")[0].get_ydata() == pytest.approx(exact.double_occupations)


def test_the_density_of_lieb_and_its_kohn_sham_potential():
    n = [0.4, 0.7, 0.6, 0.3]
    (result,) = soet_gpu.lieb(occupations=n, U=4, boundary="open", tol=1e-3)
    assert lines(soet_gpu.plot(result, y="density_profiles"), "-")[0].get_ydata() == pytest.approx(n)
    (line,) = lines(soet_gpu.plot(result, y="kohn_sham_potential"), "-")
    assert line.get_ydata() == pytest.approx(result.kohn_sham_potential)


@pytest.mark.parametrize("flag", ["spin-field", "u-profile"])
def test_files_go_by_their_names_in_any_script(soet, flag):
    Path("势阱.txt").write_text("1 0.5")
    Path("ℊ$_{.txt").write_text("1 2")
    table = soet(f"hubbard -L 2 -U 4 --boundary open --{flag} *.txt -o out").out
    assert ("势阱" in table, "no. 1" in table) == (True, False)
    assert len(soet(f"average out --where {flag}=势阱 --json").rows) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = soet_gpu.plot("out", y="occupations" if flag == "spin-field" else "total_energy")
        figure.savefig(io.BytesIO(), dpi=30)
    assert "ℊ" in texts(figure)
    assert "势阱" in texts(figure) or r"\u52bf\u9631" in texts(figure)


@pytest.mark.parametrize(("couplings", "x"), [(2, "1/L"), (9, "filling")], ids=["legend", "colour bar"])
def test_nothing_overlaps_or_leaves_the_page(couplings, x):
    U = 1e-5 * np.arange(1, couplings + 1)
    figure = soet_gpu.plot(soet_gpu.exact(L=[4, 8, 16], filling=[0.5, 1], U=U, t=1e-5), x=x)
    figure.draw_without_rendering()
    parts = [*figure.axes, *figure.legends, *figure.texts]
    boxes = [part.get_tightbbox() for part in parts]
    assert len(figure.axes) == 4
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_forks_share_the_pages_and_errors_are_raised_as_usual(monkeypatch):
    def refuse():
        raise InputError("no such folder")

    monkeypatch.setattr(forks, "usable_cores", lambda: 2)
    processes = list(forks.in_forks([os.getpid] * 3, [1, 2, 1]))
    assert processes[0] == processes[2] != processes[1] == os.getpid()
    with pytest.raises(InputError, match="no such folder"):
        list(forks.in_forks([os.getpid, refuse], [2, 1]))
