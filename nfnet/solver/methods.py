"""Methods: a form of the problem, a preconditioner, and what it takes to get B⁺ from them.

Every method solves  r + B z = b,  Bᴴ r - λ² z = c  for the (r, z) of least norm. With c = 0, z is the
least-squares solution for B; with b = 0, r is that for Bᴴ; and a derivative of either is one more such solve.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, Stored, column_squares
from nfnet.operators.sparse import Sparse
from nfnet.solver.compensated import polish
from nfnet.solver.criterion import Criterion
from nfnet.solver.iteration import Limits, Outcome, iterate
from nfnet.solver.normal import Normal
from nfnet.solver.null_space import Deflated, NullSpace, find_null_space, vanishing_length
from nfnet.solver.preconditioners import Diagonal, Identity, Preconditioner, Sweep
from nfnet.solver.problems import LeastNorm, LeastSquares, Problem, Square, State, norm
from nfnet.solver.status import Status
from nfnet.solver.steppers import Stepper, TorchStepper, WholeStepper
from nfnet.solver.whole_steps import WholeSteps

_PATIENCE_WITH_A_FACTOR = 40
_WORK_PER_LEG = 2**28  # matrix entries times steps: a few tenths of a second


@dataclass(frozen=True)
class Request:
    """What one call wants, besides its right-hand sides."""

    criterion: Criterion
    max_iter: int | None = None
    guess: Tensor | None = None
    #: Both r and z must be right, as derivatives need; else only the one that answers the right-hand side.
    both: bool = False
    #: For an invertible B, c need not reach z. Only a derivative in λ would notice.
    uncoupled: bool = True

    def less(self, earlier: Outcome) -> "Request":
        """With the steps that remain after an earlier attempt."""
        if self.max_iter is None:
            return self
        return replace(self, max_iter=max(0, self.max_iter - int(earlier.steps.max())))


class Method(ABC):
    name: str
    #: Set when a factor has become the cheaper way on.
    abandoned = False
    #: A quicker way for one vector, where the factor is exact.
    whole_steps: WholeSteps | None = None

    @property
    @abstractmethod
    def regular(self) -> Tensor | bool:
        """See `Answer.regular`."""

    @property
    def full_rank(self) -> bool:
        return bool(torch.as_tensor(self.regular).all())

    @abstractmethod
    def fit(self, b: Tensor, request: Request) -> Outcome:
        """The solution for c = 0."""

    @abstractmethod
    def spread(self, c: Tensor, request: Request) -> Outcome:
        """The solution for b = 0."""


def limits_for(matrix: Matrix, request: Request, columns: int) -> Limits:
    n = min(matrix.shape)
    entries = matrix.values.numel() if isinstance(matrix, Stored) else 8 * matrix.members * matrix.shape[1]
    steps = max(2000, 100 * n) if request.max_iter is None else request.max_iter
    return Limits(steps, max(100, 20 * n), min(4096, max(64, _WORK_PER_LEG // max(1, entries * columns))))


class Iterative(Method):
    """The recurrence on N, which may turn out to be singular."""

    def __init__(
        self,
        normal: Normal,
        preconditioner: Preconditioner,
        null_space: NullSpace | None = None,
        abandon: Callable[[int, float], bool] | None = None,
    ) -> None:
        self.normal, self.matrix, self.preconditioner = normal, normal.matrix, preconditioner
        self.name, self.abandon = preconditioner.name, abandon
        self.null_space, self.probed = null_space, null_space is not None
        self._sweep_arrays: Any = None

    @property
    def regular(self) -> Tensor | bool:
        if self.null_space is None:
            return False
        live, basis = self.normal.live.all(-2, keepdim=True), self.null_space.basis
        return live if basis is None else live & ~basis[..., :1].any(-2, keepdim=True)

    def _stepper(self, preconditioner: Preconditioner, metric: Tensor) -> Stepper:
        matrix = self.matrix
        if preconditioner.exact:
            return WholeStepper(preconditioner)
        compilable = isinstance(preconditioner, Identity | Diagonal | Sweep) and matrix.device.type == "cpu"
        if compilable and isinstance(matrix, Sparse) and matrix.members == 1:
            from nfnet.solver.compiled import DiagonalStepper, SweepArrays, SweepStepper

            if isinstance(preconditioner, Sweep):
                self._sweep_arrays = self._sweep_arrays or SweepArrays(preconditioner, matrix)
                return SweepStepper(self._sweep_arrays, metric)
            inverse = preconditioner.inverse if isinstance(preconditioner, Diagonal) else None
            return DiagonalStepper(self.normal, matrix, inverse, metric)
        return TorchStepper(self.normal, preconditioner, metric)

    def _give_up(self, steps: int, remaining: float) -> bool:
        self.abandoned = self.abandon is not None and self.abandon(steps, remaining)
        return self.abandoned

    def _run(
        self, problem: Problem, columns: int, request: Request, projecting: bool = False, wary: bool = False
    ) -> Outcome:
        if self.null_space is not None and self.null_space.basis is not None:
            problem.deflate = self.null_space.deflate
        limits = limits_for(self.matrix, request, columns)
        limits.wary = wary
        # In double precision, a probe that went on could resolve the rounding of single-precision data.
        limits.polish = problem.vanishes is None or request.criterion.data == request.criterion.work
        if self.name == "factor":
            limits.patience = _PATIENCE_WITH_A_FACTOR
        if self.abandoned:
            limits.steps = 0
        elif self.abandon is not None:
            limits.abandon = self._give_up
        preconditioner = self._projector if projecting else self.preconditioner
        problem.lift = preconditioner.lift
        return iterate(problem, self._stepper(preconditioner, problem.metric), request.criterion, limits)

    @cached_property
    def _projector(self) -> Preconditioner:
        return (
            self.preconditioner if self.preconditioner.keeps_range else self.preconditioner.for_projection()
        )

    def _direct(self, b: Tensor, guess: Tensor | None, criterion: Criterion) -> Problem:
        """The problem whose answer is z."""
        if self.normal.hermitian:
            return Square(self.matrix, b, (1 / self.normal.scale, self.normal.scale), criterion, guess)
        return LeastSquares(self.normal, b, guess)

    def probe(self, criterion: Criterion) -> NullSpace | None:
        """The null space, if it is narrow enough to hold. Found at the first need."""
        if self.probed:
            return self.null_space
        request = Request(replace(criterion, tol=None))

        def relax(start: Tensor) -> Tensor | None:
            for _ in range(4 if self.name == "factor" else 0):
                # Whole steps leave what lies under the factor's shift alone, as the recurrence would not.
                start = start - self.preconditioner.apply(self.normal.product(start)[0])
            zero = start.new_zeros(len(start), self.matrix.height, start.shape[-1])
            problem = self._direct(zero, start, request.criterion)
            problem.vanishes = vanishing_length(start.dtype)
            outcome = self._run(problem, start.shape[-1], request)
            return outcome.z if outcome.settled else None

        # Each dimension costs one more solve, which is little for a factor or a small matrix.
        widest = (
            256
            if self.normal.size <= 256
            else 24
            if self.name == "factor"
            else 8
            if self.normal.hermitian
            else 2
        )
        self.null_space = find_null_space(self.normal, relax, widest, criterion.rank_cut)
        self.probed = True
        if self.name == "factor" and self.null_space is not None and self.null_space.basis is not None:
            self.preconditioner = Deflated(self.preconditioner, self.null_space, self.normal)
        return self.null_space

    def _project(self, v: Tensor, request: Request) -> tuple[Tensor, Outcome | None]:
        """The part of v in N's range: by the basis, or else as the least-norm z with B z = B v."""
        if self.null_space is not None:
            return self.null_space.project(v), None
        problem = LeastSquares(self.normal, self.matrix.matvec(v))
        outcome = self._run(
            problem, v.shape[-1], replace(request, criterion=replace(request.criterion, tol=None)), True
        )
        return outcome.z, outcome

    def _unclear(self, outcome: Outcome, projection: Outcome | None) -> Outcome:
        return outcome if projection is None else outcome.failing(Status.RANK_UNCLEAR, projection.status != 0)

    def _guess(self, b: Tensor, request: Request) -> Tensor | None:
        """The user's guess, where it is better than zero."""
        if request.guess is None:
            return None
        guess = request.guess * self.normal.live
        missed, whole = (self.matrix.total(column_squares(r)) for r in (b - self.matrix.matvec(guess), b))
        return torch.where(missed < whole, guess, 0.0)

    def fit(self, b: Tensor, request: Request) -> Outcome:
        columns, guess = b.shape[-1], self._guess(b, request)
        if self.probed and self.null_space is None and self.name == "factor":
            return self._run(LeastSquares(self.normal, b), columns, request, projecting=True)
        outcome = self._run(LeastSquares(self.normal, b, guess), columns, request)
        if (self.preconditioner.keeps_range and guess is None and not outcome.strayed) or not (
            self.probed or outcome.has(Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)
        ):
            return outcome
        null_space = self.probe(request.criterion)
        if null_space is not None and null_space.basis is None:
            return self._polished(b, outcome, request)
        z, projection = self._project(outcome.z, request)
        checked = self._run(
            LeastSquares(self.normal, b, z), columns, request.less(outcome), null_space is None
        )
        if null_space is not None and checked.steps.any():
            checked.z = null_space.project(checked.z)
        return self._unclear(checked.after(outcome), projection)

    def _polished(self, b: Tensor, outcome: Outcome, request: Request) -> Outcome:
        if not (self.preconditioner.wants_polish and outcome.settled and request.criterion.tol is None):
            return outcome
        state = polish(self.normal, self.preconditioner, b, State(outcome.z, outcome.r))
        passes = (
            LeastSquares(self.normal, b).measure(state, request.criterion).error <= request.criterion.accept
        )
        return replace(
            outcome, z=torch.where(passes, state.z, outcome.z), r=torch.where(passes, state.r, outcome.r)
        )

    def _consistent(self, c: Tensor, request: Request, wary: bool = False) -> Outcome:
        if self.normal.hermitian:
            problem = self._direct(c, self._guess(c, request), request.criterion)
        else:
            problem = LeastNorm(self.normal, c, request.criterion)
        projecting = self.probed and self.null_space is None and self.name == "factor"
        return self._run(problem, c.shape[-1], request, projecting, wary)

    def invert(self, given: Tensor, request: Request) -> Outcome:
        """z = N⁺ c. Until N is known to be singular, hope that c lies in its range."""
        c, hermitian, earlier = given * self.normal.live, self.normal.hermitian, None
        z_may_drift = request.guess is not None or not self.preconditioner.keeps_range
        must_project = z_may_drift and (hermitian or request.both)
        if not self.probed:
            earlier = self._consistent(c, request, wary=True)
            # A long answer may have passed only because rounding makes a singular N look invertible.
            length = (
                norm(earlier.z * self.normal.scale)
                if hermitian
                else self.matrix.total(column_squares(earlier.r)).sqrt()
            )
            modest = bool((length <= request.criterion.rounding**-0.5 * norm(c / self.normal.scale)).all())
            cut_short = self.abandoned or bool((earlier.status == Status.MAX_ITER.value).all())
            if cut_short or (earlier.settled and modest and not must_project):
                return _with_unreached(earlier, given - c)
            null_space = self.probe(request.criterion)
            if null_space is not None and null_space.basis is None and not earlier.has(Status.STAGNATED):
                return _with_unreached(earlier, given - c)
            request = request.less(earlier)
        if hermitian and self.null_space is None:
            outcome = earlier or self._consistent(c, replace(request, max_iter=0))
            return outcome.failing(Status.RANK_UNCLEAR)
        c, projection = self._project(c, request)
        outcome = self._unclear(self._consistent(c, request), projection)
        if must_project:
            outcome.z, projection = self._project(outcome.z, request)
            outcome = self._unclear(outcome, projection)
        outcome = _with_unreached(outcome, given - c) if not self.full_rank else outcome
        return outcome if earlier is None else outcome.after(earlier)

    def spread(self, c: Tensor, request: Request) -> Outcome:
        outcome = self.invert(c, replace(request, guess=None))
        return replace(outcome, z=-outcome.z)


def _with_unreached(outcome: Outcome, unreached: Tensor) -> Outcome:
    """Count in the residual the part of the right-hand side that no solution can meet."""
    length = norm(unreached)
    return replace(outcome, residual=outcome.residual.hypot(length), history=outcome.history.hypot(length))
