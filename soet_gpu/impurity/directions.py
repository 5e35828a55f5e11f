"""The leading directions of a stack of matrices, one by one.

Unlike an SVD, power iteration from a fixed start is batched on a GPU, and its signs vary smoothly with the matrices.
"""

from functools import cache

import numpy as np

from mps.devices.backend import Array, namespace, to_host
from mps.kernels import Product, Recorder, packing_for, recorded

_POWER_STEPS = 3
ROUNDING = 1e-14


class Directions:
    """A growing orthonormal basis for the columns of `matrices`, and what it leaves of them."""

    def __init__(self, matrices: Array) -> None:
        batch, self._size, self._columns = matrices.shape
        self._packing = packing = packing_for(namespace(matrices), batch, min(self._size, self._columns))
        self._residual, self._basis, self._count = packing.pack(matrices), packing.constants(), 0
        self._left_over, self._known = packing.constants(np.inf), np.zeros(0)
        self._one, self._start = packing.constants(1), packing.constants(*generic(self._columns) + 1)
        self._spare = packing.constants(*ROUNDING * generic(2 * self._size))

    @property
    def basis(self) -> Array:
        """(batch, direction, row)."""
        return self._packing.unpack(self._basis).reshape(-1, self._count, self._size)

    def neglected(self) -> np.ndarray:
        """The norm of what is left, on the host."""
        if not len(self._known):
            self._known = np.sqrt(to_host(self._packing.unpack(self._left_over))[:, 0])
        return self._known

    def add(self, vectors: Array | None = None) -> None:
        """Take in one vector per member, or else the leading direction of what is left."""
        seed = self._start if vectors is None else self._packing.pack(vectors)
        spare = self._spare[:, self._count : self._count + self._size]
        self._basis, self._residual, self._left_over = self._packing.run(
            _add(vectors is None),
            (),
            (self._size, self._columns, self._count),
            *(self._basis, self._residual, seed, spare, self._one),
        )
        self._count, self._known = self._count + 1, np.zeros(0)


@recorded
def _add(r: Recorder, is_leading: bool) -> None:
    size, columns, count = r.number(), r.number(), r.number()
    basis, residual = r.tensor("input", count, size), r.tensor("input", size, columns)
    seed, spare, one = r.tensor("input", columns if is_leading else size), r.tensor("input", size), r.tensor("input")
    if is_leading:
        vector = r.result(Product("xc,c->x", residual, seed))
        for _ in range(_POWER_STEPS):
            r.sum(vector, Product("xc,c->x", residual, r.result(Product("x,xc->c", vector, residual))))
        r.normalise(vector, one)
    else:
        r.copy(vector := r.tensor("scratch", size), seed)
    r.sum(vector, Product("x,->x", spare, one), accumulate=True)  # a new direction, if `vector` has none
    for _ in range(2):
        r.sum(vector, Product("k,kx->x", r.result(Product("kx,x->k", basis, vector)), basis, -1), accumulate=True)
        r.normalise(vector, one)

    earlier, newest = r.tensor("output", count + r.one, size).split(0, [count, r.one])
    r.copy(earlier, basis)
    r.sum(newest, Product("k,x->kx", one.whole, vector))
    r.copy(deflated := r.tensor("output", size, columns), residual)
    r.sum(deflated, Product("x,c->xc", vector, r.result(Product("x,xc->c", vector, residual)), -1), accumulate=True)
    r.sum(r.tensor("output"), Product("i,i->", deflated.whole, deflated.whole))


@cache
def generic(size: int) -> np.ndarray:
    """A fixed vector that no symmetry makes orthogonal to anything."""
    return np.random.default_rng(0).uniform(-0.5, 0.5, size)
