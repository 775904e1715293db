"""Solving for either right-hand side by methods on a square A itself, which do not square its condition."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import everywhere
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start


class Square(CompleteMethod):
    """For b the answer is z = A⁺ b. For c it is r = A⁺ᴴ c, and then z = A⁺ r.

    Args:
        direct: returns A⁺ v as its z.
        adjoint: returns A⁺ᴴ v as its z.
        unreached: gives the part of b outside A's range.
    """

    def __init__(
        self,
        direct: CompleteMethod,
        adjoint: CompleteMethod,
        unreached: Callable[[Tensor], Tensor] = torch.zeros_like,
    ) -> None:
        self.direct = direct
        self.adjoint = adjoint
        self.unreached = unreached
        self.preconditioner = direct.preconditioner
        self.weighted = direct.weighted

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        if side.long:
            result = self.direct.solve(side, start, stop)
            result.r = self.unreached(side.v)
            return result

        result = self.adjoint.solve(side, None, stop)
        result = replace(result, r=result.z, z=torch.zeros_like(side.v), next_start=None)
        if side.may_omit_z and everywhere(result.full_rank):
            return result
        second = self.direct.solve(side._replace(v=result.r), None, stop)
        return replace(result, z=second.z, status=torch.maximum(result.status, second.status))
