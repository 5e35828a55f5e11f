"""Keeping within what a scheduler or a container grants."""

import os

import pytest

from soet_gpu.parallel import allotment


@pytest.fixture
def groups(monkeypatch, tmp_path):
    """Puts this process in made-up control groups."""
    monkeypatch.setattr(allotment, "_GROUPS", tmp_path)
    monkeypatch.setattr(allotment, "_MEMBERSHIPS", tmp_path / "membership")

    def write(membership, files):
        for name, content in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(8)), raising=False)
    for name in allotment.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("environment", "membership", "files"),
    [
        ({"SLURM_MEM_PER_NODE": "512"}, "0::/", {}),
        ({"SLURM_MEM_PER_CPU": "128", "SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_NODE": "0"}, "0::/", {}),
        ({}, "0::/job/step", {"job/memory.max": 2**29, "job/step/memory.max": "max"}),
        ({}, "5:cpu:/other\n4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": 2**29}),
        ({}, "4:memory:/hidden/by/a/container", {"memory/memory.limit_in_bytes": 2**29}),
    ],
)
def test_batches_fit_the_memory_granted(soet, monkeypatch, groups, environment, membership, files):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    groups(membership, files)
    assert allotment.memory_per_worker(2) == 2**28 - 100e6
    rows = soet("run -L 256 -U 1:100 --workers 2 --device cpu --dry-run --json").rows
    assert 50 < max(row["memory_mb"] for row in rows) < 168
    assert "0.437 GB is free" in soet("run -L 32 -M 7 -U 12 --device cpu --dry-run").err


@pytest.mark.parametrize(
    ("others", "share"),
    [
        ([], 8),
        ([range(8)] * 3, 2),
        ([range(8)] * 15, 1),
        ([range(8, 16)], 8),
        ([range(8), range(8, 16), range(8, 16)], 4),
    ],
)
def test_ranks_share_the_cores_that_they_may_run_on(groups, eight_cores, others, share):
    assert allotment.usable_cores([set(cores) for cores in (range(8), *others)]) == share


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": 150000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 8),
    ],
)
def test_a_quota_limits_the_cores(groups, eight_cores, membership, files, cores):
    groups(membership, files)
    assert allotment.usable_cores() == cores
    assert allotment.usable_cores([set(range(8))] * 2) == cores // 2
