"""Minimal residual smoothing (Schönauer; Zhou and Walker), for an iteration that is cut short.

CG and CGNE lower the error, and their residual may rise far above its start. The best mix of their iterates
has a residual that never rises. Without a preconditioner, that mix is the iterate of MINRES or LSQR.
"""

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import dot, norm
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.interfaces.stepper import SegmentGoal, Stepper
from nfnet.solver.krylov.recurrence import ratio
from nfnet.solver.stopping.problem import Measurement, Problem


def has_run_away(residual: Tensor, first_residual: Tensor, steps: Tensor) -> Tensor:
    """Mark the residuals that have ended above their start.

    A first step may overshoot by a tenth, so that it stays the same as the optimizer's and the layer's.
    """
    return ~(residual <= first_residual * torch.where(steps > 1, 1.0, 1.1))


def _one_step(like: Tensor) -> SegmentGoal:
    """Return the goal of exactly one step for every vector."""
    never = torch.full_like(like, torch.inf)
    return SegmentGoal(
        active=torch.ones_like(like, dtype=torch.bool),
        restart=torch.zeros_like(like, dtype=torch.bool),
        least=torch.ones_like(like),
        target=torch.zeros_like(like),
        growth=never,
        drop=never,
        steps=1,
    )


def smoothed(problem: Problem, stepper: Stepper, steps: int) -> tuple[Measurement, Tensor]:
    """Take the steps again one at a time, and return the best mix of their iterates with its history."""
    damping = problem.form.damping

    def residual_of(measured: Measurement) -> Tensor:
        return measured.g if damping is None else measured.g + damping * measured.iterate.z

    measured = problem.first()
    goal = _one_step(measured.error)
    z, r = measured.iterate
    residual = residual_of(measured)
    curve = [norm(residual)]
    for _ in range(steps):
        measured = problem.after(measured, stepper.run(measured.g, goal).change)
        toward = residual_of(measured) - residual
        share = ratio(-dot(residual, toward), column_squares(toward))
        z = z + share * (measured.iterate.z - z)
        r = r + share * (measured.iterate.r - r)
        residual = residual + share * toward
        curve.append(norm(residual))
    return problem.measure(Iterate(z, r)), torch.stack(curve)
