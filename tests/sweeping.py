"""A pytest plugin that makes a test of DMRG run DMRG, although small spaces are solved without any sweep."""

import pytest


@pytest.fixture
def sweeps_only(monkeypatch):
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
    yield passes
    if not passes:
        pytest.fail("no sweep ran, so this test says nothing of DMRG")
