"""Few files, whatever the number of batches, and a merge that ranks share. Nothing is lost at any moment of either."""

import itertools
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from helpers import points_of
from mps.devices.interrupt import interruptible
from soet_gpu.campaign.compute import tabulated
from soet_gpu.data.table import Table, Vectors
from soet_gpu.parallel.stopping import Stop, Stopped
from soet_gpu.schema.commands import LIEB
from soet_gpu.store import folder, parts, records
from soet_gpu.store.folder import Store
from soet_gpu.store.parts import PartWriter
from soet_gpu.team import Team


class Elsewhere(Team):
    """Runs the calls backwards, and passes everything through a pickle."""

    size, calls = 5, 0

    def run(self, calls):
        self.calls += len(calls)
        return [pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(call))())) for call in calls[::-1]][::-1]


def rows(U, L=4, **outputs):
    """Of `soet lieb`, which has the fewest fields. Each is known by its numbers."""
    points = points_of("lieb", L=L, N=2, U=U)
    found = {"converged": np.full(len(points), True), "d_dU": points.U * points.column("L")}
    found["potential"] = Vectors.listed([np.arange(point.L) + point.U for point in points])
    found |= {
        name: np.array([value] * len(points), object if name == "message" else None) for name, value in outputs.items()
    }
    return tabulated(points, found).with_columns(generation=np.zeros(len(points), int))


def save(path, batches, writer=None):
    writer = writer or PartWriter(path, LIEB, {})
    for batch in batches:
        writer.save(batch)
        writer.fold()
    return writer


def stored(path, store=None):
    """The values of U, if all else is right."""
    table = Table.joined(list((store or Store(path, pytest.fail)).pieces()))
    assert (table["d_dU"] == table["U"] * table["L"]).all()
    for U, L, potential in zip(table["U"], table["L"], table["potential"].tolist(), strict=True):
        assert (potential == np.arange(L) + U).all()
    return table["U"].tolist()


def test_a_writer_keeps_few_parts(tmp_path):
    writer = PartWriter(tmp_path, LIEB, {})
    for U in range(17):
        save(tmp_path, [rows(U)], writer)
        assert len(os.listdir(tmp_path / "parts")) <= 5
    assert stored(tmp_path) == list(range(17))


def test_folding_rewrites_a_row_only_a_few_times():
    sizes, written = [], 0
    for _ in range(1500):
        sizes.append(10**7)
        if count := parts.count_to_fold(sizes):
            sizes[-count:] = [sum(sizes[-count:])]
            written += sizes[-1]
        assert len(sizes) <= 5
    assert written < 8 * sum(sizes)


def test_a_merge_leaves_few_parts_from_which_a_damaged_file_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_PARTS_KEPT", 2)
    for U in range(3):
        save(tmp_path, [rows(U)])
    Store(tmp_path, pytest.fail).merge()
    (copy,) = (tmp_path / "parts").iterdir()
    assert copy.read_bytes() == (tmp_path / "results.h5").read_bytes()
    assert Store(tmp_path, pytest.fail).index().has_every_row  # so the copy was not read
    (tmp_path / "results.h5").write_bytes(b"spoilt")
    notes = []
    Store(tmp_path, notes.append).merge()
    assert (stored(tmp_path), len(notes)) == ([0, 1, 2], 2)


@pytest.mark.parametrize("work", ["fold", "merge", "shared merge"])
def test_a_kill_before_any_change_of_the_folder_loses_nothing(tmp_path, monkeypatch, work):
    """A file appears by a rename and goes by an unlink, so these are all the states that a reader can meet."""
    monkeypatch.setattr(folder, "_MOST_PARTS_KEPT", 1)
    monkeypatch.setattr(parts, "FOLDING", parts._Folding(most_parts=1))
    monkeypatch.setattr(records, "BLOCK_BYTES", 300)
    writer, states = PartWriter(tmp_path / "out", LIEB, {}), itertools.count()
    writer.save(rows([0, 2]))
    writer.save(rows([1, 3]))

    def copying_first(change):
        def changed(path, *more):
            if not any(part.startswith(".") for part in (more or [path])[0].parts):
                shutil.copytree(tmp_path / "out", tmp_path / str(next(states)))
            return change(path, *more)

        return changed

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying_first(Path.replace))
        patch.setattr(Path, "unlink", copying_first(Path.unlink))
        if work == "fold":
            writer.fold()
        else:
            Store(tmp_path / "out", pytest.fail, team=Elsewhere() if "shared" in work else Team()).merge()
    assert next(states) == (3 if work == "fold" else 4)
    for state in tmp_path.iterdir():
        assert stored(state) == [0, 1, 2, 3]


def test_a_shared_merge_writes_what_one_process_does(tmp_path, monkeypatch):
    save(tmp_path / "alone", [rows("0:40", L=[3, 70]), rows("5:9", converged=False, message="no " * 30)])
    save(tmp_path / "alone", [rows("41:60:1", L=2), rows("3:6", L=[4, 70])])
    shutil.copytree(tmp_path / "alone", tmp_path / "shared")
    Store(tmp_path / "alone", pytest.fail).merge()
    monkeypatch.setattr(records, "BLOCK_BYTES", 2**14)
    Store(tmp_path / "shared", pytest.fail, team=(team := Elsewhere())).merge()
    assert team.calls >= 10
    assert sorted(os.listdir(tmp_path / "shared")) == ["parts", "results.h5"]
    alone, shared = (
        xarray.load_dataset(tmp_path / name / "results.h5", engine="h5netcdf") for name in ("alone", "shared")
    )
    assert shared.equals(alone)
    assert len(shared.U) == 82 + 20 + 7
    with h5py.File(tmp_path / "shared" / "results.h5") as file:
        assert file["potential"].fletcher32


def test_a_reader_follows_parts_that_are_folded_or_merged_under_it(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "BLOCK_BYTES", 2**12)
    monkeypatch.setattr(parts, "FOLDING", parts._Folding(most_parts=1))
    monkeypatch.setattr(folder, "_MOST_PARTS_KEPT", 0)
    writer, by_writer = save(tmp_path, [rows(0)]), parts.by_writer
    changes = [lambda: Store(tmp_path, pytest.fail).merge(), lambda: save(tmp_path, [rows(1)], writer)]

    def outdated(path):
        found = by_writer(path)
        if changes:
            changes.pop()()
        return found

    monkeypatch.setattr(parts, "by_writer", outdated)
    store = Store(tmp_path, pytest.fail)
    assert len(store.index()) == 2
    save(tmp_path, [rows(2)], writer)
    Store(tmp_path, pytest.fail).merge()
    assert stored(tmp_path, store) == [0, 1]
    assert stored(tmp_path) == [0, 1, 2]


def test_a_shared_merge_starts_again_if_another_job_has_merged_meanwhile(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "BLOCK_BYTES", 2**10)
    monkeypatch.setattr(folder, "_PARTS_PER_CALL", 1)
    monkeypatch.setattr(folder, "_MOST_PARTS_KEPT", 0)
    save(tmp_path, [rows("0:4"), rows("5:9")])
    store = Store(tmp_path, pytest.fail, team=Elsewhere())
    store.index()
    save(tmp_path, [rows(10)])
    Store(tmp_path, pytest.fail).merge()
    store.merge()
    assert stored(tmp_path) == list(range(11))


def test_a_stop_in_a_merge_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "BLOCK_BYTES", 2**10)
    save(tmp_path, [rows("5:9"), rows("0:4")])
    store, stop = Store(tmp_path, pytest.fail), Stop()
    store.index()
    stop.request("a test")
    with pytest.raises(Stopped), interruptible(stop.check):
        store.merge()
    assert os.listdir(tmp_path) == ["parts"]


def test_a_stop_on_a_large_folder_reads_and_merges_nothing(soet, computed, monkeypatch):
    words = "run -L 4 -M 0 -U 1:3 --batch-size 1 -o out"
    with monkeypatch.context() as patch:
        patch.setattr(records, "BLOCK_BYTES", 2**10)
        patch.setattr(records, "outline", pytest.fail)
        patch.setattr(parts, "outline", pytest.fail)
        patch.setattr(Stop, "poll", lambda self: len(computed) > 1 and not self.request("a test"))
        outcome = soet(words)
    assert (outcome.status, outcome.out, Path("out/results.h5").exists()) == (3, "", False)
    assert "of 3 points finished; the same command resumes" in outcome.err
    assert len(soet(f"{words} --json").rows) == 3


def test_the_most_accurate_of_the_rows_that_did_not_converge_wins(tmp_path):
    attempts = [(1e-3, 256), (1e-1, 32), (np.inf, 512), (np.nan, 0)]
    save(tmp_path, [rows(1, converged=False, error_estimate=error, bond_dimension=bond) for error, bond in attempts])
    save(tmp_path, [rows(2, converged=False, error_estimate=np.inf, bond_dimension=bond) for bond in (256, 32)])
    save(tmp_path, [rows(3, converged=False, error_estimate=error) for error in (np.inf, np.nan)])
    (table,) = Store(tmp_path, pytest.fail).pieces()
    assert (table["error_estimate"].tolist(), table["bond_dimension"].tolist()) == (
        [1e-3, np.inf, np.inf],
        [256, 256, 0],
    )


@pytest.mark.parametrize("name", ["parts/0-first.h5", "results.h5", "plans/0-first.h5"])
def test_a_file_of_another_command_is_named_and_skipped_even_if_it_is_read_first(soet, computed, name):
    soet("run -L 4 -U 1 -o other")
    soet(words := "hubbard -L 4 -U 1,2 -o out")
    Path("out/results.h5").unlink()
    shutil.copy(next(Path("other").glob(name.replace("0-first", "*"))), Path("out", name))
    computed.clear()
    for outcome in (soet("export out --format json"), soet("status out --json"), soet(f"{words} --json")):
        assert outcome.status == 0
        assert len(outcome.rows) == 2 or outcome.rows[0]["done"] == 2
    assert f"skipped out/{name}: it belongs to `soet run`" in outcome.err
    assert not computed
