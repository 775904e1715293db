"""Polak-Ribière conjugate gradients as a method: CG on a Hermitian form, and else CGLS or CGNE."""

import torch
from torch import Tensor

from nfnet.kernels.step_state import GREW, IDLE, NO_CURVATURE, REACHED
from nfnet.operators.base import Stored, column_squares, squared
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, Stepper
from nfnet.solver.krylov.deflated import Deflated
from nfnet.solver.krylov.driver import Limits, drive
from nfnet.solver.krylov.recurrence import Direction, step
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.stopping.pose import pose

_WORK_PER_CYCLE = 2**30  # matrix entries times steps: a second or two
_STEPS_PER_WAIT = 16


class PolakRibiere(Method):
    def __init__(self, form: Form, preconditioner: Preconditioner) -> None:
        self.form, self.M = form, preconditioner
        self.preconditioner, self.weighted = preconditioner.name, preconditioner.weighted
        self.keeps_range, self.factor = preconditioner.keeps_range, preconditioner.factor

    def in_range(self) -> "PolakRibiere":
        return self if self.keeps_range else PolakRibiere(self.form, self.M.in_range(self.form))

    def undamped(self) -> "PolakRibiere":
        return PolakRibiere(self.form.undamped, self.M.on(self.form.undamped))

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        form, M, rank = self.form, self.M, stop.rank
        # Both a factor and damping would amplify what rounding leaves in the null space.
        if rank is not None and rank.has_basis and (M.factor or form.damping is not None):
            M = Deflated(M, rank, form)

        def stepper(metric: Tensor) -> Stepper:
            return M.compiled(metric) or TorchStepper(form, M, metric)

        result = drive(pose(form, side, start, stop), stepper, self._limits(side, stop), stop)
        if start is None:
            self.M.took(int(result.steps.max()))
        return result

    def _limits(self, side: RightHandSide, stop: StoppingRule) -> Limits:
        matrix, n = self.form.matrix, min(self.form.matrix.shape)
        entries = (
            matrix.values.numel() if isinstance(matrix, Stored) else 8 * matrix.members * matrix.shape[1]
        )
        steps = max(2000, 100 * n) if stop.max_iter is None else stop.max_iter
        cycle = min(4096, max(200, _WORK_PER_CYCLE // max(1, entries * side.v.shape[-1])))
        return Limits(0 if stop.exhausted else steps, self.M.patience or max(100, 20 * n), cycle)


class TorchStepper:
    """The loop in torch, for any matrix, M and device. `kernels.steps` and `kernels.sweep` are its twins."""

    def __init__(self, form: Form, preconditioner: Preconditioner, metric: Tensor) -> None:
        self.form, self.preconditioner, self.metric = form, preconditioner, metric
        self.last: Direction | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        active, last, least = goal.active, self.last, goal.least
        if last is not None:
            last = last._replace(gamma=last.gamma * ~goal.restart)
        change, stop = torch.zeros_like(g), IDLE * (~active).to(goal.target.dtype)
        steps, fallen, squares, falls = torch.zeros_like(stop), torch.zeros_like(stop), [], []
        # On a device a look at the flags is a wait, so there stopped vectors idle until the next.
        watching = g.is_cpu
        running = int(active.sum()) if watching else 0
        for taken in range(1, goal.steps + 1):
            direction, alpha, product, curvature = step(self.form, self.preconditioner, g, last)
            alpha = alpha * active
            change.addcmul_(alpha, direction.p)
            g = torch.addcmul(g, alpha, product, value=-1)
            if running < active.numel() and last is not None:  # a vector that has stopped keeps its direction
                direction = Direction(
                    *(torch.where(active, *pair) for pair in zip(direction, last, strict=True))
                )
            last = direction

            falls.append(alpha * alpha * curvature)
            squares.append(column_squares(g))
            size = dot(self.metric, squared(g))
            steps += active
            fallen += falls[-1]
            reached = ~(size > goal.target) | (fallen > goal.drop)
            ending = active & (reached | (size > goal.growth * least) | ~(curvature > 0))
            least = torch.minimum(least, size)
            if not watching or ending.any():
                reason = torch.where(curvature > 0, torch.where(reached, REACHED, GREW), NO_CURVATURE)
                stop, active = torch.where(ending, reason, stop), active & ~ending
                running = int(active.sum()) if watching else 0
                looking = watching or taken % _STEPS_PER_WAIT == 0 or taken in (1, 4)
                if looking and not active.any():
                    break
        self.last, longest = last, len(falls) if watching else max(1, int(steps.max()))
        return Segment(change, steps, stop, torch.stack(squares[:longest]), torch.stack(falls[:longest]))
