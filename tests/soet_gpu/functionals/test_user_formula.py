"""A user's formula for one impurity."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import SIAM_BY_A_USER
from soet_gpu.functionals import spline

STEP = 1e-6


def mixed(n, U):
    x = np.where(n < 0.4, np.tanh(U * n), np.arctan(U) * n**1.5) + np.sinc(n) * np.maximum(n, 0.2) + 2**n
    x -= np.log1p(U) / np.cosh(n) + np.hypot(n, U) + abs(n - 0.6) * np.cbrt(1 + U) + np.polyval([1, 2, 3], n)
    return np.float64(0.1) * x + np.arcsin(n / 2) ** U - np.exp(-n) * np.sqrt(U + np.clip(n, 0.1, 0.9))


def test_derivatives_are_those_of_the_energy():
    at = {"U": np.array([[0.3], [3.1], [17]]), "n": np.array([0.05, 0.5, 0.97, 1.3]), "t": 1.2}
    found = soet_gpu.functional(mixed, **at)
    for variable in at:
        low, high = (
            soet_gpu.functional(mixed, **at | {variable: at[variable] + step}).energy for step in (-STEP, STEP)
        )
        assert_allclose(getattr(found, f"d_d{variable}"), (high - low) / (2 * STEP), atol=1e-7)
    assert_allclose(found.energy[:, :3], 1.2 * mixed(at["n"][:3], at["U"] / 1.2))


@pytest.mark.parametrize(
    "function",
    [
        lambda n, U: -n * U**2,
        lambda U, n: -n * U**2,
        lambda u, x: -x * u**2,
        lambda a, density, /: -density * a**2,
        lambda x, y: -x * y**2,
        lambda t=1, *, U, n: -n * U**2 / t,
    ],
)
def test_a_users_parameters_go_by_their_names(function):
    assert soet_gpu.functional(function, U=3, n=0.5).energy == pytest.approx(-4.5)


def test_parameters_whose_names_mean_the_same_are_refused():
    with pytest.raises(soet_gpu.InputError, match="do not tell n from U"):
        soet_gpu.functional(lambda U, u: U * u, U=3, n=0.5)


def test_new_tables_and_new_formulas_are_new_points(soet, monkeypatch):
    words = "run -L 6 -N 4 -U 2 -o out --dfa lieb-bethe,mine.py"
    Path("mine.py").write_text(SIAM_BY_A_USER)
    soet(words)
    Path("mine.py").write_text(SIAM_BY_A_USER + "# only a comment")
    assert "2 already done" in soet(words).err
    Path("mine.py").write_text(SIAM_BY_A_USER.replace("369", "370"))
    monkeypatch.setattr(spline, "digest", lambda *names: "other")
    assert "already done" not in soet(words).err
    assert len(soet_gpu.load("out")) == 4
    assert sum(path.stat().st_size for path in spline.FOLDER.iterdir()) < 2e6


def test_a_users_siam_is_ours(soet, device):
    Path("mine.py").write_text(SIAM_BY_A_USER + "print('loaded')")
    rows = soet(f"run -L 12 -N 0,8,12,16 -U 0,4 --dfa mine.py,siam-balda --device {device.kind} --json").rows
    for theirs, ours in zip(rows[::2], rows[1::2], strict=True):
        for name in ("energy_per_site", "double_occupation", "total_energy"):
            assert theirs[name] == pytest.approx(ours[name], abs=1e-5)
    assert "mine.py" in soet("functional mine.py -U 1 -n 1").out


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return (", "does not load: SyntaxError"),
        ("return 0\nraise SystemExit(0)", "does not load"),
        ("return 0\ndel impurity_correlation", "must define impurity_correlation"),
        ("return np.sqrt(n - 0.5)", "NaN"),
        ("return np.nan", "NaN"),
        ("return n / (U - 2)", "U/t = 2"),
        ("return math.sin(n)", "not those of math"),
        ("return U if n > 0.5 else 0", "np.where"),
        ("return np.floor(n)", "cannot differentiate floor"),
        ("return n * 1j", "complex"),
        ("pass", "NoneType"),
    ],
)
def test_a_faulty_file_gets_one_message_before_any_work(soet, body, cause):
    Path("mine.py").write_text(f"import math, numpy as np\ndef impurity_correlation(n, U):\n    {body}\n")
    outcome = soet("run -L 6 -N 4 -U 1,2 --dfa mine.py -o out")
    assert (outcome.status, outcome.err.count("\n"), Path("out").exists()) == (2, 1, False)
    assert cause in outcome.err


def test_code_runs_only_when_a_flag_names_it(soet):
    Path("mine.py").write_text(SIAM_BY_A_USER + "open('ran', 'w')")
    Path("c.toml").write_text("L = 6\nN = 4\nU = 2\ndfa = 'mine.py'")
    assert "never runs" in soet("run c.toml").err
    assert not Path("ran").exists()
    assert soet("run c.toml --dfa mine.py -o out").status == 0
    Path("ran").unlink()
    for command in ("export", "compare", "converge", "average", "plot"):
        assert soet(f"{command} out").status == 0
    assert not Path("ran").exists()
