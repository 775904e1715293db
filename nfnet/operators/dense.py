"""Dense matrices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nfnet.operators.base import Stored, as_array, squared
from nfnet.operators.buffers import output
from nfnet.operators.finite import require_finite


class Dense(Stored):
    """`values` is ``(members, m, n)``."""

    def __init__(self, values: Tensor) -> None:
        super().__init__(values, (values.shape[1], values.shape[2]))

    def matvec(self, x: Tensor) -> Tensor:
        return self.values @ x

    def rmatvec(self, y: Tensor) -> Tensor:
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

    def squared_column_norms(self) -> Tensor:
        # In slices, to keep the temporary small.
        rows = max(1, 2**20 // max(1, self.members * self.shape[1]))
        sums = [squared(part).sum(-2) for part in self.values.split(rows, dim=-2)]
        return sum(sums[1:], sums[0]).unsqueeze(-1)

    def dense(self) -> Tensor:
        return self.values

    def signature(self) -> tuple[Tensor, ...]:
        return self.parameters

    def check(self, batch: Sequence[int]) -> None:
        if not self.largest().isfinite().all():
            require_finite("A", self.values.reshape(*batch, *self.shape))

    @property
    def in_numpy(self) -> bool:
        """Whether NumPy may do the work."""
        return self.members == 1 and self.values.is_cpu

    def gram(self) -> Tensor:
        """AᴴA, for a factor: not differentiable."""
        if self.in_numpy and not self.dtype.is_complex:
            A = as_array(self.values)[0]
            return torch.from_numpy(A.T @ A)[None]  # BLAS's symmetric product: half the work of torch's
        return self.values.mH @ self.values

    def lower(self) -> "Dense":
        return Dense(self.values.tril(-1))

    def gram_lower(self, reach: int = 2) -> tuple["Dense", bool]:
        return Dense((self.values.mH @ self.values).tril(-1)), True

    def solve_lower(self, v: Tensor, adjoint: bool = False) -> Tensor:
        triangle = self.values.mH if adjoint else self.values
        return torch.linalg.solve_triangular(triangle, v, upper=adjoint, unitriangular=True)
