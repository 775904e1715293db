"""The solution of least norm from any method on N, whatever B's rank."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.solver.algebra.arithmetic import Scalar, dot, larger, minus, norm, over, times, zeros
from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.scaling import spread
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.rank import estimates
from nfnet.solver.rank.null_space import Rank
from nfnet.solver.rank.probe import find_rank, random_start
from nfnet.solver.rank.structure import rank_by_structure
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.consistent import LeastNorm
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion

_LITTLE_LEFT = 0.05  # of a right-hand side; see `_reachable`


class Inner(Protocol):
    """A `Method` that solves N z = g where it can, and cares nothing for least norm."""

    form: Form
    preconditioner: str
    weighted: bool
    #: Its steps stay in N's range.
    keeps_range: bool
    #: The one that it steps with, if any.
    factor: Factor | None

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result: ...

    def in_range(self) -> "Inner":
        """The best stand-in that keeps the range."""

    def undamped(self) -> "Inner":
        """The same on BᴴB."""


class MinimumNorm(Method):
    """A preconditioner moves z within the null space, where no residual shows it. So the rank is probed,
    and a null space is projected out: directly if it is narrow, and else by a solve that keeps the range."""

    def __init__(self, inner: Inner, rank: Rank | None = None) -> None:
        """Without a `rank`, it is found when first needed."""
        self.inner, self.form, self.rank = inner, inner.form, rank
        self.preconditioner, self.weighted = inner.preconditioner, inner.weighted
        self._stiffness: Scalar | None = None
        #: The part of the null space that the structure shows.
        self._partly: Rank | None = None

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        form = self.form
        if form.square or not side.long:
            result = self._invert(side, start, stop)
        else:
            result = self._least_squares(
                side.v, start and Iterate(start.z * form.nonzero_columns, None), stop
            )
            if self._singular:
                given = form.long_norm(side.v)
                result = self._judged(result, norm(form.scale * result.z) / given, given, stop.criterion)
        result.full_rank = self._full_rank
        return result

    @property
    def _singular(self) -> bool:
        return self.rank is not None and not self.rank.full

    @property
    def _unheld(self) -> bool:
        return self.rank is not None and self.rank.lacks_basis

    @property
    def _full_rank(self) -> Tensor | bool:
        form, rank = self.form, self.rank
        damped = False if form.damping is None else form.damping > 0
        if rank is None or rank.lacks_basis:
            return damped
        return (form.nonzero_columns.all(-2, keepdim=True) & ~torch.as_tensor(rank.deficient)) | damped

    @cached_property
    def _in_range(self) -> Inner:
        return self.inner.in_range()

    @cached_property
    def _undamped(self) -> Inner:
        return self.inner if self.form.damping is None else self.inner.undamped()

    @cached_property
    def _projector(self) -> Inner:
        return self._in_range if self.form.damping is None else self._undamped.in_range()

    def _run(
        self, inner: Inner, side: RightHandSide, start: Iterate | None, stop: StoppingRule, wary: bool = False
    ) -> Result:
        stiffness = 1.0 if self._stiffness is None else self._stiffness
        return inner.solve(side, start, stop._replace(rank=self.rank, stiffness=stiffness, wary=wary))

    def _look_at_structure(self, criterion: Criterion) -> None:
        if self._partly is None:
            self._partly, whole = rank_by_structure(self.form.undamped, criterion)
            self.rank = self._partly if whole else None

    def _probe(self, stop: StoppingRule, for_stiffness: bool = False) -> None:
        """Learn the rank if it is unknown, and on the way the stiffness."""
        form, factor, criterion = self.form.undamped, self.inner.factor, stop.criterion.backward
        if self.rank is None:
            self._look_at_structure(criterion)
        if self.rank is not None and not (for_stiffness and self._stiffness is None):
            return
        watching = estimates.stiffness_matters(self.form, criterion)
        seen: list[Scalar] = [1.0 if factor is None else factor.stiffness(criterion)]

        def watch(z: Tensor) -> None:
            if watching:
                seen[0] = larger(seen[0], estimates.stiffness_along(form, z, criterion))

        def relax(start: Tensor, level: Criterion, known: Rank | None = None) -> Tensor | None:
            # Refinement leaves what lies under a factor's shift alone, as the recurrence would not.
            for _ in range(0 if factor is None else 4 if criterion.single else 2):
                start = start - factor.solve(form.product(start)[0])  # type: ignore[union-attr]
            side = RightHandSide(zeros(start, form.shape[0]), True)
            result = self._undamped.solve(
                side, Iterate(start, None), StoppingRule(level, None, stop.budget, known, probe=watch)
            )
            if not result.settled:
                seen[0] = estimates.stiffness_bound(self.form)
            return result.z if result.settled else None

        if self.rank is None:
            # Each dimension costs one more solve, which is little for a small matrix or a factor.
            widest = form.size if form.size <= 256 else 24 if factor else 8 if form.hermitian else 2
            self.rank = find_rank(form, relax, widest, criterion, self._partly)
        elif factor is None:
            relax(random_start(form, 1), criterion.for_probe())
        self._stiffness = seen[0]

    def _project(self, v: Tensor, stop: StoppingRule) -> tuple[Tensor, Tensor | bool]:
        """The part of v outside the null space, and where that could not be found.

        Without a basis it is the z of least norm with B z = B v.
        """
        if not self._unheld:
            return (v if self.rank is None else self.rank.project(v)), False
        form, stop = self.form, stop._replace(criterion=stop.criterion.backward)
        result = self._run(self._projector, RightHandSide(form.forward(v), True), None, stop)
        failed = result.status != Status.CONVERGED.value
        if result.strayed:  # a projection is at right angles to what it leaves
            failed |= dot(result.z, v - result.z).abs() > stop.criterion.rounding**0.5 * column_squares(v)
        if form.damping is None:
            return result.z, failed
        # Damping that rounding does not swamp has kept v out of the null space well enough by itself.
        swamped = form.damping < 1e3 * stop.criterion.eps * form.diagonal.amax(-2, keepdim=True)
        return torch.where(failed, v, result.z), failed & swamped

    def _reachable(self, c: Tensor, stop: StoppingRule) -> tuple[Tensor, Tensor | bool]:
        """As `_project`, for a right-hand side.

        An iterated projection errs by cond · eps · ‖c‖, which the solve multiplies by cond again. Where
        little of c is left out, that remainder may be mostly this error, and projecting it wins it back.
        """
        kept, unclear = self._project(c, stop)
        if not self._unheld:
            return kept, unclear
        share = norm(c - kept) / norm(c)
        wanted = (stop.criterion.rounding < share) & (share < _LITTLE_LEFT)
        if not wanted.any():
            return kept, unclear
        more, failed = self._project((c - kept) * wanted, stop)
        return kept + more * ~torch.as_tensor(failed), unclear

    def _judged(self, result: Result, gain: Tensor, given: Tensor, criterion: Criterion) -> Result:
        """Fail where the directions that were dropped may matter. `gain` is the scaled ‖x‖ / ‖b‖."""
        form, rank = self.form, self.rank
        assert rank is not None
        nonzero = given > 0
        result = result.failing(Status.ROWS_TOO_UNEVEN, rank.too_uneven & nonzero)
        if form.square or form.flipped:
            # The null space is then one of the equations. What is projected out of heavy ones leaves its
            # rounding in the light ones.
            rows = spread(form.scale * form.nonzero_columns) if form.balance is None else form.balance.spread
            left = (result.residual / given).clamp_max(1.0) if form.flipped else 0.0
            error = criterion.eps * rows * larger(1.0, rows * left)
            suspect = nonzero & (error > criterion.backward.forward) & rank.deficient
            result = result.failing(Status.ROWS_TOO_UNEVEN, suspect)
        if form.damping is not None:
            return result
        unmet = result.residual > criterion.rounding**0.5 * given
        unclear = rank.unclear & (
            nonzero if criterion.tol is None else result.residual > criterion.tol * given
        )
        unclear = unclear | (unmet & thresholds.near_the_cut(gain, criterion))
        return result.failing(Status.RANK_UNCLEAR, unclear & ~torch.as_tensor(self._full_rank))

    def _least_squares(self, b: Tensor, start: Iterate | None, stop: StoppingRule) -> Result:
        inner, form, side = self.inner, self.form, RightHandSide(b, True)
        if inner.factor is not None:
            self._probe(stop, for_stiffness=True)
            if self._unheld and form.damping is None:
                return self._run(self._in_range, side, None, stop)
        elif form.damping is not None and stop.max_iter is None and not inner.keeps_range:
            self._probe(stop)  # or the steps would labour over eigenvalues of λ²
        unchecked, unknown = self._stiffness is None, self.rank is None
        result = self._run(inner, side, start, stop)
        passed = result.has(Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)
        in_range = inner.keeps_range and start is None and not result.strayed
        stiff = (
            passed and unchecked and not result.reached and estimates.stiffness_matters(form, stop.criterion)
        )
        if (in_range and not stiff) or (self.rank is None and not passed):
            return result
        self._probe(stop, for_stiffness=stiff)
        z: Tensor = result.z
        unclear: Tensor | bool = False
        if self._singular and not in_range:
            z, unclear = self._project(z, stop)
        elif not (stiff or (unknown and not self._singular and stop.criterion.data != stop.criterion.work)):
            return result
        inner = self._in_range if self._unheld else inner
        checked = self._run(inner, side, Iterate(z, None), stop.after(result), wary=self._unheld)
        if not self._unheld and checked.steps.any():
            checked.z = self._project(checked.z, stop)[0]
        return checked.after(result).failing(Status.RANK_UNCLEAR, unclear)

    def _length(self, result: Result) -> Tensor:
        """Of the answer to `_invert`, in the scaled norm."""
        return norm(times(result.z, self.form.scale)) if self.form.square else self.form.long_norm(result.r)

    def _invert(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        """z = N⁺ c. Until N is known to be singular, hope that c lies in its range."""
        inner, form, criterion, given = self.inner, self.form, stop.criterion, side.v
        c = given if form.has_no_zero_column else given * form.nonzero_columns
        size, earlier = norm(over(c, form.scale)), None
        if inner.factor is not None:
            self._probe(stop)
        if start is not None and (
            start.z is None or not form.has_no_zero_column or (self._singular and not form.square)
        ):
            start = None
        must_project = (start is not None or not inner.keeps_range) and (form.square or side.both)
        if self.rank is None and must_project and stop.max_iter is None:  # the rank will be needed
            self._look_at_structure(criterion)
            if self._partly is not None and self._partly.has_basis:
                self._probe(stop)
        if self.rank is None:
            earlier = self._run(inner, RightHandSide(c, False), start, stop, wary=True)
            modest = bool((self._length(earlier) <= thresholds.modest_gain(criterion) * size).all())
            cut_short = stop.exhausted or bool((earlier.status == Status.MAX_ITER.value).all())
            if cut_short or (earlier.settled and modest and not must_project and form.damping is None):
                return _with_unreached(earlier, minus(given, c))
            self._probe(stop)
            deeper = criterion.depth > 1 and earlier.settled
            if not (self._singular or earlier.has(Status.STAGNATED) or deeper):
                return _with_unreached(earlier, minus(given, c))
            stop, start = stop.after(earlier), earlier.iterate if deeper and not self._singular else None
        if form.square and self._unheld:
            unsolved = earlier or self._run(inner, RightHandSide(c, False), None, stop._replace(max_iter=0))
            return unsolved.failing(Status.RANK_UNCLEAR)

        whole, (c, unclear) = c, self._reachable(c, stop)
        # A shifted factor would amplify what rounding leaves in the null space. Under damping, a c that could
        # not be projected has real parts there, and needs it.
        if self._unheld and inner.factor is not None and (form.damping is None or not c.equal(whole)):
            inner = self._in_range
        result = self._run(inner, RightHandSide(c, False), start, stop, wary=self._unheld)
        if self._unheld and result.has(Status.STAGNATED) and not stop.exhausted:
            c, result = self._reprojected(inner, c, result, stop)
        result = result.failing(Status.RANK_UNCLEAR, unclear)
        if must_project:
            result.z, unclear = self._project(result.z, stop)
            result = result.failing(Status.RANK_UNCLEAR, unclear)
        result = _with_unreached(result, given - c)
        if self._singular:
            if form.damping is not None:  # there N is λ² alone
                result.z = result.z + torch.where(form.damping > 0, (given - c) / form.damping, 0.0)
            result = self._judged(result, self._length(result) / size, norm(given), criterion)
            result.iterate = None
        if form.damping is not None and not form.has_no_zero_column and not self._singular:
            result.iterate = None
        return result if earlier is None else result.after(earlier)

    def _reprojected(
        self, inner: Inner, c: Tensor, earlier: Result, stop: StoppingRule
    ) -> tuple[Tensor, Result]:
        """Go on without what a projection's own rounding has left of c in the null space.

        Steps that chased it would make z so long that r = B z is lost to rounding, which no residual shows.
        """
        state = Iterate(earlier.z, earlier.r)
        missed = LeastNorm(self.form, c, state, stop).first().g
        kept, unclear = self._project(missed, stop)
        stalled = (earlier.status == Status.STAGNATED.value) & ~torch.as_tensor(unclear)
        c = torch.where(stalled, c - (missed - kept), c)
        return c, self._run(inner, RightHandSide(c, False), state, stop.after(earlier), wary=True).after(
            earlier
        )

    def unreached(self, b: Tensor) -> Tensor:
        """For a Hermitian form, the part of b outside its range."""
        return torch.zeros_like(b) if self.rank is None else b - self.rank.project(b)


def _with_unreached(result: Result, unreached: Tensor) -> Result:
    """Count in the residual the part of the right-hand side that no solution can meet."""
    length = norm(unreached)
    return replace(result, residual=result.residual.hypot(length), history=result.history.hypot(length))
