"""Steps on a real, sparse, square A that is not definite, which do not square its condition number.

They have no way to the least norm, so they go on only once A is known to be invertible.
"""

from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.operators.threads import threads_for
from nfnet.solver.algebra.arithmetic import as_1d, norm, zeros
from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled
from nfnet.solver.krylov.driver import Limits, drive
from nfnet.solver.rank.estimates import random_vectors
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import pose
from nfnet.solver.tolerances.thresholds import vanishing_length

_PATIENCE, _CYCLE = 400, 200  # steps


class SquareSteps(Method):
    """MINRES if the form is `symmetric`, and else BiCGStab. The form's scaling is their preconditioner.

    `signs` turns rows over so that the diagonal is positive. `invertible` spares the probe.
    """

    preconditioner = "diagonal"

    def __init__(self, form: SquareForm, symmetric: bool, signs: Any, invertible: bool) -> None:
        self.form, self.symmetric, self.signs, self.invertible = form, symmetric, signs, invertible
        self.rows, self.columns = as_1d(form.row_scale) * signs, as_1d(form.columns)

    @cached_property
    def sliced(self) -> Any:
        from nfnet.operators.spans import Sliced, Spans

        matrix: Any = self.form.matrix
        return Sliced(Spans.of(*matrix.arrays), self.rows, self.columns, double=True)

    def _drive(self, v: Tensor, start: Iterate | None, stop: StoppingRule) -> Result:
        steps = max(2000, 10 * self.form.shape[1]) if stop.max_iter is None else stop.max_iter
        problem = pose(self.form, RightHandSide(v, True), start, stop)
        return drive(problem, lambda metric: _Stepper(self, metric), Limits(steps, _PATIENCE, _CYCLE), stop)

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        if not self.invertible:
            # Steps multiply z by a polynomial in A that is 1 at zero, so z vanishes only if nothing is null.
            z = random_vectors(self.form) * self.form.columns
            level = StoppingRule(stop.criterion.for_probe(), None, stop.budget, probe=lambda _: None)
            left = self._drive(zeros(z, z.shape[1]), Iterate(z, None), level).z
            self.invertible = bool(norm(left * self.form.scale) <= vanishing_length(left.dtype))
        if not self.invertible:
            return self._drive(side.v, start, stop._replace(max_iter=0)).failing(Status.RANK_UNCLEAR)
        result = self._drive(side.v, start, stop._replace(rank=FULL_RANK))
        result.full_rank = True
        return result


class AdjointSteps(Method):
    """The same with Aᴴ, which is formed when a derivative first needs it."""

    def __init__(self, direct: SquareSteps) -> None:
        self.direct = direct

    @cached_property
    def _steps(self) -> SquareSteps:
        direct = self.direct
        return (
            direct
            if direct.symmetric
            else SquareSteps(direct.form.adjoint, False, direct.signs, direct.invertible)
        )

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        return self._steps.solve(side, start, stop)


class _Stepper:
    def __init__(self, method: SquareSteps, metric: Tensor) -> None:
        from nfnet.kernels.lanes import WIDTH

        self.method, n = method, len(method.rows)
        self.weights = np.zeros((2, -(-n // WIDTH) * WIDTH))
        self.weights[0, :n] = 1 / np.square(method.rows)
        self.weights[1, :n] = self.weights[0, :n] * raveled(metric)
        self.vectors: np.ndarray | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        from nfnet.kernels.square import bicgstab_steps, minres_steps
        from nfnet.kernels.step_state import BETA, STOP
        from nfnet.kernels.team import run_together

        method, (n, k), padded = self.method, g.shape[1:], self.weights.shape[1]
        if self.vectors is None:
            self.vectors, self.scalars, self.going = np.zeros((k, 5, padded)), np.zeros((k, 7)), np.zeros(k)
        (r, x), states, logs = (
            np.zeros((2, k, padded)),
            goal.as_states(self.going),
            np.zeros((k, 2 * goal.steps)),
        )
        np.multiply(as_array(g)[0].T, method.rows, out=r[:, :n])
        kernel, team = (
            minres_steps if method.symmetric else bicgstab_steps,
            threads_for(8 * method.sliced.size),
        )
        for c in np.flatnonzero(states[:, STOP] == 0):
            kept = self.vectors[c], self.scalars[c], np.zeros((team, 16)), states[c], logs[c]
            run_together(kernel, team, method.sliced.exact_addresses, self.weights, r[c], x[c], *kept)
        self.going = states[:, BETA]
        return Segment.from_kernel(x[:, :n] * method.columns, states, logs)
