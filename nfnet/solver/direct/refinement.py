"""Iterative refinement: solve with a factor for the error that the residual shows, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic

import numpy as np
import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import Scalar, Vector, anywhere, as_1d, everywhere, on_host, where
from nfnet.solver.algebra.forms import BlockForm, SquareForm
from nfnet.solver.algebra.on_arrays import array_form
from nfnet.solver.algebra.products import ArrayForm
from nfnet.solver.interfaces.factor import Factor, Solve
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import pose, problem_class
from nfnet.solver.stopping.problem import STAGNATED, Measurement, Problem

# A factor that still gains after this many steps is so poor that the next method will be quicker.
_MOST_STEPS = 40
# Refinement has stagnated after this many steps in a row that do not halve the error. One such step proves
# nothing, since the error can rise while x improves.
_MOST_IDLE_STEPS = 3
# A step that lowers an error by this factor shows that the factor still has digits to give.
_FAST_FALL = 16
_MAX_ITER = Status.MAX_ITER.value


@dataclass(slots=True)
class Refined(Generic[Vector, Scalar]):
    """The outcome of `refine`."""

    best: Measurement[Vector, Scalar]
    #: See `Problem.verdict`.
    status: Any
    steps: Scalar
    residual: Scalar
    history: list[Scalar]


def refine(
    problem: Problem[Vector, Scalar],
    correct: Callable[[Measurement[Vector, Scalar]], tuple[Vector, Vector | None]],
    max_iter: int | None = None,
    rank_is_known: bool = True,
) -> Refined[Vector, Scalar]:
    """Refine each vector until its error is below the aim, or stops falling. See `Factor.correction`."""
    criterion = problem.criterion
    accept = criterion.accept
    aim = criterion.aim
    if criterion.tol is None and criterion.has_spare_digits:
        # A second step costs little, and takes single-precision data far beyond their own rounding.
        aim = aim * aim * criterion.depth
    residual_aim = min(accept, criterion.aim)

    measured = problem.origin() if problem.start is None else problem.first()
    best = measured
    history = [measured.objective]
    active = measured.error > aim
    steps = 0.0 * active
    idle_steps = steps
    for taken in range(_MOST_STEPS if max_iter is None else max_iter):
        # On a device the first step is taken unasked, since asking would mean waiting.
        if (taken or on_host(active)) and not anywhere(active):
            break
        # A vector that has finished moves too. That does no harm, since its best iterate is kept.
        last = measured
        change, image = correct(last)
        measured = problem.after(last, change, image)
        error = measured.error
        steps = steps + active
        history.append(where(active, measured.objective, history[-1]))

        gained = (error < best.error / 2) | (measured.gradient_error < last.gradient_error / _FAST_FALL)
        idle_steps = where(gained, 0.0 * steps, idle_steps + 1)
        # While the residual still falls fast, b may be within reach, and x can gain more digits.
        falling = (measured.residual_error < last.residual_error / _FAST_FALL) & (taken > 0)
        is_better = (error < best.error) | (falling & (error <= accept))
        best = measured.where(active & is_better, best)

        # Without a known rank a step may gain only a few digits, so the first that passes gets another.
        failing = (error if rank_is_known else last.error) > accept
        unfinished = (error > aim) & (idle_steps < _MOST_IDLE_STEPS) & (failing | (taken == 0))
        active = active & (unfinished | (falling & (measured.residual_error > residual_aim)))

    failure = where(active & (max_iter is not None), _MAX_ITER, STAGNATED)
    status, residual = problem.verdict(best, failure)
    return Refined(best, status, steps, residual, history)


def array_result(z: np.ndarray, r: np.ndarray, refined: Refined[np.ndarray, float]) -> Result:
    """Return the answer (z, r) for one vector as blocks, with the figures of its refinement."""
    figures = np.array([refined.steps, refined.residual, *refined.history], z.real.dtype)
    record = figures.reshape(-1, 1, 1, 1)
    return Result.from_record(z[None, :, None], r[None, :, None], record, refined.status)


class Refinement(CompleteMethod):
    """The method for a factor that is as good as exact. With `adjoint` it solves with a square Bᴴ."""

    keeps_range = False

    def __init__(self, factor: Factor, adjoint: bool = False) -> None:
        self.factor = factor
        self.adjoint = adjoint

    @property
    def form(self) -> BlockForm:
        form = self.factor.form
        return form.adjoint if self.adjoint and isinstance(form, SquareForm) else form

    def in_range(self) -> "Refinement":
        """`MinimumNorm` asks for this and `undamped` only where a basis of the null space is missing."""
        raise TypeError("an exact factor comes with a basis of its null space")

    undamped = in_range

    @cached_property
    def _array_form(self) -> ArrayForm | None:
        return array_form(self.form)

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        factor = self.factor
        factor.expect(side.v.shape[-1])
        stiffness = factor.stiffness(stop.criterion) if side.long else 1.0
        stop = stop._replace(rank=factor.rank, stiffness=stiffness, uncertainty=factor.uncertainty)
        array_solve = factor.on_arrays(self.adjoint)
        if side.v.shape[-1] == 1 and array_solve is not None and self._array_form is not None:
            result = self._on_arrays(self._array_form, array_solve, side, start, stop)
        else:
            result = self._on_blocks(side, start, stop)
        result.next_start = Start(result.z, result.r)
        result.full_rank = factor.rank is not None and factor.rank.full
        return result

    def _on_blocks(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        def correct(measured: Measurement) -> tuple[Tensor, Tensor | None]:
            if self.adjoint:
                return self.factor.solve_adjoint(measured.g), None
            return self.factor.correction(measured.g, measured.iterate, side.long)

        problem = pose(self.form, side, start, stop, exact=True)
        refined = refine(problem, correct, stop.max_iter, rank_is_known=stop.rank is not None)
        return Result(
            z=refined.best.iterate.z,
            r=refined.best.iterate.r,
            status=refined.status.to(torch.int8),
            steps=refined.steps.to(refined.residual.dtype),
            residual=refined.residual,
            history=torch.stack(refined.history),
            consistent=side.long and everywhere(refined.best.residual_error <= stop.criterion.accept),
        )

    def _on_arrays(
        self, form: ArrayForm, solve: Solve, side: RightHandSide, start: Start | None, stop: StoppingRule
    ) -> Result:
        """Do the same for one vector. A factor that works on arrays has no basis of a null space."""
        first = None
        if start is not None:
            first = Start(as_1d(start.z), None if start.r is None else as_1d(start.r))
        problem: Problem[np.ndarray, float] = problem_class(form, side.long)(
            form,
            as_1d(side.v),
            stop.criterion,
            start=first,
            full_rank=stop.rank is not None,
            stiffness=float(stop.stiffness),
        )
        refined = refine(
            problem, lambda measured: (solve(measured.g), None), stop.max_iter, stop.rank is not None
        )
        z, r = refined.best.iterate
        result = array_result(z, r, refined)
        result.consistent = side.long and refined.best.residual_error <= stop.criterion.accept
        return result
