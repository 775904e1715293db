"""The solution of least norm from any method on N, whatever B's rank.

A preconditioner moves z within the null space, where no residual shows it. So the rank is probed, and a null
space is projected out. The probe is put off for as long as the answer may not need it.
"""

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import Mask, minus, norm, over, times
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.rank.null_space import Rank
from nfnet.solver.rank.uneven_rows import stiffness_matters, too_uneven_to_project
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import pose
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.solver.wrappers.projector import Inner, Projector


class MinimumNorm(CompleteMethod):
    """`inner` is a method on `form`. If the `rank` is not given, it is found when it is first needed."""

    def __init__(self, form: Form, inner: Inner, rank: Rank | None = None) -> None:
        self.form = form
        self.inner = inner
        self.projector = Projector(form, inner, rank)
        self.preconditioner = inner.preconditioner
        self.weighted = inner.weighted

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        form = self.form
        if form.square or not side.long:
            result = self._pseudo_inverse(side, start, stop)
        else:
            start = None if start is None else Start(start.z * form.nonzero_columns)
            result = self._least_squares(RightHandSide(side.v, long=True), start, stop)
            if self.projector.singular:
                b_norm = form.long_norm(side.v)
                gain = norm(form.scale * result.z) / b_norm
                result = self._with_doubts(result, gain, b_norm, stop.criterion)
        result.full_rank = self.projector.full_rank
        return result

    def unreached(self, b: Tensor) -> Tensor:
        """Return the part of b that lies outside a Hermitian form's range."""
        rank = self.projector.rank
        return torch.zeros_like(b) if rank is None else b - rank.project(b)

    def _least_squares(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        """Solve for b on the long side. Then check the rank, and if need be project z and test it again."""
        form = self.form
        inner = self.inner
        projector = self.projector
        if inner.factor is not None:
            projector.probe(stop, for_stiffness=True)
            if projector.lacks_basis and form.damping is None:
                return projector.in_range.solve(side, None, projector.with_rank(stop))
        elif form.damping is not None and stop.max_iter is None and not inner.keeps_range:
            # Without the null space, the steps would labour over its eigenvalues of λ².
            projector.probe(stop)

        knew_rank = projector.rank is not None
        knew_stiffness = projector.stiffness is not None
        result = inner.solve(side, start, projector.with_rank(stop))
        any_passed = result.has(Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)
        stayed_in_range = inner.keeps_range and start is None and not result.may_have_drifted
        needs_stiffness = (
            any_passed
            and not knew_stiffness
            and not result.consistent
            and stiffness_matters(form, stop.criterion)
        )
        if (stayed_in_range and not needs_stiffness) or not (knew_rank or any_passed):
            return result

        projector.probe(stop, for_stiffness=needs_stiffness)
        needs_projection = projector.singular and not stayed_in_range
        # Full rank lets the steps take single-precision data deeper than they dared before.
        can_go_deeper = not knew_rank and not projector.singular and stop.criterion.has_spare_digits
        if not (needs_projection or needs_stiffness or can_go_deeper):
            return result
        z, unclear = projector.project(result.z, stop) if needs_projection else (result.z, False)
        checked = self._go_on(side, z, stop.after(result))
        return checked.after(result).failing(Status.RANK_UNCLEAR, unclear)

    def _go_on(self, side: RightHandSide, z: Tensor, stop: StoppingRule) -> Result:
        """Test z again, now that the rank is known, and take any steps that it still needs."""
        projector = self.projector
        if projector.lacks_basis:
            return projector.in_range.solve(side, Start(z), projector.with_rank(stop, stops_on_growth=True))
        result = self.inner.solve(side, Start(z), projector.with_rank(stop))
        if result.steps.any():
            result.z, _ = projector.project(result.z, stop)
        return result

    def _pseudo_inverse(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        """Solve for z = N⁺ c. Until N is known to be singular, hope that c lies in its range."""
        form = self.form
        projector = self.projector
        c = side.v if form.has_no_zero_column else side.v * form.nonzero_columns
        if self.inner.factor is not None:
            projector.probe(stop)
        if not form.has_no_zero_column or (projector.singular and not form.square):
            start = None
        may_leave_range = start is not None or not self.inner.keeps_range
        must_project_z = may_leave_range and (form.square or side.needs_both)
        if projector.rank is None and must_project_z and stop.max_iter is None:
            # The rank will be needed anyway. If the structure shows a null space, the hope would be in vain.
            projector.read_structure(stop.criterion)
            if projector.structural is not None and projector.structural.has_basis:
                projector.probe(stop)
        if projector.rank is not None:
            return self._with_known_rank(side.v, c, start, stop, must_project_z)

        first_stop = projector.with_rank(stop, stops_on_growth=True)
        attempt = self.inner.solve(RightHandSide(c, long=False), start, first_stop)
        if not self._needs_rank(attempt, c, stop, must_project_z):
            return attempt.with_unreached(norm(minus(side.v, c)))
        projector.probe(stop)
        can_go_deeper = stop.criterion.depth > 1 and attempt.settled
        if not (projector.singular or attempt.has(Status.STAGNATED) or can_go_deeper):
            return attempt.with_unreached(norm(minus(side.v, c)))
        if form.square and projector.lacks_basis:
            return attempt.failing(Status.RANK_UNCLEAR)
        start = attempt.next_start if can_go_deeper and not projector.singular else None
        return self._with_known_rank(side.v, c, start, stop.after(attempt), must_project_z).after(attempt)

    def _needs_rank(self, attempt: Result, c: Tensor, stop: StoppingRule, must_project_z: bool) -> bool:
        """Whether a solve that took c to be in N's range can be trusted only once the rank is known."""
        if stop.exhausted or bool((attempt.status == Status.MAX_ITER.value).all()):
            return False
        if not attempt.settled or must_project_z or self.form.damping is not None:
            return True
        longest = thresholds.modest_gain(stop.criterion) * norm(over(c, self.form.scale))
        return not bool((self._answer_norm(attempt) <= longest).all())

    def _with_known_rank(
        self, given: Tensor, c: Tensor, start: Start | None, stop: StoppingRule, must_project_z: bool
    ) -> Result:
        """Project c on the range, and solve. c is the `given` right-hand side without its zero columns."""
        form = self.form
        projector = self.projector
        if form.square and projector.lacks_basis:
            # No iteration on a Hermitian form can project, so the methods on AᴴA have to take over.
            no_steps = projector.with_rank(stop._replace(max_iter=0))
            return self.inner.solve(RightHandSide(c, long=False), None, no_steps).failing(Status.RANK_UNCLEAR)

        reachable, unclear = projector.project_right_hand_side(c, stop)
        inner = self.inner
        if projector.lacks_basis and inner.factor is not None:
            # A shifted factor would amplify what rounding leaves in the null space.
            inner = projector.in_range
        rank_stop = projector.with_rank(stop, stops_on_growth=projector.lacks_basis)
        result = inner.solve(RightHandSide(reachable, long=False), start, rank_stop)
        if projector.lacks_basis and result.has(Status.STAGNATED) and not stop.exhausted:
            reachable, result = self._projected_again(inner, reachable, result, stop)
        result = result.failing(Status.RANK_UNCLEAR, unclear)
        if must_project_z:
            result.z, unclear = projector.project(result.z, stop)
            result = result.failing(Status.RANK_UNCLEAR, unclear)

        unreached = given - reachable
        result = result.with_unreached(norm(unreached))
        if not projector.singular:
            return result
        if form.damping is not None:
            # On the null space N is λ² alone.
            result.z = result.z + torch.where(form.damping > 0, unreached / form.damping, 0.0)
        result.next_start = None
        gain = self._answer_norm(result) / norm(over(c, form.scale))
        return self._with_doubts(result, gain, norm(given), stop.criterion)

    def _projected_again(
        self, inner: Inner, c: Tensor, earlier: Result, stop: StoppingRule
    ) -> tuple[Tensor, Result]:
        """Go on without what a projection's own rounding has left of c in the null space.

        Steps that chased it would make z so long that r = B z is lost to rounding, which no residual shows.
        """
        start = Start(earlier.z, earlier.r)
        missed = pose(self.form, RightHandSide(c, long=False), start, stop).first().g
        reachable, unclear = self.projector.project(missed, stop)
        stalled = (earlier.status == Status.STAGNATED.value) & ~torch.as_tensor(unclear)
        c = torch.where(stalled, c - (missed - reachable), c)
        stop = self.projector.with_rank(stop.after(earlier), stops_on_growth=True)
        return c, inner.solve(RightHandSide(c, long=False), start, stop).after(earlier)

    def _answer_norm(self, result: Result) -> Tensor:
        """Return the scaled norm of the answer for c."""
        form = self.form
        return norm(times(result.z, form.scale)) if form.square else form.long_norm(result.r)

    def _with_doubts(self, result: Result, gain: Tensor, v_norm: Tensor, criterion: Criterion) -> Result:
        """Fail where the directions that were dropped as null may matter. `gain` is the scaled ‖x‖ / ‖v‖."""
        form = self.form
        rank = self.projector.rank
        assert rank is not None
        nonzero = v_norm > 0
        too_uneven: Mask = rank.too_uneven
        if form.square or form.flipped:
            # The null space is then one of the equations, and not of the unknowns.
            unmet = (result.residual / v_norm).clamp_max(1.0) if form.flipped else 0.0
            too_uneven = too_uneven | (too_uneven_to_project(form, unmet, criterion) & rank.deficient)
        result = result.failing(Status.ROWS_TOO_UNEVEN, nonzero & too_uneven)
        if form.damping is not None:
            return result

        matters = nonzero if criterion.tol is None else result.residual > criterion.tol * v_norm
        is_inconsistent = result.residual > criterion.rounding**0.5 * v_norm
        near_the_cut = gain > thresholds.gain_near_the_cut(criterion)
        unclear = (matters & rank.unclear) | (is_inconsistent & near_the_cut)
        return result.failing(Status.RANK_UNCLEAR, unclear & ~torch.as_tensor(self.projector.full_rank))
