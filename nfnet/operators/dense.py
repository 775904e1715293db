"""Dense matrices."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import Stored, as_array, squared
from nfnet.operators.buffers import output
from nfnet.operators.finite import require_finite
from nfnet.torch_support.lazy import cached_property
from nfnet.torch_support.modes import capturing, exporting_to_onnx, needs_gradient, transformed

_SHORT = 64  # entries, of which torch takes longer to find the largest than the sizes
_HEAVY = 2**29  # multiplications


class Dense(Stored):
    """`values` is ``(members, m, n)``."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, (values.shape[1], values.shape[2]))

    @classmethod
    def of_array(cls, array: np.ndarray) -> "Dense":
        return cls(torch.from_numpy(array)[None])

    def matvec(self, x: Tensor) -> Tensor:
        if self._is_heavy(x.shape[-1], x):
            return torch.from_numpy(as_array(self.values)[0] @ as_array(x))
        shape = self.members, self.shape[0], x.shape[-1]
        out = output(shape, x, self.values) if x.shape[0] == self.members else None
        return torch.matmul(self.values, x, out=out)

    def _is_heavy(self, columns: int, *others: Tensor) -> bool:
        """Whether a product is worth NumPy's BLAS. That has a symmetric product, is as fast on any processor
        and gets huge pages, but its threads spin on afterwards in the way of torch's."""
        large = not transformed() and self.in_numpy and not self.dtype.is_complex
        return large and self.values.numel() * columns >= _HEAVY and not needs_gradient(self.values, *others)

    def rmatvec(self, y: Tensor) -> Tensor:
        if self._is_heavy(y.shape[-1], y):
            return torch.from_numpy(as_array(self.values)[0].T @ as_array(y))
        # Written from the left, so that a complex A is never conjugated into a copy.
        return (y.mH @ self.values).mH.resolve_conj()

    def adjoint(self) -> "Dense":
        return Dense(self.values.mH.resolve_conj())

    def with_parameters(self, parameters: Sequence[Tensor]) -> "Dense":
        return self if parameters[0] is self.values else Dense(parameters[0])

    def gradients(self, left: Tensor, right: Tensor) -> tuple[Tensor]:
        out = output((len(left), *self.shape), left, right) if len(left) == len(right) else None
        return (torch.matmul(left, right.mH, out=out),)

    def scaled(self, rows: Tensor | None, columns: Tensor | None = None) -> "Dense":
        values = self.values if rows is None else self.values * rows
        return Dense(values if columns is None else values * columns.mT)

    def _slices(self, *long: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Runs of rows, of the matrix and of the `long` blocks, that keep temporaries small."""
        if capturing():  # The number of runs would tie the graph to one size.
            yield self.values, *long
            return
        count = max(1, 2**20 // max(1, self.members * self.shape[1]))
        for part, *others in zip(*(t.split(count, dim=-2) for t in (self.values, *long)), strict=True):
            yield part.to(self.dtype), *others

    def squared_column_norms(self, rows: Tensor | None = None) -> Tensor:
        parts = self._slices() if rows is None else self._slices(rows)
        sums = [squared(part * factors[0] if factors else part).sum(-2) for part, *factors in parts]
        return sum(sums[1:], sums[0]).unsqueeze(-1)

    def _row_sizes(self) -> Tensor:
        if transformed():
            return self.values.abs().amax(2, keepdim=True)
        if self.in_numpy and self.values.numel() < 2**15:
            return torch.from_numpy(abs(as_array(self.values)).max(-1, keepdims=True))
        if self.dtype.is_complex or self.shape[1] < _SHORT:
            return torch.cat([part.abs().amax(-1, keepdim=True) for (part,) in self._slices()], -2)
        ends = [(part.amax(-1, keepdim=True), part.amin(-1, keepdim=True)) for (part,) in self._slices()]
        return torch.cat([torch.maximum(most, -least) for most, least in ends], -2)

    def largest(self) -> Tensor:
        if capturing() and 0 not in self.shape:  # A graph must not branch on sizes.
            return self.values.abs().amax((1, 2), keepdim=True)
        # Of one large matrix the rows' sizes are needed too, and one pass serves both.
        shared = self.members == 1 and self.values.numel() > 2**15 and not needs_gradient(self.values)
        if self.members > 1 and 0 < self.values.numel() <= 2**20:
            return self.values.abs().flatten(1).amax(1)[:, None, None]
        return self.row_sizes.amax(-2, keepdim=True) if shared else super().largest()

    def taken_apart(self) -> tuple[tuple[Tensor, ...], Callable[..., "Dense"]]:
        return (), lambda parameters: Dense(parameters[0])

    def dense(self) -> Tensor:
        return self.values

    def signature(self) -> tuple[Tensor, ...]:
        return self.parameters

    def check(self, batch: Sequence[int]) -> None:
        largest = self.largest()
        if not math.isfinite((largest if self.members == 1 else largest.sum()).item()):
            require_finite("A", self.values.reshape(*batch, *self.shape))

    def gram(self) -> Tensor:
        """AᴴA, for a factor: not differentiable."""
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
        """(I + L)⁻¹ by products alone, since ONNX has no triangular solve.

        Each round joins the inverses of two neighbouring blocks on the diagonal into that of their union.
        """
        n = int(self.shape[0])
        places = torch.arange(n, device=self.device)
        inverse = torch.eye(n, dtype=self.dtype, device=self.device)
        for level in range((n - 1).bit_length()):
            block = places // 2**level
            joining = (block[:, None] == block + 1) & (block % 2 == 0)
            inverse = inverse - inverse @ (self.values * joining) @ inverse
        return inverse


class Widened(Dense):
    """A single-precision matrix that acts in double precision, a few rows at a time. Not differentiable."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values)
        self.dtype = torch.promote_types(values.dtype, torch.float64)

    def matvec(self, x: Tensor) -> Tensor:
        return torch.cat([part @ x for (part,) in self._slices()], -2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return sum(part.mH @ own for part, own in self._slices(y))  # type: ignore[return-value]

    def adjoint(self) -> "Widened":
        return Widened(super().adjoint().values)

    def gram(self) -> Tensor:
        return sum(Dense(part).gram() for (part,) in self._slices())  # type: ignore[return-value]

    def dense(self) -> Tensor:
        return self.values.to(self.dtype)
