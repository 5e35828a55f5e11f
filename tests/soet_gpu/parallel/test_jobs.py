"""Real processes: mpirun, signals and kills. Everything stays on this machine."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import h5py
import psutil
import pytest

import soet_gpu
from helpers import SIAM_BY_A_USER, TESTS
from jobs import SOET, faulty, finish, rank_of, wait_for

needs_hydra = pytest.mark.skipif("TEST_MPIRUN" in os.environ, reason="needs MPICH's launcher")
STANDIN = {"PYTHONPATH": str(TESTS / "standin"), "STANDIN_GPUS": "2"}
SMALL = "run -L 6 -N 4 -U 1:4 --density uniform --batch-size 1 --device cpu"
MANY = "run -L 6 -U 1:16 --batch-size 1 -o out --device cpu"
LONG = "hubbard -L 4,30,32 -U 4 --method dmrg -o out --device cpu"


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
    if ranks and number == signal.SIGTERM and "TEST_MPIRUN" in os.environ:
        pytest.skip("Open MPI's launcher follows SIGTERM with SIGKILL, and gives its own status")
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
    rank_of(job, 1).send_signal(signal.SIGUSR1)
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


def test_ranks_share_the_merge_of_a_large_folder(start):
    words = "run -L 6,40 -N 4 -U 0.01:3:0.01 -M 0 --density uniform --batch-size 20 --device cpu -o out --json"
    outcome = finish(start(words, 3, faulty("small-blocks", 0)))
    assert (outcome.status, len(outcome.rows)) == (0, 600)
    with h5py.File("out/results.h5") as file:
        assert file["U"].chunks[0] < 600  # as only the shared merge has them
        assert file["total_energy"][:].tolist() == [row["total_energy"] for row in outcome.rows]


def test_python_starts_workers_from_a_script_with_no_guard(start):
    code = "import soet_gpu; print(len(soet_gpu.sweep(L='6,200', U=1, M=0, workers=2, output='out')))"
    Path("mine.py").write_text(code)
    assert finish(start("mine.py", program=[sys.executable])) == (0, "2\n", "")
    assert len({path.stem.split("-")[1] for path in Path("out/parts").iterdir()}) == 2


@pytest.mark.parametrize("module", ["click", "numpy"])
def test_an_interrupt_during_start_up_gives_no_traceback(start, module):
    code = f"""
import os, runpy, sys
sys.addaudithook(lambda event, what: (event, *what[:1]) == ("import", {module!r}) and os.kill(os.getpid(), 2))
runpy.run_module("soet_gpu", run_name="__main__")
"""
    outcome = finish(start("functional balda -U 4 -n 1", program=[sys.executable, "-c", code]))
    assert (outcome.status, outcome.err) == (3, "soet: stopped by SIGINT\n")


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
    assert finish(start(SMALL.replace("cpu", "gpu -o out"), 2, **STANDIN)).status == 0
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


@pytest.mark.parametrize("words", ["--version", "run --help", "functional balda -U 4 -n 1", "run -L 4 -U 1 --dry-run"])
def test_a_command_that_shares_no_work_starts_no_mpi(start, words):
    outcome = finish(start(words, SLURM_STEP_NUM_TASKS="4", SLURM_PROCID="2", MPI4PY_LIBMPI="absent.so"))
    assert outcome.status == 0
    assert outcome.out


def test_such_a_command_under_a_launcher_prints_once(start):
    assert finish(start("--version", 3)).out.count("version") == 1


@needs_hydra
def test_a_launcher_that_announces_no_size_shares_the_work(start):
    outcome = finish(start(f"{SMALL} --json", 2, ["-pmi-port", *SOET]))
    assert (outcome.status, len(outcome.rows)) == (0, 4)
    assert "for 2 workers" in outcome.err


@pytest.mark.parametrize("variable", ["PALS_RANKID", "ALPS_APP_PE"])
def test_a_second_rank_that_mpi_takes_for_the_first_is_refused(start, variable):
    outcome = finish(start(SMALL, **{variable: "1"}))
    assert (outcome.status, outcome.out) == (2, "")
    assert "at least 2 tasks, but the MPI world has 1" in outcome.err


@needs_hydra
@pytest.mark.parametrize("victim", [0, 1])
def test_the_job_ends_when_a_rank_dies_and_the_launcher_lets_the_others_run(start, victim):
    wrapper = ["-disable-auto-cleanup", *SOET]
    job = start(LONG, 3, wrapper)
    wait_for("out/parts/*.h5")
    rank_of(job, victim).kill()
    outcome = finish(job)
    assert outcome.status != 0
    assert len(soet_gpu.load("out")) == 1


@pytest.mark.parametrize("limit", ["-v", "-d"])
def test_a_point_that_cannot_fit_under_a_ulimit_is_refused(start, limit):
    limited = ["bash", "-c", f'ulimit {limit} 1500000; exec "$@"', "bash", *SOET]
    outcome = finish(start("run -L 32 -U 12 -M 8 --device cpu", program=limited))
    assert outcome.status == 2
    assert "GB for one point" in outcome.err
    assert finish(start("run -L 256 -N 128 -U 4 --device cpu", program=limited)).status == 0


def test_a_second_interrupt_ends_a_call_that_never_returns_to_python(start):
    code = """
import pathlib
from soet_gpu.parallel.stopping import Stop
Stop().on_signals()
pathlib.Path("ready").touch()
sum(range(10**12))
"""
    job = start("", program=[sys.executable, "-c", code])
    wait_for("ready")
    for _ in range(2):
        time.sleep(0.3)
        assert job.poll() is None
        job.send_signal(signal.SIGINT)
    assert finish(job).status == -signal.SIGINT


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize(
    ("fault", "device", "said"),
    [
        ("no-card", "gpu", "gets no work"),
        ("no-card", "auto", "computes on the CPU"),
        ("card-dies", "gpu", "has failed"),
    ],
)
def test_a_missing_or_failed_card_is_named_and_the_others_finish(start, rank, fault, device, said):
    words = f"run -L 8 -N 6 -U 1:4 --batch-size 1 --device {device} --json"
    outcome = finish(start(words, 2, faulty(fault, rank), **STANDIN))
    assert (outcome.status, len(outcome.rows)) == (0, 4)
    assert said in outcome.err
    assert f"rank {rank}" in outcome.err
    assert device == "auto" or {row["device"] for row in outcome.rows} == {"gpu"}


def test_a_functional_from_a_file_reaches_every_rank(start):
    Path("mine.py").write_text(SIAM_BY_A_USER)
    rows = finish(start("run -L 12 -N 8 -U 1:4 --dfa mine.py,siam-balda --batch-size 1 --json", 2, **STANDIN)).rows
    assert [row["energy_per_site"] for row in rows[::2]] == pytest.approx(
        [row["energy_per_site"] for row in rows[1::2]], abs=1e-6
    )
