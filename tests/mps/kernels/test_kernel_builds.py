"""The C++ source under strict warnings, sanitizers and NVRTC, and what happens when it cannot be built."""

import json
import os
import subprocess
import sys

import pytest

import nvrtc
import soet_gpu
from helpers import TESTS
from mps.kernels import build, choice, cpu, cuda

KERNEL_TESTS = TESTS / "mps" / "kernels" / "test_kernels.py"
WARNINGS = "-Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror"


@pytest.fixture(scope="module")
def compiler():
    return build.system_compiler() or pytest.skip("there is no C++ compiler")


@pytest.mark.parametrize("target", build.INSTRUCTION_SETS, ids=lambda target: target.name)
def test_strict_warnings_find_nothing(compiler, target, tmp_path):
    if target.flags and os.uname().machine != "x86_64":
        pytest.skip("for x86 processors only")
    assert build.compile_target(compiler, target, tmp_path, "-O1", *WARNINGS.split()) == ""


def test_the_kernel_tests_pass_under_the_sanitizers(compiler, tmp_path):
    runtime = subprocess.check_output([*compiler, "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(runtime):
        pytest.skip("this compiler has no libasan.so")
    for library in cpu.libraries():
        flags = "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
        assert build.compile_target(compiler, library.target, tmp_path, *flags) == ""
    settings = {"KERNELS_TO_TEST": str(tmp_path), "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", "pytest", "-qs", "-pno:cacheprovider", "-k", "not cuda", KERNEL_TESTS]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]


@pytest.mark.parametrize(("version", "architecture"), [(12, "sm_70"), (13, "sm_90")])
def test_nvrtc_compiles_every_kernel(request, version, architecture):
    library = nvrtc.library(version)
    if not library and (sys.platform != "linux" or request.config.getoption("--device") == "gpu"):
        pytest.skip("scripts/test installs both versions only on Linux, and for the stand-in")
    assert library, f"{nvrtc.WHEELS[version]} is not installed"
    options = *cuda.options(), "-ftz=true", f"-arch={architecture}"  # as CuPy adds them
    code, messages = nvrtc.compiled(library, (build.SOURCE / "cuda.cu").read_text(), options)
    assert [line for line in messages.splitlines() if "Architectures prior to" not in line] == []
    assert all(word in code for word in (b"\x7fELF", b"mps_run", b"mps_evaluate"))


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
    name = cpu.libraries()[-1].target.name if switch == "on" else "arrays"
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
