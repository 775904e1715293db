"""The active-set method: solve on a face, then bind what left the box or release what pulls inward.

It is Lawson and Hanson's, with many unknowns changing sides at once. No round raises the objective.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.faces import Faces, solve_on_faces
from nfnet.fitting.bounded.problem import Bounded
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status

_HALVINGS = 12
_SAMPLED = 16.0  # by how much rounding may exceed a sample of it
_STRIKES = 3  # releases in a row that change nothing


class Settled(NamedTuple):
    x: Tensor
    free: Tensor
    #: Whether x is the only minimizer on its face.
    unique: Tensor
    status: Tensor
    rounds: Tensor
    curve: list[Tensor]
    route: list[Stage]


def settle(
    problem: Bounded,
    options: Options,
    x: Tensor,
    limit: int,
    tested: Tensor,
    between: Callable[[Tensor, Tensor], Tensor] | None,
) -> Settled:
    """A vector has converged if the solve on its face has, and no unknown on a bound pulls inward.

    A pull that rounding could explain may be real, beside heavy rows or in a weak direction. So it is put to
    the test: its unknown is released, and it counts as none only if that changes nothing. The vectors in
    `tested` have been through that test at the given x.

    After a release, `between` may improve the vectors in a mask by cheaper means.
    """
    free, anchor, curve = problem.inside(x), x, []
    route: list[Stage] = []
    active = torch.ones_like(problem.given, dtype=torch.bool)
    status = torch.full_like(active, Status.MAX_ITER.value, dtype=torch.int8)
    rounds = strikes = torch.zeros_like(problem.given)
    released = torch.zeros_like(active)
    unique = torch.zeros_like(active)
    for _ in range(limit):
        face, blocked = _minimum(problem, options, x, free, active)
        route, rounds = route + face.route, rounds + active
        there, arrived = problem.clip(face.x), active & ~blocked
        if blocked.any():
            there = torch.where(blocked, _toward(problem, x, face.x, blocked), there)
            free = free & (~blocked | problem.allowed(there, face.x - there))
        x = torch.where(active, there, x)
        unique = torch.where(active, face.unique, unique)
        r = problem.residual(x)
        curve.append(problem.length(r, x))

        descent = problem.descent(face.r, x)
        pulling = ~free & problem.allowed(x, descent) & (descent != 0)
        clear = (pulling & (descent.abs() > problem.noise(x))).any(1, keepdim=True)
        idle = released & problem.is_idle(x - anchor, x) if released.any() else released
        fruitless = idle & ~_outweighs_rounding(problem, descent, pulling, free) if idle.any() else idle
        reached = problem.reaches_b(r, x)
        only_rounding_pulls = (fruitless | tested) & ~clear
        passed = arrived & (reached | ~pulling.any(1, keepdim=True) | only_rounding_pulls)
        tested = torch.zeros_like(tested)
        strikes = torch.where(arrived, (strikes + 1) * idle, strikes)
        stuck = active & ~passed & ((strikes >= _STRIKES) | ~curve[-1].isfinite())
        status = torch.where(
            passed, face.status * ~reached, status.masked_fill(stuck, Status.STAGNATED.value)
        )
        active = active & ~passed & ~stuck
        if not active.any():
            break
        arrived = arrived & active
        anchor, released = torch.where(arrived, x, anchor), released | arrived
        free = free | (pulling & arrived)
        if between is not None and (hurried := arrived & clear & (strikes == 0)).any():
            x = between(x, hurried)
            free = torch.where(hurried, problem.inside(x) | pulling, free)
    return Settled(x, free & problem.inside(x), unique, status, rounds, curve, route)


def _outweighs_rounding(problem: Bounded, descent: Tensor, pulling: Tensor, free: Tensor) -> Tensor:
    """Whether a pull exceeds the rounding of b and of the descent.

    The free unknowns show the descent's rounding, since their true descent is zero. A larger pull is real
    even where x is so long that a release seems to change nothing.
    """
    pulls = descent.abs() / problem.form.scale
    shown = _SAMPLED * (pulls * free).amax(1, keepdim=True)
    return (pulls * pulling).amax(1, keepdim=True) > shown + problem.criterion.accept * problem.given


def _minimum(
    problem: Bounded, options: Options, x: Tensor, free: Tensor, active: Tensor
) -> tuple[Faces, Tensor]:
    """A minimizer on each face, and whether it lies outside the box by more than rounding."""

    def outside(y: Tensor) -> Tensor:
        excess = y - problem.clip(y)
        found = active & (excess != 0).any(1, keepdim=True)
        return found & ~problem.is_idle(excess, y) if found.any() else found

    arguments = problem.arguments
    face = solve_on_faces(arguments, options, x, free, active)
    blocked = outside(face.x)
    if blocked.any():
        # On an ill-conditioned face, x may be as good as a minimizer that lies far from it.
        stays = blocked & (problem.is_idle(face.x - x, x) | problem.reaches_b(problem.residual(x), x))
        face = face._replace(x=torch.where(stays, x, face.x))
        blocked = blocked & ~stays
    if not (again := blocked & ~face.unique).any():
        return face, blocked
    # Of many minimizers the nearest to x is the likeliest to be within the box.
    near = solve_on_faces(
        replace(arguments, b=problem.residual(x)), options, torch.zeros_like(x), free, again
    )
    fields = (
        torch.where(again, new, old) for new, old in zip((x + near.x, *near[1:-1]), face[:-1], strict=True)
    )
    face = Faces(*fields, face.route + near.route)  # type: ignore[call-arg, arg-type]
    return face, outside(face.x)


def _toward(problem: Bounded, x: Tensor, y: Tensor, blocked: Tensor) -> Tensor:
    """The first bound on the way from x to y, or a lower point further along the clipped way."""
    change = y - x
    end = torch.where(change > 0, problem.upper, problem.lower)
    shares = torch.where(change != 0, (end - x) / change, torch.inf)

    def at(share: Tensor | float) -> tuple[Tensor, Tensor]:
        point = torch.where(shares <= share, end, problem.clip(x + share * change))
        return point, problem.length(problem.residual(point), point)

    first = shares.amin(1, keepdim=True).clamp_max(1.0)
    (best, least), searching = at(first), blocked
    for halvings in range(_HALVINGS):
        share = 0.5**halvings
        if not (searching := searching & (share > first)).any():
            break
        point, length = at(share)
        lower = searching & (length < least)
        best, searching = torch.where(lower, point, best), searching & ~lower
    return best
