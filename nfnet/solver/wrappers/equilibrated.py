"""A x = b with its rows brought to one size. That changes no solution, as long as there is one."""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.reporting.route import HandOver
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.consistent import Equations
from nfnet.solver.tolerances.criterion import LARGEST_RESIDUAL, Criterion


class Equilibrated(Method):
    """`form` is on A itself, and has a balance R. `inner` solves with R A, `flipped` or not."""

    def __init__(self, form: Form, inner: Method, flipped: bool) -> None:
        assert form.balance is not None
        self.form, self.rows, self.inner, self.flipped = form, form.balance.rows, inner, flipped

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        exact = stop._replace(criterion=stop.criterion.backward)
        if side.long == self.flipped:
            return self._adjoint(side, exact)
        result = self._attempt(side, None if self.flipped else start, stop, stop)
        if stop.criterion.tol is None or result.hand_over is None:
            return result
        # The even rows may be within tol, and heavy ones still need more to come within tol ‖b‖.
        again = self._attempt(side, result.iterate, exact.after(result), stop)
        return replace(again.after(result), route=result.route + again.route)

    def _attempt(
        self, side: RightHandSide, start: Iterate | None, inner_stop: StoppingRule, stop: StoppingRule
    ) -> Result:
        result = self.inner.solve(side._replace(v=side.v * self.rows), start, inner_stop)
        assert result is not None
        x, solved = result.r if self.flipped else result.z, result.settled
        problem = Equations(self.form, side.v, Iterate(x, None), stop)
        status, result.residual = problem.verdict(problem.first(), Status.STAGNATED.value)
        far = (status == Status.CONVERGED.value) & (result.residual > LARGEST_RESIDUAL * problem.given)
        if far.any():
            status = status.masked_fill(
                far & ~self._is_rounding(x, side.v, stop.criterion), Status.STAGNATED.value
            )
        # A small residual does not make up for an x that the inner method could not vouch for.
        vouched = result.status <= Status.TOLERANCE_UNREACHABLE.value
        result.status = torch.where(vouched, status.to(torch.int8), result.status)
        curve = result.history * (problem.given / result.history[0]).nan_to_num(0.0, 0.0)
        result.history = torch.cat([curve[:-1], result.residual[None]])
        if self.flipped:
            result.z, result.iterate = result.z * self.rows, None
        else:
            result.r, result.iterate = torch.zeros_like(side.v), Iterate(x, None)
        result.hand_over = HandOver.INCONSISTENT if solved and not result.settled else None
        result.route[-1] = result.route[-1]._replace(reason=result.hand_over or result.worst)
        return result

    def _is_rounding(self, x: Tensor, b: Tensor, criterion: Criterion) -> Tensor:
        """Whether a residual that rivals b is the heavy rows' rounding, or comes from unknowns that are zero
        but for rounding. If not, heavy rows need tiny unknowns that even rows could not resolve."""
        form, balance = self.form, self.form.balance
        assert balance is not None
        sizes = x.abs() * balance.columns
        passes = []
        for each in (x, x * (sizes > criterion.eps**0.5 * norm(sizes))):
            allowed = LARGEST_RESIDUAL * form.long_norm(b) + criterion.rounding * norm(each * form.scale)
            passes.append(form.long_norm(form.missed(b, each)) <= allowed)
        return passes[0] | passes[1]

    def _adjoint(self, side: RightHandSide, stop: StoppingRule) -> Result | None:
        """Only an invertible A has derivatives that do not depend on the rows' sizes."""
        m, n = self.form.matrix.shape
        result = self.inner.solve(side, None, stop) if m == n and side.uncoupled else None
        if result is None or not torch.as_tensor(result.full_rank).all():
            return None
        return replace(result, r=result.r * self.rows, z=torch.zeros_like(side.v), iterate=None)
