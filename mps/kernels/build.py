"""Compiling the CPU kernels. The package's build runs this file on its own, so it imports nothing of ours."""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).parent / "source"
BUILT = Path(__file__).parent / "built"
ACCOUNT = "account.txt"
"""Names the compiler, or says why nothing was built."""

# No C++ runtime is linked, so a library built on a login node loads on any other.
_FLAGS = "-x c++ -std=c++17 -O3 -shared -fPIC -fvisibility=hidden -fno-exceptions -fno-rtti -fno-math-errno"
_FLAGS += " -fno-strict-aliasing -fno-trapping-math -ffp-contract=fast"


class InstructionSet(NamedTuple):
    name: str
    lanes: int
    flags: str

    @property
    def file_name(self) -> str:
        return f"lib{self.name}.so"


INSTRUCTION_SETS = (
    InstructionSet("portable", 2, ""),
    InstructionSet("avx2", 4, "-mavx2 -mfma"),
    InstructionSet("avx512", 8, "-mavx512f -mavx512dq -mavx512vl -mfma"),
)
"""In the order of `mps_instruction_level`."""


def source_digest() -> int:
    text = b"".join(path.read_bytes() for path in sorted(SOURCE.iterdir()) if path.suffix in (".h", ".cpp", ".cu"))
    return int(hashlib.sha256(text).hexdigest()[:15], 16)


def system_compiler() -> list[str] | None:
    """The first compiler that can build a C++17 library. CXX, if set, is the only one tried."""
    probe = "#include <math.h>\n#include <stdlib.h>\ninline constexpr int one = 1;\n"
    for name in [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "probe.cpp").write_text(probe)
            if not _failure([*shlex.split(name), *_FLAGS.split(), f"{folder}/probe.cpp", "-o", f"{folder}/probe.so"]):
                return shlex.split(name)
    return None


def compile_library(compiler: Sequence[str], instruction_set: InstructionSet, folder: Path, *more_flags: str) -> str:
    """Build one library in `folder`. Returns what went wrong, if anything."""
    defines = f"-DLANES={instruction_set.lanes}", f"-DSOURCE_DIGEST={source_digest()}"
    flags = *_FLAGS.split(), *instruction_set.flags.split(), *defines, *more_flags
    return _failure([*compiler, *flags, str(SOURCE / "cpu.cpp"), "-o", str(folder / instruction_set.file_name), "-lm"])


def build(folder: Path = BUILT) -> None:
    """Fill `folder` with the libraries that can be built here. A failure is recorded there, and raises nothing."""
    folder.mkdir(exist_ok=True)
    for stale in folder.iterdir():
        stale.unlink()  # not overwritten, since a running job may have it mapped
    system = system_compiler()
    compiler = system or [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
    wanted = INSTRUCTION_SETS if platform.machine() in ("x86_64", "AMD64") else INSTRUCTION_SETS[:1]
    with ThreadPoolExecutor() as pool:
        failures = pool.map(lambda each: compile_library(compiler, each, folder), wanted)
    by_name = {each.name: failure for each, failure in zip(wanted, failures, strict=True)}
    (folder / ACCOUNT).write_text("; ".join(_account(system, by_name)))


def _account(system: list[str] | None, failures: dict[str, str]) -> Iterator[str]:
    compiler = Path(system[0]).name if system else "ziglang, as there was no system compiler"
    if all(failures.values()):
        yield f"the install could not compile them with {compiler}: {failures['portable']}"
        return
    yield f"built with {compiler}"
    yield from (f"{name} failed: {why}" for name, why in failures.items() if why)


def _failure(command: list[str]) -> str:
    try:
        run = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError as error:
        return str(error)
    if not run.returncode:
        return ""
    lines = run.stderr.splitlines() or ["no message"]
    return next((line for line in lines if "error" in line), lines[-1])


if __name__ == "__main__":
    build()
    print((BUILT / ACCOUNT).read_text())
