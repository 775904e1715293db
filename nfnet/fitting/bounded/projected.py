"""Projected Polak-Ribière steps. Each may bind and release many unknowns, for two or three products."""

import torch
from torch import Tensor

from nfnet.fitting.bounded.problem import Bounded
from nfnet.solver.algebra.arithmetic import dot, moved
from nfnet.solver.algebra.scaling import has_even_columns
from nfnet.solver.krylov.recurrence import Direction, next_direction, ratio

_LOOK = 8  # steps between looks at the descent


def projected_steps(problem: Bounded, x: Tensor, active: Tensor, limit: int) -> tuple[Tensor, list[Tensor]]:
    """x after at most this many steps, none of which raises the objective; and its root after each."""
    form, criterion = problem.form, problem.criterion
    inverse = None if has_even_columns(form.scale * form.nonzero_columns) else 1 / form.diagonal
    r, curve = problem.residual(x), []
    target = -1.0 if criterion.tol is None else criterion.tol * problem.given
    last: Direction | None = None

    def line(p: Tensor, descent: Tensor) -> tuple[Tensor, Tensor]:
        """A p, and the best length along p."""
        image = form.forward(p)
        return image, ratio(dot(p, descent), problem.length(image, p).square()).clamp_min(0.0) * active

    for taken in range(limit):
        descent = problem.descent(r, x)
        movable = problem.allowed(x, descent)
        descent = descent * movable
        if taken % _LOOK == 0:
            active = active & (
                descent.abs() * 16 > problem.noise(x) * (criterion.rounding / criterion.accept)
            ).any(1, keepdim=True)
            if not active.any():
                break
        last = next_direction(descent, descent if inverse is None else descent * inverse, last)
        p = last.p * (movable & problem.allowed(x, last.p))
        image, length = line(p, descent)
        aim, keeps = moved(x, length, p), length > 0
        clipped = problem.clip(aim)
        if not torch.equal(clipped, aim):
            # The clipped point is taken if it is lower, which it is up to twice the best length.
            image, best = line(clipped - x, descent)
            keeps = best > 0.5
            length = torch.where(keeps, 1.0, best)
            clipped = torch.where(keeps, clipped, problem.clip(moved(x, length, clipped - x)))
        x, r, last = clipped, moved(r, -length, image), Direction(p, descent, last.gamma * keeps)
        curve.append(problem.length(r, x))
        active = active & (curve[-1] > target)
    return x, curve
