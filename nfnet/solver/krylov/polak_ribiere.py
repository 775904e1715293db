"""Polak-Ribière conjugate gradients as a method. That is CG on a Hermitian form, and else CGLS or CGNE."""

from torch import Tensor

from nfnet.operators.base import Stored
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.interfaces.stepper import Stepper
from nfnet.solver.krylov.deflated import Deflated
from nfnet.solver.krylov.driver import Limits, drive
from nfnet.solver.krylov.torch_stepper import TorchStepper
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.stopping.pose import pose

# A segment's steps read about this many matrix entries in all, so that Ctrl-C waits only a second or two.
_WORK_PER_SEGMENT = 2**30


class PolakRibiere(CompleteMethod):
    """Preconditioned steps on a form. They find some solution, which need not be the one of least norm."""

    def __init__(self, form: Form, preconditioner: Preconditioner) -> None:
        self.form = form
        self.M = preconditioner
        self.preconditioner = preconditioner.name
        self.weighted = preconditioner.weighted
        self.keeps_range = preconditioner.keeps_range
        self.factor = preconditioner.factor

    def in_range(self) -> "PolakRibiere":
        """Return the nearest method whose steps stay in N's range."""
        return self if self.keeps_range else PolakRibiere(self.form, self.M.in_range(self.form))

    def undamped(self) -> "PolakRibiere":
        """Return the same method on BᴴB."""
        return PolakRibiere(self.form.undamped, self.M.on(self.form.undamped))

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        form = self.form
        M = self.M
        # Both a factor and damping would amplify what rounding leaves in the null space.
        amplifies = M.factor is not None or form.damping is not None
        if amplifies and stop.rank is not None and stop.rank.has_basis:
            M = Deflated(M, stop.rank, form)

        def stepper_for(metric: Tensor) -> Stepper:
            return M.compiled(metric) or TorchStepper(form, M, metric)

        result = drive(pose(form, side, start, stop), stepper_for, self._limits(side, stop), stop)
        if start is None:
            self.M.took(int(result.steps.max()))
        return result

    def _limits(self, side: RightHandSide, stop: StoppingRule) -> Limits:
        """Exact arithmetic would take at most n steps. Rounding may make them many times as many."""
        matrix = self.form.matrix
        n = min(matrix.shape)
        steps = max(2000, 100 * n) if stop.max_iter is None else stop.max_iter
        if isinstance(matrix, Stored):
            entries = matrix.values.numel()
        else:
            entries = 8 * matrix.members * matrix.shape[1]
        affordable = _WORK_PER_SEGMENT // max(1, entries * side.v.shape[-1])
        return Limits(
            steps=0 if stop.exhausted else steps,
            patience=self.M.patience or max(100, 20 * n),
            segment=min(4096, max(200, affordable)),
        )
