"""What every problem has: looks at an iterate, and the verdict on the best one."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from nfnet.solver.algebra.arithmetic import (
    Scalar,
    Vector,
    anywhere,
    everywhere,
    larger,
    norm,
    on_host,
    smaller,
    times,
    where,
)
from nfnet.solver.algebra.forms import Products
from nfnet.solver.interfaces.method import Iterate, StoppingRule
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import LARGEST_RESIDUAL, Criterion
from nfnet.solver.tolerances.thresholds import EVEN_SLACK, vanishing_length


class Measurement(NamedTuple):
    """What a look at the true residual shows. An error passes at `Criterion.accept`."""

    state: Iterate
    g: Vector  # minus the gradient
    error: Scalar
    residual: Scalar  # ‖b - A x‖
    objective: Scalar  # the same with the damping term: what the history records
    gradient_error: Scalar  # the part of the error that falls in proportion to g
    residual_error: Scalar  # the error if b were within reach
    balanced_error: Scalar | None = None  # the error with even rows, if they are not
    restart: Scalar | None = None  # where the recurrence's residual was replaced by the true one

    def where(self, mask: Scalar, other: "Measurement") -> "Measurement":
        """This iterate and its errors where `mask` holds, and else the other's. It may lack g."""
        if on_host(mask) and (everywhere(mask) or not anywhere(mask)):
            return self if anywhere(mask) else other

        def pick(new: Any, old: Any) -> Any:
            return None if new is None else where(mask, new, old)

        return Measurement(
            Iterate(*map(pick, self.state, other.state)), None, *map(pick, self[2:-1], other[2:-1])
        )


class Problem(ABC):
    """A form with a right-hand side and a start."""

    #: Whether the residual's norm is what the line search lowers.
    monotone = False

    def __init__(
        self, form: Products, v: Vector, start: Iterate | None, stop: StoppingRule, exact: bool = False
    ) -> None:
        """`exact` says that the method inverts N exactly outside the null space."""
        self.form, self.v, self.start, self.criterion = form, v, start, stop.criterion
        self.stiffness, self.probe, self.balance = stop.stiffness, stop.probe, form.balance
        #: Whether steps past rounding level are safe, since there is no null space for them to stray into.
        self.full_rank = stop.rank is not None and stop.rank.full
        #: Whether the true residual can then be driven far below the data's rounding.
        self.deep = self.full_rank and stop.criterion.data != stop.criterion.work
        self.forward = stop.criterion.forward
        self._deflate: Callable[[Vector], Vector] = lambda g: g
        self._held = stop.rank is not None and stop.rank.has_basis
        if stop.rank is not None and self._held:
            # Damping feels any move that is not at right angles to the null space.
            self._deflate = stop.rank.deflate if exact or form.damping is None else stop.rank.project
        self.depth, self.uncertainty = stop.criterion.depth, stop.uncertainty
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Work out what every look needs."""

    @abstractmethod
    def first(self) -> Measurement:
        """The look at the start."""

    @abstractmethod
    def origin(self) -> Measurement:
        """Zero as the start, without the cost of a look: it fails unless the right-hand side is zero."""

    def _unmeasured(self, state: Iterate, g: Vector, given: Scalar) -> Measurement:
        error = where(given > 0, given * 0 + math.inf, given)
        return Measurement(state, g, error, given, given, error, error, self.balance and error)

    @abstractmethod
    def after(self, gauge: Measurement, change: Vector, image: Vector | None = None) -> Measurement:
        """The look after z has moved by `change`. `image` is B change, from a method that knows it better."""

    @abstractmethod
    def measure(self, state: Iterate) -> Measurement: ...

    @abstractmethod
    def metric(self, g: Vector) -> Vector:
        """Weights of |g|² in a norm that falls as the error does, given the first g."""

    def rounded(self, state: Iterate) -> Iterate:
        """With the answer as the user will receive it."""
        return Iterate(as_returned(state.z, self.criterion), state.r)

    def verdict(self, best: Measurement, failure: Scalar) -> tuple[Scalar, Scalar]:
        """The status, with the code `failure` where the best iterate does not pass; and the residual."""
        criterion, final = self.criterion, best
        if criterion.tol is not None and criterion.data != criterion.work:
            final = self.measure(self.rounded(best.state))
        passed = final.error <= criterion.accept
        if self.monotone and self.balance is not None and not everywhere(passed):
            twin = copy.copy(self)
            twin.forward = criterion.forward_at_worst
            passed = passed | (
                (failure == Status.STAGNATED.value) & (twin.measure(best.state).error <= criterion.accept)
            )
        if criterion.tol is not None and not everywhere(passed):
            twin = copy.copy(self)
            twin.criterion, twin.depth, twin.deep = criterion.backward, 1.0, False
            stable = twin.measure(best.state).error <= criterion.rounding
            unreachable = stable & (failure == Status.STAGNATED.value)
            failure = where(unreachable, Status.TOLERANCE_UNREACHABLE.value, failure)
            if final.balanced_error is not None:  # all that exceeds tol ‖b‖ is the rounding of heavy rows
                passed = passed | (unreachable & (final.balanced_error <= criterion.accept))
        return where(passed, Status.CONVERGED.value, failure), final.residual

    def _size(self, given: Scalar, length: Scalar, capped: bool = True) -> Scalar:
        """What a residual is compared with, for the norms of the right-hand side and of the answer."""
        criterion = self.criterion
        if self.probe is not None:
            return length
        if criterion.tol is not None:
            return given
        return given + (
            smaller(length, given * (LARGEST_RESIDUAL / criterion.rounding)) if capped else length
        )

    def _probed(self, gauge: Measurement, plain_error: Scalar, length: Scalar) -> Measurement:
        """A probe has a zero right-hand side. It ends in the null space, or when it has vanished."""
        if self.probe is None:
            return gauge
        self.probe(gauge.state.z)
        criterion, error = self.criterion, plain_error
        if gauge.balanced_error is not None:  # a direction that only light rows fix is not null
            error = larger(error, gauge.balanced_error / EVEN_SLACK)
        shortest, scale = vanishing_length(criterion.work), self.form.scale
        if self._held:  # what counts is the part outside the null space that is known already
            length = norm(self._deflate(gauge.state.z * scale * scale) / scale)
        vanishing = length * (criterion.accept / shortest)
        error = smaller(error, vanishing) * (length > shortest)
        return gauge._replace(error=error, gradient_error=smaller(gauge.gradient_error, 4 * vanishing))


def as_returned(v: Vector, criterion: Criterion) -> Vector:
    narrow = torch.as_tensor(v).to(criterion.data).to(criterion.work)
    return narrow if isinstance(v, torch.Tensor) else narrow.numpy()


def mixed_metric(g: Vector, *weights: Vector) -> Vector:
    """The sum of the squared weights, each scaled so that it gives g a norm of 1."""
    parts = []
    for each in weights:
        size = norm(times(g, each)).amax(-1, keepdim=True)
        parts.append((each / torch.where(size > 0, size, each.amax(-2, keepdim=True))).square())
    return sum(parts[1:], parts[0]).nan_to_num_()
