"""The C++ source under strict warnings, sanitizers, NVRTC and hipRTC, and what happens when it cannot be built."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

import gpu_compilers
import soet_gpu
from helpers import TESTS, script
from mps.kernels import build, choice, cpu, gpu
from mps.kernels.program import Kernel, resolve

KERNEL_TESTS = TESTS / "mps" / "kernels" / "test_kernels.py"
WARNINGS = "-Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror"
IN_MACHINE_CODE = b"\x7fELF", *(f"mps_{name}".encode() for name in (*gpu.ENTRIES, "evaluate"))


@pytest.fixture(scope="module")
def compiler():
    return build.system_compiler() or pytest.skip("there is no C++ compiler")


@pytest.mark.parametrize("instruction_set", build.INSTRUCTION_SETS, ids=lambda each: each.name)
def test_strict_warnings_find_nothing(compiler, instruction_set, tmp_path):
    if instruction_set.flags and os.uname().machine != "x86_64":
        pytest.skip("for x86 processors only")
    assert build.compile_library(compiler, instruction_set, tmp_path, "-O1", *WARNINGS.split()) == ""


def test_the_kernel_tests_pass_under_the_sanitizers(compiler, tmp_path):
    runtime = subprocess.check_output([*compiler, "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("this compiler has no libasan.so")
    # The builds differ only in their lanes, so the widest stands for all. The others must be there to load it.
    shutil.copytree(build.BUILT, tmp_path, dirs_exist_ok=True)
    widest = cpu.libraries()[-1].instruction_set
    flags = "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    assert build.compile_library(compiler, widest, tmp_path, *flags) == ""
    others = [each.name for each in build.INSTRUCTION_SETS if each != widest]
    chosen = f"not ({' or '.join([*others, 'cuda'])})"
    settings = {"KERNELS_TO_TEST": str(tmp_path), "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", "pytest", "-qs", "-pno:cacheprovider", "-k", chosen, KERNEL_TESTS]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]


def require_the_wheels(request, are_there):
    if not are_there and (sys.platform != "linux" or request.config.getoption("--device") == "gpu"):
        pytest.skip("scripts/test installs NVIDIA's tools only on Linux, and for the stand-in")
    assert are_there, "NVIDIA's wheels are not installed; run scripts/test"


def test_nvrtc_12_compiles_every_kernel_for_a_v100(request):
    compiler = gpu_compilers.nvrtc(12)
    require_the_wheels(request, compiler)
    # CuPy adds the first two. The next test pays for the optimiser.
    code, messages = compiler.compiled("-ftz=true", "-arch=sm_70", "--ptxas-options=-O0")
    assert [line for line in messages.splitlines() if "Architectures prior to" not in line] == []
    assert all(word in code for word in IN_MACHINE_CODE)


def test_a_step_of_any_panel_takes_few_instructions_on_an_a100(request):
    """With NVRTC 13. No register of the products is spilled."""
    machine_code, steps = script("device_costs.machine_code"), script("device_costs.steps")
    require_the_wheels(request, machine_code.can_be_read())
    assert set(machine_code.kernels()) == {*gpu.ENTRIES, "evaluate"}
    for mapping, side in steps.PANEL_SIDES.items():
        step = script("device_costs.threads").panel_step(mapping)
        assert step.multiply_adds == side**2 * steps.PANEL_DEPTH / 64
        assert step.multiply_adds < step.instructions <= 210 / 64 * step.multiply_adds
    assert not {"LDL", "STL"} & {instruction.operation for instruction in machine_code.kernels()["products"]}


def test_the_model_of_a_card_keeps_within_its_limits_and_near_a_measured_eigh(request, meter, monkeypatch):
    require_the_wheels(request, script("device_costs.machine_code").can_be_read())
    model, steps, threads = (script(f"device_costs.{name}") for name in ("model", "steps", "threads"))
    tasks = steps.Tasks.of(resolve(gpu.like_an_update(), [{0: 64}], []), lanes=1)
    launches = model.Launches.of(tasks)
    products = launches.seconds_per_point[launches.kernel == Kernel.PRODUCTS]
    assert (2 * 64**3 / products < 9.7e12).all()
    counted_seconds = threads.block_paths(tasks).cycles[-1] / model.A100.cycles_per_second
    assert 0.5 * 0.9e-3 < counted_seconds < 2 * 0.9e-3  # what EigenG-Batched takes for 64 rows

    profiler = script("device_profile")
    monkeypatch.setitem(profiler.WORKS, "small", profiler.Work("run", {"L": 6, "N": 4}, (2,), 32, 8))
    (row,) = json.loads(json.dumps(profiler.profile("small")))
    assert 0 < row["modelled_cores"] <= 2 * row["modelled_cores_with_one_rank"] + 0.1
    assert row["modelled_cores"] <= row["modelled_cores_without_the_host"]
    assert sum(row["modelled_kernels"].values()) == pytest.approx(row["modelled_parts"]["kernels"])


@pytest.mark.parametrize("architecture", ["gfx90a", "gfx942"])
def test_hiprtc_compiles_every_kernel(architecture):
    """In a process of its own, since its LLVM must not meet another."""
    if not gpu_compilers.hiprtc_path():
        pytest.skip("there is no hipRTC; scripts/install_hiprtc fetches it with micromamba")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        code, messages = pool.submit(gpu_compilers.for_an_amd_card, architecture).result()
    assert messages == ""
    assert all(word in code for word in (*IN_MACHINE_CODE, architecture.encode()))


def test_a_build_that_fails_says_why_and_the_arrays_take_over(soet, monkeypatch, tmp_path):
    expected = soet_gpu.solve(L=8, N=6, U=4, device="cpu")
    monkeypatch.setenv("CXX", "false")
    monkeypatch.setattr(sys, "executable", "false")
    build.build(tmp_path / "built")
    monkeypatch.undo()
    with pytest.raises(cpu.Unavailable, match="could not compile") as refusal:
        cpu.libraries(tmp_path / "built")
    monkeypatch.setattr(choice, "_best_library", lambda: (None, str(refusal.value)))
    assert choice.in_use(choice.np) == ("arrays", f"no compiled kernels, as {refusal.value}")
    assert soet_gpu.solve(L=8, N=6, U=4, device="cpu").energy_per_site == pytest.approx(
        expected.energy_per_site, abs=1e-5
    )


def test_a_library_from_another_source_is_not_loaded(monkeypatch):
    monkeypatch.setattr(cpu, "source_digest", lambda: 1)
    with pytest.raises(cpu.Unavailable, match="another source"):
        cpu.libraries.__wrapped__()


@pytest.mark.parametrize("switch", ["on", "off"])
def test_the_doctor_and_the_provenance_name_the_kernels(soet, monkeypatch, switch):
    import h5py

    monkeypatch.setenv("MPS_KERNELS", switch)
    name = cpu.libraries()[-1].instruction_set.name if switch == "on" else "arrays"
    (detail,) = (row["detail"] for row in soet("doctor --json").rows if row["item"] == "kernels")
    assert detail.startswith(name)
    assert ("MPS_KERNELS" in detail) == (switch == "off")
    assert soet("run -L 4 -U 1 --device cpu -o stored").status == 0
    with h5py.File("stored/results.h5") as file:
        assert json.loads(file["provenance"][0])["kernels"] == name


def test_a_misspelt_switch_is_refused(soet, monkeypatch):
    monkeypatch.setenv("MPS_KERNELS", "of")
    for command in ("run -L 4 -U 1", "doctor", "functional balda -U 1 -n 1"):
        outcome = soet(command)
        assert outcome.status == 2
        assert "MPS_KERNELS must be on or off" in outcome.err
