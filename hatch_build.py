"""Compile the CPU kernels into the wheel. With no system compiler, a compiler from PyPI does it."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_KERNELS = runpy.run_path(str(Path(__file__).parent / "mps" / "kernels" / "build.py"))
_ZIG = "ziglang>=0.13; platform_machine in 'x86_64 aarch64 arm64'"


class KernelsHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if _KERNELS["system_compiler"]() else [_ZIG]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        _KERNELS["build"]()
        # The libraries are loaded through ctypes, so one wheel serves every Python.
        build_data["tag"] = f"py3-none-{sysconfig.get_platform().replace('-', '_').replace('.', '_')}"
        build_data["pure_python"] = False
        build_data["artifacts"].append("mps/kernels/built/*")
