"""Dense matrices."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import LARGE_TENSOR, Stored, as_array, squared
from nfnet.operators.buffers import output
from nfnet.operators.finite import require_finite
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, exporting_to_onnx, needs_gradient, transformed

#: From this many multiplications on, a product goes to NumPy's BLAS, which is faster and has a symmetric
#: product for AᴴA. That saves 40% of a solve such as 8000×500. Smaller products stay with torch, since
#: NumPy's threads spin on afterwards and hold up torch's.
_HEAVY_PRODUCT = 2**29
#: A pass over a large matrix takes this many entries at a time, so that no temporary is as large as A.
_ENTRIES_AT_A_TIME = 2**20


def _largest_in_rows(values: Tensor) -> Tensor:
    """Return the largest magnitude in each row.

    The two extremes of a real row need no temporary, whose fresh pages would take a third of a solve such as
    50,000×1,000.
    """
    if values.is_complex():
        return values.abs().amax(-1, keepdim=True)
    return torch.maximum(values.amax(-1, keepdim=True), -values.amin(-1, keepdim=True))


class Dense(Stored):
    """A batch of dense matrices, whose `values` are ``(members, m, n)``."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, (values.shape[1], values.shape[2]))

    @classmethod
    def of_array(cls, array: np.ndarray) -> "Dense":
        return cls(torch.from_numpy(array)[None])

    def matvec(self, x: Tensor) -> Tensor:
        if self._is_heavy(x.shape[-1], x):
            return torch.from_numpy(as_array(self.values)[0] @ as_array(x))
        shape = (self.members, self.shape[0], x.shape[-1])
        out = output(shape, x, self.values) if x.shape[0] == self.members else None
        return torch.matmul(self.values, x, out=out)

    def _is_heavy(self, columns: int, *others: Tensor) -> bool:
        """Tell whether a product with this many columns should go to NumPy's BLAS."""
        if transformed() or not self.in_numpy or self.dtype.is_complex:
            return False
        return self.values.numel() * columns >= _HEAVY_PRODUCT and not needs_gradient(self.values, *others)

    def rmatvec(self, y: Tensor) -> Tensor:
        if self._is_heavy(y.shape[-1], y):
            return torch.from_numpy(as_array(self.values)[0].T @ as_array(y))
        # This is (yᴴA)ᴴ, so that a complex A is never conjugated into a copy.
        return (y.mH @ self.values).mH.resolve_conj()

    def adjoint(self) -> "Dense":
        return Dense(self.values.mH.resolve_conj())

    def with_parameters(self, parameters: Sequence[Tensor]) -> "Dense":
        return self if parameters[0] is self.values else Dense(parameters[0])

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor]:
        out = output((len(left), *self.shape), left, right) if len(left) == len(right) else None
        return (torch.matmul(left, right.mH, out=out),)

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Dense":
        values = self.values
        if rows is not None:
            values = values * rows
        if columns is not None:
            values = values * columns.mT
        return Dense(values)

    def _split_rows(self, tensor: Tensor) -> Sequence[Tensor]:
        """Split a tensor with as many rows as A into the runs of rows that a pass takes at a time."""
        if capturing():  # The number of runs would tie the graph to one size.
            return (tensor,)
        entries_in_row = max(1, self.members * self.shape[1])
        return tensor.split(max(1, _ENTRIES_AT_A_TIME // entries_in_row), dim=-2)

    def _runs_of_rows(self) -> Iterable[Tensor]:
        return self._split_rows(self.values)

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        if rows is None:
            sums = [squared(run).sum(-2) for run in self._runs_of_rows()]
        else:
            pairs = zip(self._runs_of_rows(), self._split_rows(rows), strict=True)
            sums = [squared(run * factors).sum(-2) for run, factors in pairs]
        return sum(sums[1:], sums[0]).unsqueeze(-1)

    def _row_sizes(self) -> Tensor:
        if transformed() or self.values.numel() <= _ENTRIES_AT_A_TIME:
            return self.values.abs().amax(2, keepdim=True)
        return torch.cat([_largest_in_rows(run) for run in self._runs_of_rows()], -2)

    def largest(self) -> Tensor:
        if capturing() and 0 not in self.shape:  # A graph must not branch on sizes.
            return self.values.abs().amax((1, 2), keepdim=True)
        if self.members == 1 and self.values.numel() > LARGE_TENSOR and not needs_gradient(self.values):
            # The solve will need the sizes of the rows too, and sharing the pass saves a tenth of its time.
            return self.row_sizes.amax(-2, keepdim=True)
        return super().largest()

    def taken_apart(self) -> tuple[tuple[Tensor, ...], Callable[..., "Dense"]]:
        # Unlike `with_parameters`, this function does not keep the present values alive.
        return (), lambda parameters: Dense(parameters[0])

    def dense(self) -> Tensor:
        return self.values

    def signature(self) -> tuple[Tensor, ...]:
        return self.parameters

    def check(self, batch: Sequence[int]) -> None:
        if not math.isfinite(self.largest().sum().item()):
            require_finite("A", self.values.reshape(*batch, *self.shape))

    def gram(self) -> Tensor:
        """Return AᴴA, to be factored. The result need not be differentiable."""
        if self._is_heavy(self.shape[1]):
            A = as_array(self.values)[0]
            return torch.from_numpy(A.T @ A)[None]
        return self.values.mH @ self.values

    def lower(self) -> "Dense":
        return Dense(self.values.tril(-1))

    def gram_lower(self, reach: int = 2, weights: Tensor | None = None) -> tuple["Dense", bool]:
        weighted = self.values if weights is None else self.values * weights
        return Dense((weighted.mH @ self.values).tril(-1)), True

    def solve_lower(self, v: Tensor, adjoint: bool = False) -> Tensor:
        if exporting_to_onnx():
            return (self._inverse_of_lower.mH if adjoint else self._inverse_of_lower) @ v
        triangle = self.values.mH if adjoint else self.values
        return torch.linalg.solve_triangular(triangle, v, upper=adjoint, unitriangular=True)

    @cached_property
    def _inverse_of_lower(self) -> Tensor:
        """(I + L)⁻¹, computed by products alone, since ONNX has no triangular solve.

        Each round joins pairs of neighbouring diagonal blocks. If X holds their inverses and C is the part of
        L that couples them, then X - X C X is the inverse of the joined block.
        """
        n = int(self.shape[0])
        places = torch.arange(n, device=self.device)
        inverse = torch.eye(n, dtype=self.dtype, device=self.device)
        for level in range((n - 1).bit_length()):
            block = places // 2**level
            is_coupling = (block[:, None] == block + 1) & (block % 2 == 0)
            inverse = inverse - inverse @ (self.values * is_coupling) @ inverse
        return inverse


class Widened(Dense):
    """A single-precision matrix that acts in double precision, and is not differentiable.

    It converts a few rows at a time, so that no double-precision copy of A is held.
    """

    def __init__(self, values: Tensor) -> None:
        super().__init__(values)
        self.dtype = torch.promote_types(values.dtype, torch.float64)

    def _runs_of_rows(self) -> Iterable[Tensor]:
        return (run.to(self.dtype) for run in self._split_rows(self.values))

    def matvec(self, x: Tensor) -> Tensor:
        return torch.cat([run @ x for run in self._runs_of_rows()], -2)

    def rmatvec(self, y: Tensor) -> Tensor:
        pairs = zip(self._runs_of_rows(), self._split_rows(y), strict=True)
        return reduce(torch.add, (run.mH @ part for run, part in pairs))

    def adjoint(self) -> "Widened":
        return Widened(super().adjoint().values)

    def gram(self) -> Tensor:
        return reduce(torch.add, (Dense(run).gram() for run in self._runs_of_rows()))

    def dense(self) -> Tensor:
        return self.values.to(self.dtype)
