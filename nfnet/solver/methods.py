"""Methods: a form of the problem, a preconditioner, and what it takes to get B⁺ from them.

Every method solves  r + B z = b,  Bᴴ r - λ² z = c  for the (r, z) of least norm. With c = 0, z is the
least-squares solution for B; with b = 0, r is that for Bᴴ; and a derivative of either is one more such solve.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored
from nfnet.solver.criterion import Criterion
from nfnet.solver.iteration import Limits, Outcome
from nfnet.solver.whole_steps import WholeSteps

_WORK_PER_LEG = 2**30  # matrix entries times steps: a second or two


@dataclass(frozen=True)
class Request:
    """What one call wants, besides its right-hand sides."""

    criterion: Criterion
    max_iter: int | None = None
    guess: Tensor | None = None
    #: Both r and z must be right, as derivatives need; else only the one that answers the right-hand side.
    both: bool = False
    #: For an invertible B, c need not reach z. Only a derivative in λ would notice.
    uncoupled: bool = True

    def less(self, earlier: Outcome) -> "Request":
        """With the steps that remain after an earlier attempt."""
        if self.max_iter is None:
            return self
        return replace(self, max_iter=max(0, self.max_iter - int(earlier.steps.max())))


class Method(ABC):
    name: str
    #: Set when a factor has become the cheaper way on.
    abandoned = False
    #: A quicker way for one vector, where the factor is exact.
    whole_steps: WholeSteps | None = None

    @property
    @abstractmethod
    def regular(self) -> Tensor | bool:
        """See `Answer.regular`."""

    @property
    def full_rank(self) -> bool:
        return bool(torch.as_tensor(self.regular).all())

    @abstractmethod
    def fit(self, b: Tensor, request: Request) -> Outcome:
        """The solution for c = 0."""

    @abstractmethod
    def spread(self, c: Tensor, request: Request) -> Outcome:
        """The solution for b = 0."""


def limits_for(matrix: Matrix, request: Request, columns: int) -> Limits:
    n = min(matrix.shape)
    entries = matrix.values.numel() if isinstance(matrix, Stored) else 8 * matrix.members * matrix.shape[1]
    steps = max(2000, 100 * n) if request.max_iter is None else request.max_iter
    return Limits(steps, max(100, 20 * n), min(4096, max(200, _WORK_PER_LEG // max(1, entries * columns))))
