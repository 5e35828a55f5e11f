"""The Bethe ansatz, against stored solutions, exact diagonalisation and its own limits."""

import numpy as np
import pytest

import oracle
import soet_gpu
from helpers import check_references, references, solve_all
from soet_gpu.lattice.geometry import closed_shell_boundary, hopping
from soet_gpu.methods.hubbard.bethe import bethe, gaps


def test_rings():
    check_references(references("hubbard_rings"), 1e-8, 1e-7)


@pytest.mark.parametrize(("filling", "U"), [(0.5, 0.01), (0.5, 0.5), (0.96875, 6), (1, 6), (1.25, 3)])
def test_the_infinite_chain_is_the_limit_of_rings(filling, U):
    short, long, chain = (np.array(bethe(L, filling, U)[:2]) for L in (128, 256, 0))
    assert chain == pytest.approx((4 * long - short) / 3, abs=2e-6)


def test_the_correlation_energy_has_its_derivatives():
    low, middle, high, stiff = solve_all(
        "hubbard", [{"U": [3.999, 4, 4.001]}, {"U": 4, "t": 1.0001}], L=8, N=6, method="bethe"
    )
    assert middle.d_dU == pytest.approx((high.correlation_energy - low.correlation_energy) / 0.002, abs=1e-7)
    assert middle.d_dt == pytest.approx((stiff.correlation_energy - middle.correlation_energy) / 1e-4, abs=1e-4)


@pytest.mark.parametrize(("L", "N"), [(2, 2), (3, 2), (5, 4), (5, 6), (6, 6), (7, 4), (8, 6), (6, 10)])
def test_the_gaps_of_rings(L, N):
    """At large U, the lowest states of the other sectors have a hole among their spin numbers, or a higher spin."""
    one_body, half = hopping(L, closed_shell_boundary(N)), N // 2
    for U in (0, 2e-4, 3, 1000) if L < 7 else (3, 100):
        own, more, fewer, flipped = (
            oracle.diagonalise(one_body, np.full(L, U), (half + up, half + down)).energy
            for up, down in [(0, 0), (1, 0), (0, -1), (1, -1)]
        )
        found = gaps(L, N / L, U)
        assert found[:2] == pytest.approx((more + fewer - 2 * own, flipped - own), abs=found.error + 1e-10)
        assert found.error < 1e-6


def test_the_gaps_of_the_infinite_chain():
    mott, doped = soet_gpu.exact(L="inf", filling=[1, 0.75], U=8, t=2, measure="gaps", method="bethe")
    assert (mott.charge_gap / 2, mott.spin_gap) == pytest.approx((1.286727, 0), abs=5e-7)
    assert (doped.charge_gap, doped.spin_gap) == (0, 0)


@pytest.mark.parametrize("U", [2, 50])
def test_the_mott_gap_is_the_limit_of_rings(U):
    sizes = np.array([64, 96, 128])
    limit = np.polyfit(1 / sizes, [gaps(L, 1, U).charge for L in sizes], 2)[-1]
    assert gaps(0, 1, U).charge == pytest.approx(limit, abs=3e-3)


def test_the_command_gives_gaps_where_their_sectors_exist(soet):
    rows = soet("hubbard -L 4 -N 0,4,8 -U 4 -t 0.5 --method bethe,ed --measure gaps --json").rows
    by_bethe, by_ed = (
        np.array([(row["charge_gap"], row["spin_gap"]) for row in rows if row["method"] == method], float)
        for method in ("bethe", "ed")
    )
    assert np.isfinite(by_ed).sum() == 2
    assert by_bethe == pytest.approx(by_ed, abs=1e-9, nan_ok=True)
