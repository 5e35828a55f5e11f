"""Every kernel of a device, held against its array version on the host."""

from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, namespace, to_host
from ..devices.device import Device, KernelError
from . import Packing, Product, Recorder, fused, recorded
from .arrays import ArrayPacking
from .choice import are_compiled, packing_with


class _Case(NamedTuple):
    batch: int
    rows: int
    in_lanes: bool


_CASES = [_Case(37, 7, True), _Case(5, 10, True), _Case(2, 7, False), _Case(2, 13, False)]
_CASES += [_Case(1, rows, False) for rows in (21, 29, 45, 71)]
"""They reach each way in which source/cut.h cuts a task. No size fills a pack or a tile evenly."""
_CASE_FOR_BLAS = _Case(1, 99, False)
_STEPS = 3
_LARGEST_ERROR = 1e-10
_WAY_OUT = "MPS_KERNELS=off does without the kernels, slowly"
_KERNELS = ("products", "long sums", "copy", "normalise", "eigh", "davidson", "select")


def require_sound_kernels(device: Device) -> None:
    """Before a job gives work to a card. Each card is tested once in a process."""
    if are_compiled():
        with suppress(MemoryError):  # a card that is full says nothing of the kernels
            _checked_once(device)


def check_kernels(device: Device) -> dict[str, float]:
    """The `kernel_errors`. A `KernelError` gives the compiler's message, or names the kernels that are wrong."""
    try:
        errors = kernel_errors(device.xp)
    except MemoryError:
        raise
    except Exception as error:  # the compilers and the drivers have their own error types
        message = f"the kernels do not compile or run on the {device.description}:\n{str(error).strip()}"
        raise KernelError(f"{message}\n{_WAY_OUT}") from error
    wrong = ", ".join(name for name, error in errors.items() if not error < _LARGEST_ERROR)
    if wrong:
        raise KernelError(f"{wrong} disagree with the array path on the {device.description}; {_WAY_OUT}")
    return errors


_checked_once = cache(check_kernels)


def kernel_errors(xp: ModuleType) -> dict[str, float]:
    """The largest difference for each kernel and size of block, on numbers of order 1."""
    x = np.linspace(0.1, 1, 300)
    errors = {"formula": abs(to_host(fused(_formula)(xp.asarray(x))) - _formula(x)).max()}
    cases = [*_CASES, _CASE_FOR_BLAS] if xp is np else _CASES
    for case in cases:
        size = f"{case.rows} rows in lanes" if case.in_lanes else f"{case.rows} rows"
        found = _outputs(packing_with(xp, case.batch, case.in_lanes), case)
        expected = _outputs(ArrayPacking(np, case.batch), case)
        for name, ours, theirs in zip(_KERNELS, found, expected, strict=True):
            errors[f"{name} ({size})"] = abs(ours - theirs).max()
    return errors


def _outputs(packing: Packing, case: _Case) -> list[np.ndarray]:
    batch, rows, _ = case
    random = np.random.default_rng(0)
    matrices = random.normal(size=(batch, rows, rows)) / rows**0.5
    vectors = random.uniform(0.1, 1, (batch, rows))
    inputs = matrices + matrices.swapaxes(1, 2), vectors, np.sort(vectors), np.full((batch, 1), 0.7)
    buffers = [packing.pack(packing.xp.asarray(values)) for values in inputs]
    return [to_host(packing.unpack(output)) for output in packing.run(_all(), (), [rows], *buffers)]


def _formula(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(x > 0.5, xp.sqrt(x) * xp.sin(x), xp.exp(-x) / xp.maximum(xp.log(1 + x), 0.2))


@recorded
def _all(r: Recorder) -> None:
    """An output for each of the `_KERNELS`."""
    size = r.number()
    matrix, vector, weights, limit = (r.tensor("input", *shape) for shape in ((size, size), (size,), (size,), ()))
    r.sum(r.tensor("output", size, size), Product("xy,yz->xz", matrix, matrix))
    r.sum(r.tensor("output"), Product("i,i->", matrix.whole, matrix.whole))
    r.copy(r.tensor("output", size, size), matrix.transpose(1, 0))
    r.copy(unit := r.tensor("output", size), vector)
    r.normalise(unit, limit)

    r.copy(rows := r.tensor("scratch", size, size), matrix)
    r.eigh(rows, values := r.tensor("scratch", size))
    weighted = r.result(Product("k,kx->kx", values, rows))
    r.sum(r.tensor("output", size, size), Product("kx,ky->xy", weighted, rows))  # which has no signs to choose

    trial, image, diagonal = (r.tensor("scratch", size) for _ in range(3))
    r.copy(trial, vector)
    r.copy(diagonal, matrix.diagonal(0, 1))
    report = r.tensor("output", r.constant(2))
    r.lowest(trial, image, diagonal, lambda: r.sum(image, Product("xy,y->x", matrix, trial)), _STEPS, report)
    r.select(r.tensor("output", size), weights, limit)
