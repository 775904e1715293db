"""The first half of a round: move to the minimum on the current face, or as far as the box allows."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.faces import FaceSolution, solve_on_faces
from nfnet.fitting.bounded.problem import BoundedProblem, in_any_unknown

# A blocked step tries this many lengths, from 1 downward by halves. Without them a round would bind only one
# unknown.
_HALVINGS = 12


class FaceStep(NamedTuple):
    x: Tensor
    #: The unknowns that are still free.
    free: Tensor
    #: The vectors that have reached the minimum on their face. A bound has blocked the other active ones.
    arrived: Tensor
    face: FaceSolution


def step_on_faces(
    problem: BoundedProblem, options: Options, x: Tensor, free: Tensor, active: Tensor
) -> FaceStep:
    """Move the `active` vectors, and bind the unknowns that block their way."""
    face, blocked = _minimize_on_faces(problem, options, x, free, active)
    reached = problem.clip(face.x)
    if blocked.any():
        reached = torch.where(blocked, _search_projected_path(problem, x, face.x, blocked), reached)
        free = free & (~blocked | problem.can_move(reached, face.x - reached))
    return FaceStep(x=torch.where(active, reached, x), free=free, arrived=active & ~blocked, face=face)


def _leaves_box(problem: BoundedProblem, y: Tensor, active: Tensor) -> Tensor:
    """Mark the active vectors that lie outside the box by more than rounding."""
    excess = y - problem.clip(y)
    outside = active & in_any_unknown(excess != 0)
    if not outside.any():
        return outside
    return outside & ~problem.is_insignificant(excess, y)


def _minimize_on_faces(
    problem: BoundedProblem, options: Options, x: Tensor, free: Tensor, active: Tensor
) -> tuple[FaceSolution, Tensor]:
    """Return a minimizer on each face, and a mask of those that lie outside the box."""
    face = solve_on_faces(problem.arguments, options, x, free, active)
    blocked = _leaves_box(problem, face.x, active)
    if not blocked.any():
        return face, blocked

    # On an ill-conditioned face, x may be as good as a minimizer that lies far from it.
    r = problem.residual(x)
    stays = blocked & (problem.is_insignificant(face.x - x, x) | problem.fits_exactly(r, x))
    face = face._replace(x=torch.where(stays, x, face.x))
    blocked = blocked & ~stays
    has_others = blocked & ~face.unique
    if not has_others.any():
        return face, blocked

    # Of many minimizers, the nearest to x is the likeliest to lie within the box.
    change = solve_on_faces(replace(problem.arguments, b=r), options, torch.zeros_like(x), free, has_others)
    nearest = FaceSolution(
        x=torch.where(has_others, x + change.x, face.x),
        r=torch.where(has_others, change.r, face.r),
        status=torch.where(has_others, change.status, face.status),
        unique=torch.where(has_others, change.unique, face.unique),
        route=face.route + change.route,
    )
    return nearest, _leaves_box(problem, nearest.x, active)


def _search_projected_path(problem: BoundedProblem, x: Tensor, y: Tensor, blocked: Tensor) -> Tensor:
    """Return the point where the way from x to y meets a bound, or a lower one on clip(x + t (y - x))."""
    change = y - x
    bounds = torch.where(change > 0, problem.upper, problem.lower)
    breakpoints = torch.where(change != 0, (bounds - x) / change, torch.inf)

    def point_at(t: Tensor | float) -> Tensor:
        return torch.where(breakpoints <= t, bounds, problem.clip(x + t * change))

    def height(point: Tensor) -> Tensor:
        return problem.objective_root(problem.residual(point), point)

    first_breakpoint = breakpoints.amin(1, keepdim=True).clamp_max(1.0)
    best = point_at(first_breakpoint)
    height_to_beat = height(best)
    searching = blocked
    for halvings in range(_HALVINGS):
        t = 0.5**halvings
        searching = searching & (t > first_breakpoint)
        if not searching.any():
            break
        point = point_at(t)
        is_lower = searching & (height(point) < height_to_beat)
        best = torch.where(is_lower, point, best)
        searching = searching & ~is_lower
    return best
