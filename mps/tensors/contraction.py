"""Contractions of three or more tensors, planned once and reused at every size."""

from functools import cached_property
from typing import Any

from ..devices.backend import Array, namespace
from ..kernels import Block, Product, Recorder


class Contraction:
    """An einsum equation, ordered for the `typical` size of each index.

    opt_einsum searches for the cheapest order of pairs. cotengra's tree lays out the intermediate tensors, and
    turns each pair of arrays into one batched `matmul`, since `einsum` has no BLAS behind it with a batch index.
    """

    def __init__(self, equation: str, **typical: int) -> None:
        inputs, self._output = equation.split("->")
        self._equation, self._inputs, self._typical = equation, inputs.split(","), typical

    def __call__(self, *arrays: Array) -> Array:
        return self._contractor(*arrays, backend=namespace(arrays[0]).__name__)

    def record(self, r: Recorder, *blocks: Block) -> Product:
        """Record all pairs but the last as products on the kernels. That one is left for the caller to place."""
        tree = self._tree
        known = dict(zip(tree.gen_leaves(), blocks, strict=True))
        for parent, left, right in tree.traverse():
            result = tree.get_inds(parent)
            if result[0] not in tree.get_inds(left):  # the kernels take the rows from the first operand
                left, right = right, left
            product = Product(f"{tree.get_inds(left)},{tree.get_inds(right)}->{result}", known[left], known[right])
            if parent != tree.root:
                known[parent] = r.result(product)
        return product

    @cached_property
    def _contractor(self) -> Any:
        return self._tree.get_contractor(prefer_einsum=True, implementation="cotengra")

    @cached_property
    def _tree(self) -> Any:
        import cotengra
        import opt_einsum

        shapes = [[self._typical[index] for index in tensor] for tensor in self._inputs]
        path, _ = opt_einsum.contract_path(self._equation, *shapes, shapes=True, optimize="optimal")
        return cotengra.ContractionTree.from_path(self._inputs, self._output, self._typical, path=path)
