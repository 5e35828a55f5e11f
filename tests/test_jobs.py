"""Real processes: mpirun, signals and kills. Everything stays on this machine."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import psutil
import pytest

import soet_gpu
from helpers import TESTS, Outcome

BIN = Path(sys.executable).parent
SOET = [str(BIN / "soet")]
SMALL = "run -L 6 -N 4 -U 1:4 --density uniform --batch-size 1 --device cpu"
MANY = "run -L 6 -U 1:16 --batch-size 1 -o out --device cpu"
LONG = "hubbard -L 4,30,32 -U 4 --method dmrg -o out --device cpu"
PATIENCE = 120


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = []

    def start(words, ranks=0, program=SOET, **environment):
        launcher = [str(BIN / "mpirun"), "-launcher", "fork", "-hosts", "127.0.0.1", "-n", str(ranks)] if ranks else []
        environment = {name: value for name, value in (os.environ | environment).items() if value is not None}
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen([*launcher, *program, *words.split()], env=environment, text=True, **pipes))
        return started[-1]

    yield start
    for job in started:
        if job.poll() is None:
            for process in [*psutil.Process(job.pid).children(recursive=True), job]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()


def finish(job):
    out, err = job.communicate(timeout=PATIENCE)
    return Outcome(job.returncode, out, err)


def wait_for(pattern):
    for _ in range(20 * PATIENCE):
        if list(Path().glob(pattern)):
            return
        time.sleep(0.05)
    raise AssertionError(f"{pattern} never appeared")


def faulty(fault, rank):
    return [sys.executable, str(TESTS / "faulty_soet.py"), fault, str(rank)]


@pytest.mark.parametrize(("ranks", "flags"), [(1, ""), (2, ""), (3, ""), (3, "--batch-size 9"), (0, "--workers 2")])
def test_any_number_of_workers_gives_the_same_results(start, ranks, flags):
    outcome = finish(start(f"{SMALL} {flags} -o out --json", ranks))
    expected = [result.energy_per_site for result in soet_gpu.sweep(L=6, N=4, U="1:4", density="uniform")]
    assert outcome.status == 0
    assert outcome.err.count("4 points") == 1
    assert [row["energy_per_site"] for row in outcome.rows] == pytest.approx(expected, abs=1e-5)
    assert [result.energy_per_site for result in soet_gpu.load("out")] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("ranks", "flags", "said"),
    [(1, "", "for 1 worker"), (1, "--workers 2", "for 2 workers"), (2, "--workers 5", "ignored")],
)
def test_the_launcher_sets_the_number_of_processes(start, ranks, flags, said):
    job = start(f"run -L 32 -N 24 -U 0.01:10:0.01 --device cpu --dry-run {flags}", ranks, OMP_NUM_THREADS=None)
    assert said in finish(job).err


def test_a_worker_polls_often_enough_to_keep_its_results_moving(start):
    assert finish(start(SMALL, 2, faulty("log-pauses", 1))).status == 0
    assert max(map(float, Path("pauses.txt").read_text().split())) <= 1e-3


@pytest.mark.parametrize(("ranks", "victim"), [(0, 0), (2, 0), (2, 1)])
def test_a_kill_while_saving_loses_no_finished_point(start, ranks, victim):
    assert finish(start(MANY, ranks, faulty("kill", victim))).status != 0
    assert list(Path("out/parts").glob(".*.tmp"))
    survivors = {result.U: result.total_energy for result in soet_gpu.load("out")}
    assert int(Path("saved.txt").read_text()) <= len(survivors) < 16

    resumed = finish(start(MANY.replace("--batch-size 1", "--json")))
    assert resumed.status == 0
    assert f"{len(survivors)} already done" in resumed.err
    assert len(resumed.rows) == 16
    assert survivors.items() <= {row["U"]: row["total_energy"] for row in resumed.rows}.items()


@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_on_one_rank_ends_the_job(start, rank):
    outcome = finish(start(MANY, 2, faulty("raise", rank)))
    assert outcome.status != 0
    assert "injected" in outcome.err


@pytest.mark.parametrize(
    ("ranks", "number"),
    [(0, signal.SIGINT), (0, signal.SIGTERM), (0, signal.SIGUSR1), (3, signal.SIGUSR1), (3, signal.SIGTERM)],
)
def test_a_signal_in_a_long_batch_saves_and_exits_3(start, ranks, number):
    job = start(f"{LONG} --workers 3", ranks)
    wait_for("out/parts/*.h5")
    job.send_signal(number)
    outcome = finish(job)
    assert outcome.status == 3
    assert f"stopped by {number.name} with 1 of 3" in outcome.err
    assert Path("out/results.h5").exists()


def test_a_signal_to_one_rank_stops_them_all(start):
    job = start(LONG, 3)
    wait_for("out/parts/*.h5")
    (rank,) = (
        child for child in psutil.Process(job.pid).children(recursive=True) if child.environ().get("PMI_RANK") == "1"
    )
    rank.send_signal(signal.SIGUSR1)
    assert finish(job).status == 3


def test_workers_end_with_a_killed_parent(start):
    job = start(f"{LONG} --workers 3")
    wait_for("out/parts/*.h5")
    children = psutil.Process(job.pid).children()
    job.kill()
    assert len(children) >= 2
    assert finish(job).status == -signal.SIGKILL  # the pipes close only once every child has gone


def test_the_time_limit_reaches_every_rank(start):
    outcome = finish(start(f"{LONG} --time-limit 4", 2))
    assert outcome.status == 3
    assert "the time limit" in outcome.err


def test_two_jobs_on_one_folder(start):
    jobs = [start(MANY.replace("1:16", U)) for U in ("1:10", "6:16")]
    assert [finish(job).status for job in jobs] == [0, 0]
    assert [result.U for result in soet_gpu.load("out")] == list(range(1, 17))
    assert finish(start("status out --json")).rows == [{"total": 16, "done": 16, "failed": 0, "pending": 0}]


def test_ranks_share_the_cores_when_no_thread_variable_is_set(start):
    unset = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"))
    assert finish(start(MANY.replace("1:16", "1,2"), 2, **unset)).status == 0
    (threads,) = {entry["blas_threads"] for entry in provenance()}
    assert 1 <= threads <= max(1, len(os.sched_getaffinity(0)) // 2)


def test_each_rank_computes_on_its_own_gpu(start):
    standin = {"PYTHONPATH": str(TESTS / "standin"), "STANDIN_GPUS": "2"}
    assert finish(start(SMALL.replace("cpu", "gpu -o out"), 2, **standin)).status == 0
    assert {entry["device"] for entry in provenance()} == {"GPU 0 (stand-in)", "GPU 1 (stand-in)"}


def provenance():
    with h5py.File("out/results.h5") as file:
        return [json.loads(text) for text in file["provenance"]]


def test_bad_input_under_mpirun_is_one_message(start):
    outcome = finish(start("run -L 8 -N 3 -U 1", 2))
    assert (outcome.status, outcome.err.count("must be even")) == (2, 1)


def test_a_launcher_that_the_mpi_library_does_not_know_is_refused(start):
    outcome = finish(start(SMALL, SLURM_STEP_NUM_TASKS="4", SLURM_PROCID="0"))
    assert outcome.status == 2
    assert "started 4 tasks, but the MPI world has 1" in outcome.err


def test_one_process_needs_no_mpi_library(start):
    no_library = {"MPI4PY_LIBMPI": "absent.so"}
    assert finish(start("run -L 2 -U 1", SLURM_NTASKS="4", **no_library)).status == 0
    assert "no MPI library" in finish(start("run -L 2 -U 1", PMI_SIZE="2", **no_library)).err


def test_help_imports_no_numerical_library(start):
    outcome = finish(start("--help", program=[sys.executable, "-X", "importtime", "-m", "soet_gpu"]))
    assert "converge" in outcome.out
    assert "numpy" not in outcome.err
