"""Converting between the user's batch shapes and the solver's ``(members, n, k)`` blocks."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix

Shape = tuple[int, ...]


def broadcast(**shapes: Shape) -> Shape:
    """Return the common batch shape of the named arguments."""
    common: Shape = ()
    for shape in shapes.values():
        if not (common and shape) or shape == common:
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
    """Broadcast a tensor with one row for each member of the `given` batch shape to the shape `own`."""
    if given == own:
        return tensor
    rest = tensor.shape[1:]
    return tensor.reshape(given + rest).expand(own + rest).reshape(math.prod(own), *rest)


def with_members(matrix: Matrix, given: Shape, own: Shape) -> Matrix:
    """Broadcast a matrix from the `given` batch shape to the shape `own`."""
    if given == own:
        return matrix
    first, *rest = matrix.parameters
    return matrix.with_parameters([expanded(first, given, own), *rest])


class Layout:
    """How b and x are laid out as blocks.

    The batch dimensions along which the system varies become members. Along the others it is shared, so they
    join the columns.

    Args:
        own: the batch shape of the system.
        batch: the batch shape of x.
        columns: the k of b's shape ``(..., m, k)``, or None if b is ``(..., m)``.
    """

    #: The shapes of b and of x, for an `Operator` on images.
    shapes: tuple[Shape, ...] | None = None

    def __init__(self, own: Shape, batch: Shape, columns: int | None) -> None:
        self.batch = batch
        self.vector = columns is None
        self.columns = 1 if columns is None else columns
        self.members = math.prod(own)
        #: Whether a reshape alone gives the blocks.
        self.simple = own == batch
        rows = len(batch)
        varying = []
        shared = []
        #: The number of vectors for each member.
        self.width = self.columns
        for dim, size in enumerate(_padded(own, rows)):
            if size == batch[dim]:
                varying.append(dim)
            else:
                shared.append(dim)
                self.width = self.width * batch[dim]
        #: The order in which a block holds the dimensions of ``(*batch, size, columns)``.
        self.order = [*varying, rows, *shared, rows + 1]

    def separated(self) -> "Layout":
        """Return the layout of blocks after `as_members`."""
        other = copy.copy(self)
        rows = len(self.batch)
        other.order = [*(dim for dim in self.order if dim != rows), rows]
        other.members = self.members * self.width
        other.width = 1
        other.simple = False
        return other

    def shape(self, size: int) -> Shape:
        """Return the user's shape for vectors of this size."""
        return (*self.batch, size) if self.vector else (*self.batch, size, self.columns)

    def fold(self, v: Tensor, size: int) -> Tensor:
        """Turn vectors of this size, in a shape that broadcasts to the user's, into a block."""
        shape = self.shape(size)
        if v.shape != shape:
            v = v.expand(shape)
        if not self.simple:
            v = (v.unsqueeze(-1) if self.vector else v).permute(self.order)
        return v.reshape(self.members, size, self.width)

    def unfold(self, block: Tensor) -> Tensor:
        """Undo `fold`."""
        size = block.shape[1]
        if not self.simple:
            sizes = (*self.batch, size, self.columns)
            block = block.reshape([sizes[dim] for dim in self.order])
            block = block.permute([self.order.index(dim) for dim in range(len(sizes))])
        return block.reshape(self.shape(size))

    def like_b(self, block: Tensor) -> Tensor:
        vectors = self.unfold(block)
        return vectors if self.shapes is None else vectors.unflatten(-1, self.shapes[0])

    def like_x(self, block: Tensor) -> Tensor:
        vectors = self.unfold(block)
        return vectors if self.shapes is None else vectors.unflatten(-1, self.shapes[1])

    def unfold_scalars(self, block: Tensor) -> Tensor:
        return self.unfold(block).squeeze(len(self.batch))

    def unfold_history(self, history: Tensor) -> Tensor:
        """Unfold a history, and keep its steps as the first dimension."""
        block = history.squeeze(2).transpose(0, 1)
        return torch.movedim(self.unfold(block), len(self.batch), 0)


@dataclass
class Arguments:
    """The tensors of a call as blocks, which `gather` makes."""

    matrix: Matrix
    #: The shape that the members came in.
    batch: Shape
    layout: Layout
    b: Tensor  # (members, m, k)
    damp: Tensor | None  # (members, 1, 1)
    weights: Tensor | None  # (members, m, 1)
    guess: Tensor | None  # (members, n, k)
    #: The dtype in which x is returned.
    result: torch.dtype
    #: The number of rows at the end of `matrix` and b that belong to a regularizer.
    penalties: int = 0
    #: The lower and the upper bounds, each as ``(members, n, k)``.
    bounds: tuple[Tensor, Tensor] | None = None
    #: Whether each of the user's complex equations has become two real ones; see `operators.real_unknowns`.
    split: bool = False

    def widened(self) -> "Arguments":
        """Return the same arguments in double precision."""
        changed = self._with_tensors(_in_double, _in_double)
        changed.matrix = self.matrix.to(changed.b.dtype)
        return changed

    def _with_tensors(
        self, of_vectors: Callable[[Tensor], Tensor], of_system: Callable[[Tensor], Tensor]
    ) -> "Arguments":
        """Apply one function to each block of vectors, and another to the damping and the weights."""
        return replace(
            self,
            b=of_vectors(self.b),
            guess=None if self.guess is None else of_vectors(self.guess),
            bounds=None if self.bounds is None else (of_vectors(self.bounds[0]), of_vectors(self.bounds[1])),
            damp=None if self.damp is None else of_system(self.damp),
            weights=None if self.weights is None else of_system(self.weights),
        )


def _in_double(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def as_members(block: Tensor) -> Tensor:
    """Turn ``(members, size, k)`` into ``(members · k, size, 1)``."""
    return block.mT.flatten(0, 1).unsqueeze(2)


def columns_as_members(arguments: Arguments) -> Arguments:
    """Make each right-hand side a member of its own, so that each may have its own weights."""
    k = arguments.b.shape[2]
    if k == 1:
        return arguments
    changed = arguments._with_tensors(as_members, lambda tensor: tensor.repeat_interleave(k, 0))
    values, *others = arguments.matrix.parameters
    changed.matrix = arguments.matrix.with_parameters([values.repeat_interleave(k, 0), *others])
    changed.batch = (*arguments.batch, k)
    return changed
