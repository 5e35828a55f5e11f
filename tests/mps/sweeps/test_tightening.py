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


def next_settings(weight_per_error, is_limited, shortfall):
    """From 64 states to 128, the weight has fallen by 2⁴."""
    schedule = BondSchedule(Settings(cutoff=1e-17), 1e-7, 1, frozenset(), weight_per_error=weight_per_error)
    rows = [64, 1e-7, 0, 16e-5, 0, 64, is_limited, 0], [128, 1e-8, 0, 1e-5, 0, 128, is_limited, 0]
    return schedule.next_settings([Stage(*np.array(row)[:, None]) for row in rows], None, shortfall)


@pytest.mark.parametrize(("weight_per_error", "cutoff"), [(0, 1e-9), (1, 5e-10), (2, 2.5e-11)])
def test_the_cutoff_follows_the_error_that_was_seen(weight_per_error, cutoff):
    assert next_settings(weight_per_error, False, 14).cutoff == pytest.approx(cutoff, rel=1e-9, abs=0)


@pytest.mark.parametrize(("weight_per_error", "bond"), [(0, 256), (1, 192), (2, 256)])
def test_so_does_a_bond_limit_that_binds(weight_per_error, bond):
    assert next_settings(weight_per_error, True, 0.7 * 5).max_bond == bond
