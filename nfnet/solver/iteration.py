"""The outer loop: run a leg, look at the true residual, and go on, restart or stop."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nfnet.kernels.stops import FLAT, GREW
from nfnet.operators.buffers import weighted_squares
from nfnet.solver.criterion import Criterion
from nfnet.solver.problems import Gauge, Problem, Square, State, norm
from nfnet.solver.status import Status
from nfnet.solver.steppers import Goal, Stepper

#: If set, called after each leg with its number of steps and the largest error that remains.
progress: ContextVar[Callable[[int, float], None] | None] = ContextVar("progress", default=None)

_STRIKES = 3  # legs that end without the progress that they reported
# If N is singular, steps on a g that is mere rounding move z along the null space, by about g's growth times
# that rounding. So a vector that already passes is allowed very little.
_GROWTH, _GROWTH_AT_THE_END, _LAST_CHANGE = 1e8, 1e2, 1e-2


@dataclass
class Limits:
    steps: int
    #: Steps without halving the error, after which the iteration has stagnated.
    patience: int
    #: Steps in one leg, so that Ctrl-C and progress bars get their turn.
    leg: int
    #: Try to go from passing to rounding level.
    polish: bool = True
    #: Stop if g grows, as it does when the problem has no solution.
    wary: bool = False
    #: Given the steps just taken and the number that seem to remain, says whether to hand over to a factor.
    abandon: Callable[[int, float], bool] | None = None
    #: Steps before `abandon` is first asked.
    first_look: int = 0


@dataclass
class Outcome:
    """Scalars are ``(members, 1, k)``. `history` has the steps in front, and repeats final values."""

    z: Tensor
    r: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor
    #: g grew at some time, so z may have moved along a null space, where no residual shows it.
    strayed: bool = False

    def has(self, *statuses: Status) -> bool:
        return any(bool((self.status == status.value).any()) for status in statuses)

    @property
    def settled(self) -> bool:
        """Whether no other method could do better."""
        return int(self.status.max()) <= Status.TOLERANCE_UNREACHABLE.value

    def after(self, earlier: "Outcome") -> "Outcome":
        """This outcome, with the steps that came before it."""
        curves = [(earlier.history[1:], earlier.steps), (self.history[1:], self.steps)]
        history = join_history(earlier.history[0], curves)
        history = torch.where(_ordinals(history) > earlier.steps + self.steps, self.history[-1], history)
        return replace(self, steps=earlier.steps + self.steps, history=history)

    def failing(self, status: Status, where: Tensor | bool = True) -> "Outcome":
        marked = torch.full_like(self.status, status.value) * where
        return replace(self, status=torch.maximum(self.status, marked))


def _ordinals(curve: Tensor) -> Tensor:
    return torch.arange(1, len(curve) + 1, device=curve.device).reshape(-1, 1, 1, 1)


def join_history(first: Tensor, curves: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Join legs in which each vector took its own number of steps."""
    history = torch.cat([first[None], *(curve for curve, _ in curves)])
    if (
        first.numel() == 1
        or len(curves) < 2
        or all(bool((steps == len(c)).all()) for c, steps in curves[:-1])
    ):
        return history
    taken = torch.cat(
        [torch.ones_like(first[None], dtype=torch.bool), *(_ordinals(c) <= steps for c, steps in curves)]
    )
    counts = taken.sum(0, keepdim=True)
    places = torch.minimum(_ordinals(history)[: int(counts.max())], counts) - 1
    return history.gather(0, torch.argsort(~taken, dim=0, stable=True).gather(0, places))


def _choose(mask: Tensor, new: Gauge, old: Gauge) -> Gauge:
    if mask.all():
        return new
    z, r, error, residual = (
        torch.where(mask, *pair)
        for pair in zip(
            (*new.state, new.error, new.residual), (*old.state, old.error, old.residual), strict=True
        )
    )
    return new._replace(state=State(z, r), error=error, residual=residual)


def iterate(problem: Problem, stepper: Stepper, criterion: Criterion, limits: Limits) -> Outcome:
    """Each vector stops on its own. One that passes `accept` gets one more short leg to reach `aim`."""
    accept, aim = criterion.accept, criterion.aim if limits.polish else criterion.accept
    deepest = criterion.eps**0.25  # a leg ends here, before the recurrence drifts from the true residual
    floor = torch.finfo(criterion.data).eps / 4
    best = gauge = problem.measure(problem.start(), criterion)
    first, curves, strayed = gauge.objective, [], False
    active, mark = gauge.error > aim, gauge.error
    steps = strikes = marked_at = torch.zeros_like(mark)
    status = torch.full_like(mark, Status.STAGNATED.value, dtype=torch.int8)
    restart, size, taken = torch.zeros_like(active), weighted_squares(gauge.g, problem.metric), 0
    least = size

    while taken < limits.steps and active.any():
        passing = gauge.error <= accept
        wanted = torch.full_like(mark, 0.95 * max(aim, accept / 2, floor)).masked_fill_(passing, 0.95 * aim)
        length = min(limits.leg, limits.patience, limits.steps - taken)
        if limits.abandon is not None:
            length = min(length, max(limits.first_look, 2 * taken))
        if not (active & ~passing).any():
            length = min(length, 8 + taken // 4)
        reduction = (wanted / gauge.gradient_error).clamp(deepest, 0.9)
        drop = (
            gauge.objective.square() - (wanted * gauge.size).square()
            if problem.monotone
            else size + torch.inf
        )
        growth = torch.full_like(mark, _GROWTH).masked_fill_(passing, _GROWTH_AT_THE_END)
        least = torch.minimum(least, size) if limits.wary else size  # slow growth spans several legs
        leg = stepper.run(
            gauge.g, Goal(active, restart, least, size * reduction.square(), growth, drop, length)
        )

        last, last_size = gauge, size
        gauge = problem.measure(problem.advance(gauge, leg.change), criterion)
        size = weighted_squares(gauge.g, problem.metric)
        curves.append((problem.curve(leg, gauge), leg.steps))
        wild = (leg.stop == GREW) | (leg.stop == FLAT)
        strayed = strayed or bool((wild & ~passing).any())
        better = active & (gauge.error < best.error)
        if passing.any():
            better &= ~(passing & (wild | (norm(leg.change) > _LAST_CHANGE * norm(last.state.z))))
        best = _choose(better, gauge, best)
        steps = steps + leg.steps
        if (report := progress.get()) is not None:
            report(len(leg.falls), float(best.error.max()))
        active = active & (gauge.error > aim) & ~passing
        taken += len(leg.falls)
        if not active.any():
            break

        improved = gauge.error < mark / 2
        mark, marked_at = torch.where(improved, gauge.error, mark), torch.where(improved, steps, marked_at)
        restart = (leg.stop > 0) & (leg.stop != GREW) & ~improved & ~(size < last_size / 4)
        if gauge.restart is not None:
            restart = restart | gauge.restart
        strikes = (strikes + restart) * ~improved
        # After a leg that finished the job outright, g is rounding and owes nothing to the last direction.
        restart = restart | (size < criterion.eps * last_size)
        stuck = (strikes >= _STRIKES) | (steps - marked_at >= limits.patience) | ~size.isfinite()
        if isinstance(problem, Square):
            indefinite = active & (leg.stop == FLAT)
            status[indefinite] = Status.NOT_POSITIVE_DEFINITE.value
            stuck = stuck | indefinite
        active = active & ~(stuck | (leg.stop == GREW) if limits.wary else stuck) & (steps < limits.steps)
        status[~stuck & (steps >= limits.steps)] = Status.MAX_ITER.value
        taken = int((steps * active).max())
        if limits.abandon is not None and active.any():
            rate = (
                (last.gradient_error / gauge.gradient_error).log().maximum((last.error / gauge.error).log())
            )
            remaining = leg.steps * (gauge.error / aim).log() / rate.clamp_min(1e-2)
            if limits.abandon(int(leg.steps.sum()), float(remaining[active].sum())):
                break

    if taken >= limits.steps:
        status[active] = Status.MAX_ITER.value
    cut_short = (status == Status.MAX_ITER.value) & (best.error > accept) & gauge.error.isfinite()
    best = _choose(cut_short, gauge, best) if cut_short.any() else best
    outcome = _judge(problem, best, criterion, status, steps, join_history(first, curves))
    outcome.strayed = strayed
    return outcome


def _judge(
    problem: Problem, best: Gauge, criterion: Criterion, status: Tensor, steps: Tensor, history: Tensor
) -> Outcome:
    final = best
    if criterion.tol is not None and criterion.data != criterion.work:
        final = problem.measure(problem.rounded(best.state, criterion.data), criterion)
    passed = final.error <= criterion.accept
    if criterion.tol is not None and not passed.all():
        backward = replace(criterion, tol=None)
        stable = problem.measure(best.state, backward).error <= backward.accept
        status[stable & (status == Status.STAGNATED.value)] = Status.TOLERANCE_UNREACHABLE.value
    return Outcome(*best.state, status * ~passed, steps, final.residual, history)
