"""Solving A x = b with its rows brought to one size. That changes no solution, as long as there is one."""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import everywhere, norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import CompleteMethod, Method, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting.route import HandOver
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.consistent import Equations
from nfnet.solver.tolerances.criterion import LARGEST_RESIDUAL, Criterion


class Equilibrated(Method):
    """Solves R A x = R b, and then tests x on the equations as they were given.

    Args:
        form: a form on A itself, whose balance is R.
        inner: a method for R A.
        flipped: whether `inner` works on the adjoint, so that x is its r.
    """

    def __init__(self, form: Form, inner: CompleteMethod, flipped: bool) -> None:
        assert form.balance is not None
        self.form = form
        self.balance = form.balance
        self.inner = inner
        self.flipped = flipped

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result | None:
        is_for_adjoint = side.long == self.flipped
        if is_for_adjoint:
            return self._solve_adjoint(side, stop.without_tol())
        result = self._attempt(side, None if self.flipped else start, stop, stop.criterion)
        if stop.criterion.tol is None or result.hand_over is None:
            return result
        # The even rows may be within tol, while the heavy ones need more digits to come within tol ‖b‖.
        again = self._attempt(side, result.next_start, stop.without_tol().after(result), stop.criterion)
        return replace(again.after(result), route=result.route + again.route)

    def _attempt(
        self, side: RightHandSide, start: Start | None, stop: StoppingRule, criterion: Criterion
    ) -> Result:
        """Solve with even rows until `stop`, and judge x by `criterion` on the rows as given."""
        result = self.inner.solve(side._replace(v=side.v * self.balance.rows), start, stop)
        inner_settled = result.settled
        x = result.r if self.flipped else result.z
        status, result.residual = self._verdict(x, side.v, criterion)
        # A small residual does not make up for an x that the inner method could not vouch for.
        result.status = torch.where(result.failed, result.status, status.to(torch.int8))

        to_given_units = (self.form.long_norm(side.v) / result.history[0]).nan_to_num(0.0, 0.0)
        result.history = torch.cat([result.history[:-1] * to_given_units, result.residual[None]])
        if self.flipped:
            result.z = result.z * self.balance.rows
            result.next_start = None
        else:
            result.r = torch.zeros_like(side.v)
            result.next_start = Start(x)
        result.hand_over = HandOver.INCONSISTENT if inner_settled and not result.settled else None
        result.route[-1] = result.route[-1]._replace(reason=result.hand_over or result.worst)
        return result

    def _verdict(self, x: Tensor, b: Tensor, criterion: Criterion) -> tuple[Tensor, Tensor]:
        """Return the status of x as a solution of A x = b, and the norm of its residual."""
        problem: Equations = Equations(self.form, b, criterion, Start(x))
        status, residual = problem.verdict(problem.first(), Status.STAGNATED.value)
        rivals_b = (status == Status.CONVERGED.value) & (residual > LARGEST_RESIDUAL * problem.v_norm)
        if rivals_b.any():
            status = status.masked_fill(
                rivals_b & ~self._is_rounding(x, b, criterion), Status.STAGNATED.value
            )
        return status, residual

    def _is_rounding(self, x: Tensor, b: Tensor, criterion: Criterion) -> Tensor:
        """Mark the residuals that rival b only because of rounding.

        That is the rounding of the heavy rows, or of unknowns that should be zero. In the other cases heavy
        rows need tiny unknowns, which even rows could not resolve.
        """
        form = self.form

        def passes(x: Tensor) -> Tensor:
            allowed = LARGEST_RESIDUAL * form.long_norm(b) + criterion.rounding * norm(x * form.scale)
            return form.long_norm(form.residual(b, x)) <= allowed

        sizes = x.abs() * self.balance.columns
        without_noise = x * (sizes > criterion.eps**0.5 * norm(sizes))
        return passes(x) | passes(without_noise)

    def _solve_adjoint(self, side: RightHandSide, stop: StoppingRule) -> Result | None:
        """Decline unless A is invertible, since otherwise A⁺ᴴ depends on the sizes of the rows."""
        m, n = self.form.matrix.shape
        if m != n or not side.may_omit_z:
            return None
        result = self.inner.solve(side, None, stop)
        if not everywhere(result.full_rank):
            return None
        return replace(result, r=result.r * self.balance.rows, z=torch.zeros_like(side.v), next_start=None)
