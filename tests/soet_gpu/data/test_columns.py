import numpy as np
import pytest

from soet_gpu.data import columns


@pytest.mark.parametrize("largest", [1, 5, 2**20, 2**40])
@pytest.mark.parametrize("count", [2, 256, 1000])
def test_codes_sort_as_tuples_do_whether_or_not_they_fit_one_number(largest, count):
    random = np.random.default_rng(0)
    codes = [random.integers(0, top + 1, count).astype(np.min_scalar_type(top)) for top in (3, largest, largest)]
    assert columns.sorting(codes, count).tolist() == sorted(range(count), key=lambda row: [x[row] for x in codes])
