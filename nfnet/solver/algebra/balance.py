"""Row equilibration: the units in which all of a matrix's rows have one size.

An equation times 10¹² is the same equation, but it would hide all the others from a test on ‖b - A x‖.
So where the rows are uneven, the tests of convergence and of rank are repeated in these units.
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.solver.algebra.arithmetic import Vector, anywhere, as_1d, as_block
from nfnet.solver.algebra.scaling import extremes, power_of_two

#: Rows whose sizes lie within this ratio count as even, which spares ordinary data the second test.
EVEN = 16.0
#: Beyond this ratio, squaring the rows in AᴴA costs the light ones half of their digits.
VERY_UNEVEN = 1e4


@dataclass(frozen=True)
class Balance(Generic[Vector]):
    """A scaling R that makes the rows of R A even."""

    #: The diagonal of R: powers of two that bring each row's largest entry near 1.
    rows: Vector
    #: The lengths of the columns of R A.
    columns: Vector
    #: The size of A's lightest row that is not empty, and of its heaviest.
    lightest: Tensor | float
    heaviest: Tensor | float

    @property
    def spread(self) -> Tensor | float:
        return self.heaviest / self.lightest

    def rows_for(self, b: Vector, dtype: torch.dtype) -> Vector:
        """Return `rows`, lowered where a nearly empty row would raise b so far that its square overflows."""
        largest = torch.finfo(dtype).max ** 0.4
        return self.rows / (1 + abs(b) / largest * self.rows)


def _array_factors(sizes: np.ndarray, heaviest: float) -> np.ndarray:
    sizes = np.where(sizes > np.finfo(sizes.dtype).tiny, sizes, heaviest)
    _, exponents = np.frexp(sizes)
    return np.ldexp(sizes.dtype.type(2), -exponents)


def balance(matrix: Matrix) -> Balance | None:
    """Return None if the rows are even as they are.

    The b of an empty row cannot be met, so that row is scaled as the heaviest one is.
    """
    sizes = matrix.row_sizes
    lightest, heaviest = extremes(sizes, matrix)
    if not anywhere(heaviest > EVEN * lightest):
        return None
    if isinstance(heaviest, float):
        rows = as_block(_array_factors(as_1d(sizes), heaviest))
    else:
        rows = 1 / power_of_two(torch.where(sizes > torch.finfo(sizes.dtype).tiny, sizes, heaviest))
    return Balance(rows, matrix.squared_column_norms(rows).sqrt(), lightest, heaviest)


def array_balance(A: np.ndarray, sizes: np.ndarray) -> Balance[np.ndarray]:
    """Return the balance of a dense array whose rows have these sizes."""
    heaviest = float(sizes.max())
    rows = _array_factors(sizes, heaviest)
    columns = np.linalg.norm(A * rows[:, None], axis=0)
    return Balance(rows, columns, float(sizes.min()), heaviest)
