"""Results and reports as DataFrames."""

import io
from dataclasses import replace

import numpy as np
import pandas
import pytest

import soet_gpu
from helpers import DATA
from soet_gpu.schema.commands import COMMANDS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def through_parquet(frame):
    back = pandas.read_parquet(io.BytesIO(frame.to_parquet()))
    assert (list(back.columns), len(back)) == (list(frame.columns), len(frame))
    return back


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_and_report_goes_to_parquet(command):
    results = soet_gpu.load(DATA / "format3" / command)
    failed = replace(results[-1], converged=False, U=99.0)
    reports = [report([*results, failed]) for report in (soet_gpu.average, soet_gpu.converge)]
    for rows in (results, *reports):
        through_parquet(soet_gpu.to_frame(rows))
    through_parquet(soet_gpu.to_frame(results, per_site=True))


def test_matrices_and_the_infinite_chain_survive_parquet():
    results = [*soet_gpu.exact(L=3, N=[2, 3], U=4, measure="spin,pair"), *soet_gpu.exact(L="inf", U=4)]
    frame = soet_gpu.to_frame(results)
    assert frame["spin_correlations"][0].shape == (3, 3)
    back = through_parquet(frame[frame["U"] == 4])
    assert np.stack(back["spin_correlations"][0]).tolist() == results[0].spin_correlations.tolist()
    assert np.stack(back["pair_bonds"][1]).tolist() == [[0, 1], [0, 2], [1, 2]]
    assert (back["L"].tolist(), back["N"].isna().tolist()) == ([3, 3, np.inf], [False, False, True])
    through_parquet(soet_gpu.to_frame(soet_gpu.eos(results)))


def test_a_frame_by_site_and_the_occupation_of_the_impurities():
    results = soet_gpu.sweep(L=6, N=4, U=[2, 1], M=2, shape="defect", strength=1, first_impurity=[0, 5], tol=1e-3)
    sites = soet_gpu.to_frame(results, per_site=True)
    assert sites["site"].tolist() == [*range(6)] * 4
    assert sites["double_occupations"].tolist() == [d for result in results for d in result.double_occupations]
    on_impurities = sites.dropna(subset="impurity_double_occupation")["occupations"].to_numpy()
    assert soet_gpu.to_frame(results)["impurity_occupation"].tolist() == pytest.approx(
        on_impurities.reshape(4, 2).mean(1)
    )
    for records in (soet_gpu.compare(results), soet_gpu.converge(results)):
        through_parquet(soet_gpu.to_frame(records))
