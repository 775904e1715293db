"""MINRES and BiCGStab, for a real, sparse, square A that is not definite.

Unlike CGLS they do not square A's condition number. But they cannot find a least norm, so they go on only
once A is known to be invertible.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.operators.sparse import Sparse
from nfnet.operators.threads import threads_for
from nfnet.solver.algebra.arithmetic import as_1d, norm, zeros
from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled
from nfnet.solver.krylov.driver import Limits, drive
from nfnet.solver.rank.estimates import random_vectors
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import pose
from nfnet.solver.tolerances.thresholds import vanishing_length

if TYPE_CHECKING:
    from nfnet.operators.spans import Sliced

# The steps without halving the error after which a factor or CGLS gets its turn.
_PATIENCE = 400
# The most steps between two checks of the true residual, from which BiCGStab's recurrence soon drifts.
_LONGEST_SEGMENT = 200


class SquareSteps(CompleteMethod):
    """Solves A z = v by MINRES if A is `symmetric`, and else by BiCGStab.

    The form's scaling is their preconditioner, and `signs` turns rows over to make the diagonal positive.
    Unless A is known to be `invertible`, the first solve probes it.
    """

    preconditioner = "diagonal"

    def __init__(
        self, form: SquareForm, symmetric: bool, signs: np.ndarray | float, invertible: bool
    ) -> None:
        self.form = form
        self.symmetric = symmetric
        self.signs = signs
        self.invertible = invertible
        self.rows = as_1d(form.row_scale) * signs
        self.columns = as_1d(form.columns)

    @cached_property
    def sliced(self) -> "Sliced":
        """The scaled matrix, as the kernels take it."""
        from nfnet.operators.spans import Sliced, Spans

        assert isinstance(self.form.matrix, Sparse)
        return Sliced(Spans.of(*self.form.matrix.arrays), self.rows, self.columns, double=True)

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        self.invertible = self.invertible or self._probe(stop)
        if not self.invertible:
            return self._drive(side.v, start, stop._replace(max_iter=0)).failing(Status.RANK_UNCLEAR)
        result = self._drive(side.v, start, stop._replace(rank=FULL_RANK))
        result.full_rank = True
        return result

    def _probe(self, stop: StoppingRule) -> bool:
        """Whether a random z vanishes under steps on A z = 0.

        Steps multiply z by a polynomial in A that is 1 at zero, so z vanishes only if A has no null space.
        """
        z = random_vectors(self.form) * self.form.columns
        rule = StoppingRule(stop.criterion.for_probe(), budget=stop.budget, probe=lambda _: None)
        left = self._drive(zeros(z, z.shape[1]), Start(z), rule).z
        return bool(norm(left * self.form.scale) <= vanishing_length(left.dtype))

    def _drive(self, v: Tensor, start: Start | None, stop: StoppingRule) -> Result:
        steps = max(2000, 10 * self.form.shape[1]) if stop.max_iter is None else stop.max_iter
        limits = Limits(steps=steps, patience=_PATIENCE, segment=_LONGEST_SEGMENT)
        problem = pose(self.form, RightHandSide(v, long=True), start, stop)
        return drive(problem, lambda metric: _Stepper(self, metric, v.shape[-1]), limits, stop)


class AdjointSteps(CompleteMethod):
    """The same steps with Aᴴ, which is formed only when a solve first needs it."""

    def __init__(self, direct: SquareSteps) -> None:
        self.direct = direct

    @cached_property
    def _steps(self) -> SquareSteps:
        direct = self.direct
        if direct.symmetric:
            return direct
        return SquareSteps(direct.form.adjoint, False, direct.signs, direct.invertible)

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        return self._steps.solve(side, start, stop)


class _Stepper:
    """Runs a kernel of `kernels.square` on each of `count` vectors in turn."""

    def __init__(self, method: SquareSteps, metric: Tensor, count: int) -> None:
        from nfnet.kernels.lanes import WIDTH

        self.method = method
        n = len(method.rows)
        self.padded_size = -(-n // WIDTH) * WIDTH
        #: These weights turn the scaled residual's squares into ‖g‖², and into Σ metric |g|².
        self.weights = np.zeros((2, self.padded_size))
        self.weights[0, :n] = 1 / np.square(method.rows)
        self.weights[1, :n] = self.weights[0, :n] * raveled(metric)
        #: The kernel keeps its recurrence in these from one segment to the next.
        self.vectors = np.zeros((count, 5, self.padded_size))
        self.scalars = np.zeros((count, 7))
        self.beta = np.zeros(count)

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        from nfnet.kernels.square import bicgstab_steps, minres_steps
        from nfnet.kernels.step_state import BETA, STOP
        from nfnet.kernels.team import room_for_sums, run_together

        method = self.method
        _, n, count = g.shape
        residuals, changes = np.zeros((2, count, self.padded_size))
        np.multiply(as_array(g)[0].T, method.rows, out=residuals[:, :n])
        states = goal.as_states(self.beta)
        logs = np.zeros((count, 2 * goal.steps))
        kernel = minres_steps if method.symmetric else bicgstab_steps
        threads = threads_for(8 * method.sliced.size)
        for column in np.flatnonzero(states[:, STOP] == 0):
            partial_sums = room_for_sums(threads)
            run_together(
                kernel,
                threads,
                method.sliced.exact_addresses,
                self.weights,
                residuals[column],
                changes[column],
                self.vectors[column],
                self.scalars[column],
                partial_sums,
                states[column],
                logs[column],
            )
        self.beta = states[:, BETA]
        return Segment.from_kernel(changes[:, :n] * method.columns, states, logs)
