"""Storing, resuming and exporting campaigns."""

import csv
import errno
import io
import json
import os
import resource
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import soet_gpu
from helpers import DATA, points_of
from soet_gpu.parallel.stopping import Stop
from soet_gpu.report.export import write_csv
from soet_gpu.store import folder as store
from soet_gpu.store import records

RUN = "run -L 4,6 -U 1,2 -o out"
FINGERPRINTS = [[4417946460073350806, 7031280376844250891], [12858831584980611888, 7031280376844250891]]


def counts(soet):
    (row,) = soet("status out --json").rows
    return row["done"], row["failed"], row["pending"]


@pytest.mark.parametrize(
    "words", ["run -L 4,6 -N 2 -U 3 -M 0,1", "lieb -L 4,6 -U 3", "hubbard -L 4,inf -U 3 --method bethe"]
)
def test_what_is_stored_is_what_was_printed(soet, words):
    printed = soet(f"{words} -o out --json").rows
    assert soet("export out --format json").rows == printed
    assert soet(f"{words} -o out --json").rows == printed
    assert [result.tol for result in soet_gpu.load("out")] == [1e-5] * len(printed)


def test_plain_h5py_and_xarray_open_the_merged_file(soet):
    rows = soet(f"{RUN} --json").rows
    with h5py.File("out/results.h5") as file:
        assert file.attrs["format_version"] == 4
        assert json.loads(file["provenance"][0])["numpy"] == np.__version__
        assert file["energy_per_site"][:].tolist() == [row["energy_per_site"] for row in rows]
    with xarray.open_dataset("out/results.h5", engine="h5netcdf") as data:
        assert data.occupations.dims == ("point", "site")
        assert data.occupations.sum("site").values.tolist() == [4, 4, 6, 6]
        assert set(data.dfa.values) == {"2l-balda"}


def test_a_rerun_adds_and_refines(soet, computed):
    soet(RUN)
    computed.clear()
    assert soet("run -L 4,6 -U 1,2,3 -o out --batch-size 1").status == 0
    assert [point.U for point in computed] == [3, 3]
    computed.clear()
    assert [row["tol"] for row in soet("run -L 6 -U 1 --tol 1e-7 -o out --json").rows] == [1e-7]
    assert [row["tol"] for row in soet("run -L 6 -U 1 --tol 1e-3 -o out --json").rows] == [1e-7]
    assert len(computed) == 1
    assert counts(soet) == (6, 0, 0)


def test_a_failed_refinement_is_reported_and_retried_and_loses_nothing(soet):
    soet("run -L 8 -U 4 --tol 1e-3 -o out")
    failed = soet("run -L 8 -U 4 --tol 1e-7 --max-bond 2 -o out --json")
    assert (failed.status, failed.rows[0]["converged"], counts(soet)) == (1, False, (0, 1, 0))
    assert [(result.tol, result.converged) for result in soet_gpu.load("out")] == [(1e-3, True)]
    assert soet("run -L 8 -U 4 --tol 1e-7 -o out").status == 0
    assert counts(soet) == (1, 0, 0)


def test_a_potential_is_known_by_its_values(soet, computed):
    for name, text in (("a", "1 0 0 0"), ("b", "1.0\n0\n-0\n0"), ("a", "2 0 0 0")):
        Path(name).write_text(text)
        soet(f"run -L 4 -N 2 -U 1 -M 0 --potential {name} -o out")
    assert [point.potential.values[0] for point in computed] == [1, 2]


def test_a_folder_is_readable_from_the_start(soet):
    Path("out").mkdir()
    assert (counts(soet), soet("export out --format json").rows, soet_gpu.load("out")) == ((0, 0, 0), [], [])
    assert soet(f"{RUN} --time-limit 0.000001").status == 3
    assert counts(soet) == (0, 0, 4)


def test_a_dry_run_writes_nothing(soet):
    assert soet(f"{RUN} --dry-run").status == 0
    assert not Path("out").exists()


def test_truncated_and_foreign_files_are_named_and_kept(soet, computed):
    soet(f"{RUN} --batch-size 2")
    part = min(Path("out/parts").iterdir())
    for path in (part, Path("out/results.h5")):
        path.write_bytes(path.read_bytes()[:3000])
    Path("out/parts/notes.txt").write_text("mine")
    h5py.File("out/parts/other.h5", "w").close()
    outcome = soet("export out --format json")
    assert len(outcome.rows) == 2
    assert all(name in outcome.err for name in (part.name, "results.h5", "notes.txt", "other.h5"))

    computed.clear()
    assert soet(RUN).status == 0
    assert (len(computed), counts(soet)) == (2, (4, 0, 0))
    assert [path.stat().st_size for path in Path("out").glob("*.unreadable")] == [3000]


def test_a_flipped_bit_is_noticed_and_the_parts_take_over(soet):
    rows = soet(f"{RUN} --json").rows
    merged = Path("out/results.h5")
    number = np.float64(rows[0]["total_energy"]).tobytes()
    merged.write_bytes(merged.read_bytes().replace(number, number[:-1] + b"\1"))
    outcome = soet(f"{RUN} --json")
    assert outcome.rows == rows
    assert "results.h5" in outcome.err


def test_a_point_whose_only_copy_is_damaged_is_computed_again(soet):
    energy = soet(f"{RUN} --json").rows[0]["total_energy"]
    Path("out/results.h5").unlink()
    (part,) = Path("out/parts").iterdir()
    number = np.float64(energy).tobytes()
    part.write_bytes(part.read_bytes().replace(number, number[:-1] + b"\1"))
    outcome = soet(f"{RUN} --json")
    assert (outcome.status, outcome.rows[0]["total_energy"]) == (0, pytest.approx(energy))


def test_a_field_that_a_file_lacks_is_named(soet):
    soet(RUN)
    for path in Path("out").glob("**/*.h5"):
        with h5py.File(path, "r+") as file:
            file.pop("double_occupation", None)
    assert "double_occupation" in soet("export out").err


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_is_named_and_loses_nothing(soet, monkeypatch, code):
    def refuse(descriptor):
        raise OSError(code, os.strerror(code))

    soet(RUN)
    monkeypatch.setattr(os, "fsync", refuse)
    outcome = soet("run -L 4,6 -U 1:3 -o out")
    assert outcome.status == 2
    assert os.strerror(code) in outcome.err
    assert counts(soet) == (4, 0, 0)
    assert not list(Path("out").rglob("*.tmp"))


def test_other_commands_newer_formats_and_files_in_the_way_are_refused(soet):
    soet(RUN)
    assert "holds results of `soet run`" in soet("lieb -L 4 -U 1 -o out").err
    assert soet("run -L 4 -U 1 -o out/results.h5").status == 2
    assert soet("export out -o out/results.h5").status == 2
    with h5py.File("out/results.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "newer soet-gpu" in soet(RUN).err


def test_fingerprints_stay_as_they_are():
    points = points_of("run", L=8, N=6, U=4, shape="disorder", strength=[0, 1], seed=3)
    assert [hashes.tolist() for hashes in points.fingerprints()] == FINGERPRINTS


def test_format_1_takes_names_and_new_flags(soet, computed):
    shutil.copytree(DATA / "format1" / "run", "out")
    old = next(result for result in soet_gpu.load("out") if len(result.potential))
    before, words = (
        len(soet_gpu.load("out")),
        f"run -L {old.L} -N {old.N} -U {old.U} -t {old.t} -M {old.M} --dfa {old.dfa} --boundary {old.boundary} -o out",
    )
    np.savetxt("well.txt", old.potential)
    for _ in range(2):
        (row,) = soet(f"{words} --potential well.txt --json").rows
        assert (row["potential_name"], row["total_energy"], computed) == ("well", old.total_energy, [])
        assert counts(soet) == (before, 0, 0)
    assert soet(f"{words} --shape trap --strength 1 --first-impurity 0,1").status == 0
    assert (len(computed), counts(soet)) == (2, (before + 2, 0, 0))


def test_recomputed_results_win_even_if_they_are_looser_or_failed(soet, computed):
    soet("run -L 8 -U 4,5 --tol 1e-7 -o out")
    assert soet("run -L 8 -U 4 --tol 1e-3 -o out --recompute").status == 0
    assert soet("run -L 8 -U 5 --max-bond 2 -o out --recompute").status == 1
    for _ in range(2):
        assert [(result.tol, result.converged) for result in soet_gpu.load("out")] == [(1e-3, True), (1e-5, False)]
        Path("out/results.h5").unlink(missing_ok=True)
    assert soet("run -L 8 -U 4,5 --tol 1e-3 -o out").status == 0
    assert (len(computed), counts(soet)) == (5, (2, 0, 0))
    assert "give -o DIR" in soet("run -L 8 -U 4 --recompute").err


def test_a_recomputation_that_was_stopped_resumes(soet, computed, monkeypatch):
    soet(RUN)
    with monkeypatch.context() as patch:
        patch.setattr(Stop, "poll", lambda self: len(computed) > 5 and not self.request("a test"))
        assert soet(f"{RUN} --recompute --batch-size 1").status == 3
    assert counts(soet) == (1, 0, 3)
    computed.clear()
    assert soet(f"{RUN} --recompute").status == 0
    assert (len(computed), counts(soet)) == (3, (4, 0, 0))


def test_an_export_has_the_format_of_its_extension(soet):
    soet(RUN)
    for name in ("a.xlsx", "a.parquet --format csv", "a.what"):
        outcome = soet(f"export out -o {name}")
        assert outcome.status == 2
        assert ".csv, .tsv and .json" in outcome.err
    assert not list(Path().glob("a.*"))
    soet("export out -o a.tsv")
    assert [row["U"] for row in csv.DictReader(Path("a.tsv").read_text().splitlines(), delimiter="\t")] == [
        "1.0",
        "2.0",
    ] * 2


def test_csv_keeps_numbers_exact_and_text_as_text(soet):
    rows = soet(f"{RUN} --json").rows
    soet("export out -o all.csv")
    table = list(csv.DictReader(Path("all.csv").read_text().splitlines()))
    assert [float(row["total_energy"]) for row in table] == [row["total_energy"] for row in rows]
    assert json.loads(table[0]["occupations"]) == rows[0]["occupations"]
    write_csv([{"a": "=1+1", "b": "-x", "c": -1.5, "d": np.nan}], stream := io.StringIO())
    assert stream.getvalue().splitlines()[1] == "'=1+1,'-x,-1.5,"


def test_csv_is_what_the_csv_module_reads_back():
    texts = ["", "plain", "a, b", 'say "x"', "two\nlines", "π"]
    write_csv([{"text": text, "array": np.array([1e-7, np.inf])} for text in texts], stream := io.StringIO(newline=""))
    stream.seek(0)
    assert [(row["text"], json.loads(row["array"])) for row in csv.DictReader(stream)] == [
        (text, [1e-7, None]) for text in texts
    ]


def test_a_complete_merged_file_spares_the_parts(soet, monkeypatch):
    soet(f"{RUN} --batch-size 2")
    read, reading = set(), records.reading
    monkeypatch.setattr(records, "reading", lambda place, *more: read.add(str(place)) or reading(place, *more))
    assert len(soet(f"{RUN} --json").rows) == 4
    assert read == {"out/results.h5"}


@pytest.mark.parametrize("block_bytes", [9000, 40_000])
def test_small_blocks_and_a_scratch_file_give_the_same_rows(soet, monkeypatch, block_bytes):
    words = "run -L 12,4,6 -N 4,2 -U 3,1,0 -M 0 --shape disorder,trap --strength 1,0 --seed 0:1 --batch-size 5 --json"
    expected = soet(f"{words} -o plain").rows
    merged = soet("export plain --format json").rows
    monkeypatch.setattr(records, "BLOCK_BYTES", block_bytes)
    assert soet(f"{words} -o out").rows == expected
    assert soet("export out --format json").rows == merged
    Path("out/results.h5").unlink()
    assert (soet("export out --format json").rows, counts(soet)) == (merged, (108, 0, 0))
    inputs = [[row[name] for name in ("L", "N", "U", "shape", "strength")] for row in merged]
    assert inputs == sorted(inputs)


def test_a_reader_keeps_the_merged_file_that_it_began_with(soet):
    soet(RUN)
    pieces = store.Store(Path("out"), print).pieces()
    soet("run -L 4 -U 0 -o out")
    assert [U for piece in pieces for U in piece["U"]] == [1, 2, 1, 2]


def test_a_disk_that_fills_up_while_a_file_is_written_is_named(soet):
    soet(RUN)
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        outcome = soet("run -L 4,6 -U 1:3 -o out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)
    assert (outcome.status, counts(soet)) == (2, (4, 0, 2))
    assert os.strerror(errno.EFBIG) in outcome.err


def test_rows_of_many_lengths_survive_across_slabs(soet):
    rows = soet("run -L 2:12:2 -U 0:99 -M 0 -o out --json").rows
    assert len(rows) > 512
    assert soet("export out --format json").rows == rows
    assert all(result.occupations.tolist() == [1] * result.L for result in soet_gpu.load("out"))


@pytest.mark.parametrize(
    ("name", "values"),
    [("U", [1.0]), ("occupations_length", [4, 4, 6, 99]), ("part_index", [0, 0, 0, 7]), ("dfa", [1] * 4)],
)
def test_a_merged_file_that_was_edited_out_of_shape_gives_way_to_the_parts(soet, name, values):
    rows = soet(f"{RUN} --json").rows
    with h5py.File("out/results.h5", "r+") as file:
        del file[name]
        file[name] = values
    outcome = soet("export out --format json")
    assert outcome.rows == rows
    assert "results.h5" in outcome.err
