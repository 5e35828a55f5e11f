"""Starting real processes, and following them."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

TESTS = Path(__file__).parent
BIN = Path(sys.executable).parent
SOET = [str(BIN / "soet")]
MPIRUN = os.environ.get("TEST_MPIRUN", f"{BIN}/mpirun -launcher fork -hosts 127.0.0.1").split()
"""To test another MPI, install without the mpich extra and name its launcher there."""
PATIENCE = 120


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = []

    def start(words, ranks=0, program=SOET, **environment):
        launcher = [*MPIRUN, "-n", str(ranks)] if ranks else []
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
    from helpers import Outcome  # which imports NumPy, and so must wait for conftest.py

    out, err = job.communicate(timeout=PATIENCE)
    return Outcome(job.returncode, out, err)


def wait_for(pattern):
    for _ in range(20 * PATIENCE):
        if list(Path().glob(pattern)):
            return
        time.sleep(0.05)
    raise AssertionError(f"{pattern} never appeared")


def rank_of(job, number):
    for child in psutil.Process(job.pid).children(recursive=True):
        if str(number) in map(child.environ().get, ("PMI_RANK", "OMPI_COMM_WORLD_RANK")):
            return child
    raise AssertionError(f"no rank {number}")


def faulty(fault, rank):
    return [sys.executable, str(TESTS / "faulty_soet.py"), fault, str(rank)]
