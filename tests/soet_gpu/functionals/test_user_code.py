"""A user's non-local functional."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from jobs import finish
from mps.devices.backend import to_host
from soet_gpu.functionals import user_code
from soet_gpu.functionals.sites import Sites

NEIGHBOURS = """
import numpy as np

def correlation(n, U, is_ring=False):
    bonds = np.ones(n.shape[1])
    bonds[-1] = is_ring
    step = (np.roll(n, -1, axis=1) - n) * bonds
    force = 0.02 * U * step
    return (force * step / 2).sum(axis=1), np.roll(force, 1, axis=1) - force, 0.01 * step**2
"""
LOCAL_BALDA = """
import soet_gpu

def correlation(U, n):
    found = soet_gpu.functional("balda", U=U, n=n)
    return found.energy.sum(axis=1), found.d_dn, found.d_dU
"""
WAITING_FOR_A_SECOND_PROCESS = """
import os, pathlib, time
import beside

print("loaded")

def correlation(n, U, is_ring):
    if n.shape[1] == 10:
        pathlib.Path(f"{os.getpid()}.process").touch()
        if len(list(pathlib.Path().glob("*.process"))) < 2:
            time.sleep(0.05)
    return beside.correlation(n, U, is_ring)
"""
CHAIN = "-L 10 -N 8 -U 3 --boundary open --shape disorder --strength 2"


def function_in(text):
    exec(text, names := {})
    return names["correlation"]


def bath_of(text, xp=np):
    """Of a chain of 9 sites with impurities on its sites 4 and 5, and of a ring of 16."""
    sites = Sites(np.array([9, 16]), np.array([False, True]), np.array([4, 0]), 16)
    return user_code.UserBath(user_code.UserCode("mine", function_in(text)), xp.asarray([3.0, 5.0]), 2, sites)


def test_the_bath_is_the_whole_minus_the_impurities(device):
    n = np.random.default_rng(0).uniform(0.2, 1.8, (2, 16))
    found = bath_of(NEIGHBOURS, device.xp)(device.xp.asarray(n))
    for row, (L, is_ring, first, U) in enumerate([(9, False, 4, 3), (16, True, 0, 5)]):
        density, in_bath = np.roll(n[row, :L], first), np.roll(np.arange(L) >= 2, first)
        (energy,), (d_dn,), _ = function_in(NEIGHBOURS)(density[None], U * in_bath[None], is_ring)
        assert to_host(found.energy)[row].sum() == pytest.approx(energy + U * (density**2 * in_bath).sum() / 4)
        assert_allclose(np.roll(to_host(found.d_dn)[row, :L], first), d_dn + U * density * in_bath / 2, atol=1e-12)


def test_the_curvature_is_the_second_derivative(device):
    g, n = bath_of(NEIGHBOURS, device.xp), np.full((2, 16), 0.7)
    slopes = [to_host(g(device.xp.asarray(n + move)).d_dn) for move in (0, *np.eye(16) / 10)]
    expected = 10 * (np.stack(slopes[1:], axis=1) - slopes[0][:, None])
    assert_allclose(to_host(g.curvature(device.xp.asarray(n), reach=2).dense()), expected, atol=1e-8)


@pytest.mark.parametrize("lattice", [CHAIN, "-L 16 -N 12 -U 8 --boundary open --shape trap --strength 9"])
def test_a_local_functional_gives_ibalda(soet, lattice):
    Path("mine.py").write_text(LOCAL_BALDA)
    rows = soet(f"run {lattice} -M 0,1 --first-impurity 2 --dfa mine.py,ibalda --json").rows
    theirs, ours = ([row for row in rows if row["dfa"] == name] for name in ("mine.py", "ibalda"))
    assert len(theirs) == 2
    for name in ("converged", "total_energy", "occupations", "double_occupations"):
        assert_allclose([row[name] for row in theirs], [row[name] for row in ours], atol=2e-5)


@pytest.mark.parametrize(("ranks", "flags"), [(0, "--workers 2"), (2, "")], ids=["local", "mpi"])
def test_other_processes_run_the_file_and_the_modules_beside_it(soet, start, ranks, flags):
    Path("code").mkdir()
    Path("code/beside.py").write_text(NEIGHBOURS)
    Path("code/mine.py").write_text(WAITING_FOR_A_SECOND_PROCESS)
    words = f"run {CHAIN} --seed 0:3 -M 0 --json"
    shared = finish(start(f"{words} --dfa code/mine.py --batch-size 1 {flags}", ranks)).rows
    alone = soet(f"{words} --dfa code/beside.py").rows
    assert len(list(Path().glob("*.process"))) == 2
    assert [row["total_energy"] for row in shared] == pytest.approx([row["total_energy"] for row in alone], abs=1e-6)


@pytest.mark.usefixtures("soet")
def test_a_function_serves_as_a_file_does():
    Path("mine.py").write_text(NEIGHBOURS)
    results = soet_gpu.sweep(L=8, N=6, U=3, M=2, dfa=["mine.py", function_in(NEIGHBOURS)])
    assert results[0].total_energy == pytest.approx(results[1].total_energy, abs=1e-6)
    with pytest.raises(soet_gpu.InputError, match="put it in a file"):
        pickle.dumps(user_code.define(function_in(NEIGHBOURS), "mine"))


@pytest.mark.usefixtures("soet")
def test_the_digest_follows_the_code_and_what_it_loads_but_no_comment():
    def definition(text, strength):
        np.save("strength.npy", strength)
        file = user_code.SourceFile(Path("mine.py").resolve(), text.encode())
        return user_code.define(file.run()["correlation"], "mine.py", file)

    loading = NEIGHBOURS.replace("0.02", "np.load('strength.npy')")
    first = definition(loading, 0.02)
    assert definition(loading + "# a comment", 0.02).digest == first.digest
    assert definition(loading.replace("= is_ring", "= is_ring and len(bonds) < 99"), 0.02).digest != first.digest
    assert definition(loading, 0.021).digest != first.digest
    with pytest.raises(soet_gpu.InputError, match="other values on a worker"):
        pickle.loads(pickle.dumps(first)).code(np.ones((1, 4)), np.ones((1, 4)), False)


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("- force,", "+ force,", "dE_c/dn = "),
        ("0.01 *", "0.02 *", "dE_c/dU = "),
        ("- force,", "- force * (1 + is_ring),", "of a ring"),
        ("0.02 * U", "0.02 * U * U / U", "NaN or infinity for E_c"),
        ("0.02 * U", "0.02 * U.mean(axis=0)", "than that row alone"),
        (".sum(axis=1)", ".sum()", "in the shapes"),
        (", 0.01 * step**2", "", "three arrays"),
        ("0.01 *", "0.01j *", "real numbers"),
        ("np.ones", "np.oness", "AttributeError"),
    ],
)
def test_a_faulty_file_gets_one_message_before_any_work(soet, right, wrong, cause):
    Path("mine.py").write_text(NEIGHBOURS.replace(right, wrong))
    outcome = soet(f"run {CHAIN} --dfa mine.py -o out")
    assert (outcome.status, outcome.err.count("\n"), Path("out").exists()) == (2, 1, False)
    assert cause in outcome.err


def test_it_has_no_value_at_one_occupation(soet):
    Path("mine.py").write_text(NEIGHBOURS)
    assert "non-local" in soet("functional mine.py -U 4 -n 0.5").err
