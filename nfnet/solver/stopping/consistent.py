"""The tests for a right-hand side that is to be met."""

from abc import abstractmethod

import torch

from nfnet.solver.algebra.arithmetic import (
    Scalar,
    Vector,
    anywhere,
    hypot,
    larger,
    minus,
    norm,
    over,
    plus,
    relative,
    times,
    zeros,
)
from nfnet.solver.algebra.scaling import EVEN, VERY_UNEVEN, spread
from nfnet.solver.interfaces.method import Iterate
from nfnet.solver.stopping.problem import Measurement, Problem, as_returned, mixed_metric


class _Consistent(Problem):
    """A problem whose gradient is its residual."""

    even_only = False

    @abstractmethod
    def _zero(self) -> Iterate: ...

    def first(self) -> Measurement:
        if self.start is None or self.start.z is None:
            return self._gauge(self._zero(), self.v)
        return self.measure(self.start if self.start.r is not None else self._zero()._replace(z=self.start.z))

    def origin(self) -> Measurement:
        return self._unmeasured(self._zero(), self._deflate(self.v), self.given)

    def _weigh(self, rows: Vector | None, even_rows: Vector | None) -> None:
        """The residual is measured times `rows`, and also times `even_rows` where those are given."""
        self.rows, self.even_rows = rows, even_rows
        self.given, self.scaled_given = self._norm(self.v, None), self._norm(self.v, rows)
        if even_rows is not None:
            self.even_given = self._norm(self.v, even_rows)
        elif self.criterion.tol is not None and self.probe is None and anywhere(spread(rows) > EVEN):
            self.even_rows, self.even_given = rows, self.scaled_given

    def _norm(self, g: Vector, rows: Vector | None) -> Scalar:
        return norm(g if rows is None else times(g, rows))

    @abstractmethod
    def _lengths(self, state: Iterate) -> tuple[Scalar, Scalar | None]:
        """The answer's norm, to go with `rows` and with a balance's `even_rows`."""

    def metric(self, g: Vector) -> Vector:
        plain = self.criterion.tol is not None and self.probe is None
        weights = torch.ones_like(self.rows) if plain else self.rows  # type: ignore[arg-type]
        return weights.square() if self.even_rows is None else mixed_metric(g, weights, self.even_rows)  # type: ignore[union-attr]

    def _gauge(self, state: Iterate, g: Vector) -> Measurement:
        criterion, g = self.criterion, self._deflate(g)
        residual, length, even_length = self._norm(g, None), None, None
        depth = self.depth if self.deep else 1.0
        if criterion.tol is None or self.probe is not None:
            length, even_length = self._lengths(state)
            size = self._size(self.scaled_given, length, capped=even_length is None)
            error = relative(self._norm(g, self.rows) * depth, size)
        else:
            error = relative(residual, self.given)
        plain_error, balanced_error = error, None
        if self.even_rows is not None and (length is None or even_length is not None):
            size = self._size(self.even_given, even_length)
            balanced_error = relative(self._norm(g, self.even_rows) * depth, size)
            error = balanced_error if self.even_only and length is not None else larger(error, balanced_error)
        gauge = Measurement(state, g, error, residual, residual, error, error, balanced_error)
        return self._probed(gauge, plain_error, length)


class LeastNorm(_Consistent):
    """The r = B z of least norm with Bᴴ r + λ² z = c: the problem of CGNE."""

    def _prepare(self) -> None:
        balance = self.balance
        self._weigh(self.form.row_scale, balance and 1 / (balance.columns + (balance.columns == 0)))

    def _zero(self) -> Iterate:
        return Iterate(zeros(self.v, self.form.shape[1]), zeros(self.v, self.form.shape[0]))

    def after(self, gauge: Measurement, change: Vector, image: Vector | None = None) -> Measurement:
        z, r = gauge.state
        return self.measure(
            Iterate(plus(z, change), plus(r, self.form.forward(change) if image is None else image))
        )

    def rounded(self, state: Iterate) -> Iterate:
        return Iterate(state.z, as_returned(state.r, self.criterion))

    def _lengths(self, state: Iterate) -> tuple[Scalar, Scalar | None]:
        form, balance = self.form, self.balance
        length = hypot(
            form.long_norm(state.r), None if form.damping is None else form.damping**0.5 * norm(state.z)
        )
        if balance is None:
            return length, None
        damped = None if form.damping is None else form.damping * self._norm(state.z, self.even_rows)
        return length, hypot(form.long_norm(over(state.r, balance.rows)), damped)

    def measure(self, state: Iterate) -> Measurement:
        missed, damping = minus(self.v, self.form.backward(state.r)), self.form.damping
        if damping is None:
            return self._gauge(state, missed)
        return self._gauge(state, minus(missed, times(state.z, damping)))._replace(residual=norm(missed))


class Equations(_Consistent):
    """B z = b, every row of it. For a square form, this is the problem whichever side b is on."""

    def _prepare(self) -> None:
        form, balance = self.form, self.balance
        self._weigh(form.row_scale if form.square else None, balance and balance.rows)
        # If even rows make the columns even too, they are the right units, and not just possible ones.
        self.even_only = not (
            form.square or balance is None or anywhere(spread(balance.columns) > VERY_UNEVEN / EVEN)
        )

    def _zero(self) -> Iterate:
        return Iterate(zeros(self.v, self.form.shape[1]), zeros(self.v, 0))

    def after(self, gauge: Measurement, change: Vector, image: Vector | None = None) -> Measurement:
        return self.measure(Iterate(plus(gauge.state.z, change), gauge.state.r))

    def _norm(self, g: Vector, rows: Vector | None) -> Scalar:
        return self.form.long_norm(g if rows is None else times(g, rows))

    def _lengths(self, state: Iterate) -> tuple[Scalar, Scalar | None]:
        balance = self.balance
        return norm(times(state.z, self.form.scale)), balance and norm(times(state.z, balance.columns))

    def measure(self, state: Iterate) -> Measurement:
        return self._gauge(state, minus(self.v, self.form.forward(state.z)))
