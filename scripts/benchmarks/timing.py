"""Running one contestant in a fresh process on one thread."""

import argparse
import multiprocessing
import os
import platform
import resource
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Timing(NamedTuple):
    seconds: float
    """Per point."""
    energy: float
    settings: str
    orbitals: int = 0
    peak_megabytes: float = 0.0
    blas: str = ""


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., Any], *arguments: Any) -> Any:
    result = function(*arguments)
    if not isinstance(result, Timing):
        return result
    return result._replace(peak_megabytes=peak_megabytes(), blas=_blas())


def _blas() -> str:
    """block2 links its own MKL. Everything else here computes through NumPy's and SciPy's library."""
    from soet_gpu.store.provenance import blas

    maps = Path("/proc/self/maps")
    return f"MKL {metadata.version('mkl')}" if maps.exists() and "libmkl_core" in maps.read_text() else blas()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak as well
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run_parts(description: str, *parts: Callable[[], Iterable[dict]]) -> None:
    """Print a table for each part named on the command line, or for all."""
    from soet_gpu.report.layout import table

    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    chosen = parser.parse_args().parts or by_name
    if unknown := set(chosen) - set(by_name):
        parser.error(f"unknown part {unknown.pop()}")
    print(_processor())
    for name in chosen:
        print(f"\n{table(list(by_name[name]()), {'seconds': '.3g', 'error': '.1e', 'ratio': '.2f'})}", flush=True)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
