"""Contractions of three or more tensors, planned once and reused at every size."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from math import prod
from typing import TypeVar

from ..devices.backend import Array
from ..kernels import Block, Product, Recorder

Tensor = TypeVar("Tensor")


class Contraction:
    """An einsum equation, ordered for the `typical` size of each index.

    opt_einsum finds the order, and cotengra builds the tree of pairs. Each pair is a product on the kernels or,
    for arrays, one batched `matmul`, since `einsum` has no BLAS behind it once a batch index is present.
    """

    def __init__(self, equation: str, **typical: int) -> None:
        self._equation, self._typical = equation, typical

    def __call__(self, *arrays: Array) -> Array:
        return _contract_pair(*self._up_to_last_pair(arrays, _contract_pair))

    def record(self, r: Recorder, *blocks: Block) -> Product:
        """Record all pairs but the last, which is left for the caller to place."""
        return Product(*self._up_to_last_pair(blocks, lambda *pair: r.result(Product(*pair))))

    def _up_to_last_pair(
        self, tensors: Sequence[Tensor], contract: Callable[[str, Tensor, Tensor], Tensor]
    ) -> tuple[str, Tensor, Tensor]:
        known = list(tensors)
        for equation, left, right in self._pairs[:-1]:
            known.append(contract(equation, known[left], known[right]))
        equation, left, right = self._pairs[-1]
        return equation, known[left], known[right]

    @cached_property
    def _pairs(self) -> list[tuple[str, int, int]]:
        """Each pair's equation, and its operands among the inputs and the results so far."""
        import cotengra
        import opt_einsum

        *terms, output = self._equation.replace("->", ",").split(",")
        shapes = [[self._typical[index] for index in term] for term in terms]
        path, _ = opt_einsum.contract_path(self._equation, *shapes, shapes=True, optimize="optimal")
        tree = cotengra.ContractionTree.from_path(terms, output, self._typical, path=path)
        nodes, pairs = list(tree.gen_leaves()), []
        for parent, *children in tree.traverse():
            left, right = map(nodes.index, children)
            result = output if parent == tree.root else _in_place(terms[left], terms[right], [*tree.get_legs(parent)])
            if _rank(result, terms[left], terms[right]) > _rank(result, terms[right], terms[left]):
                left, right = right, left
            pairs.append((f"{terms[left]},{terms[right]}->{result}", left, right))
            nodes.append(parent)
            terms.append(result)
        return pairs


def _in_place(left: str, right: str, legs: list[str]) -> str:
    """The order of `legs` that moves no data: the smaller operand's indices stand where the summed ones stood."""
    larger, smaller = sorted((left, right), key=len, reverse=True)
    brought = "".join(index for index in smaller if index not in larger)
    return "".join(dict.fromkeys("".join(index if index in legs else brought for index in larger) + brought))


def _rank(result: str, operand: str, other: str) -> int:
    """Where an operand's own indices begin in the result. The one that supplies the rows goes first."""
    return next((place for place, index in enumerate(result) if index in operand and index not in other), len(result))


def _contract_pair(equation: str, left: Array, right: Array) -> Array:
    left_axes, right_axes, result_axes, shared, summed = _lowering(equation)
    left, right = left.transpose(left_axes), right.transpose(right_axes)
    batch, rows, columns = left.shape[:shared], left.shape[shared : left.ndim - summed], right.shape[shared + summed :]
    inner = prod(right.shape[shared : shared + summed])
    product = left.reshape(*batch, prod(rows), inner) @ right.reshape(*batch, inner, prod(columns))
    return product.reshape(batch + rows + columns).transpose(result_axes)


@cache
def _lowering(equation: str) -> tuple[list[int], list[int], list[int], int, int]:
    """The transposes around the `matmul` for a pair, and its numbers of shared and summed indices."""
    left, right, result = equation.replace("->", ",").split(",")
    shared = [index for index in left if index in right and index in result]
    summed = [index for index in left if index not in result]
    rows, columns = [index for index in left if index not in right], [index for index in right if index not in left]
    return (
        [left.index(index) for index in shared + rows + summed],
        [right.index(index) for index in shared + summed + columns],
        [(shared + rows + columns).index(index) for index in result],
        len(shared),
        len(summed),
    )
