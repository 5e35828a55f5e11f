"""Recording block operations as a program. They are written once, for the sector q, and run on all sectors."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, reduce
from operator import mul
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

from .blocks import Block, Tensor
from .program import Kernel, Program, TaskPattern, assemble
from .sizes import Operation, Size, SizeGraph

Role: TypeAlias = Literal["input", "output", "scratch"]
Key = TypeVar("Key", bound=Hashable)


class Product(NamedTuple):
    """± the contraction of two blocks."""

    equation: str
    left: Block
    right: Block
    sign: int = 1


class _Axis(NamedTuple):
    """Indices that can be walked as one, with the stride of each block along them."""

    size: Size
    strides: tuple[Size, ...]


class _Lowered(NamedTuple):
    """Strides are those of the output and of the left and right blocks."""

    layers: _Axis
    rows: _Axis
    columns: _Axis
    inner: _Axis


class Recorder:
    """Bonds, numbers, inputs and outputs are passed and returned in the order in which they are declared.

    Operations that do not wait for each other share a stage. Those on different families of a tensor, or on
    different slabs of one split, do not wait.
    """

    def __init__(self) -> None:
        self._graph = SizeGraph()
        self.zero, self.one = self._graph.zero, self._graph.one
        self._counts = {Operation.BOND: 0, Operation.NUMBER: 0}
        self._buffers: list[tuple[Role, Size]] = [("scratch", self.zero)]
        self._groups: dict[tuple[int, Kernel], list[TaskPattern]] = {}

    def bond(self) -> Size:
        """The number of states of charge q on a bond."""
        return self._given(Operation.BOND)

    def number(self) -> Size:
        """A size that is the same in every sector."""
        return self._given(Operation.NUMBER)

    def constant(self, value: int) -> Size:
        return self._graph.constant(value)

    def tensor(self, role: Role, *shape: Size) -> Block:
        return self.families(role, {None: shape})[None]

    def families(self, role: Role, shapes: Mapping[Key, Sequence[Size]]) -> dict[Key, Block]:
        """A tensor with several blocks in a sector. In memory, all blocks of one key precede those of the next."""
        _, scratch_in_use = self._buffers[0]
        start = scratch_in_use if role == "scratch" else self.zero
        offsets, elements = [], self.zero
        for shape in shapes.values():
            offset, volume = self._graph.laid_out(reduce(mul, reversed(shape), self.one))
            offsets.append(offset + (start + elements))
            elements += volume
        tensor = Tensor(0 if role == "scratch" else len(self._buffers), start, elements, role == "input")
        if role == "scratch":
            self._buffers[0] = role, start + elements
        else:
            self._buffers.append((role, elements))
        return {
            key: Block.contiguous(tensor, offset, shapes[key])._replace(region=tensor.region.part("families", index))
            for index, (key, offset) in enumerate(zip(shapes, offsets, strict=True))
        }

    def result(self, product: Product) -> Block:
        """A new scratch tensor that holds `product`."""
        left, right, result = product.equation.replace("->", ",").split(",")
        sizes = dict(zip(left + right, product.left.shape + product.right.shape, strict=True))
        return self.sum(self.tensor("scratch", *(sizes[index] for index in result)), product)

    def sum(self, out: Block, *products: Product, accumulate: bool = False) -> Block:
        """Write the sum of `products` to `out`, or add it. With none, `out` is cleared."""
        if not products:
            layers, rows, columns = self._three_axes(out)
            self._add(Kernel.PRODUCTS, out, (layers, rows, columns), [], [], accumulate)
            return out
        lowered = [_lower(out, product) for product in products]
        walks = {tuple((axis.size, axis.strides[0]) for axis in axes[:3]) for axes in lowered}
        if len(walks) > 1:
            raise ValueError("the products of one sum must walk through their output alike")
        terms = [
            (
                *(inner.size, self.constant(product.sign)),
                *self._place(product.left, layers.strides[1], rows.strides[1], inner.strides[1]),
                *self._place(product.right, layers.strides[2], inner.strides[2], columns.strides[2]),
            )
            for product, (layers, rows, columns, inner) in zip(products, lowered, strict=True)
        ]
        read = [block for product in products for block in (product.left, product.right)]
        self._add(Kernel.PRODUCTS, out, lowered[0][:3], terms, read, accumulate)
        return out

    def copy(self, out: Block, source: Block) -> None:
        if out.shape != source.shape:
            raise ValueError("a copy needs two blocks of one shape")
        axes = self._three_axes(out, source)
        place = self._place(source, *(axis.strides[1] for axis in axes))
        self._add(Kernel.COPY, out, axes, [(self.one, self.one, *place, *place)], [source])

    def normalise(self, vector: Block, squared_norm: Block) -> None:
        """Scale `vector` in place. Zero stays zero."""
        term = self._operands(self.one, (squared_norm, ()), (squared_norm, ()))
        self._add(Kernel.NORMALISE, vector, self._walk(vector, 1), [term], [squared_norm])

    def eigh(self, matrix: Block, values: Block) -> None:
        """Replace the rows of a symmetric matrix with its eigenvectors, in the ascending order of `values`."""
        size, columns = matrix.shape
        if size is not columns:
            raise ValueError("eigh needs a square matrix")
        workspace = self.tensor("scratch", size * (size * self.constant(3) + self.constant(14)))
        term = self._operands(self.one, (values, (size,)), (workspace, workspace.shape))
        self._add(Kernel.EIGH, matrix, self._walk(matrix, 2), [term], [], also=[values])

    def lowest(
        self, vector: Block, image: Block, diagonal: Block, multiply: Callable[[], object], steps: int, report: Block
    ) -> None:
        """Improve `vector` by Davidson's method, with `steps` calls of `multiply`, which sets `image` = H `vector`.

        `report` takes the energy, and how far it lies below that of the start. H's `diagonal` is used up.
        """
        (size,) = vector.shape
        history, small_problem = size * self.constant(2 * steps), self.constant(3 * steps**2 + 4 * steps + 2)
        workspace = self.tensor("scratch", history + small_problem)
        terms = [
            self._operands(self.constant(steps), (image, (size,)), (diagonal, (size,))),
            self._operands(self.one, (workspace, workspace.shape), (report, (self.constant(2),))),
        ]
        for step in range(steps):
            multiply()
            self._add(Kernel.DAVIDSON, vector, self._walk(vector, 1), terms, [], step, [image, diagonal, report])

    def select(self, out: Block, weights: Block, cutoff: Block) -> None:
        """Copy `weights`, with zeros for the smallest ones that add up to at most `cutoff`, and for NaN."""
        term = self._operands(self.one, (weights, out.shape), (cutoff, ()))
        self._add(Kernel.SELECT, out, self._walk(out, 1), [term], [weights, cutoff])

    def finish(self) -> Program:
        groups = [(stage, kernel, tasks) for (stage, kernel), tasks in sorted(self._groups.items())]
        bonds, numbers = self._counts.values()
        return assemble(self._graph, bonds, numbers, self._buffers, groups)

    def _given(self, operation: Operation) -> Size:
        self._counts[operation] += 1
        return self._graph.given(operation, self._counts[operation] - 1)

    def _place(self, block: Block, *strides: Size) -> tuple[Size, ...]:
        return self.constant(block.tensor.buffer), block.offset, *strides

    def _operands(self, inner: Size, *expected: tuple[Block, tuple[Size, ...]]) -> tuple[Size, ...]:
        """A term of two vectors or scalars, for the kernels that take no strides."""
        if not all(block.shape == shape and block.is_contiguous for block, shape in expected):
            raise ValueError("an operand has the wrong shape, or is not contiguous")
        places = (self._place(block, self.zero, self.zero, self.one) for block, _ in expected)
        return inner, self.one, *(size for place in places for size in place)

    def _walk(self, block: Block, rank: int) -> list[_Axis]:
        if len(block.shape) != rank or not block.is_contiguous:
            raise ValueError(f"expected a contiguous block with {rank} axes")
        own = [_Axis(size, (stride,)) for size, stride in zip(block.shape, block.strides, strict=True)]
        return [_Axis(self.one, (self.zero,))] * (3 - rank) + own

    def _three_axes(self, *blocks: Block) -> list[_Axis]:
        axes = _merged([_Axis(size, tuple(b.strides[i] for b in blocks)) for i, size in enumerate(blocks[0].shape)])
        if len(axes) > 3:
            raise ValueError("a block has more than three axes that cannot be joined")
        return [_Axis(self.one, (self.zero,) * len(blocks))] * (3 - len(axes)) + axes

    def _add(
        self,
        kernel: Kernel,
        out: Block,
        axes: Sequence[_Axis],
        terms: list[tuple[Size, ...]],
        read: Sequence[Block],
        option: int = 0,
        also: Sequence[Block] = (),
    ) -> None:
        """Give a task the first stage after those that it depends on. It writes `out`, and `also` some others."""
        written = [out, *also]
        if any(block.tensor.is_input for block in written):
            raise ValueError("a program cannot write to its inputs")
        if not out.varies and any(block.varies for block in read):
            raise ValueError("a single block cannot be computed from one in each sector")
        read = [block for block in read if not block.tensor.is_input]
        last_write = max(block.region.last("write") for block in (*read, *written))
        stage = 1 + max(last_write, *(block.region.last("read") for block in written))
        for block in read:
            block.region.note("read", stage)
        for block in written:
            block.region.note("write", stage)
        sizes = *(axis.size for axis in axes), *self._place(out, *(axis.strides[0] for axis in axes))
        self._groups.setdefault((stage, kernel), []).append(TaskPattern(sizes, int(option), terms, out.varies))


def recorded(record: Callable[..., None]) -> Callable[..., Program]:
    """Turn `record(recorder, *variant)` into a function of the variant that gives its program, recorded once."""

    @cache
    def program(*variant: Any) -> Program:
        recorder = Recorder()
        record(recorder, *variant)
        return recorder.finish()

    return program


def _lower(out: Block, product: Product) -> _Lowered:
    """From an einsum equation for two blocks to a stack of strided matrix products."""
    terms, kinds = _indices(product.equation)
    blocks, graph = (out, product.left, product.right), out.offset.graph
    sizes: dict[str, Size] = {}
    for term, block in zip(terms, blocks, strict=True):
        for index, size in zip(term, block.shape, strict=True):
            if sizes.setdefault(index, size) is not size:
                raise ValueError(f"index {index} of {product.equation} has two sizes")
    strides = [dict(zip(term, block.strides, strict=True)) for term, block in zip(terms, blocks, strict=True)]

    def axis(index: str) -> _Axis:
        return _Axis(sizes[index], tuple([known.get(index, graph.zero) for known in strides]))

    shared, rows, columns, inner = (_merged([axis(index) for index in indices]) for indices in kinds)
    layers = shared + rows[:-1] + columns[:-1]
    if len(layers) > 1 or len(inner) > 1:
        raise ValueError(f"the blocks of {product.equation} are not laid out as stacks of matrices")
    absent = _Axis(graph.one, (graph.zero,) * 3)
    return _Lowered(*(axes[-1] if axes else absent for axes in (layers, rows, columns, inner)))


def _merged(axes: list[_Axis]) -> list[_Axis]:
    """Join each axis to the next one if it continues it in every block."""
    runs = axes[-1:]
    for axis in reversed(axes[:-1]):
        size, strides = runs[0]
        if all(outer is size * inner for outer, inner in zip(axis.strides, strides, strict=True)):
            runs[0] = _Axis(axis.size * size, strides)
        else:
            runs.insert(0, axis)
    return runs


@cache
def _indices(equation: str) -> tuple[tuple[str, str, str], tuple[list[str], ...]]:
    """The terms with the result first, and the indices that are shared, rows, columns and summed."""
    left, right, result = equation.replace("->", ",").split(",")
    shared = [i for i in result if i in left and i in right]
    rows = [i for i in result if i not in right]
    columns = [i for i in result if i not in left]
    summed = [i for i in dict.fromkeys(left + right) if i not in result]
    return (result, left, right), (shared, rows, columns, summed)
