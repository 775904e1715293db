"""Both right-hand sides from methods on a square A itself, which do not square its condition number."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule


class Square(Method):
    """`direct` applies A⁺ and `adjoint` A⁺ᴴ. `unreached` gives the part of b outside A's range."""

    def __init__(
        self, direct: Method, adjoint: Method, unreached: Callable[[Tensor], Tensor] = torch.zeros_like
    ) -> None:
        self.direct, self.adjoint, self.unreached = direct, adjoint, unreached
        self.preconditioner, self.weighted = direct.preconditioner, direct.weighted

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        method = self.direct if side.long else self.adjoint
        result = method.solve(side, start and Iterate(start.z if side.long else start.r, None), stop)
        if result is None:
            return None
        if side.long:
            result.r = self.unreached(side.v)
            return result
        result.r, result.z = result.z, torch.zeros_like(side.v)
        result.iterate = result.iterate and Iterate(None, result.r)
        if side.uncoupled and bool(torch.as_tensor(result.full_rank).all()):
            return result
        second = self.direct.solve(side._replace(v=result.r), None, stop)
        return second and replace(result, z=second.z, status=torch.maximum(result.status, second.status))
