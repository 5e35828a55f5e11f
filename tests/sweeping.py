"""A pytest plugin that makes a test of DMRG run DMRG, although small spaces are solved without any sweep."""

import pytest

PASSES = pytest.StashKey[list]()


@pytest.fixture
def sweeps_only(request, monkeypatch):
    """Turns the direct solver off, and fails the test if no sweep ran in this process.

    It gives the list of the passes so far, with the number of sites of each.
    """
    from mps.search import direct
    from mps.sweeps.sweep import Sweeper

    passes, run_pass = [], Sweeper.run_pass

    def counted(sweeper, *arguments, **keywords):
        report = run_pass(sweeper, *arguments, **keywords)
        passes.append(len(report.energy) + 1)
        return report

    monkeypatch.setattr(direct, "MOST_STATES", 0)
    monkeypatch.setattr(Sweeper, "run_pass", counted)
    request.node.stash[PASSES] = passes
    return passes


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    result = yield
    if item.stash.get(PASSES, None) == []:
        pytest.fail("no sweep ran, so this test says nothing of DMRG")
    return result
