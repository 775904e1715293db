"""The answer x = 0, for a system with nothing to solve or one that no method can solve."""

import torch

from nfnet.solver.algebra.arithmetic import zeros
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting.status import Status


class Zero(CompleteMethod):
    """Returns zero for a B of this shape. A right-hand side that is not zero gets the given `status`."""

    preconditioner = "none"

    def __init__(self, shape: tuple[int, int], status: Status = Status.CONVERGED) -> None:
        self.shape = shape
        self.status = status

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        m, n = self.shape
        residual = torch.linalg.vector_norm(side.v, dim=-2, keepdim=True)
        return Result(
            z=zeros(side.v, n),
            r=zeros(side.v, m),
            status=((residual > 0) * self.status.value).to(torch.int8),
            steps=torch.zeros_like(residual),
            residual=residual,
            history=residual[None],
            full_rank=True,
        )
