"""From an einsum equation for two blocks to a stack of strided matrix products."""

from functools import cache
from typing import NamedTuple

from .blocks import Block
from .sizes import Size


class Product(NamedTuple):
    """± the contraction of two blocks."""

    equation: str
    left: Block
    right: Block
    sign: int = 1


class Axis(NamedTuple):
    """Indices that can be walked as one, with the stride of each block along them."""

    size: Size
    strides: tuple[Size, ...]


class Lowered(NamedTuple):
    """Strides are those of the output and of the left and right blocks."""

    layers: Axis
    rows: Axis
    columns: Axis
    inner: Axis


def lower(out: Block, product: Product) -> Lowered:
    terms, groups = _groups(product.equation)
    blocks, formulas = (out, product.left, product.right), out.offset.formulas
    sizes: dict[str, Size] = {}
    for term, block in zip(terms, blocks, strict=True):
        for index, size in zip(term, block.shape, strict=True):
            if sizes.setdefault(index, size) is not size:
                raise ValueError(f"index {index} of {product.equation} has two sizes")
    strides = [dict(zip(term, block.strides, strict=True)) for term, block in zip(terms, blocks, strict=True)]
    shared, rows, columns, inner = (
        merged([Axis(sizes[i], tuple([known.get(i, formulas.zero) for known in strides])) for i in group])
        for group in groups
    )
    layers, nothing = shared + rows[:-1] + columns[:-1], [Axis(formulas.one, (formulas.zero,) * 3)]
    if len(layers) > 1 or len(inner) > 1:
        raise ValueError(f"the blocks of {product.equation} are not laid out as stacks of matrices")
    return Lowered(*((axes or nothing)[-1] for axes in (layers, rows, columns, inner)))


def merged(axes: list[Axis]) -> list[Axis]:
    """Join each axis to the next one if it continues it in every block."""
    runs = axes[-1:]
    for axis in reversed(axes[:-1]):
        size, strides = runs[0]
        if all(outer is size * inner for outer, inner in zip(axis.strides, strides, strict=True)):
            runs[0] = Axis(axis.size * size, strides)
        else:
            runs.insert(0, axis)
    return runs


@cache
def _groups(equation: str) -> tuple[tuple[str, str, str], tuple[list[str], ...]]:
    """The terms with the result first, and the indices that are shared, rows, columns and summed."""
    left, right, result = equation.replace("->", ",").split(",")
    shared, rows = [i for i in result if i in left and i in right], [i for i in result if i not in right]
    summed = [i for i in dict.fromkeys(left + right) if i not in result]
    return (result, left, right), (shared, rows, [i for i in result if i not in left], summed)
