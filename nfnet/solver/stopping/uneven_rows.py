"""The least-squares test for uneven rows, where heavy rows would hide what the light ones ask of x."""

import copy
import math
from functools import cached_property

import numpy as np
import torch

from nfnet.operators.probes import probe_array, seeded_normal
from nfnet.solver.algebra.arithmetic import (
    Mask,
    Scalar,
    Vector,
    anywhere,
    larger,
    relative,
    smaller,
    times,
    where,
)
from nfnet.solver.algebra.balance import Balance
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.stopping.least_squares import BackwardErrors, LeastSquares
from nfnet.solver.stopping.problem import Measurement


class UnevenLeastSquares(LeastSquares[Vector, Scalar]):
    """An iterate must pass the ordinary test, and also a second one with all rows brought to one size."""

    def _prepare(self) -> None:
        super()._prepare()
        form = self.form
        assert form.balance is not None
        self.balance: Balance[Vector] = form.balance
        self.even_rows: Vector = form.balance.rows_for(self.v, self.criterion.work)
        self.even_v_norm: Scalar = form.long_norm(times(self.v, self.even_rows))
        #: This turns a gradient into a step of Jacobi's method, measured in the units of even rows.
        self.jacobi: Vector = form.balance.columns / form.scale / form.scale

    def gradient_weights(self) -> list[Vector | None]:
        return [self.form.row_scale, self.jacobi]

    def _tighten(
        self, measured: Measurement[Vector, Scalar], recomputed: Vector, errors: BackwardErrors[Scalar]
    ) -> None:
        criterion = self.criterion
        even = self._even_errors(measured.iterate, recomputed)
        if self.probe is not None:
            measured.balanced_error = even.consistent
            return

        decides = anywhere((measured.error <= criterion.accept) & (even.consistent > criterion.accept))
        step_error = self._step_error(measured, even.length, decides)
        measured.balanced_error = smaller(even.consistent, larger(step_error, even.drift))
        measured.error = larger(measured.error, measured.balanced_error)
        measured.gradient_error = larger(measured.gradient_error, step_error)
        measured.residual_error = larger(measured.residual_error, even.consistent)

        without_drift = smaller(step_error, even.updated)
        even_restart = (even.drift > criterion.aim) & (even.drift > without_drift)
        assert measured.restart is not None
        measured.restart = (measured.restart & (errors.drift > without_drift)) | even_restart

    def _even_errors(self, iterate: Iterate[Vector], recomputed: Vector) -> BackwardErrors[Scalar]:
        length = self.form.short_norm(times(iterate.z, self.balance.columns))
        reference = self._reference(self.even_v_norm, length, capped=True)
        penalty = self._penalty(iterate.z)
        if penalty is not None:
            penalty = penalty / self.balance.lightest  # type: ignore[assignment]
        even_recomputed = times(recomputed, self.even_rows)
        even_r = even_recomputed if iterate.r is recomputed else times(iterate.r, self.even_rows)
        return self._errors_of(even_r, even_recomputed, penalty, length, reference)

    def _step_error(self, measured: Measurement[Vector, Scalar], length: Scalar, decides: bool) -> Scalar:
        """Estimate what z still lacks, by the length of one step of Jacobi's method.

        That step falls short of the true error by at most the square of the stiffness. `decides` says that
        the verdict may depend on this estimate, which then allows for the rounding errors in g.
        """
        criterion = self.criterion
        norm = self.form.short_norm
        limit = self._largest_cosine()
        step = norm(times(measured.g, self.jacobi))
        if decides and (anywhere(self.stiffness > 1) or anywhere(step > limit * length)):
            # With random signs nothing cancels in Bᴴ r. Rounding may hide a share eps of the step so caused.
            scrambled = self.form.backward(times(measured.iterate.r, self._random_signs))
            uncancelled = norm(times(scrambled, self.jacobi))
            step = step + criterion.eps / 4 * uncancelled
            length = length + uncancelled
        # A norm below the root of the least number has underflowed, and so shows nothing.
        step = larger(relative(step, length), torch.finfo(criterion.work).tiny ** 0.5)
        forward_error = step * self.stiffness * self.stiffness
        error = larger(relative(step, limit), forward_error / self.allowed_forward_error)

        if self.uncertainty is not None:
            doubt = norm(times(self.uncertainty(measured.g, measured.iterate), self.balance.columns))
            doubt = where(doubt == doubt, doubt, math.inf)
            error = smaller(error, relative(doubt, length) / self.allowed_forward_error)
        return error * criterion.accept

    @cached_property
    def _random_signs(self) -> Vector:
        m = self.form.shape[0]
        dtype = self.criterion.work.to_real()
        if isinstance(self.v, np.ndarray):
            return probe_array(m, dtype, seed=4)
        return seeded_normal((1, m, 1), dtype, self.v.device, seed=4)

    def _passes_at_worst(self, best: Measurement[Vector, Scalar], stagnated: Mask) -> Mask:
        lenient = copy.copy(self)
        lenient.allowed_forward_error = self.criterion.forward_at_worst
        return stagnated & (lenient.measure(best.iterate).error <= self.criterion.accept)
