"""Grouping points into batches."""

import pytest

from helpers import TESTS
from soet_gpu.campaign.planner import Resources, plan
from soet_gpu.inputs.grid import expand

SWEEP = expand("run", [{"L": 32, "N": "16:28:4", "U": "0.05:20:0.05"}]).points


def test_batches_mix_points_fit_memory_and_start_with_the_dearest():
    grid = {"L": [32, 64, 512], "filling": [0.75, 1], "U": "1:40", "dfa": "ibalda,2l-balda"}
    points = expand("run", [grid]).points
    batches = plan(points, Resources(workers=2, memory=5e8, kind="cpu"))
    assert sorted(point for batch in batches for point in batch.points) == sorted(points)
    assert max(batch.memory for batch in batches) <= 5e8
    assert [batch.seconds for batch in batches] == sorted((batch.seconds for batch in batches), reverse=True)
    assert any({point.L for point in batch.points} == {32, 64} for batch in batches)
    assert sum(len({point.solve for point in batch.points}) for batch in batches) == len({p.solve for p in points})


def test_the_shipped_campaigns_plan(soet):
    files = sorted((TESTS.parent / "campaigns").glob("*.toml"))
    assert len(files) >= 2
    for file in files:
        assert sum(row["points"] for row in soet("run --dry-run --json", file).rows) >= 100


@pytest.mark.parametrize("workers", [2, 3, 8])
def test_workers_get_batches_of_like_cost(workers):
    batches = plan(SWEEP, Resources(workers, 1e10, "cpu"))
    assert len(batches) % workers == 0
    assert batches[-1].seconds > 0.95 * batches[0].seconds
    sizes = [len(batch.points) for batch in sorted(batches, key=lambda batch: batch.points[0].U)]
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] > 2 * sizes[-1]


def test_a_loose_tolerance_is_planned_for_the_precision_that_it_gets():
    loose, effective = (expand("run", [{"L": 32, "N": 24, "U": 4, "M": 3, "tol": tol}]).points for tol in (1e-2, 4e-5))
    assert plan(loose, Resources(1, 1e10, "cpu"))[0][1:] == plan(effective, Resources(1, 1e10, "cpu"))[0][1:]


def test_a_batch_size_is_kept_to():
    assert [len(batch.points) for batch in plan(SWEEP, Resources(3, 1e10, "cpu", batch_size=400))] == [400] * 4


def test_batches_are_short_enough_to_finish_within_a_time_limit(soet):
    words = "run -L 32 -N 16:28:4 -U 0.05:20:0.05 --workers 1 --device cpu --dry-run --json"
    assert max(row["core_seconds"] for row in soet(words).rows) > 20
    assert max(row["core_seconds"] for row in soet(f"{words} --time-limit 20").rows) <= 6
