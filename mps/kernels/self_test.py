"""Every kernel of a device, held against its array version on the host."""

from types import ModuleType

import numpy as np

from ..devices.backend import Array, namespace, to_host
from . import Product, Recorder, fused, packing_for, recorded
from .arrays import ArrayPacking

_BATCH, _ROWS, _STEPS = 37, 7, 3
"""The batch fills no pack evenly."""
_KERNELS = ("products", "copy", "normalise", "eigh", "davidson", "select")


def kernel_errors(xp: ModuleType) -> dict[str, float]:
    """The largest difference for each kernel, on numbers of order 1."""
    random = np.random.default_rng(0)
    matrices, vectors = random.normal(size=(_BATCH, _ROWS, _ROWS)), random.uniform(0.1, 1, (_BATCH, _ROWS))
    inputs = matrices + matrices.swapaxes(1, 2), vectors, np.sort(vectors), np.full((_BATCH, 1), 0.7)
    found, expected = (
        [
            to_host(packing.unpack(out))
            for out in packing.run(_all(), (), [_ROWS], *(packing.pack(packing.xp.asarray(x)) for x in inputs))
        ]
        for packing in (packing_for(xp, _BATCH, _ROWS), ArrayPacking(np, _BATCH))
    )
    errors = {name: abs(ours - theirs).max() for name, ours, theirs in zip(_KERNELS, found, expected, strict=True)}
    return errors | {"formula": abs(to_host(fused(_formula)(xp.asarray(vectors))) - _formula(vectors)).max()}


def _formula(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(x > 0.5, xp.sqrt(x) * xp.sin(x), xp.exp(-x) / xp.maximum(xp.log(1 + x), 0.2))


@recorded
def _all(r: Recorder) -> None:
    """An output for each of the `_KERNELS`."""
    size = r.number()
    matrix, vector, weights, limit = (r.tensor("input", *shape) for shape in ((size, size), (size,), (size,), ()))
    r.sum(r.tensor("output", size, size), Product("xy,yz->xz", matrix, matrix))
    r.copy(r.tensor("output", size, size), matrix.transpose(1, 0))
    r.copy(unit := r.tensor("output", size), vector)
    r.normalise(unit, limit)
    r.copy(rows := r.tensor("scratch", size, size), matrix)
    r.eigh(rows, r.tensor("output", size))
    trial, image, diagonal = (r.tensor("scratch", size) for _ in range(3))
    r.copy(trial, vector)
    r.copy(diagonal, matrix.diagonal(0, 1))
    r.lowest(
        trial,
        image,
        diagonal,
        lambda: r.sum(image, Product("xy,y->x", matrix, trial)),
        _STEPS,
        r.tensor("output", r.constant(2)),
    )
    r.select(r.tensor("output", size), weights, limit)
