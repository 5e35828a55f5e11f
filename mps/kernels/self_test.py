"""Every kernel of a device, held against its array version on the host."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..devices.backend import Array, namespace, to_host
from . import Product, Recorder, fused, recorded
from .arrays import ArrayPacking
from .choice import packing_with


class _Case(NamedTuple):
    batch: int
    rows: int
    in_lanes: bool


_CASES = _Case(37, 7, True), _Case(5, 13, True), _Case(2, 7, False), _Case(2, 41, False), _Case(1, 99, False)
"""They reach each way in which launches.py cuts a task, and BLAS on a CPU. No size fills a pack or a tile evenly."""
_STEPS = 3
_KERNELS = ("products", "long sums", "copy", "normalise", "eigh", "davidson", "select")


def kernel_errors(xp: ModuleType) -> dict[str, float]:
    """The largest difference for each kernel and size of block, on numbers of order 1."""
    x = np.linspace(0.1, 1, 300)
    errors = {"formula": abs(to_host(fused(_formula)(xp.asarray(x))) - _formula(x)).max()}
    for case in _CASES:
        size = f"{case.rows} rows{' in lanes' * case.in_lanes}"
        errors |= {f"{name} ({size})": error for name, error in zip(_KERNELS, _errors(xp, case), strict=True)}
    return errors


def _errors(xp: ModuleType, case: _Case) -> list[float]:
    random, (batch, rows, in_lanes) = np.random.default_rng(0), case
    matrices, vectors = random.normal(size=(batch, rows, rows)) / rows**0.5, random.uniform(0.1, 1, (batch, rows))
    inputs = matrices + matrices.swapaxes(1, 2), vectors, np.sort(vectors), np.full((batch, 1), 0.7)
    found, expected = (
        [
            to_host(packing.unpack(out))
            for out in packing.run(_all(), (), [rows], *(packing.pack(packing.xp.asarray(x)) for x in inputs))
        ]
        for packing in (packing_with(xp, batch, in_lanes), ArrayPacking(np, batch))
    )
    return [abs(ours - theirs).max() for ours, theirs in zip(found, expected, strict=True)]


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
