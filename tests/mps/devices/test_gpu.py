"""The GPU path on the stand-in, and the stand-in against the real CuPy."""

import inspect
import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import points_of, references, script, solve_all
from mps.devices import backend
from mps.devices import device as devices
from mps.devices.device import open_gpu
from mps.kernels import gpu, self_test
from mps.kernels.choice import cpu_library
from soet_gpu.campaign import compute
from soet_gpu.campaign.runner import Campaign, Options
from soet_gpu.inputs.grid import expand
from soet_gpu.parallel.ranks import Ranks
from soet_gpu.store.provenance import computed_by

POINTS = points_of("run", L=8, N=6, U="1:4", density="uniform")

# Compiled methods have no signature, but their docstring starts with one.
CHECK_AGAINST_CUPY = """
import functools, inspect, json, re, sys
import cupy
for path, wanted in json.load(sys.stdin).items():
    found = functools.reduce(getattr, path.split("."), cupy)
    if wanted:
        try:
            known = list(inspect.signature(found).parameters)
        except ValueError:
            known = re.findall(r"\\w+", found.__doc__.splitlines()[0])
        assert set(wanted) <= set(known), (path, wanted, known)
"""


def solved(points, device):
    return compute.compute(points, device).results()


@cache
def on_the_cpu():
    return solved(POINTS, devices.CPU)


def test_the_real_cupy_has_all_that_the_standin_offers(meter):
    import cupy

    probe = subprocess.run([sys.executable, "-c", "import cupy"], capture_output=True, check=False)
    if probe.returncode:
        pytest.skip("CuPy is not installed; it has no wheel for this platform")
    offered = {}
    owners = {"": cupy, "linalg.": cupy.linalg, "ndarray.": cupy.ndarray, "cuda.runtime.": cupy.cuda.runtime}
    owners |= {"cuda.Device.": cupy.cuda.Device, "cuda.MemoryPool.": type(cupy.get_default_memory_pool())}
    for prefix, owner in owners.items():
        for name, value in vars(owner).items():
            if not name.startswith("_") or (owner is cupy.ndarray and inspect.isfunction(value)):
                parameters = inspect.signature(value).parameters.values() if inspect.isfunction(value) else ()
                named = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "self"]
                offered[prefix + name] = [] if name.startswith("__") else named
    assert len(offered) > 70
    check = subprocess.run(
        [sys.executable, "-c", CHECK_AGAINST_CUPY], input=json.dumps(offered), capture_output=True, text=True
    )
    assert check.returncode == 0, check.stderr


def test_the_standin_refuses_and_counts(meter):
    import cupy

    array, host = cupy.ones((2, 3, 3)), np.ones((2, 3, 3))
    assert not isinstance(array, np.ndarray)
    for mixing in (
        lambda: np.asarray(array),
        lambda: array + host,
        lambda: host @ array,
        lambda: array.__setitem__(0, host[0]),
    ):
        with pytest.raises(TypeError):
            mixing()
    meter.reset(devices=2)
    assert float((array.swapaxes(1, 2) @ array).sum()) == 54
    assert (meter.device_calls, meter.hidden_copies, meter.host_syncs, meter.bytes_to_host) == (3, 1, 1, 8)
    cupy.cuda.Device(1).use()
    with pytest.raises(ValueError, match="device 0"):
        array + 1


def test_the_standin_equals_numpy(meter):
    """Rounding steers unfinished sweeps apart, so each side is solved to less than half of what is compared."""
    inputs = [row["input"] | {"tol": 4e-9} for row in references("soet_small")[:18]]
    for here, there in zip(solve_all("run", inputs), solve_all("run", inputs, open_gpu()), strict=True):
        assert (here.device, there.device) == ("cpu", "gpu")
        assert there.energy_per_site == pytest.approx(here.energy_per_site, abs=1e-8)
        assert_allclose(there.occupations, here.occupations, atol=1e-7)


def test_calls_and_waits_hardly_grow_with_the_batch(meter, monkeypatch):
    monkeypatch.setattr("mps.kernels.choice.lanes_are_faster", lambda *_: True)  # a job times this once, not each batch
    work, count = script("device_costs.works").WORKS["m1"], script("device_costs.counting").count
    one, many = (count(work, batch, runs_cuda_source=False) for batch in (1, 256))
    assert many.meter.device_calls <= min(12_000, 3 * one.meter.device_calls)
    assert many.meter.host_syncs <= 3 * one.meter.host_syncs
    assert all(row.meter.host_syncs <= 4 * row.bond_updates for row in (one, many))


@pytest.mark.parametrize(
    ("in_lanes", "alone", "expected"), [([9, 2, 9], [3, 3, 4], True), ([5, 5, 5], [9, 9, 4], False)]
)
def test_the_layout_follows_the_shortest_timings_of_launches_alone(meter, monkeypatch, in_lanes, alone, expected):
    import cupy

    timings, seen = iter(in_lanes + alone), []
    monkeypatch.setattr(gpu, "_MOST_TIMINGS", 3)
    monkeypatch.setattr(cupy.cuda, "get_elapsed_time", lambda *_: next(timings))
    monkeypatch.setattr(cupy.cuda.Event, "record", lambda _: seen.append((meter.device_calls, meter.launches)))
    meter.skips_kernels = True
    assert gpu.lanes_are_faster.__wrapped__(cupy, cpu_library(), 0, 256, 24) == expected
    calls, launches = (np.array(seen[1::2]) - seen[::2]).T
    assert len(calls) == 6
    assert (calls == launches).all()
    assert launches.min() > 12


def test_auto_leaves_to_the_cpu_what_a_card_would_slow_down(soet, meter):
    few = soet("run -L 8 -N 6 -U 1,2 --json")
    assert ({row["device"] for row in few.rows}, "a GPU would be slower" in few.err) == ({"cpu"}, True)
    many = soet("run -L 32 -N 24 -U 0.001:10:0.001 --workers 1 --dry-run")
    assert ("on the GPU 0" in many.err, "slower" in many.err) == (True, False)
    mixed = soet("hubbard -L 32 -U 1:8 --method bethe,dmrg --workers 1 --dry-run")
    assert ("on the GPU 0" in mixed.err, "the CPU takes 8 of the points" in mixed.err) == (True, True)


def test_what_is_missing_is_named(soet, meter, monkeypatch):
    assert "GPU 0" in soet("run -L 2 -U 1 --device gpu").err
    for settings, cause in (({"devices": 0}, "no CUDA device"), ({"has_driver": False}, "driver")):
        meter.reset(**settings)
        refused, automatic = soet("run -L 2 -U 1 --device gpu"), soet("run -L 2 -U 1")
        assert (refused.status, automatic.status) == (2, 0)
        assert cause in refused.err
        assert "on the CPU" in automatic.err
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "CuPy is not installed" in soet("run -L 2 -U 1 --device gpu").err


@pytest.mark.parametrize(("visible", "expected"), [(4, [0, 1, 2, 3]), (1, [0, 0, 0, 0])])
def test_each_local_rank_takes_its_gpu_bound_or_not(meter, visible, expected):
    meter.devices = visible
    assert [open_gpu(rank) and meter.current for rank in range(4)] == expected


def test_batches_follow_free_memory(meter):
    points, before, batches = expand("run", [{"L": 32, "N": 24, "U": "0:10:0.01"}]).points, meter.used_bytes, []
    for meter.capacity in (before + 1e7, 8e9):
        batches.append(next(Campaign(points, Options(device="gpu"), Ranks(), print).rehearse()).part)
    assert batches[0].solves < 100 < batches[1].solves
    solved(points.take(batches[0].waiting), open_gpu())
    assert 0.3e7 < meter.peak_bytes - before < 1e7


def test_out_of_memory_halves_the_batch(meter):
    points, before = points_of("run", L=4, N=2, U="1:65", density="uniform"), meter.used_bytes
    expected = solved(points, open_gpu())
    meter.capacity = before + 0.7 * (meter.peak_bytes - before)
    for result, other in zip(solved(points, open_gpu()), expected, strict=True):
        assert result.energy_per_site == pytest.approx(other.energy_per_site, abs=1e-5)
    meter.capacity = before + 3000
    assert all("out of memory" in result.message for result in solved(POINTS, open_gpu()))


@pytest.mark.parametrize("garbage", [np.nan, 0.3])
@pytest.mark.parametrize("struck_calls", [range(1), range(60, 61), range(30, 10**9)], ids=str)
def test_a_silent_solver_failure_never_gives_a_wrong_number(meter, monkeypatch, garbage, struck_calls):
    import cupy

    monkeypatch.setenv("MPS_KERNELS", "off")
    device, real, calls = open_gpu(), cupy.linalg.eigh, iter(range(10**9))

    def eigh(matrices):
        values, vectors = real(matrices)
        if next(calls) in struck_calls and len(matrices) == len(POINTS):
            vectors[1] = garbage
        return values, vectors

    monkeypatch.setattr(cupy.linalg, "eigh", eigh)
    for result, other in zip(solved(POINTS, device), on_the_cpu(), strict=True):
        assert result.converged
        assert result.energy_per_site == pytest.approx(other.energy_per_site, abs=1e-5)


def test_a_point_that_keeps_failing_is_charged_alone(meter, monkeypatch):
    from soet_gpu.methods.soet.systems import Systems

    real = Systems.reference
    monkeypatch.setattr(
        Systems, "reference", lambda self, w, shift: real(self, w, shift / (self.U != 2)[:, None] * 0 + shift)
    )
    results = solved(POINTS, open_gpu())
    assert [result.converged for result in results] == [True, False, True, True]
    assert "not finite" in results[1].message


def test_large_blocks_and_huge_stacks_take_the_decomposition_that_suits(meter, monkeypatch):
    import cupy

    shapes, real = [], cupy.linalg.eigh
    monkeypatch.setattr(cupy.linalg, "eigh", lambda matrices: shapes.append(matrices.shape) or real(matrices))
    monkeypatch.setattr(backend, "_LARGEST_JACOBI_STACK", 4)
    for count, size in ((2, 33), (6, 4)):
        values, _ = backend.library_eigh(cupy.ones((count, size, size)))
        assert_allclose(values.get()[:, -1], size)
    assert shapes == [(33, 33), (33, 33), (4, 4, 4), (2, 4, 4)]


def test_the_doctor_tests_each_device(soet, meter):
    meter.devices = 2
    outcome = soet("doctor --json")
    states = {row["item"]: row["state"] for row in outcome.rows}
    assert outcome.status == 0
    assert {states[item] for item in ("BLAS", "MPI", "HDF5", "CPU", "GPU 0 (stand-in)", "GPU 1 (stand-in)")} == {"ok"}


@pytest.fixture
def untested_cards():
    """A process compiles the kernels and tests a card only once."""
    for remembering in (gpu.function, gpu._module, self_test._checked_once):
        remembering.cache_clear()


@pytest.fixture
def mistaken_panels(monkeypatch, untested_cards):
    cut = gpu.Cutter.__call__

    def mistaken(*arguments):
        step = cut(*arguments)
        mappings = step.pieces[:, 2]
        mappings[mappings == gpu.Mapping.PANELS_OF_32] = gpu.Mapping.PANELS_OF_24
        return step

    monkeypatch.setattr(gpu.Cutter, "__call__", mistaken)


@pytest.mark.parametrize("choice", ["gpu", "auto"])
def test_kernels_that_do_not_compile_end_the_job_with_the_message(soet, meter, untested_cards, choice):
    meter.compiler_message = "cuda.cu(7): error: no such thing\n1 error detected"
    outcome = soet(f"run -L 8 -N 6 -U 1:4 --device {choice} -o out")
    assert outcome.status == 2
    assert all(line in outcome.err for line in meter.compiler_message.splitlines())
    assert not Path("out").exists()
    assert soet("run -L 8 -N 6 -U 1 --device cpu").status == 0


def test_kernels_that_fail_their_self_test_end_the_job(soet, meter, mistaken_panels, monkeypatch):
    outcome = soet("run -L 8 -N 6 -U 1:4 --device gpu -o out")
    assert outcome.status == 2
    assert "products (29 rows) disagree" in outcome.err
    assert not Path("out").exists()
    monkeypatch.setenv("MPS_KERNELS", "off")
    assert soet("run -L 4 -U 1 --device gpu").status == 0


def test_the_doctor_names_a_kernel_that_disagrees_and_a_card_that_is_dead(soet, meter, mistaken_panels):
    outcome = soet("doctor --json")
    assert outcome.status == 1
    assert outcome.rows[-1]["detail"].startswith("products (29 rows) disagree")
    meter.solver_calls_to_live = 0
    assert "ECC" in soet("doctor --json").rows[-1]["detail"]


def test_a_card_that_fails_for_good_charges_no_point(soet, meter, monkeypatch):
    meter.solver_calls_to_live = 1
    outcome = soet("run -L 8 -N 6 -U 1:4 --device gpu -o out")
    assert outcome.status == 3
    assert "the card of rank 0 has failed" in outcome.err
    assert soet("status out --json").rows == [{"total": 4, "done": 0, "failed": 0, "pending": 4}]


def test_garbage_from_a_failed_factorisation_becomes_nan(meter):
    import cupy

    matrices = cupy.asarray(np.array([np.eye(3), -np.eye(3)]))
    assert np.isfinite(cupy.linalg.cholesky(matrices).get()).all()
    assert np.isnan(backend.cholesky(matrices).get()).all(axis=(1, 2)).tolist() == [False, True]


def test_no_large_matrix_meets_batched_jacobi(meter):
    results = solve_all("run", [{"L": 160, "N": 80, "U": [2, 3], "shape": "defect", "strength": 1}], open_gpu())
    assert all(result.converged for result in results)
    assert meter.slow_jacobi_matrices == 0


def test_only_a_card_that_goes_unused_is_mentioned(soet, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(devices, "_DEVICE_FILES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert "CuPy" not in soet("run -L 2 -U 1").err
    (tmp_path / "nvidia0").touch()
    assert "GPU goes unused: CuPy is not installed" in soet("run -L 2 -U 1").err
    assert "CuPy" not in soet("run -L 2 -U 1 --device cpu").err


def test_an_amd_card_is_noticed_and_its_messages_name_rocm(meter, monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "_DEVICE_FILES", tmp_path)
    for switch in devices._AMD.switches:
        monkeypatch.delenv(switch, raising=False)
    (tmp_path / "kfd").touch()
    assert devices.has_card()
    for settings, cause in (
        ({"is_hip": True}, "no ROCm device is visible; check ROCR_VISIBLE_DEVICES"),
        ({"is_hip": True, "has_driver": False}, "the AMD driver is missing or too old .hipError"),
        ({"has_driver": False}, "the card is AMD's, but CuPy is built for CUDA; install the rocm extra"),
    ):
        meter.reset(**settings)
        with pytest.raises(devices.DeviceError, match=cause):
            open_gpu()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        with pytest.raises(devices.DeviceError, match="not installed; install the rocm extra"):
            open_gpu()
    monkeypatch.setenv("HIP_VISIBLE_DEVICES", "")
    assert not devices.has_card()
    (tmp_path / "nvidia0").touch()
    meter.reset(is_hip=True)
    with pytest.raises(devices.DeviceError, match="the card is NVIDIA's, but CuPy is built for ROCm"):
        open_gpu()


@pytest.mark.parametrize(("switch", "kernels"), [("on", "hip"), ("off", "arrays")])
def test_an_amd_card_solves_without_the_eigh_of_cupy(meter, monkeypatch, switch, kernels):
    monkeypatch.setenv("MPS_KERNELS", switch)
    meter.is_hip = True
    card = open_gpu()
    assert computed_by(card)["kernels"] == kernels
    for result, other in zip(solved(POINTS, card), on_the_cpu(), strict=True):
        assert result.energy_per_site == pytest.approx(other.energy_per_site, abs=1e-5)


def test_the_device_report(meter):
    report = script("device_benchmark").report(["m1"], largest=2, modelled={"m1": {1: 0.5, 2: 0.5}})
    assert all(text in report for text in ("numpy", "cuda: all 57 within", "modelled cores", "largest difference"))
