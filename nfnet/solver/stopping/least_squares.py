"""The test for a right-hand side that may be out of reach."""

from dataclasses import dataclass
from typing import Generic

from nfnet.solver.algebra.arithmetic import (
    Scalar,
    Vector,
    anywhere,
    hypot,
    larger,
    minus,
    over,
    plus,
    relative,
    smaller,
    times,
    where,
    zeros,
)
from nfnet.solver.algebra.scaling import extremes
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.stopping.problem import Measurement, Problem


@dataclass(slots=True)
class BackwardErrors(Generic[Scalar]):
    """The sizes of an iterate's two residuals: the recomputed b - B z, and the r that the method updates.

    The errors are relative to `Problem._reference`.
    """

    #: The scaled ‖z‖.
    length: Scalar
    #: ‖b - B z‖.
    residual: Scalar
    #: ‖(b - B z, λ z)‖.
    objective: Scalar
    #: ‖(r, λ z)‖.
    updated_objective: Scalar
    #: The error ‖b - B z - r‖, by which rounding has driven the two residuals apart.
    drift: Scalar
    #: The error depth · ‖(r, λ z)‖, which the residual would have without the drift.
    updated: Scalar
    #: The larger of that and the error ‖(b - B z, λ z)‖. If it passes, b is within reach.
    consistent: Scalar


class LeastSquares(Problem[Vector, Scalar]):
    """Minimize ‖b - B z‖² + λ²‖z‖². This is the problem of CGLS.

    z passes if its residual is negligible. It also passes if the updated residual r is both close to the
    recomputed one and orthogonal to B's columns. Either way z solves a nearby problem exactly, as in the
    stopping rules of Paige and Saunders' LSQR.
    """

    monotone = True

    def _prepare(self) -> None:
        self.v_norm: Scalar = self.form.long_norm(self.v)

    def first(self) -> Measurement[Vector, Scalar]:
        form = self.form
        if self.start is None:
            iterate = Iterate(zeros(self.v, form.shape[1]), self.v)
        else:
            iterate = Iterate(self.start.z, minus(self.v, form.forward(self.start.z)))
        return self._measurement(iterate, iterate.r, form.backward(iterate.r))

    def origin(self) -> Measurement[Vector, Scalar]:
        zero = Iterate(zeros(self.v, self.form.shape[1]), self.v)
        return self._unmeasured(zero, self.form.backward(self.v), self.v_norm)

    def after(
        self, last: Measurement[Vector, Scalar], change: Vector, image: Vector | None = None
    ) -> Measurement[Vector, Scalar]:
        z, r = last.iterate
        started_from_zero = r is self.v
        z = change if started_from_zero else plus(z, change)
        if image is not None:
            return self.measure(Iterate(z, minus(r, image)))
        r, recomputed, adjoint_product = self.form.residuals_after(self.v, r, z, change)
        return self._measurement(Iterate(z, r), recomputed, adjoint_product)

    def measure(self, iterate: Iterate[Vector]) -> Measurement[Vector, Scalar]:
        recomputed = minus(self.v, self.form.forward(iterate.z))
        return self._measurement(iterate, recomputed, self.form.backward(iterate.r))

    def gradient_weights(self) -> list[Vector | None]:
        return [self.form.row_scale]

    def _measurement(
        self, iterate: Iterate[Vector], recomputed: Vector, adjoint_product: Vector
    ) -> Measurement[Vector, Scalar]:
        """Measure an iterate, given b - B z and Bᴴ r. Restart from the former where r has drifted from it."""
        measured = self._assess(iterate, recomputed, adjoint_product)
        restart = measured.restart
        if restart is not None and anywhere(restart):
            r = where(restart, recomputed, iterate.r)
            restarted = self._assess(Iterate(iterate.z, r), recomputed, self.form.backward(r))
            measured.iterate = restarted.iterate
            measured.g = restarted.g
            measured.gradient_error = restarted.gradient_error
        return measured

    def _assess(
        self, iterate: Iterate[Vector], recomputed: Vector, adjoint_product: Vector
    ) -> Measurement[Vector, Scalar]:
        form = self.form
        criterion = self.criterion
        g = adjoint_product
        if form.damping is not None:
            g = minus(g, times(iterate.z, form.damping))
        if self.deflate is not None:
            g = self.deflate(g)

        errors = self._backward_errors(iterate, recomputed)
        cosine = relative(form.short_norm(over(g, form.scale)), errors.updated_objective)
        angle_error = relative(cosine * criterion.accept, self._largest_cosine())
        error = smaller(errors.consistent, larger(angle_error, errors.drift))
        # Where the drift is what holds the error up, only a restart can lower it.
        restart = (errors.drift > criterion.aim) & (errors.drift > smaller(angle_error, errors.updated))
        measured = Measurement(
            iterate=iterate,
            g=g,
            error=error,
            residual=errors.residual,
            objective=errors.objective,
            gradient_error=angle_error,
            residual_error=errors.consistent,
            restart=restart,
        )
        self._tighten(measured, recomputed, errors)
        if self.probe is not None:
            self._judge_as_probe(measured, error, errors.length)
        return measured

    def _tighten(
        self, measured: Measurement[Vector, Scalar], recomputed: Vector, errors: BackwardErrors[Scalar]
    ) -> None:
        """Apply any further test of a subclass to the measurement."""

    def _backward_errors(self, iterate: Iterate[Vector], recomputed: Vector) -> BackwardErrors[Scalar]:
        form = self.form
        length = form.short_norm(times(iterate.z, form.scale))
        reference = self._reference(self.v_norm, length, capped=form.balance is None)
        return self._errors_of(iterate.r, recomputed, self._penalty(iterate.z), length, reference)

    def _penalty(self, z: Vector) -> Scalar | None:
        """Return λ ‖z‖, or None without damping."""
        form = self.form
        return None if form.damping is None else form.damping**0.5 * form.short_norm(z)

    def _errors_of(
        self, r: Vector, recomputed: Vector, penalty: Scalar | None, length: Scalar, reference: Scalar
    ) -> BackwardErrors[Scalar]:
        norm = self.form.long_norm
        residual = norm(recomputed)
        objective = hypot(residual, penalty)
        if r is recomputed:
            updated_objective = objective
            drift = 0 * residual
        else:
            updated_objective = hypot(norm(r), penalty)
            drift = relative(norm(minus(recomputed, r)), reference)
        deep = updated_objective * self.depth
        updated = relative(deep, reference)
        consistent = relative(larger(objective, deep), reference)
        return BackwardErrors(length, residual, objective, updated_objective, drift, updated, consistent)

    def _largest_cosine(self) -> Scalar | float:
        """Return the ‖Bᴴ r‖ / ‖r‖ that passes.

        What B can still reach of r is at most that ratio over B's least singular value. So a loose `tol` is
        no safe limit by itself, for it would mistake slow convergence for an unreachable b. A tall B is
        allowed the worst condition that steps on N can cope with. Any other reaches b unless it is singular.
        """
        criterion = self.criterion
        if self.probe is not None:
            return criterion.accept
        rounding = criterion.null_level
        if self.can_go_deep:
            rounding /= criterion.backward.depth
        if criterion.tol is None:
            return rounding

        is_tall = criterion.size > self.form.shape[1]
        least_value = criterion.eps**0.5 if is_tall else 0.0
        floor = min(criterion.tol, rounding)
        if self.form.damping is None:
            return max(criterion.tol * least_value, floor)
        _, longest_column = extremes(self.form.scale)
        by_damping: Scalar = self.form.damping**0.5 / longest_column
        return larger(criterion.tol * larger(by_damping, least_value), floor)
