"""Solving a batch whose members each have a set-up of their own."""

import torch

from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import merged


class EachMember(CompleteMethod):
    """Solves the members in turn, each by its own method, and joins the results."""

    def __init__(self, methods: list[CompleteMethod]) -> None:
        self.methods = methods

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        results = []
        for index, method in enumerate(self.methods):
            member = slice(index, index + 1)
            own_start = None if start is None else Start(start.z[member])
            results.append(method.solve(side._replace(v=side.v[member]), own_start, stop))
        longest = max(len(result.history) for result in results)
        full_rank = torch.tensor([bool(result.full_rank) for result in results], device=side.v.device)
        return Result(
            z=torch.cat([result.z for result in results]),
            r=torch.cat([result.r for result in results]),
            status=torch.cat([result.status for result in results]),
            steps=torch.cat([result.steps for result in results]),
            residual=torch.cat([result.residual for result in results]),
            history=torch.cat([history.extend(result.history, longest) for result in results], dim=1),
            full_rank=full_rank.reshape(-1, 1, 1),
            route=merged(stage for result in results for stage in result.route),
        )
