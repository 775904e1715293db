"""Solving a system on a device without float64 by the methods for a copy of it on the CPU."""

from dataclasses import replace

import torch

from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start


class OnCPU(CompleteMethod):
    """`inner` solves with the copy."""

    def __init__(self, inner: CompleteMethod) -> None:
        self.inner = inner

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        if start is not None:
            start = Start(start.z.cpu())
        result = self.inner.solve(side._replace(v=side.v.cpu()), start, stop)
        device = side.v.device
        return replace(
            result,
            z=result.z.to(device),
            r=result.r.to(device),
            status=result.status.to(device),
            steps=result.steps.to(side.v.real),
            residual=result.residual.to(device),
            history=result.history.to(device),
            full_rank=torch.as_tensor(result.full_rank).to(device),
        )
