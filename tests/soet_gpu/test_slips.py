"""Slips in Python give the right result, or a ValueError that names the cause."""

import sys

import numpy as np
import pytest

import mps
import soet_gpu
from soet_gpu.inputs.values import count, integers, numbers
from soet_gpu.lattice.geometry import hopping

CHAIN = mps.Chain.paired(range(4), (2, 2))
ONE_BODY, REPULSION = (hopping(4, "open") + np.diag([0, 1, 2, 4]))[None], np.full((1, 4), 4.0)
H = mps.hamiltonian(CHAIN, ONE_BODY, REPULSION)
STATE = mps.first_guess(CHAIN, [[0.5] * 4])

SLIPS = {
    "whole number": [
        lambda: mps.Chain.paired(range(4), (1.5, 1.5)),
        lambda: mps.Chain.split([0, 1.2], (1, 1)),
        lambda: mps.Chain.paired(4, (1, 1)),
        lambda: mps.Chain.paired(range(4), 2),
        lambda: mps.Settings(max_bond=2.5),
        lambda: mps.first_guess(CHAIN, [[0.5] * 4], seed=0.5),
    ],
    "the pair": [lambda: mps.Chain.paired(range(4), (1, 1, 1))],
    "Chain.paired": [lambda: mps.Chain([0, 1], (1, 1))],
    "must be a number": [lambda: mps.Settings(cutoff="1e-9"), lambda: mps.Settings(max_sweeps=None)],
    "positive": [lambda: mps.Settings(tolerance=np.nan)],
    "2 values": [lambda: mps.ground_state(H, settings=mps.Settings(tolerance=[1e-6, 1e-6]))],
    "must be an mps": [
        lambda: mps.hamiltonian(range(4), ONE_BODY, REPULSION),
        lambda: mps.ground_state(ONE_BODY),
        lambda: mps.ground_state(H, mps.Settings()),
        lambda: mps.ground_state(H, settings={"max_bond": 3}),
        lambda: mps.expectation(H, STATE),
        lambda: mps.densities(H),
    ],
    "real numbers": [
        lambda: mps.hamiltonian(CHAIN, ONE_BODY, REPULSION * 1j),
        lambda: mps.hamiltonian(CHAIN, [[[1, 2], [3]]], REPULSION),
        lambda: mps.hamiltonian(CHAIN, np.ma.masked_equal(ONE_BODY, 4), REPULSION),
        lambda: soet_gpu.functional("balda", U=4, n=[[1], [1, 2]]),
        lambda: soet_gpu.functional("balda", U=None, n=1),
    ],
    "shape": [
        lambda: mps.first_guess(CHAIN, [0.5] * 4),
        lambda: mps.hamiltonian(CHAIN, ONE_BODY[:0], REPULSION[:0]),
        lambda: soet_gpu.functional("balda", U=[1, 2], n=[0, 1, 2]),
    ],
    "finite": [lambda: mps.first_guess(CHAIN, [[np.nan] * 4])],
    "same order": [
        lambda: mps.expectation(STATE, mps.hamiltonian(mps.Chain.paired([3, 2, 1, 0], (2, 2)), ONE_BODY, REPULSION)),
        lambda: mps.variance(STATE, mps.hamiltonian(mps.Chain.split(range(4), (2, 2)), ONE_BODY, REPULSION)),
    ],
    "2 states but 3": [lambda: mps.expectation(STATE.take([0, 0]), H.take([0, 0, 0]))],
    "members": [lambda: H.take([1]), lambda: STATE.take([0.5]), lambda: STATE.take([]), lambda: H.take(0)],
    "both spins": [
        lambda: soet_gpu.solve(L=8, U=4, N=(2, 2)),
        lambda: soet_gpu.sweep(L=8, U=4, N=(2, 2)),
        lambda: soet_gpu.exact(L=4, U=4, N=(2, 1)),
    ],
    "one value": [
        lambda: soet_gpu.solve(L=8, U=4, N=[2, 2]),
        lambda: soet_gpu.solve(L=2, U=4, potential=[[0, 1], [1, 0]]),
    ],
    "folder": [lambda: soet_gpu.load(3), lambda: soet_gpu.sweep(L=2, U=1, output=True)],
    "outside the limits": [
        lambda: soet_gpu.functional("2l", U=-1, n=1),
        lambda: soet_gpu.functional("2l", U=1, n=np.nan),
    ],
    "expected results": [lambda: soet_gpu.to_frame("results"), lambda: soet_gpu.plot(3)],
    "one command": [lambda: soet_gpu.plot([])],
    "True or False": [lambda: soet_gpu.lieb(L=2, U=1, recompute="no")],
}


@pytest.mark.parametrize(("cause", "slip"), [(cause, slip) for cause, slips in SLIPS.items() for slip in slips])
def test_the_cause_is_named(cause, slip):
    with pytest.raises(ValueError, match=cause):
        slip()


def test_what_is_clear_is_understood():
    found = mps.ground_state(H, STATE, mps.Settings(max_bond=1e3, tolerance=[1e-8]))
    again = mps.ground_state(
        mps.hamiltonian(mps.Chain.paired(np.arange(4.0), [2.0, 2]), ONE_BODY.tolist(), REPULSION), found
    )
    assert again.energy == pytest.approx(found.energy)
    assert mps.expectation(found, H.take([0, 0])) == pytest.approx([found.energy[0]] * 2)


@pytest.mark.parametrize("bond", [1, 2, 3])
def test_the_energy_is_that_of_the_state(bond):
    found = mps.ground_state(H, settings=mps.Settings(max_bond=bond))
    assert found.state.bond_dimension <= bond
    assert mps.expectation(found.state, H) == pytest.approx(found.energy, abs=1e-12)


def test_a_hamiltonian_keeps_its_numbers_when_the_callers_array_changes():
    one_body = ONE_BODY.copy()
    own = mps.hamiltonian(CHAIN, one_body, REPULSION)
    one_body *= 2
    assert mps.ground_state(own).energy == pytest.approx(mps.ground_state(H).energy)


def test_a_result_prints_as_one_short_line_and_pandas_is_an_extra(monkeypatch):
    result = soet_gpu.solve(L=64, N=48, U=4)
    assert len(repr(result)) < 100
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        soet_gpu.to_frame([result])


@pytest.mark.parametrize("text", ["0:0.5:10", "16:16:64", "32:16:128", "-4:2:4", "10:-1:0", "0:0.3:1"])
def test_a_range_in_the_order_of_julia_is_refused_with_ours(text):
    first, step, last = text.split(":")
    with pytest.raises(ValueError, match=f"write {first}:{last}:{step}"):
        numbers("U", text)


def test_ranges_that_only_look_like_that_are_kept():
    assert numbers("U", "4:4:1, 0:10:3, -4:4:8, 5:6:2") == [4, 0, 3, 6, 9, -4, 5]
    assert numbers("U", "0:1e-20:1e-21")[3] == 3e-21
    assert count("seed", "0:999999999999") == 10**12


def test_whole_numbers_may_be_off_by_rounding():
    assert integers("L", np.geomspace(16, 256, 5)) == [16, 32, 64, 128, 256]
    assert integers("N", [0.1 * 3 * 10, 3]) == [3]
    with pytest.raises(ValueError, match=r"whole number, not 32\.00001"):
        integers("L", 32.00001)
    with pytest.raises(ValueError, match="commas, as in 32,64"):
        integers("L", "32 64")
