"""Compiling CUDA source with NVIDIA's own compiler, which needs no GPU. Each version has a wheel of its own."""

import ctypes
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path

WHEELS = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}


def library(version):
    """None if it is not installed."""
    try:
        paths = {Path(file).name: file.locate() for file in files(WHEELS[version])}
    except PackageNotFoundError:
        return None
    for name, path in paths.items():
        if name.startswith("libnvrtc-builtins.so"):
            ctypes.CDLL(path)  # NVRTC opens it by its bare name
    return ctypes.CDLL(paths[f"libnvrtc.so.{version}"])


def compiled(nvrtc, source, options):
    """The machine code, which is empty after an error, and the compiler's messages."""
    program, words = ctypes.c_void_p(), [option.encode() for option in options]
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"cuda.cu", 0, None, None) == 0
    nvrtc.nvrtcCompileProgram(program, len(words), (ctypes.c_char_p * len(words))(*words))
    code, log = (_fetched(nvrtc, program, name) for name in ("nvrtcGetCUBIN", "nvrtcGetProgramLog"))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return code, log.decode().rstrip("\0")


def _fetched(nvrtc, program, name):
    size = ctypes.c_size_t()
    getattr(nvrtc, f"{name}Size")(program, ctypes.byref(size))
    getattr(nvrtc, name)(program, text := ctypes.create_string_buffer(size.value))
    return text.raw
