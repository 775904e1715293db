"""Finding the minimizer within bounds, and checking it. Nothing here is differentiated."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.fitting.bounded.problem import BoundedProblem, in_any_unknown
from nfnet.fitting.bounded.rounds import RoundSettings, RoundsResult, take_rounds
from nfnet.fitting.bounded.start import Start, find_start, stored_for_search
from nfnet.fitting.bounded.ties import break_ties
from nfnet.fitting.bounded.units import in_moderate_units
from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import Stage, merged
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import criterion_for


class Minimizer(NamedTuple):
    x: Tensor
    #: The unknowns that are on no bound, and those that the lower one holds.
    free: Tensor
    held_by_lower: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor


def search(arguments: Arguments, options: Options, route: list[Stage]) -> Minimizer:
    """Find the shortest minimizer, and append the stages that found it to `route`."""
    dtype = arguments.matrix.dtype
    arguments.matrix.check(arguments.batch)
    scaled, x_unit, b_unit = in_moderate_units(stored_for_search(arguments))
    criterion = criterion_for(dtype, scaled.b.dtype, max(scaled.matrix.shape), options.tol)
    problem = BoundedProblem(scaled, criterion)
    face_options = replace(options, precision=dtype, max_iter=None, tol=None)

    x0 = problem.shortest_point if scaled.guess is None else problem.clip(scaled.guess)
    start = find_start(problem, face_options, x0, options.max_iter)
    result = _finish(start, face_options, options.max_iter)

    x = result.x
    r = problem.residual(x)
    descent = problem.descent(r, x)
    status = _checked_status(problem, x, r, descent, result.status)
    route += _stages(start, result, status)

    residual = norm(r)
    steps = len(start.curve) + result.rounds
    curve = _history(start, result, x0, steps)
    if start.problem is not problem:
        # The reduced problem lacks the part of b that is outside A's range.
        outside_squares = residual.square() - column_squares(start.problem.residual(x))
        curve = curve.hypot(outside_squares.clamp_min(0).sqrt())
    # Of two equal bounds, the one that the descent presses against holds the unknown.
    held_by_lower = (x <= problem.lower) & ((x < problem.upper) | (descent <= 0))
    return Minimizer(
        x=(x * x_unit).to(dtype),
        free=result.free,
        held_by_lower=held_by_lower,
        status=status,
        steps=steps.to(dtype),
        residual=(residual * b_unit).to(dtype),
        history=(curve * b_unit).to(dtype),
    )


def _finish(start: Start, options: Options, max_iter: int | None) -> RoundsResult:
    """Take rounds from the first guess, and then choose the shortest of several minimizers."""
    problem = start.problem
    if max_iter is None:
        # This limit only ends a repetition that rounding has caused.
        most_rounds = 100 + 10 * min(problem.form.shape[1], 500)
    else:
        most_rounds = max_iter - len(start.curve)
    settings = RoundSettings(
        options=options, most_rounds=most_rounds, with_projected_steps=not start.compiled
    )
    result = take_rounds(problem, settings, start.x, start.tested)
    is_shortest = start.compiled and problem.damp is None
    if not is_shortest:
        result = break_ties(problem, settings, result)
    if max_iter is None:
        at_limit = result.status == Status.MAX_ITER.value
        return result._replace(status=result.status.masked_fill(at_limit, Status.STAGNATED.value))
    return result


def _checked_status(problem: BoundedProblem, x: Tensor, r: Tensor, descent: Tensor, status: Tensor) -> Tensor:
    """Check the optimality conditions once more, on the given problem and from the recomputed descent."""
    converged = status == Status.CONVERGED.value
    is_noise = descent.abs() <= problem.descent_noise(x)
    violated = in_any_unknown(problem.can_move(x, descent) & ~is_noise)
    status = status.masked_fill(converged & problem.rounding_rivals_b(x), Status.RANK_UNCLEAR.value)
    status = status.masked_fill(converged & _may_hide_a_pull(problem, x, r), Status.ROWS_TOO_UNEVEN.value)
    return status.masked_fill(converged & violated, Status.STAGNATED.value)


def _may_hide_a_pull(problem: BoundedProblem, x: Tensor, r: Tensor) -> Tensor:
    """Mark the vectors in which the descent of an unknown on a bound may have underflowed to zero."""
    if not problem.underflowing.any():
        return problem.vector_mask(False)
    on_bound = ~problem.is_inside(x) & (problem.lower < problem.upper)
    return in_any_unknown(problem.underflowing & on_bound) & ~problem.fits_exactly(r, x)


def _stages(start: Start, result: RoundsResult, status: Tensor) -> list[Stage]:
    """Return the stages of the start and of the solves on faces, and one that sums up the rounds."""
    on_faces = merged(stage._replace(method=f"within bounds: {stage.method}") for stage in result.route)
    stages = start.route + on_faces
    summary = Stage(
        method="active set",
        preconditioner=stages[-1].preconditioner if stages else "factor",
        steps=int(result.rounds.max()),
        reason=Status(int(status.max())),
        rules=False,
    )
    return [*stages, summary]


def _history(start: Start, result: RoundsResult, x0: Tensor, steps: Tensor) -> Tensor:
    """Return the root of the objective at x0, and after each projected step and each round."""
    problem = start.problem
    first = problem.objective_root(problem.residual(x0), x0)
    curve = start.curve + result.curve
    return history.join(first, [history.Piece(torch.stack(curve), steps)] if curve else [])
