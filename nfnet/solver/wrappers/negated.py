"""A negative definite A, by the methods for -A."""

from dataclasses import replace

from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule


class Negated(Method):
    """`inner` solves with -A. Only the part that answers the right-hand side changes its sign."""

    def __init__(self, inner: Method) -> None:
        self.inner = inner

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        result = self.inner.solve(side, Iterate(-start.z, None) if start and side.long else None, stop)
        return result and (replace(result, z=-result.z) if side.long else replace(result, r=-result.r))
