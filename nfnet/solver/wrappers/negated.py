"""Solving with a negative definite A by the methods for -A."""

from dataclasses import replace

from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start


class Negated(CompleteMethod):
    """`inner` solves with -A. Only the part that answers the right-hand side changes its sign."""

    def __init__(self, inner: CompleteMethod) -> None:
        self.inner = inner

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        if not side.long:
            result = self.inner.solve(side, None, stop)
            return replace(result, r=-result.r)
        result = self.inner.solve(side, None if start is None else Start(-start.z), stop)
        return replace(result, z=-result.z)
