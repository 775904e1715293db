"""The test for a right-hand side that may be out of reach."""

import math
from functools import cached_property

import torch

from nfnet.operators.probes import seeded_normal
from nfnet.solver.algebra.arithmetic import (
    Scalar,
    Vector,
    anywhere,
    as_1d,
    hypot,
    larger,
    minus,
    norm,
    over,
    plus,
    relative,
    smaller,
    times,
    where,
    zeros,
)
from nfnet.solver.algebra.scaling import extremes
from nfnet.solver.interfaces.method import Iterate
from nfnet.solver.stopping.problem import Measurement, Problem, mixed_metric


class LeastSquares(Problem):
    """Minimize ‖b - B z‖² + λ²‖z‖²: the problem of CGLS.

    z passes if its residual is negligible, or if the recurrence's residual r is both close to the true one
    and orthogonal to B's columns. Either way z solves a nearby problem exactly.
    """

    monotone = True

    def _prepare(self) -> None:
        form, b, balance = self.form, self.v, self.balance
        self.given = form.long_norm(b)
        if balance is not None:
            self.even_rows = balance.rows_for(b, self.criterion.work)
            self.balanced_given = form.long_norm(times(b, self.even_rows))
            self.jacobi = balance.columns / form.scale / form.scale

    def first(self) -> Measurement:
        form, b = self.form, self.v
        if self.start is None:
            return self._gauge(Iterate(zeros(b, form.shape[1]), b), b, form.backward(b))
        r = minus(b, form.forward(self.start.z))
        return self._gauge(Iterate(self.start.z, r), r, form.backward(r))

    def origin(self) -> Measurement:
        form, b = self.form, self.v
        return self._unmeasured(
            Iterate(zeros(b, form.shape[1]), b), self._deflate(form.backward(b)), self.given
        )

    def after(self, gauge: Measurement, change: Vector, image: Vector | None = None) -> Measurement:
        z, r = gauge.state
        z = change if r is self.v else plus(z, change)
        if image is not None:
            return self.measure(Iterate(z, minus(r, image)))
        r, true, pull = self.form.moved(self.v, r, z, change)
        return self._gauge(Iterate(z, r), true, pull)

    def measure(self, state: Iterate) -> Measurement:
        return self._gauge(state, minus(self.v, self.form.forward(state.z)), self.form.backward(state.r))

    def metric(self, g: Vector) -> Vector:
        weights = self.form.row_scale
        return weights.square() if self.balance is None else mixed_metric(g, weights, self.jacobi)

    def _slope_limit(self) -> Scalar:
        """The ‖Bᴴ r‖ / ‖r‖ that passes.

        What B can still reach of r is at most that over B's least singular value, so a loose `tol` is no
        limit by itself: it would take slow convergence for an unreachable b. A tall B is allowed the largest
        condition that steps on N can cope with. Any other reaches b unless it is singular.
        """
        criterion, form = self.criterion, self.form
        if self.probe is not None:
            return criterion.accept
        flat = criterion.null_level / (criterion.backward.depth if self.deep else 1.0)
        if criterion.tol is None:
            return flat
        weakest: Scalar = criterion.eps**0.5 if criterion.size > form.shape[1] else 0.0
        if form.damping is not None:
            weakest = larger(weakest, form.damping**0.5 / extremes(form.scale)[1])
        return larger(criterion.tol * weakest, min(criterion.tol, flat))

    def _descent(self, pull: Vector, z: Vector) -> Vector:
        damping = self.form.damping
        return self._deflate(pull if damping is None else minus(pull, times(z, damping)))

    @cached_property
    def _signs(self) -> Vector:
        device = self.v.device if isinstance(self.v, torch.Tensor) else torch.device("cpu")
        signs = seeded_normal((1, self.form.shape[0], 1), self.criterion.work.to_real(), device, seed=4)
        return signs if isinstance(self.v, torch.Tensor) else as_1d(signs)

    def _even_slope(self, state: Iterate, g: Vector, length: Scalar, limit: Scalar, near: bool) -> Scalar:
        """Heavy rows hide the light ones' share of ‖Bᴴ r‖. A Jacobi step shows what z still lacks, and falls
        short by the square of the stiffness at most. `near` says that the verdict may hang on it."""
        criterion, balance = self.criterion, self.balance
        assert balance is not None
        step = norm(times(g, self.jacobi))
        if near and (anywhere(self.stiffness > 1) or anywhere(step > limit * length)):
            # The step that r would cause if nothing cancelled. Rounding may hide a share eps of it.
            pull = norm(times(self.form.backward(times(state.r, self._signs)), self.jacobi))
            step, length = step + criterion.eps / 4 * pull, length + pull
        step = relative(step, length)
        step = larger(step, torch.finfo(criterion.work).tiny ** 0.5)  # below which a norm is lost
        slope = larger(relative(step, limit), step * self.stiffness * self.stiffness / self.forward)
        if self.uncertainty is not None:
            doubt = norm(times(self.uncertainty(g, state), balance.columns)).nan_to_num(math.inf)
            slope = smaller(slope, relative(doubt, length) / self.forward)
        return slope * criterion.accept

    def _gauge(self, state: Iterate, true: Vector, pull: Vector, may_restart: bool = True) -> Measurement:
        form, criterion, balance, (z, r) = self.form, self.criterion, self.balance, state
        g, limit = self._descent(pull, z), self._slope_limit()
        penalty = None if form.damping is None else form.damping**0.5 * norm(z)
        drift = None if r is true else minus(true, r)

        def residual_errors(rows: Vector, given: Scalar, length: Scalar) -> tuple[Scalar, ...]:
            def long_norm(v: Vector) -> Scalar:
                return form.long_norm(v if rows is None else times(v, rows))

            size = self._size(given, length, capped=balance is None or rows is not None)
            damped = penalty if rows is None or penalty is None else penalty / balance.lightest  # type: ignore[union-attr]
            residual = long_norm(true)
            kept = hypot(residual if drift is None else long_norm(r), damped)
            gap = 0 * residual if drift is None else relative(long_norm(drift), size)
            small = larger(hypot(residual, damped), kept * self.depth)
            return residual, kept, gap, relative(small, size), relative(kept * self.depth, size)

        length = norm(times(z, form.scale))
        residual, kept, gap, small, hoped = residual_errors(None, self.given, length)
        slope = relative(relative(norm(over(g, form.scale)), kept) * criterion.accept, limit)
        error = plain_error = smaller(small, larger(slope, gap))
        restart, balanced_error = (gap > criterion.aim) & (gap > smaller(slope, hoped)), None

        if balance is not None:
            even_length = norm(times(z, balance.columns))
            *_, even_gap, even_small, hoped = residual_errors(
                self.even_rows, self.balanced_given, even_length
            )
            balanced_error = even_small
            if self.probe is None:
                near = anywhere((plain_error <= criterion.accept) & (even_small > criterion.accept))
                even_slope = self._even_slope(state, g, even_length, limit, near)
                balanced_error = smaller(even_small, larger(even_slope, even_gap))
                holds = smaller(even_slope, hoped)
                restart = (restart & (gap > holds)) | ((even_gap > criterion.aim) & (even_gap > holds))
                slope, small = larger(slope, even_slope), larger(small, even_small)
            error = larger(error, balanced_error)

        gauge = Measurement(
            state, g, error, residual, hypot(residual, penalty), slope, small, balanced_error, restart
        )
        gauge = self._probed(gauge, plain_error, length)
        if may_restart and anywhere(restart):  # the gap holds the error up, and only this can close it
            r = where(restart, true, r)
            fresh = self._gauge(Iterate(z, r), true, form.backward(r), may_restart=False)
            return gauge._replace(state=fresh.state, g=fresh.g, gradient_error=fresh.gradient_error)
        return gauge
