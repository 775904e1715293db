"""The loop that tries a table's candidates in turn, and passes the iterate from each to the next."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch

from nfnet.errors import InputError
from nfnet.solver.algebra.arithmetic import minus, norm
from nfnet.solver.interfaces.method import Budget, CompleteMethod, Method, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.krylov.smoothing import has_run_away
from nfnet.solver.reporting.route import HandOver, Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.candidate import Candidate, Table
from nfnet.solver.selection.traits import Traits


@dataclass(eq=False)
class _Entry:
    """A candidate, with its method and its budget once they are set up."""

    candidate: Candidate
    method: Method | None = None
    budget: Budget | None = None


class Runner(CompleteMethod):
    """Sets a candidate up only when its turn comes. Later solves start with the last one that was needed."""

    def __init__(self, traits: Traits, table: Table) -> None:
        self.traits = traits
        self._entries = [_Entry(candidate) for candidate in table]
        if next(self._turns([]), None) is None:
            # "auto" takes steps unless a factor is cheap, so the user has asked for a factor and none fits.
            m, n = traits.given.shape
            raise InputError(
                f"a factor of this {m}×{n} system would take more than "
                f'max_memory={traits.settings.max_memory} bytes: raise it, or use preconditioner="auto"'
            )

    def _turns(self, route: list[Stage]) -> Iterator[_Entry]:
        """Yield the entries that suit the system, set up. `route` grows as the caller runs them."""
        for entry in list(self._entries):
            if route and route[-1].reason is entry.candidate.unless_after:
                continue
            if entry.method is not None:
                yield entry
            elif entry.candidate.suits(self.traits):
                self._set_up(entry)
                yield entry
            else:
                self._entries.remove(entry)

    def _set_up(self, entry: _Entry) -> None:
        """Build the entry's method, and free the earlier ones that it replaces."""
        candidate = entry.candidate
        entry.method = candidate.build(self.traits)
        if candidate.until is not None:
            entry.budget = Budget(partial(candidate.until.is_due, self.traits), candidate.until.first_check)
        if candidate.partial:
            return
        for earlier in self._entries[: self._entries.index(entry)]:
            if not earlier.candidate.partial:
                self._entries.remove(earlier)
                earlier.method = None

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        first_start = start
        best: Result | None = None
        route: list[Stage] = []
        for entry in self._turns(route):
            assert entry.method is not None
            budgeted = stop._replace(budget=entry.budget)
            result = entry.method.solve(side, start, budgeted)
            if result is None:
                continue
            route += self._stages(entry.candidate, entry.method, result, budgeted.exhausted)
            best = result if best is None else _better(best, result)
            out_of_steps = (
                stop.max_iter is not None and result.has(Status.MAX_ITER) and not budgeted.exhausted
            )
            if best.settled or out_of_steps:
                break
            stop = stop.after(result)
            start = _next_start(result) or start
        assert best is not None
        if not best.settled:
            best = self._no_worse_than(first_start, best, side)
        best.route = route
        return best

    def _stages(
        self, candidate: Candidate, method: Method, result: Result, out_of_budget: bool
    ) -> list[Stage]:
        name = candidate.name
        if "{N}" in name:
            name = name.format(N=self.traits.normal.name)
        if result.route:
            return [stage._replace(method=f"{name}: {stage.method}") for stage in result.route]
        reason = HandOver.FACTOR_IS_CHEAPER if out_of_budget and not result.settled else result.worst
        return [Stage(name, method.preconditioner, int(result.steps.max()), reason, method.weighted)]

    def _no_worse_than(self, start: Start | None, result: Result, side: RightHandSide) -> Result:
        """Return the start in the place of a failed vector whose residual has ended above the start's."""
        form = self.traits.normal
        if start is not None and form.damping is not None:
            return result  # With damping, a better x may have a larger residual.
        r = side.v if start is None else minus(side.v, form.forward(start.z))
        first_residual = form.long_norm(r) if side.long else norm(r)
        worse = result.failed & has_run_away(result.residual, first_residual, result.steps)
        if not worse.any():
            return result
        return replace(
            result,
            z=torch.where(worse, 0.0 if start is None else start.z, result.z),
            r=torch.where(worse, r if side.long else 0.0, result.r),
            residual=torch.where(worse, first_residual, result.residual),
        )


def _next_start(result: Result) -> Start | None:
    """Return a failed method's iterate, if the next one can safely go on from it."""
    start = result.next_start
    # An iterate that failed because of the rank may have strayed far along the null space.
    if start is None or result.worst not in (Status.STAGNATED, Status.MAX_ITER):
        return None
    is_finite = all(part is None or math.isfinite(part.abs().sum()) for part in start)
    return start if is_finite else None


def _better(old: Result, new: Result) -> Result:
    """Return the new result, except for the vectors where it has failed and the old one came closer."""
    new = new.after(old)
    keep_old = new.failed & (~old.failed | ~(new.residual <= old.residual))
    if not keep_old.any():
        return new
    return replace(
        new,
        z=torch.where(keep_old, old.z, new.z),
        r=torch.where(keep_old, old.r, new.r),
        residual=torch.where(keep_old, old.residual, new.residual),
        status=torch.where(keep_old & ~old.failed, old.status, new.status),
    )
