"""The minimum-norm solve as a least-squares solve for Bᴴ, by a method that keeps the range."""

from collections.abc import Callable
from functools import cached_property

import torch

from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule


class EitherWay(Method):
    """On a singular B that takes one iteration in place of two, but finds r alone.

    Where z is needed too it declines, unless the method is `general` enough to find both by itself.
    """

    def __init__(self, form: Form, build: Callable[[Form], Method], general: bool) -> None:
        self.form, self.build, self.general, self.direct = form, build, general, build(form)
        self.preconditioner = self.direct.preconditioner

    @cached_property
    def _transposed(self) -> Method:
        return self.build(self.form.transposed)

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        """Any start may lie outside the range, and so is ignored."""
        if side.long or side.both or self.form.damping is not None:
            return self.direct.solve(side, None, stop) if side.long or self.general else None
        result = self._transposed.solve(side._replace(long=True), None, stop)
        if result is not None:
            result.r, result.z, result.iterate = result.z, torch.zeros_like(side.v), None
        return result
