"""Between the user's batch shapes and the solver's ``(members, n, k)`` blocks."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix

Shape = tuple[int, ...]


def broadcast(**shapes: Shape) -> Shape:
    """The common batch shape of the named arguments."""
    common: Shape = ()
    for shape in shapes.values():
        if not (common and shape):
            common = common or shape
            continue
        # Sizes are only compared, since in a graph they are symbols or tensors, which no set can hold.
        rank = max(len(common), len(shape))
        pairs = list(zip(_padded(common, rank), _padded(shape, rank), strict=True))
        if any(first != second and first != 1 and second != 1 for first, second in pairs):
            described = " and ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
            raise InputError(f"batch shapes do not broadcast: {described}")
        common = tuple(second if first == 1 else first for first, second in pairs)
    return common


def _padded(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def is_vector(b: Shape, rows: int, matrix_batch: Shape, own_batch: Shape) -> bool:
    """Whether b is ``(..., m)`` rather than ``(..., m, k)``, agreeing with `torch.linalg.lstsq`."""
    if len(b) == 1 or b == (*matrix_batch, rows):
        vector = True
    elif len(b) > 1 and b[-2] != rows:
        vector = len(b) <= len(own_batch) + 1
    else:
        vector = False
    if not b or b[-1 if vector else -2] != rows:
        hint = "; for a batch of vectors pass b[..., None]" if len(b) > 1 and b[-1] == rows else ""
        raise InputError(
            f"b must have shape (..., {rows}) or (..., {rows}, k) to match A's {rows} rows, got {b}{hint}"
        )
    return vector


def expanded(tensor: Tensor, given: Shape, own: Shape) -> Tensor:
    """From one row for each member of the `given` batch shape to one for each of `own`."""
    if given == own:
        return tensor
    rest = tensor.shape[1:]
    return tensor.reshape(given + rest).expand(own + rest).reshape(math.prod(own), *rest)


def with_members(matrix: Matrix, given: Shape, own: Shape) -> Matrix:
    if given == own:
        return matrix
    first, *rest = matrix.parameters
    return matrix.with_parameters([expanded(first, given, own), *rest])


class Layout:
    """Batch dimensions along which the matrix varies become members. The others join the columns."""

    #: Those of b and of x, for an `Operator` on images.
    shapes: tuple[Shape, ...] | None = None

    def __init__(self, own: Shape, batch: Shape, columns: int | None) -> None:
        """`columns` is None for vectors."""
        self.batch, self.vector = batch, columns is None
        self.columns = 1 if columns is None else columns
        self.members, rank = math.prod(own), len(batch)
        self.simple = own == batch
        padded = _padded(own, rank)
        shared = [dim for dim in range(rank) if padded[dim] != batch[dim]]
        self.order = [*(dim for dim in range(rank) if dim not in shared), rank, *shared, rank + 1]
        self.width = self.columns * math.prod([batch[dim] for dim in shared])

    def separated(self) -> "Layout":
        """The layout of blocks after `as_members`."""
        other = copy.copy(self)
        rows = len(self.batch)
        other.order = [*(dim for dim in self.order if dim != rows), rows]
        other.members = self.members * self.width
        other.width = 1
        other.simple = False
        return other

    def shape(self, size: int) -> Shape:
        return (*self.batch, size) if self.vector else (*self.batch, size, self.columns)

    def fold(self, v: Tensor, size: int) -> Tensor:
        v = v.expand(self.shape(size)) if v.shape != self.shape(size) else v
        if not self.simple:
            v = (v.unsqueeze(-1) if self.vector else v).permute(self.order)
        return v.reshape(self.members, size, self.width)

    def unfold(self, block: Tensor) -> Tensor:
        size = block.shape[1]
        if not self.simple:
            sizes = (*self.batch, size, self.columns)
            block = block.reshape([sizes[dim] for dim in self.order]).permute(
                [self.order.index(dim) for dim in range(len(sizes))]
            )
        return block.reshape(self.shape(size))

    def like_b(self, block: Tensor) -> Tensor:
        return self.unfold(block) if self.shapes is None else self.unfold(block).unflatten(-1, self.shapes[0])

    def like_x(self, block: Tensor) -> Tensor:
        return self.unfold(block) if self.shapes is None else self.unfold(block).unflatten(-1, self.shapes[1])

    def unfold_scalars(self, block: Tensor) -> Tensor:
        return self.unfold(block).squeeze(len(self.batch))

    def unfold_history(self, history: Tensor) -> Tensor:
        return torch.movedim(self.unfold(history.squeeze(2).transpose(0, 1)), len(self.batch), 0)


@dataclass
class Arguments:
    """The tensors of a call as blocks; see `arguments.gather`."""

    matrix: Matrix
    batch: Shape  # that the members came in
    layout: Layout
    b: Tensor  # (members, m, k)
    damp: Tensor | None  # (members, 1, 1)
    weights: Tensor | None  # (members, m, 1)
    guess: Tensor | None  # (members, n, k)
    result: torch.dtype
    #: The last rows of `matrix` and b, which are a regularizer's.
    penalties: int = 0
    #: Lower and upper, as ``(members, n, k)``.
    bounds: tuple[Tensor, Tensor] | None = None
    #: Whether each of the user's complex equations has become two real ones; see `real_unknowns`.
    split: bool = False

    def widened(self) -> "Arguments":
        """In double precision."""

        def wide(tensor: Any) -> Any:
            return None if tensor is None else tensor.to(torch.promote_types(tensor.dtype, torch.float64))

        tensors = {name: wide(getattr(self, name)) for name in ("b", "damp", "weights", "guess")}
        bounds = self.bounds and (wide(self.bounds[0]), wide(self.bounds[1]))
        return replace(self, matrix=self.matrix.to(tensors["b"].dtype), bounds=bounds, **tensors)


def as_members(block: Tensor) -> Tensor:
    """From ``(members, size, k)`` to ``(members k, size, 1)``."""
    return block.mT.flatten(0, 1).unsqueeze(2)


def columns_as_members(arguments: Arguments) -> Arguments:
    """One right-hand side for each member, so that each may have weights of its own."""
    k = arguments.b.shape[2]
    if k == 1:
        return arguments
    first, *rest = arguments.matrix.parameters
    damp, weights, guess = arguments.damp, arguments.weights, arguments.guess
    return replace(
        arguments,
        matrix=arguments.matrix.with_parameters([first.repeat_interleave(k, 0), *rest]),
        batch=(*arguments.batch, k),
        b=as_members(arguments.b),
        damp=None if damp is None else damp.repeat_interleave(k, 0),
        weights=None if weights is None else weights.repeat_interleave(k, 0),
        guess=None if guess is None else as_members(guess),
        bounds=arguments.bounds and (as_members(arguments.bounds[0]), as_members(arguments.bounds[1])),
    )
