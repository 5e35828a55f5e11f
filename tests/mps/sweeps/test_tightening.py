"""The step from one precision to the next."""

import numpy as np
import pytest

from mps.sweeps.dmrg import Settings
from mps.sweeps.stages import BondSchedule, Stage
from mps.sweeps.tightening import LEAST_RATIO, share_to_come, tightening


def test_a_step_is_as_long_as_the_error_requires():
    assert [tightening(excess) for excess in (0.1, 7, 700)] == pytest.approx([LEAST_RATIO, 10, 1000])


def test_a_long_way_goes_in_equal_steps():
    assert tightening(700, longest_step=12) == pytest.approx(10)


def test_a_linear_error_is_extrapolated_away():
    before, last = (5 + 3 * neglected for neglected in (1e-2, 1e-3))
    assert last + share_to_come(1e-2, 1e-3) * (last - before) == pytest.approx(5)


@pytest.mark.parametrize(("weight_per_error", "cutoff"), [(0, 1e-8), (1, 5e-6), (2, 2.5e-7)])
def test_the_cutoff_follows_the_error_that_was_seen(weight_per_error, cutoff):
    schedule = BondSchedule(Settings(cutoff=1e-17), 1e-7, 1, frozenset(), weight_per_error=weight_per_error)
    stage = Stage(*np.array([[64], [1e-7], [0], [1e-4], [0], [64], [True], [0]]))
    assert schedule.next_settings([stage], None, shortfall=14).cutoff == pytest.approx(cutoff)
