"""Methods that work on a square A itself, and so spare the squaring of its condition number."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.solver.iteration import Outcome, iterate
from nfnet.solver.iterative import Iterative
from nfnet.solver.methods import Method, Request, limits_for
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.problems import Square
from nfnet.solver.steppers import WholeStepper


class _SquareMethod(Method):
    @abstractmethod
    def _invert(self, v: Tensor, request: Request, adjoint: bool) -> Outcome:
        """z = A⁺ v or A⁺ᴴ v."""

    def _unreached(self, b: Tensor) -> Tensor:
        """The part of b outside A's range."""
        return torch.zeros_like(b)

    def fit(self, b: Tensor, request: Request) -> Outcome:
        outcome = self._invert(b, request, adjoint=False)
        return replace(outcome, r=self._unreached(b))

    def spread(self, c: Tensor, request: Request) -> Outcome:
        request = replace(request, guess=None)
        first = self._invert(c, request, adjoint=True)
        if request.uncoupled and self.full_rank:
            return replace(first, r=first.z, z=torch.zeros_like(c))
        second = self._invert(first.z, request, adjoint=False)
        return replace(first, r=first.z, z=-second.z, status=torch.maximum(first.status, second.status))


class Hermitian(_SquareMethod):
    """The recurrence on N = A."""

    def __init__(self, inner: Iterative) -> None:
        self.inner, self.name, self.whole_steps = inner, inner.name, inner.whole_steps

    @property
    def regular(self) -> Tensor | bool:
        return self.inner.regular

    def _invert(self, v: Tensor, request: Request, adjoint: bool) -> Outcome:
        outcome = self.inner.invert(v, request)
        self.abandoned = self.inner.abandoned
        return outcome

    def _unreached(self, b: Tensor) -> Tensor:
        null_space = self.inner.null_space
        return torch.zeros_like(b) if null_space is None else b - null_space.project(b)


class Inverse(_SquareMethod):
    """Refinement with an LU factor of A, which has been found invertible."""

    name = "factor"

    def __init__(
        self, matrix: Matrix, inverses: tuple[Preconditioner, Preconditioner], rows: Tensor, columns: Tensor
    ):
        """`inverses` apply A⁻¹ and A⁻ᴴ, and diag(rows) A diag(columns) is equilibrated."""
        self.matrix, self.inverses, self.rows, self.columns = matrix, inverses, rows, columns

    @property
    def regular(self) -> bool:
        return True

    def _invert(self, v: Tensor, request: Request, adjoint: bool) -> Outcome:
        matrix = self.matrix.adjoint() if adjoint else self.matrix
        scales = (self.columns, 1 / self.rows) if adjoint else (self.rows, 1 / self.columns)
        problem = Square(matrix, v, scales, request.criterion, None)
        stepper = WholeStepper(self.inverses[adjoint])
        return iterate(problem, stepper, request.criterion, limits_for(matrix, request, v.shape[-1]))
