"""What all problems have in common: measuring an iterate, and the verdict on the best one."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Self

import numpy as np
import torch

from nfnet.solver.algebra.arithmetic import (
    Mask,
    Scalar,
    Vector,
    everywhere,
    larger,
    smaller,
    where,
)
from nfnet.solver.algebra.products import Products
from nfnet.solver.interfaces.result import Iterate, Start
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import LARGEST_RESIDUAL, Criterion
from nfnet.solver.tolerances.thresholds import EVEN_SLACK, vanishing_length

CONVERGED = Status.CONVERGED.value
STAGNATED = Status.STAGNATED.value


@dataclass(slots=True)
class Measurement(Generic[Vector, Scalar]):
    """What the recomputed residual shows about an iterate. An error passes at `Criterion.accept`."""

    iterate: Iterate[Vector]
    #: The negative gradient.
    g: Vector
    #: The error that decides whether the iterate has converged.
    error: Scalar
    #: ‖b - A x‖.
    residual: Scalar
    #: The same with the damping term, which is what the history records.
    objective: Scalar
    #: The part of the error that falls in proportion to g.
    gradient_error: Scalar
    #: What the error would be if b were known to be within reach.
    residual_error: Scalar
    #: The error with all rows brought to one size, if they are uneven.
    balanced_error: Scalar | None = None
    #: The vectors whose updated residual has been replaced by the recomputed one.
    restart: Mask | None = None

    def where(self, mask: Mask, other: Self) -> Self:
        """Take this iterate and its errors where `mask` holds, and else the other's. g is not selected."""
        if isinstance(mask, bool):
            return self if mask else other
        if mask.is_cpu and (mask.all() or not mask.any()):
            return self if mask.any() else other
        z = where(mask, self.iterate.z, other.iterate.z)
        r = where(mask, self.iterate.r, other.iterate.r)
        mixed = replace(self, iterate=Iterate(z, r), restart=None)
        for name in ("error", "residual", "objective", "gradient_error", "residual_error", "balanced_error"):
            if getattr(self, name) is not None:
                setattr(mixed, name, where(mask, getattr(self, name), getattr(other, name)))
        return mixed


class Problem(ABC, Generic[Vector, Scalar]):
    """A form with a right-hand side v, and all that the test of convergence needs to know about them.

    Args:
        start: the first iterate, or None for zero.
        full_rank: whether N is known to be invertible.
        deflate: removes a known null space from a gradient.
        stiffness, uncertainty, probe: as in `StoppingRule`.
    """

    #: Whether the steps lower the residual's norm. Those of the other problems lower the error in x.
    monotone = False

    def __init__(
        self,
        form: Products[Vector, Scalar],
        v: Vector,
        criterion: Criterion,
        start: Start[Vector] | None = None,
        full_rank: bool = False,
        deflate: Callable[[Vector], Vector] | None = None,
        stiffness: Scalar | float = 1.0,
        uncertainty: Callable[[Vector, Iterate[Vector]], Vector] | None = None,
        probe: Callable[[Vector], None] | None = None,
    ) -> None:
        self.form: Products[Vector, Scalar] = form
        self.v: Vector = v
        self.criterion = criterion
        self.start: Start[Vector] | None = start
        self.full_rank = full_rank
        self.deflate: Callable[[Vector], Vector] | None = deflate
        self.stiffness: Scalar | float = stiffness
        self.uncertainty: Callable[[Vector, Iterate[Vector]], Vector] | None = uncertainty
        self.probe: Callable[[Vector], None] | None = probe
        self.depth = criterion.depth
        #: Whether the residual can be driven far below the data's rounding. That takes spare digits, and
        #: full rank, since steps past rounding level would stray into a null space.
        self.can_go_deep = full_rank and criterion.has_spare_digits
        #: The relative error in x that uneven rows may cause.
        self.allowed_forward_error = criterion.forward
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Work out what every measurement needs."""

    @abstractmethod
    def first(self) -> Measurement[Vector, Scalar]:
        """Measure the start."""

    @abstractmethod
    def origin(self) -> Measurement[Vector, Scalar]:
        """Start from zero without the cost of measuring it. Zero passes only for a zero right-hand side."""

    @abstractmethod
    def after(
        self, last: Measurement[Vector, Scalar], change: Vector, image: Vector | None = None
    ) -> Measurement[Vector, Scalar]:
        """Measure the iterate after z has moved by `change`. A method may give B change as `image`."""

    @abstractmethod
    def measure(self, iterate: Iterate[Vector]) -> Measurement[Vector, Scalar]:
        """Measure any iterate."""

    @abstractmethod
    def gradient_weights(self) -> list[Vector | None]:
        """Return the weights by which g enters each of the errors. None stands for ones."""

    def as_returned(self, iterate: Iterate[Vector]) -> Iterate[Vector]:
        """Round the answer to the dtype in which the user will receive it."""
        return Iterate(self._rounded(iterate.z), iterate.r)

    def at_rounding_level(self) -> Self:
        """Return the same problem with a test that asks only for a backward error of rounding size."""
        problem = copy.copy(self)
        problem.criterion = self.criterion.backward
        problem.depth = 1.0
        problem.can_go_deep = False
        return problem

    def verdict(self, best: Measurement[Vector, Scalar], failure: Any) -> tuple[Any, Scalar]:
        """Return the status of each vector, and the norm of its residual.

        Statuses are codes: an int for a single array, and else a tensor. `failure` is the code that applies
        where the best iterate does not pass.
        """
        criterion = self.criterion
        final = best
        if criterion.tol is not None and criterion.has_spare_digits:
            final = self.measure(self.as_returned(best.iterate))
        passed: Mask = final.error <= criterion.accept
        if not everywhere(passed):
            passed = passed | self._passes_at_worst(best, failure == STAGNATED)
        if criterion.tol is not None and not everywhere(passed):
            is_stable = self.at_rounding_level().measure(best.iterate).error <= criterion.rounding
            unreachable = is_stable & (failure == STAGNATED)
            failure = where(unreachable, Status.TOLERANCE_UNREACHABLE.value, failure)
            if final.balanced_error is not None:
                # All that exceeds tol ‖b‖ is then the rounding of heavy rows, which is forgiven.
                passed = passed | (unreachable & (final.balanced_error <= criterion.accept))
        return where(passed, CONVERGED, failure), final.residual

    def _passes_at_worst(self, best: Measurement[Vector, Scalar], stagnated: Mask) -> Mask:
        """Mark the vectors that pass a looser test, if the problem has one for a method that is stuck."""
        return False

    def _unmeasured(self, iterate: Iterate[Vector], g: Vector, size: Scalar) -> Measurement[Vector, Scalar]:
        """Stand in for the measurement of zero, given the size of the right-hand side."""
        if self.deflate is not None:
            g = self.deflate(g)
        error = where(size > 0, size * 0 + math.inf, size)
        balanced_error = None if self.form.balance is None else error
        return Measurement(iterate, g, error, size, size, error, error, balanced_error)

    def _rounded(self, v: Vector) -> Vector:
        rounded = torch.as_tensor(v).to(self.criterion.data).to(self.criterion.work)
        return rounded.numpy() if isinstance(v, np.ndarray) else rounded

    def _reference(self, v_norm: Scalar, answer_norm: Scalar, capped: bool) -> Scalar:
        """Return the norm that a residual is compared with.

        That is ‖v‖ with `tol`, and ‖v‖ + ‖B‖ ‖answer‖ for a backward error, where the scaling has made ‖B‖
        about 1. If `capped`, a long answer cannot excuse more than `LARGEST_RESIDUAL`.
        """
        criterion = self.criterion
        if self.probe is not None:
            return answer_norm
        if criterion.tol is not None:
            return v_norm
        if capped:
            answer_norm = smaller(answer_norm, v_norm * (LARGEST_RESIDUAL / criterion.rounding))
        return v_norm + answer_norm

    def _judge_as_probe(
        self, measured: Measurement[Vector, Scalar], plain_error: Scalar, length: Scalar
    ) -> None:
        """Replace the errors by a probe's, which ends when z lies in the null space or has vanished.

        A probe's right-hand side is zero. `plain_error` is the error with the rows as given, and `length` is
        the scaled ‖z‖.
        """
        assert self.probe is not None
        z = measured.iterate.z
        self.probe(z)
        error = plain_error
        if measured.balanced_error is not None:
            # A direction that only light rows fix is not null.
            error = larger(error, measured.balanced_error / EVEN_SLACK)
        if self.deflate is not None:
            # Only the part of z outside the known null space has to vanish.
            scale = self.form.scale
            length = self.form.short_norm(self.deflate(z * scale * scale) / scale)
        shortest = vanishing_length(self.criterion.work)
        length_error = length * (self.criterion.accept / shortest)
        measured.error = smaller(error, length_error) * (length > shortest)
        measured.gradient_error = smaller(measured.gradient_error, 4 * length_error)
