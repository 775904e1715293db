"""Iterative refinement: the method for a factor that is as good as exact."""

from collections.abc import Callable
from typing import Any

import torch

from nfnet.solver.algebra.arithmetic import Scalar, Vector, anywhere, as_1d, everywhere, on_host, where
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import pose
from nfnet.solver.stopping.problem import Measurement, Problem

_MOST_STEPS = 40
_STRIKES = 3  # steps in a row that do not halve the error
_MAX_ITER, _STAGNATED = Status.MAX_ITER.value, Status.STAGNATED.value


class Refinement(Method):
    """`adjoint` solves with a square form's adjoint."""

    keeps_range = False

    def __init__(self, factor: Factor, adjoint: bool = False) -> None:
        self.factor, self.adjoint = factor, adjoint

    @property
    def form(self) -> Any:
        form: Any = self.factor.form
        return form.adjoint if self.adjoint else form

    def in_range(self) -> Any:
        raise TypeError("a factor that is exact holds its null space")

    undamped = in_range

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        factor, form, rank = self.factor, self.form, self.factor.rank
        factor.expect(side.v.shape[-1])
        stiffness = factor.stiffness(stop.criterion) if side.long else 1.0
        lone = form.lone if factor.takes_lone and side.v.shape[-1] == 1 else None
        if lone is not None:
            form, side, stiffness = lone, side._replace(v=as_1d(side.v)), float(stiffness)
            start = start and Iterate(*(None if part is None else as_1d(part) for part in start))
        stop = stop._replace(rank=rank, stiffness=stiffness, uncertainty=factor.uncertainty)

        def correct(gauge: Measurement) -> tuple[Vector, Vector | None]:
            if self.adjoint:
                return factor.solve_adjoint(gauge.g), None
            return factor.correction(gauge.g, gauge.state, side.long)

        best, status, record = refine(pose(form, side, start, stop, exact=True), correct, stop)
        if lone is not None:
            result = Result.from_lone(*best.state, record, status)
        else:
            steps, residual, *curve = record
            result = Result(
                *best.state, status.to(torch.int8), steps.to(residual.dtype), residual, torch.stack(curve)
            )
        result.iterate, result.full_rank = Iterate(result.z, result.r), rank is not None and rank.full
        result.reached = side.long and everywhere(best.residual_error <= stop.criterion.accept)
        return result


def refine(
    problem: Problem, correct: Callable[[Measurement], tuple[Vector, Vector | None]], stop: StoppingRule
) -> tuple[Measurement, Scalar, list[Scalar]]:
    """The best iterate, its status, and a record of the steps, the residual and the history.

    `correct` is as `Factor.correction`.
    """
    criterion = problem.criterion
    accept, aim = criterion.accept, criterion.aim
    # A second step costs little, and takes single-precision data far beyond its own rounding.
    if criterion.tol is None and criterion.data != criterion.work:
        aim = aim * aim * criterion.depth
    best = gauge = problem.origin() if problem.start is None else problem.first()
    active, curve = gauge.error > aim, [gauge.objective]
    steps = strikes = 0.0 * active
    for taken in range(_MOST_STEPS if stop.max_iter is None else stop.max_iter):
        if (taken or on_host(active)) and not anywhere(active):
            break
        # A vector that has finished moves too, which does no harm: its best iterate is kept.
        last, gauge = gauge, problem.after(gauge, *correct(gauge))
        halved = (gauge.error < best.error / 2) | (gauge.gradient_error < last.gradient_error / 16)
        # While the residual still falls fast, b may be within reach and x can gain more digits.
        falling = (gauge.residual_error < last.residual_error / 16) & (taken > 0)
        best = gauge.where(active & ((gauge.error < best.error) | (falling & (gauge.error <= accept))), best)
        curve.append(where(active, gauge.objective, curve[-1]))
        steps, strikes = steps + active, where(halved, 0.0 * steps, strikes + 1)
        # Without a known rank a step may gain only a few digits, so one that passes gets another.
        short = gauge.error if stop.rank is not None else last.error
        unfinished = (gauge.error > aim) & (strikes < _STRIKES) & ((taken == 0) | (short > accept))
        active = active & (unfinished | (falling & (gauge.residual_error > min(accept, criterion.aim))))
    status, residual = problem.verdict(
        best, where(active & (stop.max_iter is not None), _MAX_ITER, _STAGNATED)
    )
    return best, status, [steps, residual, *curve]
