"""A batch whose members each have a set-up of their own, and one with nothing in it to solve."""

import torch

from nfnet.solver.algebra.arithmetic import zeros
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import Stage, merged
from nfnet.solver.reporting.status import Status


class EachMember(Method):
    def __init__(self, methods: list[Method]) -> None:
        self.methods = methods

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        results = []
        for i, method in enumerate(self.methods):
            own = start and Iterate(start.z[i : i + 1], None)
            result = method.solve(side._replace(v=side.v[i : i + 1]), own, stop)
            assert result is not None
            results.append(result)
        longest = max(len(result.history) for result in results)
        full_rank = torch.tensor([bool(result.full_rank) for result in results], device=side.v.device)
        z, r, status, steps, residual = (
            torch.cat([getattr(result, name) for result in results])
            for name in ("z", "r", "status", "steps", "residual")
        )
        curves = torch.cat([history.extend(result.history, longest) for result in results], dim=1)
        route = merged(stage for result in results for stage in result.route)
        return Result(z, r, status, steps, residual, curves, full_rank.reshape(-1, 1, 1), route=route)


class Zero(Method):
    """x = 0, for a B of this shape: where there is nothing to solve, or with the `status` of a failure."""

    preconditioner = "none"
    STAGE = Stage("nothing to solve", "none", 0, Status.CONVERGED, False)

    def __init__(self, shape: tuple[int, int], status: Status = Status.CONVERGED) -> None:
        self.shape, self.status = shape, status

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        residual = torch.linalg.vector_norm(side.v, dim=-2, keepdim=True)
        z, r, none = zeros(side.v, self.shape[1]), zeros(side.v, self.shape[0]), torch.zeros_like(residual)
        status = ((residual > 0) * self.status.value).to(torch.int8)
        return Result(z, r, status, none, residual, residual[None], full_rank=True)
