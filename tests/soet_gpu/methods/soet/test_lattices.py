"""Impurities anywhere, shapes and many potentials, and the profiles of the exact solvers."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import check_references, exact_in_potential, references
from soet_gpu.methods.soet.refinement import Refinement

V = np.random.default_rng(3).uniform(-1, 1, 14)


def test_placed_impurities(device):
    check_references(references("placed")[:: 1 if device.kind == "cpu" else 3], 1e-5, 1e-8, device)


def test_exact_profiles(device, sweeps_only):
    check_references(references("profiles")[:: 1 if device.kind == "cpu" else 5], 1e-5, 1e-9, device)


@pytest.mark.parametrize(("M", "dfa"), [(1, "2l-balda"), (2, "ibalda"), (1, "lieb-bethe"), (0, "ibalda")])
def test_shifting_a_ring_shifts_the_result_and_mirroring_mirrors_it(M, dfa):
    common = {"L": 14, "N": 8, "U": 3, "M": M, "dfa": dfa}
    ring, shifted = (soet_gpu.solve(**common, potential=np.roll(V, k), first_impurity=2 + k) for k in (0, 11))
    assert_allclose(shifted.occupations, np.roll(ring.occupations, 11), atol=2e-4)
    assert_allclose(shifted.embedding_potential, np.roll(ring.embedding_potential, 11), atol=2e-3)
    for boundary in ("open", "auto"):
        one = soet_gpu.solve(**common, boundary=boundary, potential=V, first_impurity=3)
        image = soet_gpu.solve(**common, boundary=boundary, potential=V[::-1], first_impurity=11 - M)
        assert_allclose(image.occupations, one.occupations[::-1], atol=2e-4)
        assert image.double_occupation == pytest.approx(one.double_occupation, abs=2e-5)


@pytest.mark.parametrize(("L", "N", "M"), [(7, 4, 1), (7, 4, 2), (8, 6, 2), (8, 8, 1), (7, 6, 5)])
@pytest.mark.parametrize("boundary", ["open", "auto"])
def test_every_position_solves_its_equations(L, N, M, boundary):
    strength = 0 if N == L else 2
    results = soet_gpu.sweep(
        L=L, N=N, U=3, M=M, boundary=boundary, shape="trap", strength=strength, first_impurity="all"
    )
    assert [result.first_impurity for result in results] == list(range(L - M + 1 if boundary == "open" else L))
    for result in results:
        exact = exact_in_potential(result, result.embedding_potential)
        assert result.converged
        assert_allclose(result.occupations, exact.occupations, atol=1e-4)
        assert_allclose(
            result.impurity_double_occupation, np.roll(exact.double_occupation, -result.first_impurity)[:M], atol=1e-5
        )


@pytest.fixture(params=["ed", "dmrg"])
def method(request):
    if request.param == "dmrg":
        request.getfixturevalue("sweeps_only")
    return request.param


def test_spin_flip_and_the_partial_particle_hole_transformation(method):
    L = 7
    common = {"L": L, "boundary": "open", "method": method}
    up, down = soet_gpu.exact(**common, N=L - 2, sz=[L % 2 / 2 + 1, -(L % 2) / 2 - 1], U=3, potential=V[:L])
    assert up.total_energy == pytest.approx(down.total_energy, abs=1e-4)
    assert_allclose(up.occupations, down.occupations, atol=2e-4)
    # Down electrons become holes: (3, L - 4) turns into (3, 4), and U n↑ n↓ into U n↑ (1 - n↓).
    (repelled,), (attracted,) = (
        soet_gpu.exact(**common, N=L - 1, sz=(7 - L) / 2, U=3),
        soet_gpu.exact(**common, N=7, sz=-0.5, U=-3),
    )
    assert repelled.total_energy == pytest.approx(attracted.total_energy + 9, abs=1e-4)
    assert repelled.double_occupation == pytest.approx(3 / L - attracted.double_occupation, abs=2e-5)


@pytest.mark.parametrize("method", ["ed", "dmrg"])
def test_a_degenerate_ground_state_of_a_small_space_says_so(method):
    degenerate, unique = soet_gpu.exact(L=6, N=[3, 6], U=4, boundary="periodic", method=method)
    assert degenerate.converged
    assert ("degenerate" in degenerate.message, unique.message) == (True, "")


def test_shapes():
    found = {
        r.shape: r.potential
        for r in soet_gpu.sweep(L=4, U=1, M=0, shape="trap,defect,staggered,disorder", strength=2, seed=7)
    }
    assert_allclose(found["trap"], [9 / 8, 1 / 8, 1 / 8, 9 / 8])
    assert_allclose([found["defect"], found["staggered"]], [[0, 0, 2, 0], [2, -2, 2, -2]])
    assert_allclose(found["disorder"], np.random.RandomState(7).uniform(-1, 1, 4))


def test_names_for_the_same_numbers_share_a_solve_and_keep_their_rows(soet, monkeypatch):
    sizes, run = [], Refinement.run
    monkeypatch.setattr(Refinement, "run", lambda self: sizes.append(len((found := run(self)).obstacles)) or found)
    for name in ("a.txt", "b.txt", "x,y[1].txt"):
        np.savetxt(name, V[:6])
    np.save("many.npy", [V[:6], V[6:12], V[8:]])
    words = "run -L 6 -N 4 -U 2 -o out --json --potential"
    assert [row["potential_name"] for row in soet(f"{words} [ab].txt,many.npy").rows] == [
        "a",
        "b",
        "many[0]",
        "many[1]",
        "many[2]",
    ]
    assert [row["potential_name"] for row in soet(f"{words} x,y[1].txt").rows] == ["x,y[1]"]
    assert (sum(sizes), len(soet_gpu.load("out"))) == (3, 6)


def test_a_shape_is_a_series_in_L(soet):
    soet("run -L 8,16,24 --filling 0.5 -U 2 --boundary open --shape trap --strength 1,2 --first-impurity centre -o out")
    rows = soet("converge out --json").rows
    assert [(row["shape"], row["strength"], row["sizes"]) for row in rows[::3]] == [
        ("trap", s, [8, 16, 24]) for s in (1, 2)
    ]


def test_averages_count_and_name_what_did_not_converge(soet):
    words = "run -L 12 -N 6 -U 4 --boundary open --shape disorder --strength 1 -o out"
    energies = [row["total_energy"] for row in soet(f"{words} --seed 0:3 --json").rows]
    soet(f"{words} --seed 9 --max-bond 2")
    outcome = soet("average out --json")
    (row,) = outcome.rows
    assert (row["samples"], row["not_converged"], row["not_converged_seeds"]) == (4, 1, [9])
    assert (row["total_energy"], row["total_energy_standard_error"]) == pytest.approx(
        (np.mean(energies), np.std(energies, ddof=1) / 2)
    )
    assert len(row["occupations_standard_error"]) == 12
    assert "seed 9" in outcome.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run -L 8 -U 4 -M 3 --boundary open --first-impurity 6", "do not fit"),
        ("run -L 8 -U 4 --first-impurity 8", "do not fit"),
        ("run -L 8 -U 4 --first-impurity middle", "centre"),
        ("run -L 4 -U 4 --shape trap --strength 1 --potential a.txt", "not both"),
        ("run -L 4 -U 4 --shape trap", "strength"),
        ("run -L 4 -U 4 --shape trap --strength 1 --seed 3", "disorder"),
        ("run -L 4 -U 4 --potential z*.txt", "no potential file matches z*.txt"),
        ("run -L 4 -U 4 --potential *.txt", "b.txt has 3 values"),
        ("run -L 4 -U 4 -N 3", "equal spins"),
        ("run -L 4 -U -4", "describe repulsion"),
        ("hubbard -L 4 -U 4 --method ed -N 4 --sz 0.5", "impossible"),
        ("hubbard -L 4 -U 4 --method ed -N 6 --sz 2", "impossible"),
        ("hubbard -L 4 -U -4 --method bethe", "ed or dmrg"),
    ],
)
def test_bad_lattices_get_one_message(soet, words, cause):
    Path("a.txt").write_text("1 2 3 5")
    Path("b.txt").write_text("1 2 4")
    outcome = soet(words)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert cause in outcome.err
