"""The outer loop of an iteration: take a segment of steps, measure the true residual, and then decide.

The direction is kept from one segment to the next, so rounding does not accumulate and no progress is lost.
A vector restarts only when a segment fails to deliver the progress that its recurrence reported.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.kernels.step_state import GREW, NO_CURVATURE
from nfnet.operators.buffers import weighted_squares
from nfnet.solver.algebra.arithmetic import norm, times
from nfnet.solver.interfaces.method import StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, Stepper
from nfnet.solver.krylov.smoothing import has_run_away, smoothed
from nfnet.solver.reporting import history
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.problem import Measurement, Problem

#: If this is set, it is called after each segment with the number of steps and the largest remaining error.
progress: ContextVar[Callable[[int, float], None] | None] = ContextVar("progress", default=None)

# A vector has stagnated after this many restarts without progress. One alone may only have been unlucky.
_MOST_RESTARTS = 3
# A segment ends when the gradient's squared size has grown by this factor. Conjugate gradients let it rise
# for a while, but such growth shows that N z = g has no solution.
_MOST_GROWTH = 1e8
# If N is singular, steps on a g that is mere rounding move z along the null space. So a vector that passes
# already is allowed only this growth of g, and only this relative change in z.
_MOST_GROWTH_WHEN_PASSING = 1e2
_MOST_CHANGE_WHEN_PASSING = 1e-2


class Limits(NamedTuple):
    #: The most steps in all.
    steps: int
    #: The iteration has stagnated after this many steps without halving the error.
    patience: int
    #: The most steps in one segment, so that Ctrl-C and progress bars get their turn.
    segment: int


def drive(
    problem: Problem, stepper_for: Callable[[Tensor], Stepper], limits: Limits, stop: StoppingRule
) -> Result:
    """Iterate until every vector has converged or stopped. `stepper_for` makes a stepper for a metric.

    A vector that passes `Criterion.accept` gets one more short segment in which to reach `Criterion.aim`.
    """
    iteration = _Iteration(problem, stepper_for, limits, stop)
    while iteration.taken < limits.steps and iteration.active.any():
        if not iteration.take_segment():
            break
    return iteration.result()


class _Iteration:
    """The state of an iteration between two segments. The tensors have one entry for each vector."""

    def __init__(
        self, problem: Problem, stepper_for: Callable[[Tensor], Stepper], limits: Limits, stop: StoppingRule
    ) -> None:
        self.problem = problem
        self.criterion = problem.criterion
        self.stepper_for = stepper_for
        self.limits = limits
        self.stop = stop

        self.measured = problem.first()
        self.best = self.measured
        self.first_objective = self.measured.objective
        self.first_residual = self.measured.residual
        self.metric = _metric(problem, self.measured.g)
        self.stepper = stepper_for(self.metric)
        #: The size Σ metric |g|² of the gradient, and the least that it has been.
        self.size = weighted_squares(self.measured.g, self.metric)
        self.least_size = self.size

        #: In single precision the true residual cannot show the depth that is wanted. The recurrence can, so
        #: every vector takes a last segment on trust.
        self.trusts_recurrence = (
            problem.full_rank
            and not problem.monotone
            and self.criterion.depth > 1
            and not self.criterion.has_spare_digits
        )
        self.active = self._above_aim()
        self.restart = torch.zeros_like(self.active)
        self.status = torch.full_like(self.measured.error, Status.STAGNATED.value, dtype=torch.int8)
        self.steps = torch.zeros_like(self.measured.error)
        #: The most steps that any active vector has taken.
        self.taken = 0
        #: The error when it was last halved, the steps until then, and the restarts since.
        self.halved_error = self.measured.error
        self.halved_at = self.steps
        self.restarts = self.steps
        self.pieces: list[history.Piece] = []
        self.may_have_drifted = False

    def _above_aim(self) -> Tensor:
        return self.measured.error > (0 if self.trusts_recurrence else self.criterion.aim)

    def take_segment(self) -> bool:
        """Take one segment, and return whether the iteration may go on."""
        last = self.measured
        last_size = self.size
        was_passing = last.error <= self.criterion.accept
        segment = self.stepper.run(last.g, self._goal(was_passing))

        self.measured = self.problem.after(last, segment.change)
        self.size = weighted_squares(self.measured.g, self.metric)
        self.steps = self.steps + segment.steps
        self.taken += len(segment.falls)
        values = _history_of(segment, self.measured, self.problem.monotone)
        self.pieces.append(history.Piece(values, segment.steps))
        self._keep_best(last, segment, was_passing)
        report = progress.get()
        if report is not None:
            report(len(segment.falls), float(self.best.error.max()))

        self.active = self.active & self._above_aim() & ~was_passing
        if not self.active.any():
            return False
        self._choose_restarts(segment, last_size)
        self._retire(segment)
        return self._charge(last, segment)

    def _goal(self, passing: Tensor) -> SegmentGoal:
        length = min(self.limits.segment, self.limits.patience, self.limits.steps - self.taken)
        if self.stop.budget is not None:
            length = min(length, max(self.stop.budget.first_check, 2 * self.taken))
        only_polishing = not (self.trusts_recurrence or (self.active & ~passing).any())
        if only_polishing:
            length = min(length, 8 + self.taken // 4)

        # Slow growth spans several segments, so a watch for it remembers the least size across them.
        remembers = self.stop.stops_on_growth
        self.least_size = torch.minimum(self.least_size, self.size) if remembers else self.size
        growth = torch.full_like(self.size, _MOST_GROWTH)
        growth.masked_fill_(passing & (not self.trusts_recurrence), _MOST_GROWTH_WHEN_PASSING)
        wanted = self._wanted_error(passing)
        return SegmentGoal(
            active=self.active,
            restart=self.restart,
            least=self.least_size,
            target=self._target_size(wanted, passing),
            growth=growth,
            drop=self._target_drop(wanted),
            steps=length,
        )

    def _wanted_error(self, passing: Tensor) -> Tensor:
        """Return the error that the next segment aims at, which is a little below the level that it needs."""
        criterion = self.criterion
        to_pass = max(criterion.aim, criterion.accept / 2, criterion.data_eps / 4)
        to_finish = criterion.aim / criterion.depth if self.trusts_recurrence else criterion.aim
        return torch.full_like(self.size, 0.95 * to_pass).masked_fill_(passing, 0.95 * to_finish)

    def _target_size(self, wanted: Tensor, passing: Tensor) -> Tensor:
        # A segment gains at most a quarter of the digits, and so ends before its recurrence has drifted.
        deepest = torch.full_like(self.size, self.criterion.eps**0.25)
        deepest.masked_fill_(passing & self.trusts_recurrence, 0.0)
        reduction = torch.maximum(wanted / self.measured.gradient_error, deepest).clamp_max(0.9)
        return self.size * reduction.square()

    def _target_drop(self, wanted: Tensor) -> Tensor:
        """Return the fall in the squared objective after which the residual itself may pass."""
        if not self.problem.monotone:
            return self.size + torch.inf
        left = (wanted / self.measured.residual_error).clamp_max(1.0)
        return self.measured.objective.square() * (1 - left.square())

    def _keep_best(self, last: Measurement, segment: Segment, was_passing: Tensor) -> None:
        broke_down = (segment.stop == GREW) | (segment.stop == NO_CURVATURE)
        self.may_have_drifted = self.may_have_drifted or bool((broke_down & ~was_passing).any())
        to_beat = self.best.error
        if self.trusts_recurrence:
            to_beat = to_beat.clamp_min(self.criterion.accept)
        better = self.active & (self.measured.error < to_beat)
        if was_passing.any():
            moved_far = norm(segment.change) > _MOST_CHANGE_WHEN_PASSING * norm(last.iterate.z)
            suspect = broke_down | (moved_far & (not self.problem.full_rank))
            better &= ~(was_passing & suspect)
        self.best = self.measured.where(better, self.best)

    def _choose_restarts(self, segment: Segment, last_size: Tensor) -> None:
        halved = self.measured.error < self.halved_error / 2
        self.halved_error = torch.where(halved, self.measured.error, self.halved_error)
        self.halved_at = torch.where(halved, self.steps, self.halved_at)

        reported_progress = (segment.stop > 0) & (segment.stop != GREW)
        made_progress = halved | (self.size < last_size / 4)
        restart = reported_progress & ~made_progress
        if self.measured.restart is not None:
            restart = restart | self.measured.restart
        self.restarts = (self.restarts + restart) * ~halved
        # After a segment that solved the system outright, g is rounding. It owes nothing to the last p.
        self.restart = restart | (self.size < self.criterion.eps * last_size)

    def _retire(self, segment: Segment) -> None:
        """Stop the vectors that are stuck or out of steps."""
        out_of_patience = self.steps - self.halved_at >= self.limits.patience
        stuck = (self.restarts >= _MOST_RESTARTS) | out_of_patience | ~self.size.isfinite()
        if self.problem.form.square:
            indefinite = self.active & (segment.stop == NO_CURVATURE)
            self.status[indefinite] = Status.NOT_POSITIVE_DEFINITE.value
            stuck = stuck | indefinite
        out_of_steps = self.steps >= self.limits.steps
        self.status[~stuck & out_of_steps] = Status.MAX_ITER.value
        self.active = self.active & ~stuck & ~out_of_steps
        if self.stop.stops_on_growth:
            self.active = self.active & (segment.stop != GREW)
        self.taken = int((self.steps * self.active).max())

    def _charge(self, last: Measurement, segment: Segment) -> bool:
        """Charge a segment to the budget, and return whether any of the budget is left."""
        budget = self.stop.budget
        if budget is None or not self.active.any():
            return True
        remaining = segment.steps * _segments_left(last, self.measured, self.criterion.aim)
        budget.charge(int(segment.steps.sum()), float(remaining[self.active].sum()))
        return not budget.exhausted

    def result(self) -> Result:
        problem = self.problem
        stop = self.stop
        if self.taken >= self.limits.steps:
            self.status[self.active] = Status.MAX_ITER.value
        # The error can rise while z improves, so a vector that was only cut short keeps its last iterate.
        cut_short = self.status == Status.MAX_ITER.value
        if stop.exhausted:
            cut_short = cut_short | self.active
        cut_short = cut_short & (self.best.error > self.criterion.accept) & self.measured.error.isfinite()
        best = self.measured.where(cut_short, self.best)
        curve = history.join(self.first_objective, self.pieces)

        if stop.max_iter is not None and not (problem.monotone or stop.exhausted):
            ran_away = cut_short & has_run_away(best.residual, self.first_residual, self.steps)
            if ran_away.any():
                smooth, smooth_curve = smoothed(problem, self.stepper_for(self.metric), len(curve) - 1)
                best = smooth.where(ran_away, best)
                curve = torch.where(ran_away, smooth_curve, curve)

        status, residual = problem.verdict(best, self.status)
        return Result(
            z=best.iterate.z,
            r=best.iterate.r,
            status=status,
            steps=self.steps,
            residual=residual,
            history=curve,
            next_start=Start(best.iterate.z, best.iterate.r),
            consistent=bool((best.residual_error <= self.criterion.accept).all()),
            may_have_drifted=self.may_have_drifted,
        )


def _metric(problem: Problem, g: Tensor) -> Tensor:
    """Return the weights of |g|² in a norm that falls as the problem's error does, given the first g.

    Where the test has two errors, the norm is their sum, with each scaled to 1 at the first g.
    """
    weightings = [
        torch.ones_like(problem.form.scale) if weights is None else weights
        for weights in problem.gradient_weights()
    ]
    if len(weightings) == 1:
        return weightings[0].square()
    parts = []
    for weights in weightings:
        size = norm(times(g, weights)).amax(-1, keepdim=True)
        unit = torch.where(size > 0, size, weights.amax(-2, keepdim=True))
        parts.append((weights / unit).square())
    return torch.add(*parts).nan_to_num_()


def _segments_left(last: Measurement, measured: Measurement, aim: float) -> Tensor:
    """Forecast how many more segments like the last one would reach the aim."""
    gain = torch.maximum(last.gradient_error / measured.gradient_error, last.error / measured.error)
    return (measured.error / aim).log() / gain.log().clamp_min(1e-2)


def _history_of(segment: Segment, measured: Measurement, monotone: bool) -> Tensor:
    """Return the objective after each step of a segment. The last value is the recomputed one."""
    last = measured.objective[None]
    if len(segment.falls) == 1:
        return last
    if monotone:
        later_falls = segment.falls[1:].flip(0).cumsum(0).flip(0)
        return torch.cat([(measured.objective.square() + later_falls).sqrt(), last])
    is_before_last = history.ordinals(segment.falls) < segment.steps
    return torch.where(is_before_last, segment.squares.sqrt(), measured.objective)
