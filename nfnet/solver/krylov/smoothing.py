"""Minimal residual smoothing (Schönauer; Zhou and Walker), for an iteration that is cut short.

CG and CGNE lower the error, and their residual may rise far above its start. The best mix of their iterates
has a residual that never rises. Without a preconditioner it is the iterate of MINRES or LSQR.
"""

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import dot, norm
from nfnet.solver.interfaces.method import Iterate
from nfnet.solver.interfaces.stepper import SegmentGoal, Stepper
from nfnet.solver.krylov.recurrence import ratio
from nfnet.solver.stopping.problem import Measurement, Problem


def has_run_away(residual: Tensor, at_the_start: Tensor, steps: Tensor) -> Tensor:
    """A first step may overshoot by a little, and so stay the same as the optimizer's and the layer's."""
    return ~(residual <= at_the_start * torch.where(steps > 1, 1.0, 1.1))


def smoothed(problem: Problem, stepper: Stepper, steps: int) -> tuple[Measurement, Tensor]:
    """Take the steps again, one at a time. Returns the mix, and its history."""
    damping, gauge = problem.form.damping, problem.first()

    def residual(gauge: Measurement) -> Tensor:
        return gauge.g if damping is None else gauge.g + damping * gauge.state.z

    state, left = gauge.state, residual(gauge)
    zero, curve = torch.zeros_like(gauge.error), [norm(left)]
    goal = SegmentGoal(zero == 0, zero != 0, zero + 1, zero, zero + torch.inf, zero + torch.inf, 1)
    for _ in range(steps):
        gauge = problem.after(gauge, stepper.run(gauge.g, goal).change)
        toward = residual(gauge) - left
        share = ratio(-dot(left, toward), column_squares(toward))
        state = Iterate(*(old + share * (new - old) for old, new in zip(state, gauge.state, strict=True)))
        left = left + share * toward
        curve.append(norm(left))
    return problem.measure(state), torch.stack(curve)
