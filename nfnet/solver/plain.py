"""The method for a matrix that a factor has shown to be singular."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nfnet.solver.iteration import Outcome
from nfnet.solver.iterative import Iterative
from nfnet.solver.methods import Request
from nfnet.solver.normal import Normal
from nfnet.solver.preconditioners import Identity


class Plain(Iterative):
    """Unweighted steps on a B that is expected to be singular. They keep out of the null space unasked."""

    first_look = 128

    def __init__(self, normal: Normal, abandon: Callable[[int, float], bool]) -> None:
        super().__init__(normal, Identity(), None, abandon)
        self.probed = True

    def spread(self, c: Tensor, request: Request) -> Outcome:
        if request.both or self.normal.damping is not None:
            return super().spread(c, request)
        # r alone is the least-squares solution for Bᴴ, which takes one iteration in place of two.
        other = Plain(Normal(self.matrix.adjoint()), self._give_up)
        outcome = other.fit(c, replace(request, guess=None))
        return replace(outcome, r=outcome.z, z=torch.zeros_like(c))
