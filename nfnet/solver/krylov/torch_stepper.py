"""The steps of a segment in torch, for any matrix, preconditioner and device.

`kernels.steps`, `kernels.sweep` and `kernels.multilevel` are its compiled twins.
"""

import torch
from torch import Tensor

from nfnet.kernels.step_state import GREW, IDLE, NO_CURVATURE, REACHED
from nfnet.operators.base import column_squares, squared
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal
from nfnet.solver.krylov.recurrence import Direction, step
from nfnet.solver.preconditioners.base import Preconditioner

# On a device, asking whether all vectors have stopped means waiting for it. So the iteration asks only after
# the first and the fourth step, for easy systems, and then once in this many steps.
_STEPS_PER_WAIT = 16


class TorchStepper:
    """A vector that has stopped takes steps of length zero until the others have stopped too."""

    def __init__(self, form: Form, preconditioner: Preconditioner, metric: Tensor) -> None:
        self.form = form
        self.preconditioner = preconditioner
        self.metric = metric
        self.last: Direction | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        on_cpu = g.is_cpu
        active = goal.active
        all_active = on_cpu and bool(active.all())
        least = goal.least
        last = self.last
        if last is not None:
            last = last._replace(gamma=last.gamma * ~goal.restart)  # γ = 0 gives β = 0
        change = torch.zeros_like(g)
        stop = IDLE * (~active).to(goal.target.dtype)
        steps = torch.zeros_like(stop)
        fallen = torch.zeros_like(stop)
        squares = []
        falls = []

        for taken in range(1, goal.steps + 1):
            direction, alpha, product, curvature = step(self.form, self.preconditioner, g, last)
            alpha = alpha * active
            change.addcmul_(alpha, direction.p)
            g = torch.addcmul(g, alpha, product, value=-1)
            last = direction if all_active or last is None else _where(active, direction, last)
            falls.append(alpha * alpha * curvature)
            squares.append(column_squares(g))
            steps += active
            fallen += falls[-1]

            size = dot(self.metric, squared(g))
            reached = ~(size > goal.target) | (fallen > goal.drop)
            ending = active & (reached | (size > goal.growth * least) | ~(curvature > 0))
            least = torch.minimum(least, size)
            if on_cpu and not ending.any():
                continue
            reason = torch.where(curvature > 0, torch.where(reached, REACHED, GREW), NO_CURVATURE)
            stop = torch.where(ending, reason, stop)
            active = active & ~ending
            all_active = False
            may_ask = on_cpu or taken in (1, 4) or taken % _STEPS_PER_WAIT == 0
            if may_ask and not active.any():
                break

        self.last = last
        longest = len(falls) if on_cpu else max(1, int(steps.max()))
        return Segment(change, steps, stop, torch.stack(squares[:longest]), torch.stack(falls[:longest]))


def _where(active: Tensor, new: Direction, old: Direction) -> Direction:
    """Let a vector that has stopped keep its direction for the next segment."""
    return Direction(
        p=torch.where(active, new.p, old.p),
        descent=torch.where(active, new.descent, old.descent),
        gamma=torch.where(active, new.gamma, old.gamma),
    )
