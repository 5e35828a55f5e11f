"""A slice of scripts/check_estimates.py."""

import numpy as np
import pytest

from helpers import script


@pytest.mark.parametrize("M", [0, 2])
def test_the_estimates_of_soet_hold_and_are_not_far_above_the_errors(M):
    found = script("check_estimates").check(seed=1, M=M, grids=2 - M // 2)
    assert max(each.shortfall for each in found) <= 1
    assert np.median([each.error / each.estimate for each in found]) > 1 / 30
