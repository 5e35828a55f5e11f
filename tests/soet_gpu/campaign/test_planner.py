"""Grouping points into batches, and sizing those by the pace of each worker."""

import numpy as np
import pytest

from helpers import TESTS, points_of, script
from soet_gpu.campaign.pacing import Pacer, Worker, rehearse
from soet_gpu.campaign.planner import Backlog
from soet_gpu.campaign.progress import Progress
from soet_gpu.campaign.resources import Resources, workers_at
from soet_gpu.inputs.grid import expand
from soet_gpu.lattice.shapes import SHAPES
from soet_gpu.methods.method import method_of

SWEEP = expand("run", [{"L": 32, "N": "16:28:4", "U": "0.005:20:0.005"}]).points


def backlog(points):
    return Backlog(points, np.arange(len(points)))


def parts(points, *arguments):
    return [batch.part for batch in rehearse(backlog(points), *arguments)]


def test_batches_mix_points_fit_memory_and_start_with_the_dearest():
    grid = {"L": [32, 64, 512], "filling": [0.75, 1], "U": "1:40", "dfa": "ibalda,2l-balda"}
    points = expand("run", [grid]).points
    batches = parts(points, [Worker("cpu", 5e8)] * 2)
    assert sorted(place for batch in batches for place in batch.waiting) == list(range(len(points)))
    assert max(batch.memory for batch in batches) <= 5e8
    assert batches[0].largest.L == 512
    assert any(set(points.take(batch.waiting).column("L")) == {32, 64} for batch in batches)
    assert sum(batch.solves for batch in batches) == len(set(map(method_of(points.command).sharing_the_solve, points)))


def test_twelve_impurities_are_planned_within_twice_the_memory_that_they_take():
    (batch,) = parts(points_of("run", L=32, U=4, M=12, max_bond=8192), [Worker("cpu", 2e10)])
    assert 5.2e8 < batch.memory < 2 * 5.2e8


def test_an_open_shell_does_not_share_the_batch_and_the_small_memory_of_extrapolated_points():
    points = expand("run", [{"L": 32, "U": 4, "M": 8, "boundary": ["periodic", "antiperiodic"]}]).points
    memory = {group.largest.boundary: group.cost.memory for group in backlog(points).groups}
    assert memory["periodic"] > 3 * memory["antiperiodic"]


@pytest.mark.parametrize(
    ("M", "L", "megabytes"), [(0, 32, 0.038), (0, 8192, 105), (1, 32, 0.1), (1, 512, 6.2), (3, 32, 10.5), (4, 512, 229)]
)
def test_a_ring_is_planned_within_twice_the_memory_that_the_benchmark_measured(M, L, megabytes):
    (batch,) = parts(points_of("run", L=L, filling=0.75, U=5, M=M), [Worker("cpu", 2e10)])
    assert megabytes / 2 < batch.memory / 1e6 < 2 * megabytes


@pytest.mark.parametrize(
    ("dear", "cheap"),
    [
        ({"boundary": "open", "shape": "trap", "strength": 6}, {"boundary": "open"}),
        ({"shape": "disorder", "strength": 2}, {"boundary": "open"}),
        ({"L": 56, "U": 10}, {"L": 64, "U": 1}),
    ],
)
def test_a_cheap_point_does_not_lower_the_memory_planned_for_the_others_in_its_batch(dear, cheap):
    def planned(*grids):
        points = expand("run", [{"L": 40, "N": 24, "U": 8, "M": 2} | grid for grid in grids]).points
        (group,) = backlog(points).groups
        return group.cost.memory

    assert planned(dear, cheap) == planned(cheap, dear) >= planned(dear)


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
        found.append(overhead + batch.part.seconds / speed)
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
    batches = parts(SWEEP.take(np.arange(0, len(SWEEP), 5)), [Worker("cpu", 1e10)])
    assert 10 < sum(batch.seconds for batch in batches) < 30
    assert batches[0].seconds < 2
    assert 3 <= len(batches) <= 8


def test_a_batch_size_is_kept_to():
    assert [batch.solves for batch in parts(SWEEP, [Worker("cpu", 1e10)] * 3, 4000)] == [4000] * 4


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


def test_the_simulated_cluster_finishes_every_point(tmp_path):
    row = script("simulate_cluster").whole_job(workers=70, count=50_000, M=1, folder=tmp_path)
    assert row["batches"] > 70 > row["files left"]


def test_a_grid_keeps_its_order_and_a_point_that_occurs_twice_its_tighter_tolerance():
    shared = {"L": 6, "N": 4, "boundary": "auto,antiperiodic", "M": [1, 7]}
    grid = expand("run", [shared | {"U": [3, 1], "first_impurity": [2, 0]}, shared | {"U": [2, 1], "tol": 1e-7}])
    found = [(point.U, point.first_impurity, point.tol) for point in grid.points]
    assert found == [(3, 2, 1e-5), (3, 0, 1e-5), (1, 2, 1e-5), (1, 0, 1e-7), (2, 0, 1e-7)]
    assert "M = 7 is more than L = 6" in grid.notes[0]


def test_planning_a_disorder_makes_almost_no_potential(soet, monkeypatch):
    made, disorder = [], SHAPES["disorder"]
    monkeypatch.setitem(SHAPES, "disorder", lambda *given: made.append(len(given[-1])) or disorder(*given))
    rows = soet("run -L 8192 -U 4 -M 0 --shape disorder --strength 1 --seed 0:1999 --dry-run --json -o out").rows
    assert sum(row["points"] for row in rows) == 2000
    assert sum(made) < 10


def test_the_clusters_of_one_lattice_are_shared_among_workers():
    waiting = backlog(points_of("increments", L=12, width=12, U=4, shape="disorder", strength=1))
    waiting.share_among(4)
    shares = [batch.part for batch in rehearse(waiting, [Worker("cpu", 1e10)] * 4)]
    assert sorted(part.first for part in shares) == list(range(shares[0].shares))
    assert len(shares) >= 4
