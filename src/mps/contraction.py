"""Contractions of three or more tensors, planned once and reused at every size."""

from collections.abc import Callable
from functools import cached_property

from .backend import Array


class Contraction:
    """An einsum equation whose order is found at the `typical` size of each index.

    opt_einsum finds the order. cotengra lowers it to batched `matmul`, since
    `einsum` has no BLAS behind it once a batch index is present.
    """

    def __init__(self, equation: str, **typical: int) -> None:
        self._equation = equation
        self._shapes = [tuple(typical[index] for index in term) for term in equation.split("->")[0].split(",")]

    @cached_property
    def _expression(self) -> Callable[..., Array]:
        import cotengra
        import opt_einsum

        path, _ = opt_einsum.contract_path(self._equation, *self._shapes, shapes=True, optimize="optimal")
        return cotengra.einsum_expression(self._equation, *self._shapes, optimize=path, implementation="cotengra")

    def __call__(self, *tensors: Array) -> Array:
        return self._expression(*tensors)
