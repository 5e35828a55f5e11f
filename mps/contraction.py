"""Contractions of three or more tensors, planned once and reused at every size."""

from collections.abc import Callable
from functools import cache, cached_property
from math import prod

from .backend import Array


class Contraction:
    """An einsum equation with the batch index first, ordered for the `typical` size of each index.

    opt_einsum finds the order, and cotengra builds and runs the tree of pairs. Each pair is
    one batched `matmul`, since `einsum` has no BLAS behind it once a batch index is present.
    """

    def __init__(self, equation: str, **typical: int) -> None:
        self._equation = equation
        self._shapes = [tuple(typical[index] for index in term) for term in equation.split("->")[0].split(",")]

    @cached_property
    def _expression(self) -> Callable[..., Array]:
        import cotengra
        import opt_einsum

        path, _ = opt_einsum.contract_path(self._equation, *self._shapes, shapes=True, optimize="optimal")
        return cotengra.einsum_expression(
            self._equation, *self._shapes, optimize=path, implementation=(_contract_pair, None), prefer_einsum=True
        )

    def __call__(self, *tensors: Array) -> Array:
        return self._expression(*tensors)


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
