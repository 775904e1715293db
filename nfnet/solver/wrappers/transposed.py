"""Finding a minimum-norm solution as the least-squares solution for Bᴴ."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch

from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import CompleteMethod, Method, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start


class ByTranspose(Method):
    """Solves for b with B, and for c with Bᴴ, by a method that stays in the range of an undamped B.

    For c that takes one iteration in place of two, but it finds r alone. So where z is needed too, this
    declines. Any start may lie outside the range, and so is ignored.
    """

    def __init__(self, form: Form, build: Callable[[Form], CompleteMethod]) -> None:
        self.form = form
        self.build = build
        self.direct = build(form)
        self.preconditioner = self.direct.preconditioner

    @cached_property
    def _transposed(self) -> CompleteMethod:
        return self.build(self.form.transposed)

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result | None:
        if side.long:
            return self.direct.solve(side, None, stop)
        if side.needs_both:
            return None
        result = self._transposed.solve(side._replace(long=True), None, stop)
        return replace(result, r=result.z, z=torch.zeros_like(side.v), next_start=None)
