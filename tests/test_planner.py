"""Grouping points into batches, and sizing those by the pace of each worker."""

import pytest

from helpers import TESTS, script
from soet_gpu.campaign.pacing import Pacer, Worker, rehearse
from soet_gpu.campaign.planner import Backlog
from soet_gpu.campaign.progress import Progress
from soet_gpu.campaign.resources import Resources, workers_at
from soet_gpu.inputs.grid import expand

SWEEP = expand("run", [{"L": 32, "N": "16:28:4", "U": "0.005:20:0.005"}]).points


def backlog(points):
    return Backlog(points, range(len(points)))


def test_batches_mix_points_fit_memory_and_start_with_the_dearest():
    grid = {"L": [32, 64, 512], "filling": [0.75, 1], "U": "1:40", "dfa": "ibalda,2l-balda"}
    points = expand("run", [grid]).points
    batches = rehearse(backlog(points), [Worker("cpu", 5e8)] * 2)
    assert sorted(point for batch in batches for point in batch.points) == sorted(points)
    assert max(batch.memory for batch in batches) <= 5e8
    assert batches[0].points[0].L == 512
    assert any({point.L for point in batch.points} == {32, 64} for batch in batches)
    assert sum(batch.solves for batch in batches) == len({point.solve for point in points})


def test_twelve_impurities_are_planned_within_twice_the_memory_that_they_take():
    (batch,) = rehearse(
        backlog(expand("run", [{"L": 32, "U": 4, "M": 12, "max_bond": 8192}]).points), [Worker("cpu", 2e10)]
    )
    assert 5.8e9 < batch.memory < 2 * 5.8e9


def test_the_shipped_campaigns_plan(soet):
    files = sorted((TESTS.parent / "campaigns").glob("*.toml"))
    assert len(files) >= 2
    for file in files:
        assert sum(row["points"] for row in soet("run --dry-run --json", file).rows) >= 100


def durations(speed, overhead, kind):
    """Of the batches of one worker whose true speed the pacer is not told."""
    now, found, points = 0.0, [], expand("run", [{"L": 32, "N": 24, "M": 2, "U": "0.001:20:0.001"}]).points
    pacer = Pacer(backlog(points), [Worker(kind, 1e12)], clock=lambda: now)
    while batch := pacer.next_batch(0):
        found.append(overhead + batch.seconds / speed)
        now += found[-1]
        pacer.finish(0, found[-1])
    return found


@pytest.mark.parametrize(
    ("speed", "overhead", "kind"), [(0.3, 0.2, "cpu"), (3, 0.2, "cpu"), (10, 1, "gpu"), (40, 4, "gpu")]
)
def test_batches_follow_the_measured_rate(speed, overhead, kind):
    found = durations(speed, overhead, kind)
    assert 8 < sorted(found)[len(found) // 2] < 18
    assert overhead * len(found) < 0.45 * sum(found)


def test_a_short_job_is_saved_as_it_goes():
    batches = rehearse(backlog(SWEEP[::5]), [Worker("cpu", 1e10)])
    assert 10 < sum(batch.seconds for batch in batches) < 30
    assert batches[0].seconds < 2
    assert 3 <= len(batches) <= 8


def test_a_batch_size_is_kept_to():
    assert [len(batch.points) for batch in rehearse(backlog(SWEEP), [Worker("cpu", 1e10)] * 3, 4000)] == [4000] * 4


def test_batches_are_short_enough_to_finish_within_a_time_limit(soet):
    words = "run -L 32 -N 16:28:4 -M 2 -U 0.05:20:0.05 --workers 1 --device cpu --dry-run --json"
    assert max(row["core_seconds"] for row in soet(words).rows) >= 10
    assert max(row["core_seconds"] for row in soet(f"{words} --time-limit 12").rows) <= 5


def test_ranks_on_one_card_share_its_memory():
    places = [Resources("GPU", host, card, 12e9, "", True) for host, card in ("a0", "a0", "a0", "a1", "b0")]
    assert [worker.memory for worker in workers_at(places, "gpu", print)] == [4e9, 4e9, 4e9, 12e9, 12e9]


def test_a_log_gets_a_line_now_and_then_with_the_time_left(monkeypatch):
    lines, now = [], 0
    monkeypatch.setattr("time.monotonic", lambda: now)
    progress = Progress(1000, 100.0, lines.append)
    for now in range(1, 101):  # noqa: B007
        progress.advance(10, 1.0)
    assert lines[0] == "60 of 1,000 points after 6 s, about 94 s left"
    assert len(lines) < 10


def test_the_simulated_cluster_finishes_every_point():
    row = script("simulate_cluster").simulate(workers=70, count=5000, M=3)
    assert row["batches"] > 70
