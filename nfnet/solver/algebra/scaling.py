"""Every scaling of a system: its overall size, its rows, and both sides of a square matrix."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored, as_array, squared
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import Scalar, Vector, anywhere, as_1d, as_block, everywhere

#: Rows whose sizes lie within this ratio count as alike in the tests of a residual.
EVEN = 16.0
#: Beyond this ratio, squaring it in N costs the light rows half of their digits.
VERY_UNEVEN = 1e4
#: Sizes within this of 1 need no scaling even in single precision, where steps meet their fourth powers.
NEAR_ONE = 2.0**10
_EVEN_COLUMNS = 4.0  # columns within this ratio gain less from scaling than the test of rank would cost


def power_of_two(size: Tensor) -> Tensor:
    """A power of two between size / 2 and size, and 1 for zero. Scaling by it is exact.

    It is not finite where `size` is not. `frexp` would be shorter, but ONNX and Apple's GPUs lack it.
    """
    size = torch.where(size == 0, 1.0, size.detach())
    exponent = size.log2().floor()
    rounded_up = exponent.exp2() > size  # as the logarithm of a size just below a power of two is
    return torch.where(rounded_up, exponent - 1, exponent).exp2()


def column_units(block: Tensor) -> Tensor:
    """A power of two near the largest entry of each column, as ``(members, 1, k)``."""
    return power_of_two(block.detach().abs().amax(1, keepdim=True))


def moderate(dtype: torch.dtype) -> float:
    """Sizes between this and its inverse need no scaling in double precision, and keep x within `dtype`."""
    return 1e20 if dtype in (torch.float64, torch.complex128) else 1e8


def overall_scale(size: Tensor, bound: float) -> Tensor | None:
    """What to divide each member by: a power of two near its `size`, or 1 within `bound`. None for all 1."""
    least, most = (size.item(),) * 2 if size.numel() == 1 else torch.stack(size.aminmax()).tolist()
    if 1 / bound <= least and most <= bound:
        return None
    unit = power_of_two(size.clamp_min(torch.finfo(size.dtype).tiny) * (size > 0))
    return unit.masked_fill((1 / bound <= size) & (size <= bound), 1.0)


def extremes(sizes: Vector, matrix: Matrix | None = None) -> tuple[Scalar, Scalar]:
    """The least positive size and the largest. Give the `matrix` if these are its rows' sizes."""
    sharded = matrix is not None and matrix.sharded
    if type(sizes) is not np.ndarray and len(sizes) == 1 and sizes.is_cpu and not sharded:
        sizes = as_1d(sizes)
    if type(sizes) is np.ndarray:
        least = float(sizes.min()) or float(sizes.min(where=sizes > 0, initial=math.inf))
        return least, float(sizes.max())
    both = torch.cat([-sizes.masked_fill(sizes == 0, math.inf), sizes], -1)
    # A rank may hold no rows.
    both = both.amax(-2, keepdim=True) if both.shape[1] else both.sum(-2, keepdim=True) - math.inf
    both = both if matrix is None else matrix.total(both, maximum=True)
    return -both[..., :1], both[..., 1:]


def spread(sizes: Vector) -> Scalar:
    """The largest size over the least positive one."""
    least, most = extremes(sizes)
    return most / least


def has_even_columns(lengths: Tensor) -> bool:
    return everywhere(spread(lengths) <= _EVEN_COLUMNS)


class Balance(NamedTuple):
    """The units in which all of a matrix's rows are of one size, whatever units they were given in."""

    rows: Vector  # R, powers of two that bring each row's largest entry near 1
    columns: Vector  # the lengths of the columns of R A
    lightest: Scalar  # the size of the least row that is not zero
    heaviest: Scalar

    @property
    def spread(self) -> Scalar:
        return self.heaviest / self.lightest

    def rows_for(self, b: Vector, dtype: torch.dtype) -> Vector:
        """`rows`, lowered where a nearly empty row would raise its b so far that the square overflows."""
        largest = torch.finfo(dtype).max ** 0.4
        return self.rows / (1 + abs(b) / largest * self.rows)

    def as_1d(self) -> "Balance":
        return self._replace(rows=as_1d(self.rows), columns=as_1d(self.columns))


def balance(matrix: Matrix) -> Balance | None:
    """None if the rows are even as they are."""
    sizes = matrix.row_sizes
    least, most = extremes(sizes, matrix)
    if not anywhere(most > EVEN * least):
        return None
    # An empty row's b cannot be met, and counts as a heavy row's would.
    floor = torch.finfo(sizes.dtype).tiny
    if type(most) is float:
        lone = as_1d(sizes)
        rows = as_block(np.ldexp(lone.dtype.type(2), -np.frexp(np.where(lone > floor, lone, most))[1]))
    else:
        rows = 1 / power_of_two(torch.where(sizes > floor, sizes, most))
    return Balance(rows, matrix.squared_column_norms(rows).sqrt(), least, most)


def equilibrate(matrix: Stored) -> tuple[Tensor, Tensor] | None:
    """Factors that bring a square matrix's rows and columns to about unit length. None if one is empty.

    Rows come first, so that their units do not matter at all.
    """
    if matrix.members == 1 and matrix.values.is_cpu:
        with np.errstate(all="ignore"):
            found = sinkhorn(*_squares_on_arrays(matrix), np.ones(matrix.shape[0]))
        return found and (as_block(found[0]), as_block(found[1]))
    squares = matrix.with_values(squared(matrix.values))
    ones = squares.values.new_ones(matrix.members, matrix.shape[0], 1)
    return sinkhorn(squares.matvec, squares.rmatvec, ones)


def _squares_on_arrays(matrix: Stored) -> tuple[Vector, Vector]:
    values = as_array(matrix.values)
    squares = (values * values.conj()).real
    if isinstance(matrix, Sparse):
        sparse = matrix.with_values(torch.from_numpy(squares))
        return sparse.product, sparse.adjoint_product
    return squares[0].dot, squares[0].T.dot


def sinkhorn(across: Vector, down: Vector, columns: Vector) -> tuple[Vector, Vector] | None:
    """Two rounds of Sinkhorn's iteration, given products with the squared entries and their transpose."""
    for _ in range(2):
        rows = 1 / across(columns)
        columns = 1 / down(rows)
    return (rows**0.5, columns**0.5) if math.isfinite((rows + 1 / rows + columns).max()) else None
