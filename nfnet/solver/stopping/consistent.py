"""The tests for a right-hand side that is to be met exactly."""

from abc import abstractmethod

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
    times,
    zeros,
)
from nfnet.solver.algebra.balance import EVEN, VERY_UNEVEN, Balance
from nfnet.solver.algebra.scaling import spread
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.stopping.problem import Measurement, Problem


class _Consistent(Problem[Vector, Scalar]):
    """A problem whose negative gradient g is its residual.

    With `tol` the error is ‖g‖ / ‖v‖. Without it, the error is the normwise backward error of Rigal and
    Gaches, ‖g‖ / (‖v‖ + ‖B‖ ‖answer‖), in the units of `rows`. Both are repeated in the units of `even_rows`.
    """

    rows: Vector | None
    even_rows: Vector | None
    #: Whether the backward error with even rows decides alone.
    even_rows_decide = False

    @abstractmethod
    def _zero(self) -> Iterate[Vector]:
        """Return the iterate z = 0."""

    @abstractmethod
    def _norm(self, g: Vector) -> Scalar:
        """Return the norm of a vector like v."""

    @abstractmethod
    def _answer_norm(self, iterate: Iterate[Vector]) -> Scalar:
        """Return ‖B‖ ‖answer‖ in the units of `rows`."""

    @abstractmethod
    def _even_answer_norm(self, iterate: Iterate[Vector], balance: Balance[Vector]) -> Scalar:
        """Return ‖B‖ ‖answer‖ in the units of `even_rows`."""

    def _set_units(self, rows: Vector | None, even_rows: Vector | None) -> None:
        """Measure the residual times `rows`, where None stands for ones, and also times any `even_rows`."""
        #: Whether the errors are relative to ‖v‖ alone.
        self.uses_tol = self.criterion.tol is not None and self.probe is None
        if even_rows is None and rows is not None and self.uses_tol and anywhere(spread(rows) > EVEN):
            even_rows = rows
        self.rows = rows
        self.even_rows = even_rows
        self.v_norm: Scalar = self._norm(self.v)
        self.scaled_v_norm: Scalar = self.v_norm if rows is None else self._norm(times(self.v, rows))
        if even_rows is not None:
            self.even_v_norm: Scalar = self._norm(times(self.v, even_rows))

    def origin(self) -> Measurement[Vector, Scalar]:
        return self._unmeasured(self._zero(), self.v, self.v_norm)

    def gradient_weights(self) -> list[Vector | None]:
        weights = None if self.uses_tol else self.rows
        return [weights] if self.even_rows is None else [weights, self.even_rows]

    def _measurement(self, iterate: Iterate[Vector], g: Vector) -> Measurement[Vector, Scalar]:
        if self.deflate is not None:
            g = self.deflate(g)
        residual = self._norm(g)
        if self.criterion.tol is None or self.probe is not None:
            return self._by_backward_error(iterate, g, residual)

        error = relative(residual, self.v_norm)
        balanced_error = None
        if self.even_rows is not None:
            balanced_error = relative(self._norm(times(g, self.even_rows)), self.even_v_norm)
            error = larger(error, balanced_error)
        return Measurement(iterate, g, error, residual, residual, error, error, balanced_error)

    def _by_backward_error(
        self, iterate: Iterate[Vector], g: Vector, residual: Scalar
    ) -> Measurement[Vector, Scalar]:
        balance = self.form.balance
        depth = self.depth if self.can_go_deep else 1.0
        length = self._answer_norm(iterate)
        scaled_residual = residual if self.rows is None else self._norm(times(g, self.rows))
        reference = self._reference(self.scaled_v_norm, length, capped=balance is None)
        plain_error = relative(scaled_residual * depth, reference)

        error = plain_error
        balanced_error = None
        if balance is not None:
            even_length = self._even_answer_norm(iterate, balance)
            reference = self._reference(self.even_v_norm, even_length, capped=True)
            balanced_error = relative(self._norm(times(g, self.even_rows)) * depth, reference)
            error = balanced_error if self.even_rows_decide else larger(error, balanced_error)
        measured = Measurement(iterate, g, error, residual, residual, error, error, balanced_error)
        if self.probe is not None:
            self._judge_as_probe(measured, plain_error, length)
        return measured


class LeastNorm(_Consistent[Vector, Scalar]):
    """Find the r = B z of least norm with Bᴴ r + λ² z = c. This is the problem of CGNE (Craig's method)."""

    def _prepare(self) -> None:
        balance = self.form.balance
        even_rows = None if balance is None else 1 / (balance.columns + (balance.columns == 0))
        self._set_units(self.form.row_scale, even_rows)

    def _zero(self) -> Iterate[Vector]:
        m, n = self.form.shape
        return Iterate(zeros(self.v, n), zeros(self.v, m))

    def _norm(self, g: Vector) -> Scalar:
        return self.form.short_norm(g)

    def _answer_norm(self, iterate: Iterate[Vector]) -> Scalar:
        form = self.form
        length = form.long_norm(iterate.r)
        if form.damping is None:
            return length
        return hypot(length, form.damping**0.5 * form.short_norm(iterate.z))

    def _even_answer_norm(self, iterate: Iterate[Vector], balance: Balance[Vector]) -> Scalar:
        form = self.form
        length = form.long_norm(over(iterate.r, balance.rows))
        if form.damping is None:
            return length
        return hypot(length, form.damping * form.short_norm(times(iterate.z, self.even_rows)))

    def first(self) -> Measurement[Vector, Scalar]:
        if self.start is None or self.start.r is None:
            return self._measurement(self._zero(), self.v)
        return self.measure(Iterate(self.start.z, self.start.r))

    def after(
        self, last: Measurement[Vector, Scalar], change: Vector, image: Vector | None = None
    ) -> Measurement[Vector, Scalar]:
        z, r = last.iterate
        if image is None:
            image = self.form.forward(change)
        return self.measure(Iterate(plus(z, change), plus(r, image)))

    def measure(self, iterate: Iterate[Vector]) -> Measurement[Vector, Scalar]:
        form = self.form
        undamped = minus(self.v, form.backward(iterate.r))
        if form.damping is None:
            return self._measurement(iterate, undamped)
        measured = self._measurement(iterate, minus(undamped, times(iterate.z, form.damping)))
        measured.residual = form.short_norm(undamped)
        return measured

    def as_returned(self, iterate: Iterate[Vector]) -> Iterate[Vector]:
        return Iterate(iterate.z, self._rounded(iterate.r))


class Equations(_Consistent[Vector, Scalar]):
    """Meet every row of B z = b. A square form poses this problem, whichever side b is on.

    An iterate's r is not used, and is empty.
    """

    def _prepare(self) -> None:
        form = self.form
        balance = form.balance
        rows = form.row_scale if form.square else None
        self._set_units(rows, None if balance is None else balance.rows)
        if balance is not None and not form.square:
            # If even rows make the columns even too, they are the right units, and not just possible ones.
            self.even_rows_decide = not anywhere(spread(balance.columns) > VERY_UNEVEN / EVEN)

    def _zero(self) -> Iterate[Vector]:
        return Iterate(zeros(self.v, self.form.shape[1]), zeros(self.v, 0))

    def _norm(self, g: Vector) -> Scalar:
        return self.form.long_norm(g)

    def _answer_norm(self, iterate: Iterate[Vector]) -> Scalar:
        return self.form.short_norm(times(iterate.z, self.form.scale))

    def _even_answer_norm(self, iterate: Iterate[Vector], balance: Balance[Vector]) -> Scalar:
        return self.form.short_norm(times(iterate.z, balance.columns))

    def first(self) -> Measurement[Vector, Scalar]:
        if self.start is None:
            return self._measurement(self._zero(), self.v)
        return self.measure(Iterate(self.start.z, zeros(self.v, 0)))

    def after(
        self, last: Measurement[Vector, Scalar], change: Vector, image: Vector | None = None
    ) -> Measurement[Vector, Scalar]:
        z, r = last.iterate
        return self.measure(Iterate(plus(z, change), r))

    def measure(self, iterate: Iterate[Vector]) -> Measurement[Vector, Scalar]:
        return self._measurement(iterate, minus(self.v, self.form.forward(iterate.z)))
