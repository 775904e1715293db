"""A system on a device without float64, by the methods for a copy of it on the CPU."""

from dataclasses import replace

import torch

from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule


class OnCPU(Method):
    """`inner` solves with the copy."""

    def __init__(self, inner: Method) -> None:
        self.inner = inner

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        guess = None if start is None else Iterate(start.z.cpu(), None)
        result = self.inner.solve(side._replace(v=side.v.cpu()), guess, stop)
        if result is None:
            return None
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
