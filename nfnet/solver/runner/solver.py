"""The loop that runs a matrix's candidates, and passes the iterate from each to the next."""

import math
import threading
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, as_array
from nfnet.operators.finite import all_finite
from nfnet.solver.algebra.arithmetic import everywhere, minus, norm, over, times
from nfnet.solver.algebra.scaling import moderate, power_of_two
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.krylov.smoothing import has_run_away
from nfnet.solver.reporting.route import HandOver, Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.candidates import Candidate, select
from nfnet.solver.selection.traits import Traits
from nfnet.solver.tolerances.criterion import Criterion


class Solver(Method):
    """The set-up for one matrix. Raises `InputError` for one that cannot be used.

    It works on A / α (see `Traits.alpha`), and so returns r / α on the long side, and α z on the short one.
    """

    def __init__(
        self,
        matrix: Matrix,
        damp: Tensor | None,
        options: Settings,
        batch: tuple[int, ...],
        nested: bool = False,
    ) -> None:
        self.traits = Traits(matrix, damp, options, batch, Solver, nested)
        #: Each with its method, once that is built. Those that are of no more use are dropped.
        self._entries: list[tuple[Candidate, Any]] = [(each, None) for each in select(self.traits)]
        self._lock = threading.Lock()
        #: What others have worked out from this matrix, to keep with its set-up.
        self.memo: dict[str, Any] = {}
        self._method_at(0)

    def _method_at(self, place: int) -> int:
        """Build the next method that suits, from this place on. Returns its place, which may have moved."""
        entries = self._entries
        while place < len(entries) and entries[place][1] is None:
            candidate = entries[place][0]
            if (method := candidate.build()) is None:
                del entries[place]
                continue
            entries[place] = candidate, method
            if not candidate.partial:  # later solves start with the method that works
                earlier = [entry for entry in entries[:place] if entry[0].partial]
                entries[:place], place = earlier, len(earlier)
        return place

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule | None = None) -> Result:
        """A `stop` gives another solver's limits in place of the options'."""
        traits, options = self.traits, self.traits.options
        if self._entries[0][0].raw:
            with self._lock:
                return self._entries[0][1].solve(side, start, stop)
        exact = stop is not None and stop.criterion.tol is None
        criterion = traits.criterion.backward if exact else traits.criterion
        stop = StoppingRule(criterion, options.max_iter if stop is None else stop.max_iter)
        # What an empty row asks for cannot be met, and must not outweigh the others in a test.
        empty = None if traits.flipped or not side.long else traits.empty_rows
        idle = None if empty is None else side.v * empty
        dtype, (v, size) = (
            side.v.dtype,
            self._normalized(side if idle is None else side._replace(v=side.v - idle), criterion),
        )
        unit = (
            size if traits.alpha is None else (1.0 if size is None else size) / traits.alpha.to(v.real.dtype)
        )
        if start is not None:
            start = self._start(side, v, start, unit)
        with self._lock:
            result = self._run(side._replace(v=v), start, stop)
        z, r = result.z, result.r.clone() if result.r is v else result.r
        if result.reached and side.long and side.both and traits.wild:
            r = torch.zeros_like(r)  # a heavy row's rounding would swamp the gradient
        if unit is not None:
            z, r = times(z, unit), times(r, unit)
        if size is not None:
            result.residual, result.history = result.residual * size, result.history * size
        if dtype != criterion.work:
            z, r, real = z.to(dtype), r.to(dtype), dtype.to_real()
            result.residual, result.history = result.residual.to(real), result.history.to(real)
        if idle is not None:
            r = r + (idle if traits.alpha is None else (idle / traits.alpha).to(dtype))
            left = torch.linalg.vector_norm(idle, dim=-2, keepdim=True, dtype=criterion.work).to(
                dtype.to_real()
            )
            result.residual, result.history = result.residual.hypot(left), result.history.hypot(left)
        result.z, result.r, result.iterate = z, r, None
        x = r if traits.flipped else z
        if side.long != traits.flipped and (unit is not None or criterion.single):
            x = x.to(criterion.data)
            if not all_finite(x):
                lost = ~x.abs().amax(-2, keepdim=True).isfinite()
                result = result.failing(Status.OVERFLOW, lost if size is None else lost & size.isfinite())
        return result

    def _normalized(self, side: RightHandSide, criterion: Criterion) -> tuple[Tensor, Tensor | None]:
        """The right-hand side in the working precision, and what it was divided by."""
        v, A = side.v if side.v.dtype == criterion.work else side.v.to(criterion.work), self.traits.A
        if v.is_cpu and criterion.eps < 1e-10 and not A.sharded:
            bound, sizes = moderate(criterion.data), norm(as_array(v) if v.numel() == v.shape[1] else v)
            if everywhere((1 / bound < sizes) & (sizes < bound)):
                return v, None
        largest = v.abs().amax(-2, keepdim=True) if v.shape[-2] else v.real.sum(-2, keepdim=True)
        size = power_of_two(A.total(largest, maximum=True) if side.long else largest)
        # A cotangent may hold NaN or infinity, which `size` carries on to the answer.
        return over(v, size).nan_to_num_(0.0, 0.0, 0.0).mul_(size.isfinite()), size

    def _start(self, side: RightHandSide, b: Tensor, start: Iterate, unit: Tensor | None) -> Iterate | None:
        """A first guess for the long side, where it is better than zero."""
        if not side.long:
            return None
        form, z = self.traits.normal, start.z.to(b.dtype)
        z = z if unit is None else z / unit
        if self.traits.options.method == "cgls":  # whose answer depends on it
            return Iterate(z, None)
        better = form.long_norm(minus(b, form.forward(z))) < form.long_norm(b)
        return Iterate(torch.where(better, z, 0.0), None) if better.any() else None

    def _run(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        best: Result | None = None
        route: list[Stage] = []
        first, place = start, 0
        while place < len(self._entries):
            if best is not None and self._entries[place][0].useless_after in (best.worst, route[-1].reason):
                place += 1
                continue
            if (place := self._method_at(place)) == len(self._entries):
                break
            (candidate, method), place = self._entries[place], place + 1
            own = stop._replace(budget=candidate.budget)
            if (result := method.solve(side, start, own)) is None:
                continue
            route += _stages(candidate, method, result, own.exhausted)
            best = result if best is None else _better(best, result)
            out_of_steps = stop.max_iter is not None and result.has(Status.MAX_ITER) and not own.exhausted
            if best.settled or out_of_steps:
                break
            stop, start = stop.after(result), _passed_on(result, start)
        assert best is not None
        best = best if best.settled else self._failed(best, side, first)
        best.route = route
        return best

    def _failed(self, result: Result, side: RightHandSide, start: Iterate | None) -> Result:
        """Name uneven rows as the cause where they are, and never end further from b than the start was."""
        if self.traits.wild:
            result = result.failing(Status.ROWS_TOO_UNEVEN, result.status == Status.STAGNATED.value)
        form = self.traits.normal
        r = side.v if start is None else minus(side.v, form.forward(start.z))
        before = form.long_norm(r) if side.long else norm(r)
        worse = (result.status > Status.TOLERANCE_UNREACHABLE.value) & has_run_away(
            result.residual, before, result.steps
        )
        if (start is not None and form.damping is not None) or not worse.any():
            return result
        return replace(
            result,
            z=torch.where(worse, 0.0 if start is None else start.z, result.z),
            r=torch.where(worse, r if side.long else 0.0, result.r),
            residual=torch.where(worse, before, result.residual),
        )


def _stages(candidate: Candidate, method: Method, result: Result, out_of_budget: bool) -> list[Stage]:
    if result.route:
        return [stage._replace(method=f"{candidate.name}: {stage.method}") for stage in result.route]
    steps = result.steps.item() if result.steps.numel() == 1 else result.steps.max()
    reason = HandOver.FACTOR_IS_CHEAPER if out_of_budget and not result.settled else result.worst
    return [Stage(candidate.name, method.preconditioner, int(steps), reason, method.weighted)]


def _passed_on(result: Result, start: Iterate | None) -> Iterate | None:
    """What the next method goes on from."""
    iterate = result.iterate
    if iterate is None or not all(part is None or math.isfinite(part.abs().sum()) for part in iterate):
        return start
    # An iterate that failed for the rank may have strayed far along the null space.
    return iterate if result.worst in (Status.STAGNATED, Status.MAX_ITER) and result.steps.any() else start


def _better(old: Result, new: Result) -> Result:
    """The new result, but where it has failed and the old one came closer."""
    new = new.after(old)
    failed = new.status > Status.TOLERANCE_UNREACHABLE.value
    keep = failed & ((old.status <= Status.TOLERANCE_UNREACHABLE.value) | ~(new.residual <= old.residual))
    if not keep.any():
        return new
    z, r, residual = (torch.where(keep, getattr(old, n), getattr(new, n)) for n in ("z", "r", "residual"))
    passed = keep & (old.status <= Status.TOLERANCE_UNREACHABLE.value)
    return replace(new, z=z, r=r, residual=residual, status=torch.where(passed, old.status, new.status))
