"""`Solver`: the set-up for one matrix, which solves for any number of right-hand sides."""

import threading
from typing import Any

from torch import Tensor

from nfnet.operators.base import Matrix
from nfnet.solver.interfaces.method import CompleteMethod, Method, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.runner.rescaled import Rescaled
from nfnet.solver.runner.sequence import Runner
from nfnet.solver.selection.repairs import UnevenRows, has_very_uneven_rows
from nfnet.solver.selection.tables import AS_GIVEN, select
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.zero import Zero


class Solver(CompleteMethod):
    """Sets up the first method that suits the matrix, or raises `InputError` if it cannot be used.

    It solves with A / α; see `WorkingSystem.alpha`. So for b it returns (z, r / α), and for c (α z, r).
    """

    def __init__(
        self,
        matrix: Matrix,
        damp: Tensor | None,
        settings: Settings,
        batch: tuple[int, ...],
        nested: bool = False,
    ) -> None:
        self.traits = Traits(matrix, damp, settings, batch, Solver, nested)
        #: Callers may keep here what they have worked out from this matrix.
        self.memo: dict[str, Any] = {}
        self._lock = threading.Lock()
        self._as_given: Method | None = None
        self._general: CompleteMethod | None = None
        if self.traits.empty:
            return
        for candidate in AS_GIVEN:
            if candidate.suits(self.traits):
                self._as_given = candidate.build(self.traits)
                return
        self._general = self._set_up_general()

    def _set_up_general(self) -> CompleteMethod:
        traits = self.traits
        method: CompleteMethod = Runner(traits, select(traits))
        if has_very_uneven_rows(traits):
            method = UnevenRows(method)
        return Rescaled(traits, method)

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule | None = None) -> Result:
        """Another solver that uses this one gives a `stop`, to drop `tol` or to pass on its step limit."""
        traits = self.traits
        if traits.empty or side.v.shape[-1] == 0:
            return self._nothing_to_solve(side)
        if stop is None:
            stop = StoppingRule(traits.criterion, traits.settings.max_iter)
        else:
            criterion = traits.criterion.backward if stop.criterion.tol is None else traits.criterion
            stop = StoppingRule(criterion, stop.max_iter)

        with self._lock:
            result = None if self._as_given is None else self._as_given.solve(side, start, stop)
            if result is not None:
                return result
            self._general = self._general or self._set_up_general()
            return self._general.solve(side, start, stop)

    def _nothing_to_solve(self, side: RightHandSide) -> Result:
        m, n = self.traits.given.shape
        zero = Zero((n, m) if self.traits.flipped else (m, n))
        result = zero.solve(side, None, StoppingRule(self.traits.criterion))
        result.route = [Stage("nothing to solve", zero.preconditioner, 0, Status.CONVERGED, False)]
        return result
