"""Projected Polak-Ribière steps. Each may bind and release many unknowns, for two or three products."""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fitting.bounded.problem import BoundedProblem, in_any_unknown
from nfnet.solver.algebra.arithmetic import add_scaled, dot
from nfnet.solver.algebra.scaling import has_even_columns
from nfnet.solver.krylov.recurrence import Direction, next_direction, ratio

# The descent is compared with its rounding once in this many steps, since that costs a good part of a step.
_STEPS_PER_CHECK = 8


class Projected(NamedTuple):
    x: Tensor
    #: The root of the objective after each step.
    curve: list[Tensor]


class _Line(NamedTuple):
    """The exact line search along a direction p."""

    image: Tensor  # A p
    length: Tensor


class _Step(NamedTuple):
    x: Tensor
    r: Tensor
    #: Whether the next direction may build on this one. If not, the recurrence restarts.
    continues: Tensor


def projected_steps(problem: BoundedProblem, x: Tensor, active: Tensor, limit: int) -> Projected:
    """Take at most `limit` steps for the `active` vectors. No step raises the objective or leaves the box."""
    form = problem.form
    tol = problem.criterion.tol
    weights = None if has_even_columns(form.scale * form.nonzero_columns) else 1 / form.diagonal
    target = -1.0 if tol is None else tol * problem.b_norm
    r = problem.residual(x)
    curve = []
    last: Direction | None = None
    for taken in range(limit):
        descent = problem.descent(r, x)
        movable = problem.can_move(x, descent)
        descent = descent * movable
        if taken % _STEPS_PER_CHECK == 0:
            active = active & _exceeds_rounding(problem, descent, x)
            if not active.any():
                break
        direction = next_direction(descent, descent if weights is None else descent * weights, last)
        p = direction.p * (movable & problem.can_move(x, direction.p))
        x, r, continues = _step(problem, x, r, p, descent, active)
        last = Direction(p=p, descent=descent, gamma=direction.gamma * continues)  # γ = 0 gives β = 0.
        curve.append(problem.objective_root(r, x))
        active = active & (curve[-1] > target)
    return Projected(x=x, curve=curve)


def _exceeds_rounding(problem: BoundedProblem, descent: Tensor, x: Tensor) -> Tensor:
    criterion = problem.criterion
    rounding = problem.descent_noise(x) * (criterion.rounding / criterion.accept)
    return in_any_unknown(descent.abs() > rounding)


def _search_line(problem: BoundedProblem, p: Tensor, descent: Tensor, active: Tensor) -> _Line:
    image = problem.form.forward(p)
    curvature = problem.objective_root(image, p).square()
    return _Line(image=image, length=ratio(dot(p, descent), curvature).clamp_min(0.0) * active)


def _step(problem: BoundedProblem, x: Tensor, r: Tensor, p: Tensor, descent: Tensor, active: Tensor) -> _Step:
    """Move to the minimum along p. If that lies outside the box, move toward its projection."""
    line = _search_line(problem, p, descent, active)
    minimum = add_scaled(x, line.length, p)
    projection = problem.clip(minimum)
    if torch.equal(projection, minimum):
        return _Step(x=projection, r=add_scaled(r, -line.length, line.image), continues=line.length > 0)

    change = projection - x
    line = _search_line(problem, change, descent, active)
    # A parabola is below its start up to twice the best length. The projection lies at length 1.
    is_lower = line.length > 0.5
    length = torch.where(is_lower, 1.0, line.length)
    x = torch.where(is_lower, projection, problem.clip(add_scaled(x, length, change)))
    return _Step(x=x, r=add_scaled(r, -length, line.image), continues=is_lower)
