"""What the releases stored, and what programs written against them rely on."""

import dataclasses
import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import pytest

import soet_gpu
from helpers import DATA
from soet_gpu import cli
from soet_gpu.inputs.campaign_file import request
from soet_gpu.schema.commands import COMMANDS

LAST = DATA / "format3"
PINNED = json.loads((LAST / "interface.json").read_text())
FOLDERS = sorted(path.with_suffix("") for path in DATA.glob("format*/*.toml"))


def pinned(name):
    return pytest.mark.parametrize(("name", "released"), PINNED[name].items(), ids=list(PINNED[name]))


def counts(soet):
    (row,) = soet("status out --json").rows
    return row["done"], row["failed"], row["pending"]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_folders_open_whole_and_resume_with_nothing_solved_again(soet, computed, folder):
    shutil.copytree(folder, "out")
    expected = json.loads(folder.with_suffix(".json").read_text())
    for _ in range(2):
        for row, stored in zip(soet("export out --format json").rows, expected, strict=True):
            assert row.items() >= stored.items()
        assert soet(f"{folder.name} -o out", folder.with_suffix(".toml")).status == 0
        Path("out/results.h5").unlink()
    assert not computed
    assert counts(soet) == (len(expected), 0, 0)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_points_that_a_release_left_pending_are_counted_once(soet, unsolved, folder):
    shutil.copytree(folder / "plans", "out/plans")
    (*_, total), file = counts(soet), folder.with_suffix(".toml")
    assert soet(f"{folder.name} -o out --time-limit 0.000001", file).status == 3
    assert counts(soet) == (0, 0, total)
    soet(f"{folder.name} -o out", file)
    assert counts(soet) == (0, total, 0)


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_points_get_the_keys_that_the_releases_gave_them(soet, unsolved, folder):
    shutil.copytree(folder / "plans", "out/plans")  # so that `auto` stands for what it did
    soet(f"{folder.name} -o out", folder.with_suffix(".toml"))
    with h5py.File("out/results.h5") as new, h5py.File(folder / "results.h5") as old:
        for name in ("key", "physics"):
            assert new[name][:].tolist() == old[name][:].tolist()


def test_a_point_stored_under_auto_resumes_although_auto_now_chooses_otherwise(soet, computed):
    soet("hubbard -L 6 -U 4 --measure gaps --method ed -o out")  # as the releases chose
    computed.clear()
    rows = soet("hubbard -L 6 -U 4,5 --measure gaps -o out --json").rows
    assert [row["method"] for row in rows] == ["ed", "bethe"]
    assert ([point.U for point in computed], counts(soet)) == ([5], (2, 0, 0))


@pinned("fingerprints")
def test_fingerprints(name, released):
    points = request(COMMANDS[name], LAST / f"{name}.toml", {}).grid.points
    as_released = points.preferring(lambda asked: np.full(len(points), asked is not points))
    assert [" ".join(f"{x:016x}" for x in each.tolist()) for each in as_released.whole().fingerprints()] == released


@pytest.mark.parametrize(("kind", "flags"), [("columns", ""), ("columns per site", "--per-site")])
@pytest.mark.parametrize("command", PINNED["columns"])
def test_the_released_columns_come_first(soet, command, kind, flags):
    released = PINNED[kind][command].split(",")
    heading = soet(f"export {flags}", LAST / command).out.splitlines()[0]
    assert heading.split(",")[: len(released)] == released


@pinned("flags")
def test_flags(name, released):
    assert {flag for option in cli.soet.commands[name].params for flag in option.opts} >= set(released)


@pinned("names")
def test_public_names(name, released):
    assert set(import_module(name).__all__) >= set(released)


@pinned("signatures")
def test_signatures_only_gain_optional_arguments(name, released):
    package, function = name.split(".")
    parameters = inspect.signature(getattr(import_module(package), function)).parameters
    found = {
        name: [each.kind.name, "required" if each.default is each.empty else repr(each.default)]
        for name, each in parameters.items()
    }
    assert found.items() >= released.items()
    assert all(default != "required" for name, (_, default) in found.items() if name not in released)
    by_position = [name for name, (kind, _) in released.items() if kind != "KEYWORD_ONLY"]
    assert list(found)[: len(by_position)] == by_position


def test_results_are_frozen_dataclasses():
    (result,) = soet_gpu.load(LAST / "lieb")[:1]
    assert dataclasses.asdict(result)["U"] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.U = 2
