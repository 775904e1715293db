"""The outer loop of an iteration: run a cycle, look at the true residual, and go on, restart or stop."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.kernels.step_state import GREW, NO_CURVATURE
from nfnet.operators.buffers import weighted_squares
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.interfaces.method import Result, StoppingRule
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, Stepper
from nfnet.solver.krylov.smoothing import has_run_away, smoothed
from nfnet.solver.reporting import history
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.problem import Measurement, Problem

#: If set, called after each cycle with its number of steps and the largest error that remains.
progress: ContextVar[Callable[[int, float], None] | None] = ContextVar("progress", default=None)

_STRIKES = 3  # cycles that end without the progress that they reported
# If N is singular, steps on a g that is mere rounding move z along the null space, by about g's growth times
# that rounding. So a vector that already passes is allowed very little.
_GROWTH, _GROWTH_AT_THE_END, _LAST_CHANGE = 1e8, 1e2, 1e-2


class Limits(NamedTuple):
    steps: int
    #: Steps without halving the error, after which the iteration has stagnated.
    patience: int
    #: Steps in one cycle, so that Ctrl-C and progress bars get their turn.
    cycle: int


def drive(
    problem: Problem, stepper_for: Callable[[Tensor], Stepper], limits: Limits, stop: StoppingRule
) -> Result:
    """Each vector stops on its own. One that passes `accept` gets one more short cycle to reach `aim`."""
    criterion, budget = problem.criterion, stop.budget
    accept, aim = criterion.accept, criterion.aim
    best = gauge = problem.first()
    metric = problem.metric(gauge.g)
    stepper, first, start_residual = stepper_for(metric), gauge.objective, gauge.residual
    # Where the true residual cannot show the depth that is wanted, the last cycle's recurrence must.
    blind = (
        problem.full_rank
        and not problem.monotone
        and criterion.depth > 1
        and criterion.data == criterion.work
    )
    active, mark = gauge.error > (0 if blind else aim), gauge.error
    steps = strikes = marked_at = torch.zeros_like(mark)
    status = torch.full_like(mark, Status.STAGNATED.value, dtype=torch.int8)
    restart, size = torch.zeros_like(active), weighted_squares(gauge.g, metric)
    least, taken, curves, strayed = size, 0, [], False

    while taken < limits.steps and active.any():
        passing = gauge.error <= accept
        length = min(limits.cycle, limits.patience, limits.steps - taken)
        if budget is not None:
            length = min(length, max(budget.first_look, 2 * taken))
        if not (blind or (active & ~passing).any()):
            length = min(length, 8 + taken // 4)
        least = torch.minimum(least, size) if stop.wary else size  # slow growth spans several cycles
        target, drop = _targets(problem, gauge, size, passing, blind)
        growth = torch.full_like(mark, _GROWTH).masked_fill_(passing & (not blind), _GROWTH_AT_THE_END)
        cycle = stepper.run(gauge.g, SegmentGoal(active, restart, least, target, growth, drop, length))

        last, last_size, gauge = gauge, size, problem.after(gauge, cycle.change)
        size = weighted_squares(gauge.g, metric)
        curves.append((_curve(cycle, gauge, problem.monotone), cycle.steps))
        wild = (cycle.stop == GREW) | (cycle.stop == NO_CURVATURE)
        strayed = strayed or bool((wild & ~passing).any())
        better = active & (gauge.error < (best.error.clamp_min(accept) if blind else best.error))
        if passing.any():
            far = (norm(cycle.change) > _LAST_CHANGE * norm(last.state.z)) & (not problem.full_rank)
            better &= ~(passing & (wild | far))
        best, steps = gauge.where(better, best), steps + cycle.steps
        if (report := progress.get()) is not None:
            report(len(cycle.falls), float(best.error.max()))
        active, taken = active & (gauge.error > (0 if blind else aim)) & ~passing, taken + len(cycle.falls)
        if not active.any():
            break

        improved = gauge.error < mark / 2
        mark, marked_at = torch.where(improved, gauge.error, mark), torch.where(improved, steps, marked_at)
        restart = (cycle.stop > 0) & (cycle.stop != GREW) & ~improved & ~(size < last_size / 4)
        if gauge.restart is not None:
            restart = restart | gauge.restart
        strikes = (strikes + restart) * ~improved
        # After a cycle that finished the job outright, g is rounding and owes nothing to the last direction.
        restart = restart | (size < criterion.eps * last_size)
        stuck = (strikes >= _STRIKES) | (steps - marked_at >= limits.patience) | ~size.isfinite()
        if problem.form.square:
            indefinite = active & (cycle.stop == NO_CURVATURE)
            status[indefinite] = Status.NOT_POSITIVE_DEFINITE.value
            stuck = stuck | indefinite
        active = active & ~(stuck | (cycle.stop == GREW) if stop.wary else stuck) & (steps < limits.steps)
        status[~stuck & (steps >= limits.steps)] = Status.MAX_ITER.value
        taken = int((steps * active).max())
        if budget is not None and active.any():
            remaining = cycle.steps * _cycles_left(last, gauge, aim)
            if budget.charge(int(cycle.steps.sum()), float(remaining[active].sum())):
                break

    if taken >= limits.steps:
        status[active] = Status.MAX_ITER.value
    # An error can rise while z improves, so one that was only cut short keeps its last iterate.
    cut_short = (status == Status.MAX_ITER.value) | (active if stop.exhausted else False)
    cut_short = cut_short & (best.error > accept) & gauge.error.isfinite()
    best, curve = gauge.where(cut_short, best), history.join(first, curves)
    if stop.max_iter is not None and not (problem.monotone or stop.exhausted):
        worse = cut_short & has_run_away(best.residual, start_residual, steps)
        if worse.any():
            smooth, smooth_curve = smoothed(problem, stepper_for(metric), len(curve) - 1)
            best, curve = smooth.where(worse, best), torch.where(worse, smooth_curve, curve)
    status, residual = problem.verdict(best, status)
    result = Result(*best.state, status, steps, residual, curve, iterate=best.state, strayed=strayed)
    result.reached = bool((best.residual_error <= accept).all())
    return result


def _targets(
    problem: Problem, gauge: Measurement, size: Tensor, passing: Tensor, blind: bool
) -> tuple[Tensor, Tensor]:
    """The size of g, and the fall in the squared objective, at which the next look is due."""
    criterion = problem.criterion
    near = max(criterion.aim, criterion.accept / 2, criterion.data_eps / 4)
    last = criterion.aim / criterion.depth if blind else criterion.aim
    wanted = torch.full_like(size, 0.95 * near).masked_fill_(passing, 0.95 * last)
    # A cycle ends before the recurrence drifts from the true residual.
    deepest = torch.full_like(size, criterion.eps**0.25).masked_fill_(passing & blind, 0.0)
    reduction = torch.maximum(wanted / gauge.gradient_error, deepest).clamp_max(0.9)
    if not problem.monotone:
        return size * reduction.square(), size + torch.inf
    left = (wanted / gauge.residual_error).clamp_max(1.0)
    return size * reduction.square(), gauge.objective.square() * (1 - left.square())


def _cycles_left(last: Measurement, gauge: Measurement, aim: float) -> Tensor:
    rate = torch.maximum(last.gradient_error / gauge.gradient_error, last.error / gauge.error).log()
    return (gauge.error / aim).log() / rate.clamp_min(1e-2)


def _curve(cycle: Segment, after: Measurement, monotone: bool) -> Tensor:
    """The history of a cycle, ending on the true value."""
    if len(cycle.falls) == 1:
        return after.objective[None]
    if monotone:
        later = cycle.falls[1:].flip(0).cumsum(0).flip(0)
        return torch.cat([(after.objective.square() + later).sqrt(), after.objective[None]])
    return torch.where(history.ordinals(cycle.falls) < cycle.steps, cycle.squares.sqrt(), after.objective)
