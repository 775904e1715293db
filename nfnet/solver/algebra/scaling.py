"""Scaling a system by powers of two, and equilibrating both sides of a square matrix."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored, as_array, squared
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import Vector, as_1d, as_block, everywhere

#: Sizes within this factor of 1 need no scaling even in single precision, where steps form fourth powers.
NEAR_ONE = 2.0**10
# Columns whose lengths lie within this ratio gain less from scaling than the test of rank would then cost.
_EVEN_COLUMNS = 4.0


def power_of_two(size: Tensor) -> Tensor:
    """Return a power of two between size / 2 and size, and 1 for zero. Scaling by it is exact.

    It is not finite where `size` is not. `frexp` would be shorter, but ONNX and Apple's GPUs lack it.
    """
    size = torch.where(size == 0, 1.0, size.detach())
    exponent = size.log2().floor()
    # The logarithm of a size just below a power of two is rounded up to a whole number.
    rounded_up = exponent.exp2() > size
    return torch.where(rounded_up, exponent - 1, exponent).exp2()


def column_units(block: Tensor) -> Tensor:
    """Return a power of two near the largest entry of each vector, as ``(members, 1, k)``."""
    return power_of_two(block.detach().abs().amax(1, keepdim=True))


def overall_scale(size: Tensor, bound: float) -> Tensor | None:
    """Return what to divide each member by, or None if no member needs scaling.

    That is a power of two near the member's `size`, or 1 if the size lies between 1 / bound and bound.
    """
    if size.numel() == 1:
        least = size.item()
        most = least
    else:
        least, most = torch.stack(size.aminmax()).tolist()
    if 1 / bound <= least and most <= bound:
        return None
    normal_size = size.clamp_min(torch.finfo(size.dtype).tiny) * (size > 0)
    is_moderate = (1 / bound <= size) & (size <= bound)
    return power_of_two(normal_size).masked_fill(is_moderate, 1.0)


def extremes(
    sizes: Tensor | np.ndarray, matrix: Matrix | None = None
) -> tuple[Tensor | float, Tensor | float]:
    """Return each member's least positive size and its largest. For one member on the CPU they are floats.

    Give the `matrix` if these are the sizes of its rows, since other processes may hold some of them.
    """
    if isinstance(sizes, np.ndarray):
        least = float(sizes.min())
        if least == 0:
            least = float(sizes.min(where=sizes > 0, initial=math.inf))
        return least, float(sizes.max())
    if len(sizes) == 1 and sizes.is_cpu and not (matrix is not None and matrix.sharded):
        return extremes(as_1d(sizes))

    # The least size is negated, so that one maximum and one exchange find both.
    both = torch.cat([-sizes.masked_fill(sizes == 0, math.inf), sizes], -1)
    has_rows = both.shape[1] > 0
    both = both.amax(-2, keepdim=True) if has_rows else both.sum(-2, keepdim=True) - math.inf
    if matrix is not None:
        both = matrix.total(both, maximum=True)
    return -both[..., :1], both[..., 1:]


def spread(sizes: Tensor | np.ndarray) -> Tensor | float:
    """Return the largest size over the least positive one."""
    least, most = extremes(sizes)
    return most / least


def has_even_columns(lengths: Tensor) -> bool:
    """Whether columns of these lengths are so alike that Jacobi's preconditioner would gain little."""
    return everywhere(spread(lengths) <= _EVEN_COLUMNS)


def equilibrate(matrix: Stored) -> tuple[Tensor, Tensor] | None:
    """Return factors for the rows and the columns of a square matrix that give both about unit length.

    The result is None if a row or a column is empty.
    """
    if not (matrix.members == 1 and matrix.values.is_cpu):
        squares = matrix.with_values(squared(matrix.values))
        ones = squares.values.new_ones(matrix.members, matrix.shape[0], 1)
        return sinkhorn(squares.matvec, squares.rmatvec, ones)

    values = as_array(matrix.values)
    with np.errstate(all="ignore"):
        entries = (values * values.conj()).real
        start = np.ones(matrix.shape[0])
        if isinstance(matrix, Sparse):
            sparse = matrix.with_values(torch.from_numpy(entries))
            factors = sinkhorn(sparse.product, sparse.adjoint_product, start)
        else:
            factors = sinkhorn(entries[0].dot, entries[0].T.dot, start)
    if factors is None:
        return None
    rows, columns = factors
    return as_block(rows), as_block(columns)


def sinkhorn(
    row_sums: Callable[[Vector], Vector], column_sums: Callable[[Vector], Vector], columns: Vector
) -> tuple[Vector, Vector] | None:
    """Equilibrate by two rounds of Sinkhorn's iteration, which start from the factors `columns`.

    The two functions multiply by the matrix of squared entries and by its transpose. The rows come first, so
    that their units do not matter at all. The result is None if a row or a column is empty.
    """
    for _ in range(2):
        rows = 1 / row_sums(columns)
        columns = 1 / column_sums(rows)
    if not math.isfinite((rows + 1 / rows + columns).max()):
        return None
    return rows**0.5, columns**0.5
