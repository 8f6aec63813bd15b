"""Nodes that take whole arrays: their interface, and the dense algebra that `dense.h` has in C."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.fusion.graph import Array, Unfusable
from pyro_is.batching.fusion.ids import Ids, repeated_lines
from pyro_is.batching.fusion.structure import MOST_READ

SHORT = 8  # an axis up to this length is written out, which keeps its structure visible
# The shares of nonzeros under which a matrix is applied entry by entry: to show its structure, or for speed.
SPARSE, VERY_SPARSE = 0.2, 0.04
SMALL_PRODUCT = 256  # multiplications, under which a product of two varying matrices is written out
DENSE_SPEEDUP = 3  # of a multiplication in a dense routine over one in a loop


class Routine(ABC):
    """A function from flat arrays to one of `size` scalars, which costs `work` multiplications."""

    size: int
    work: int

    @abstractmethod
    def applied(self, *operands: Array) -> Array:
        """The result, as a new node."""

    @abstractmethod
    def __call__(self, *operands: Tensor) -> Tensor:
        """In torch, on matrices with a row for each draw."""

    def pulled_back(
        self, adjoint: Array, result: Array, operands: list[Array], places: list[int]
    ) -> Sequence[Array | None]:
        """The adjoints of the operands at these places."""
        raise Unfusable(
            "it needs a second derivative of a factorisation, or of an operation without a kernel"
        )

    def groups(self) -> list[tuple[Ids, Ids]] | None:
        """For each operand, a group for each of its elements, and the group that each result reads.

        None if all results read everything.
        """
        return None


class Dense(Routine):
    """A routine on `count` matrices at once. `kind` is its number in `dense.h`, and `sizes` its n, k and m.

    Each operand has one of the `shapes`, and lies in one node at even strides.
    """

    kind: int
    numbers: np.ndarray | None = None  # a constant operand, which comes before the others

    def __init__(self, sizes: tuple[int, ...], shapes: list[tuple[int, ...]], multiplications: int) -> None:
        self.sizes, self.shapes = sizes, shapes
        self.shape = count, _, _ = sizes[0], sizes[1], sizes[3]
        self.size = math.prod(self.shape)
        self.work = count * multiplications // DENSE_SPEEDUP + self.size

    def applied(self, *operands: Array) -> Array:
        graph, args = operands[0].graph, []
        for operand, shape in zip(operands, self.shapes, strict=True):
            ids = operand.ids.reshape(shape)
            if ids.min() < graph.node_of(max(1, ids.max())).start or not _is_strided(ids):
                ids = graph.add_node("copy", (ids.ravel(),), ids.size).ids
            args.append(ids.ravel())
        return Array(graph, graph.add_node("dense", tuple(args), self.size, self).ids.reshape(self.shape))

    def __call__(self, *operands: Tensor) -> Tensor:
        stacks = (x.reshape(-1, *shape) for x, shape in zip(operands, self.shapes, strict=True))
        return self._in_torch(*stacks).reshape(-1, self.size)

    @abstractmethod
    def _in_torch(self, *operands: Tensor) -> Tensor: ...

    def _shaped(self, *arrays: Array) -> list[Array]:
        """A result or its adjoint, and then the operands, in their shapes."""
        shapes = [self.shape, *self.shapes]
        return [Array(x.graph, x.ids.reshape(shape)) for x, shape in zip(arrays, shapes, strict=False)]

    def _grouped(self, place: int, axis: int | None) -> tuple[Ids, Ids]:
        """The groups of an operand: its matrices, and within them any axis that the result shares."""
        kept = [size if index in (0, axis) else 1 for index, size in enumerate(self.shape)]
        groups = np.arange(math.prod(kept)).reshape(kept)
        return np.broadcast_to(groups, self.shapes[place]).ravel(), np.broadcast_to(
            groups, self.shape
        ).ravel()


def strides_of(ids: Ids) -> list[int]:
    """The step from the first id along each axis."""
    flat = ids.reshape(-1)
    return [
        int(flat[math.prod(ids.shape[axis + 1 :])] - flat[0]) if size > 1 else 0
        for axis, size in enumerate(ids.shape)
    ]


def _is_strided(ids: Ids) -> bool:
    return all((np.diff(ids, axis=axis) == step).all() for axis, step in enumerate(strides_of(ids)))


class FixedProduct(Dense):
    """A constant matrix times a matrix."""

    kind = 0
    numbers: np.ndarray

    def __init__(self, numbers: np.ndarray, columns: int) -> None:
        rows, inner = numbers.shape
        super().__init__((1, rows, inner, columns), [(1, inner, columns)], rows * inner * columns)
        self.numbers = numbers if numbers.flags.forc else np.ascontiguousarray(numbers)

    def _in_torch(self, *operands: Tensor) -> Tensor:
        return (operands[0].mT @ torch.from_numpy(self.numbers).T).mT

    def pulled_back(
        self, adjoint: Array, result: Array, operands: list[Array], places: list[int]
    ) -> list[Array]:
        return [FixedProduct(self.numbers.T, self.shape[2]).applied(adjoint)]

    def groups(self) -> list[tuple[Ids, Ids]] | None:
        return [self._grouped(0, 2)] if self.shape[2] > 1 else None


class Product(Dense):
    kind = 1

    def __init__(self, count: int, rows: int, inner: int, columns: int) -> None:
        shapes = [(count, rows, inner), (count, inner, columns)]
        super().__init__(
            (count, rows, inner, columns), list(shapes), rows * inner * max(columns, DENSE_SPEEDUP)
        )

    def _in_torch(self, *operands: Tensor) -> Tensor:
        return operands[0] @ operands[1]

    def pulled_back(
        self, adjoint: Array, result: Array, operands: list[Array], places: list[int]
    ) -> list[Array]:
        g, a, b = self._shaped(adjoint, *operands)
        return [matmul(transposed(a), g) if place else matmul(g, transposed(b)) for place in places]

    def groups(self) -> list[tuple[Ids, Ids]]:
        return [self._grouped(0, 1), self._grouped(1, 2)]


class Substitution(Dense):
    """Solves L X = B for a lower triangular L."""

    kind = 2

    def __init__(self, count: int, rows: int, columns: int) -> None:
        shapes = [(count, rows, rows), (count, rows, columns)]
        super().__init__(
            (count, rows, rows, columns), list(shapes), rows * rows * max(columns, DENSE_SPEEDUP) // 2
        )

    def _in_torch(self, *operands: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(*operands, upper=False)

    def pulled_back(
        self, adjoint: Array, result: Array, operands: list[Array], places: list[int]
    ) -> list[Array]:
        g, factor = self._shaped(adjoint, operands[0])
        right = solve_triangular(transposed(factor), g, upper=True)
        return [
            right if place else Array(g.graph, np.tril(matmul(-right, transposed(*self._shaped(result))).ids))
            for place in places
        ]

    def groups(self) -> list[tuple[Ids, Ids]]:
        return [self._grouped(0, None), self._grouped(1, 2)]


class Cholesky(Dense):
    """The lower factor, from a lower triangle row by row. It is NaN from any pivot that is not positive."""

    kind = 3

    def __init__(self, count: int, rows: int) -> None:
        super().__init__(
            (count, rows, rows, rows), [(count, 1, rows * (rows + 1) // 2)], rows**3 // 6 + 4 * rows**2
        )

    def _in_torch(self, *operands: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*self.shape[1:], device="cpu")
        matrix = operands[0].new_zeros(len(operands[0]), *self.shape)
        matrix[..., rows, columns] = operands[0][..., 0, :]
        factor, info = torch.linalg.cholesky_ex(matrix)
        failed = (info[..., None] > 0) & (info[..., None] <= torch.arange(self.shape[1], device="cpu") + 1)
        return factor.masked_fill(failed[..., None, :], math.nan).tril()

    def pulled_back(
        self, adjoint: Array, result: Array, operands: list[Array], places: list[int]
    ) -> list[Array]:
        found = CholeskyAdjoint(*self.shape[:2]).applied(result, adjoint)
        return [found[(slice(None), *np.tril_indices(self.shape[1]))]]

    def groups(self) -> list[tuple[Ids, Ids]]:
        return [self._grouped(0, None)]


class CholeskyAdjoint(Dense):
    """The lower triangle of a factorised matrix's adjoint, from the factor and the factor's adjoint."""

    kind = 4

    def __init__(self, count: int, rows: int) -> None:
        super().__init__((count, rows, rows, rows), [(count, rows, rows)] * 2, rows**3 // 3 + 4 * rows**2)

    def _in_torch(self, *operands: Tensor) -> Tensor:
        factor, adjoint = operands
        inner = (factor.mT @ adjoint.tril()).tril()
        inner = torch.linalg.solve_triangular(factor.mT, inner + inner.tril(-1).mT, upper=True)
        found = torch.linalg.solve_triangular(factor, inner, upper=False, left=False)
        return (found.tril() + found.tril(-1)) / 2


def transposed(x: Array) -> Array:
    return Array(x.graph, x.ids.swapaxes(-1, -2))


def _stacked(*arrays: Array) -> tuple[tuple[int, ...], list[Array]]:
    """The stacks' common shape, and each broadcast to it."""
    batch = np.broadcast_shapes(*(x.ids.shape[:-2] for x in arrays))
    return batch, [Array(x.graph, np.broadcast_to(x.ids, batch + x.ids.shape[-2:])) for x in arrays]


def _once_each(routine: Callable[[int], Dense], count: int, *stacks: Array) -> Ids:
    """A routine's results for stacks of `count` matrices, which a discrete site's states may only repeat."""
    lines = [x.ids.reshape(count, -1) for x in stacks]
    if count == 1 or not (repeated := repeated_lines(np.concatenate(lines, 1))):
        return routine(count).applied(*stacks).ids
    rows, kinds = repeated
    return routine(len(rows)).applied(*(Array(stacks[0].graph, x[rows]) for x in lines)).ids[kinds]


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """Of matrices, or of stacks of them; one may be an array of numbers."""
    if isinstance(a, Array) and isinstance(b, np.ndarray):
        return transposed(matmul(b.swapaxes(-1, -2), transposed(a)))
    assert isinstance(b, Array)
    graph, (inner, columns) = b.graph, b.ids.shape[-2:]
    if inner <= SHORT:
        products = (graph.array(a[..., k, None]) * b[..., None, k, :] for k in range(inner))
        return sum(products, next(products))
    if isinstance(a, np.ndarray) and a.size == a.shape[-2] * inner:
        found = _fixed_product(
            a.reshape(-1, inner), Array(graph, np.moveaxis(b.ids, -2, 0).reshape(inner, -1))
        )
        return Array(graph, np.moveaxis(found.ids.reshape(-1, *b.ids.shape[:-2], columns), 0, -2))
    batch, (left, b) = _stacked(graph.array(a), b)
    rows = left.ids.shape[-2]
    is_thin = rows * columns == 1 or (left.is_constant and columns == 1)
    if is_thin or rows * inner * columns < SMALL_PRODUCT:
        return (left[..., None] * b[..., None, :, :]).reduce("sum", (left.ids.ndim - 1,))[..., 0, :]
    ids = _once_each(lambda count: Product(count, rows, inner, columns), math.prod(batch), left, b)
    return Array(graph, ids.reshape(*batch, rows, columns))


def _fixed_product(matrix: np.ndarray, operand: Array) -> Array:
    graph, width = operand.graph, operand.ids.shape[1]
    nonzeros = np.count_nonzero(matrix, axis=1)
    sparse = SPARSE if nonzeros.max() <= MOST_READ else VERY_SPARSE
    if len(matrix) > 1 and nonzeros.sum() > sparse * matrix.size:
        return FixedProduct(matrix, width).applied(operand)
    rows, columns = matrix.nonzero()
    products = operand[columns] * matrix[rows, columns][:, None]
    return graph.reduce("sum", products.ids, rows[:, None] * width + np.arange(width), len(matrix) * width)


def solve_triangular(
    a: Array, b: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    """By substitution. A large constant matrix is inverted once."""
    graph, rows = a.graph, a.ids.shape[-1]
    if unitriangular:
        a = Array(graph, np.where(np.eye(rows, dtype=bool), graph.array(1).ids, a.ids))
    if not left:
        return transposed(solve_triangular(transposed(a), transposed(b), upper=not upper))
    if upper:
        return solve_triangular(a[..., ::-1, ::-1], b[..., ::-1, :], upper=False)[..., ::-1, :]
    if rows <= SHORT:
        solved = []
        for k in range(rows):
            solved.append(b[..., :1, :] / a[..., k, k, None, None])
            b = b[..., 1:, :] - a[..., k + 1 :, k, None] * solved[-1]
        return Array(graph, np.concatenate([row.ids for row in solved], -2))
    batch, (factor, b) = _stacked(a, b)
    if a.is_constant and a.ids.size == rows**2:
        numbers = torch.from_numpy(graph.values(a.ids))
        identity = torch.eye(rows, dtype=torch.float64, device="cpu")
        return matmul(torch.linalg.solve_triangular(numbers, identity, upper=False).numpy(), b)
    found = _once_each(lambda count: Substitution(count, rows, b.ids.shape[-1]), math.prod(batch), factor, b)
    return Array(graph, found.reshape(b.ids.shape))


def cholesky(a: Array, *, upper: bool = False, check_errors: bool = False) -> list[Array]:
    """The factor, and the order of the first minor that is not positive definite, or zero."""
    graph, rows = a.graph, a.ids.shape[-1]
    triangle = (transposed(a) if upper else a)[(..., *np.tril_indices(rows))]
    found = _once_each(lambda count: Cholesky(count, rows), a.ids.size // rows**2, triangle)
    factor = Array(graph, found.reshape(a.ids.shape))
    sound = graph.apply("lt", 0, factor[..., range(rows), range(rows)]).reduce("sum", (a.ids.ndim - 2,))
    return [transposed(factor) if upper else factor, sound.apply("eq", rows).where(0, sound + 1)]
