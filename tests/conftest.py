import os
import sys
from pathlib import Path

import pytest

pytest_plugins = ["jobs", "sweeping"]

# The tests run side by side, and so do the jobs that they start.
os.environ["OMP_NUM_THREADS"] = "1"
# Tables fit the terminal, so their headings would otherwise depend on where the tests run.
os.environ["COLUMNS"] = "100"


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cpu", "gpu"], default="cpu", help="gpu: use a real card, not the stand-in")


def pytest_configure(config):
    if config.getoption("--device") == "cpu":
        sys.path.insert(0, str(Path(__file__).parent / "standin"))


@pytest.fixture
def meter(request):
    """One stand-in GPU, with its counts at zero."""
    if request.config.getoption("--device") == "gpu":
        pytest.skip("needs the CuPy stand-in, which --device gpu replaces with the real one")
    from cupy._meter import meter

    meter.reset(devices=1)
    yield meter
    meter.reset()


@pytest.fixture(params=["cpu", "standin", "gpu"])
def device(request):
    from mps.devices.device import CPU, open_gpu

    if request.param == "standin":
        request.getfixturevalue("meter")
    elif request.param == "gpu" and request.config.getoption("--device") != "gpu":
        pytest.skip("needs a real GPU: run scripts/test --device gpu")
    return CPU if request.param == "cpu" else open_gpu()


@pytest.fixture
def computed(monkeypatch):
    """The points that were computed since the list was last cleared."""
    from soet_gpu.campaign import tasks

    points, compute = [], tasks.compute
    monkeypatch.setattr(tasks, "compute", lambda batch, *more: points.extend(batch) or compute(batch, *more))
    return points


@pytest.fixture
def unsolved(monkeypatch):
    """Points get rows with their inputs alone."""
    from soet_gpu.campaign import compute, tasks

    monkeypatch.setattr(tasks, "compute", lambda batch, *more: compute.tabulated(batch, {}))


@pytest.fixture
def soet(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder."""
    from helpers import Outcome
    from soet_gpu.cli import invoke
    from soet_gpu.parallel.ranks import Ranks
    from soet_gpu.parallel.stopping import Stop

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Stop, "on_signals", lambda self: None)

    def run(words, *more):
        status = invoke([*words.split(), *map(str, more)], Ranks())
        return Outcome(status, *capsys.readouterr())

    return run
