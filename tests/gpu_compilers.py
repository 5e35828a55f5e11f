"""Compiling the kernels with NVIDIA's and AMD's own compilers, which need no GPU."""

import ctypes
import fcntl
import hashlib
import os
import tempfile
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path
from typing import NamedTuple

from mps.kernels import build, gpu

NVRTC_WHEELS = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}
_HIP_FOLDERS = Path(__file__).parent.parent / ".venv-hip", Path(os.environ.get("ROCM_PATH", "/opt/rocm"))


class Compiler(NamedTuple):
    """The two have the same functions, under their own prefix."""

    library: ctypes.CDLL
    prefix: str
    code_getter: str

    def compiled(self, *options):
        """The machine code of the kernels, which is empty after an error, and the compiler's messages."""
        source, program = (build.SOURCE / "cuda.cu").read_bytes(), ctypes.c_void_p()
        words = [option.encode() for option in (*gpu.options(), *options)]
        assert self._call("CreateProgram", ctypes.byref(program), source, b"cuda.cu", 0, None, None) == 0
        self._call("CompileProgram", program, len(words), (ctypes.c_char_p * len(words))(*words))
        code, log = self._fetched(program, self.code_getter), self._fetched(program, "GetProgramLog")
        self._call("DestroyProgram", ctypes.byref(program))
        return code, log.decode().rstrip("\0")

    def _call(self, name, *arguments):
        return getattr(self.library, self.prefix + name)(*arguments)

    def _fetched(self, program, name):
        size = ctypes.c_size_t()
        self._call(f"{name}Size", program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        if size.value:
            self._call(name, program, text)
        return text.raw


def wheel_files(wheel):
    """Their paths by their names. There are none if it is not installed."""
    try:
        return {Path(file).name: file.locate() for file in files(wheel)}
    except PackageNotFoundError:
        return {}


def nvrtc(version):
    """None if it is not installed."""
    paths = wheel_files(NVRTC_WHEELS[version])
    if not paths:
        return None
    for name, path in paths.items():
        if name.startswith("libnvrtc-builtins.so"):
            ctypes.CDLL(path)  # NVRTC opens it by its bare name
    return Compiler(ctypes.CDLL(paths[f"libnvrtc.so.{version}"]), "nvrtc", "GetCUBIN")


def hiprtc_path():
    """That of scripts/install_hiprtc or of ROCm, or else None."""
    paths = (folder / "lib" / "libhiprtc.so" for folder in _HIP_FOLDERS)
    return next((path for path in paths if path.exists()), None)


def for_an_amd_card(architecture):
    compiler = Compiler(ctypes.CDLL(hiprtc_path()), "hiprtc", "GetCode")
    return compiler.compiled("-fcuda-flush-denormals-to-zero", f"--offload-arch={architecture}")  # as CuPy adds them


def for_an_a100():
    """The path of the machine code for sm_80, with the lines of its source. It is kept, as it takes a while."""
    compiler = nvrtc(13) or nvrtc(12)
    options = "-ftz=true", "-arch=sm_80", "-lineinfo"  # CuPy adds the first
    identity = repr((build.source_digest(), options, compiler.library._name))
    folder = Path(tempfile.gettempdir(), f"standin-kernels-{os.getuid()}")
    folder.mkdir(exist_ok=True)
    path = folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:20]}.cubin"
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            code, messages = compiler.compiled(*options)
            if messages or not code:
                raise RuntimeError(f"NVRTC does not take the kernels as they are: {messages}")
            path.with_suffix(".partial").write_bytes(code)
            path.with_suffix(".partial").rename(path)
    return path
