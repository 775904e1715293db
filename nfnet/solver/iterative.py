"""The recurrence on N as a method: what it takes to get the solution of least norm whatever B's rank."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.operators.buffers import minus, over, times
from nfnet.operators.sparse import Sparse
from nfnet.solver.compensated import polish
from nfnet.solver.criterion import Criterion
from nfnet.solver.iteration import Outcome, iterate
from nfnet.solver.methods import Method, Request, limits_for
from nfnet.solver.normal import Normal
from nfnet.solver.null_space import Deflated, NullSpace, find_null_space, plainly_regular, vanishing_length
from nfnet.solver.preconditioners import Diagonal, Identity, Preconditioner, Sweep
from nfnet.solver.problems import LeastNorm, LeastSquares, Problem, Square, State, norm
from nfnet.solver.recurrence import dot
from nfnet.solver.status import Status
from nfnet.solver.steppers import Stepper, TorchStepper, WholeStepper

_PATIENCE_WITH_A_FACTOR = 40
_LITTLE_LEFT = 0.05  # of a right-hand side; see `_reachable`
_CLEAR_GAP = 100.0  # between the singular values that count and the cut below which they do not


class Iterative(Method):
    """`null_space` is B's, if that is known. Damping does not change it, and x has no part in it."""

    first_look = 16  # see `Limits`

    def __init__(
        self,
        normal: Normal,
        preconditioner: Preconditioner,
        null_space: NullSpace | None = None,
        abandon: Callable[[int, float], bool] | None = None,
    ) -> None:
        self.normal, self.matrix, self.preconditioner = normal, normal.matrix, preconditioner
        self.name, self.abandon = preconditioner.name, abandon
        # After a probe, None means a null space too wide to hold, or one that the probe could not settle.
        self.null_space, self.probed = null_space, null_space is not None
        self._sweep_arrays: Any = None
        self._packed: Any = None

    @property
    def _singular(self) -> bool:
        """Whether a basis of the null space is at hand."""
        return self.null_space is not None and self.null_space.basis is not None

    @property
    def _unheld(self) -> bool:
        """Whether a probe has left the null space without a basis, so that only an iteration can avoid it."""
        return self.probed and self.null_space is None

    @property
    def regular(self) -> Tensor | bool:
        damped = False if self.normal.damping is None else self.normal.damping > 0
        if self.null_space is None:
            return damped
        live, basis = self.normal.live.all(-2, keepdim=True), self.null_space.basis
        return (live if basis is None else live & ~basis[..., :1].any(-2, keepdim=True)) | damped

    @cached_property
    def _projector(self) -> Preconditioner:
        return (
            self.preconditioner if self.preconditioner.keeps_range else self.preconditioner.for_projection()
        )

    @cached_property
    def _undamped(self) -> "Iterative":
        """The method that finds B's null space."""
        if self.normal.damping is None:
            return self
        normal, kept = self.normal.undamped, self.preconditioner
        return Iterative(
            normal, Sweep(normal, kept.weights) if isinstance(kept, Sweep) else kept, None, self._give_up
        )

    def _stepper(self, preconditioner: Preconditioner, metric: Tensor) -> Stepper:
        matrix = self.matrix
        if preconditioner.exact:
            return WholeStepper(preconditioner)
        compilable = isinstance(preconditioner, Identity | Diagonal | Sweep) and matrix.device.type == "cpu"
        if compilable and isinstance(matrix, Sparse) and matrix.members == 1:
            from nfnet.solver.compiled import DiagonalStepper, PackedRows, SweepArrays, SweepStepper

            if isinstance(preconditioner, Sweep):
                self._sweep_arrays = self._sweep_arrays or SweepArrays(preconditioner, matrix)
                return SweepStepper(self._sweep_arrays, metric)
            inverse = preconditioner.inverse if isinstance(preconditioner, Diagonal) else None
            self._packed = self._packed or PackedRows(matrix, self.normal.hermitian)
            return DiagonalStepper(self.normal, self._packed, inverse, metric)
        return TorchStepper(self.normal, preconditioner, metric)

    def _give_up(self, steps: int, remaining: float) -> bool:
        self.abandoned = self.abandon is not None and self.abandon(steps, remaining)
        return self.abandoned

    def _run(
        self, problem: Problem, request: Request, projecting: bool = False, wary: bool = False
    ) -> Outcome:
        limits = limits_for(self.matrix, request, problem.given.shape[-1])
        limits.wary = wary
        # In double precision, a probe that went on could resolve the rounding of single-precision data.
        limits.polish = problem.vanishes is None or request.criterion.data == request.criterion.work
        if self.name == "factor":
            limits.patience = _PATIENCE_WITH_A_FACTOR
        if self.abandoned:
            limits.steps = 0
        elif self.abandon is not None:
            limits.abandon, limits.first_look = self._give_up, self.first_look
        preconditioner = self._projector if projecting else self.preconditioner
        problem.lift = preconditioner.lift
        if self.null_space is not None:
            oblique = self.normal.damping is None or preconditioner.exact  # see `Deflated`
            problem.deflate = self.null_space.deflate if oblique else self.null_space.project
            if not oblique and self._singular:
                preconditioner = Deflated(preconditioner, self.null_space, self.normal)
        return iterate(problem, self._stepper(preconditioner, problem.metric), request.criterion, limits)

    def _direct(self, b: Tensor, guess: Tensor | None, criterion: Criterion) -> Problem:
        """The problem whose answer is z."""
        if self.normal.hermitian:
            return Square(self.matrix, b, (1 / self.normal.scale, self.normal.scale), criterion, guess)
        return LeastSquares(self.normal, b, guess)

    def probe(self, criterion: Criterion) -> None:
        """Find the null space, once."""
        if self.probed:
            return
        self.null_space, self.probed = self._undamped._find_null_space(replace(criterion, tol=None)), True
        if (
            self.name == "factor"
            and self.null_space is not None
            and self._singular
            and self.normal.damping is None
        ):
            self.preconditioner = Deflated(self.preconditioner, self.null_space, self.normal)

    def _find_null_space(self, criterion: Criterion) -> NullSpace | None:
        normal, factored = self.normal, self.name == "factor"
        if not factored and plainly_regular(normal, criterion.rank_cut):
            return NullSpace()

        def relax(start: Tensor) -> Tensor | None:
            # Whole steps leave what lies under a factor's shift alone, as the recurrence would not.
            for _ in range(0 if not factored else 2 if criterion.data == criterion.work else 4):
                start = start - self.preconditioner.apply(normal.product(start)[0])
            problem = self._direct(
                start.new_zeros(len(start), self.matrix.height, start.shape[-1]), start, criterion
            )
            problem.vanishes = vanishing_length(start.dtype)
            outcome = self._run(problem, Request(criterion))
            return outcome.z if outcome.settled else None

        # Each dimension costs one more solve, which is little for a small matrix or a factor.
        widest = 24 if factored else 8 if normal.hermitian else 2
        return find_null_space(
            normal, relax, normal.size if normal.size <= 256 else widest, criterion.rank_cut
        )

    def _project(self, v: Tensor, request: Request) -> tuple[Tensor, Tensor | bool]:
        """The part of v outside the null space, and where that could not be found.

        Without a basis it is the z of least norm with B z = B v.
        """
        if self.null_space is not None:
            return self.null_space.project(v), False
        criterion, damping = replace(request.criterion, tol=None), self.normal.damping
        problem = LeastSquares(self.normal.undamped, self.matrix.matvec(v))
        outcome = self._undamped._run(problem, Request(criterion, request.max_iter), projecting=True)
        failed = outcome.status != Status.CONVERGED.value
        if outcome.strayed:  # a projection is at right angles to what it leaves
            failed |= dot(outcome.z, v - outcome.z).abs() > criterion.rounding**0.5 * column_squares(v)
        if damping is None:
            return outcome.z, failed
        # Damping that rounding does not swamp has kept v out of the null space well enough by itself.
        swamped = damping < 1e3 * criterion.eps * self.normal.diagonal.amax(-2, keepdim=True)
        return torch.where(failed, v, outcome.z), failed & swamped

    def _reachable(self, c: Tensor, request: Request) -> tuple[Tensor, Tensor | bool]:
        """As `_project`, for a right-hand side.

        An iterated projection errs by cond · eps · ‖c‖, which the solve multiplies by cond again. Where
        little of c is left out, that remainder may be mostly this error, and projecting it wins it back.
        """
        kept, unclear = self._project(c, request)
        if self.null_space is not None:
            return kept, unclear
        share = norm(c - kept) / norm(c)
        wanted = (request.criterion.rounding < share) & (share < _LITTLE_LEFT)
        if not wanted.any():
            return kept, unclear
        more, failed = self._project((c - kept) * wanted, request)
        return kept + more * ~torch.as_tensor(failed), unclear

    def _judge_rank(self, outcome: Outcome, gain: Tensor, given: Tensor, criterion: Criterion) -> Outcome:
        """Fail where directions were dropped, b is not met, and the scaled ‖x‖ / ‖b‖ shows that directions
        which were kept are hardly larger. `given` is ‖b‖."""
        if self.normal.damping is not None or not (self._singular or self._unheld):
            return outcome
        unmet = outcome.residual > criterion.rounding**0.5 * given
        close = gain * (_CLEAR_GAP * criterion.rank_cut) > 1
        return outcome.failing(Status.RANK_UNCLEAR, unmet & close & ~torch.as_tensor(self.regular))

    def _guess(self, b: Tensor, request: Request) -> Tensor | None:
        """The user's guess, where it is better than zero."""
        if request.guess is None:
            return None
        guess = request.guess * self.normal.live
        missed, whole = (self.matrix.total(column_squares(r)) for r in (b - self.matrix.matvec(guess), b))
        return torch.where(missed < whole, guess, 0.0)

    def fit(self, b: Tensor, request: Request) -> Outcome:
        outcome = self._fit(b, request)
        if not (self._singular or self._unheld):
            return outcome
        given = self.matrix.total(column_squares(b)).sqrt()
        return self._judge_rank(
            outcome, norm(self.normal.scale * outcome.z) / given, given, request.criterion
        )

    def _fit(self, b: Tensor, request: Request) -> Outcome:
        if self._unheld and self.name == "factor" and self.normal.damping is None:
            return self._run(LeastSquares(self.normal, b), request, projecting=True)
        if (
            self.normal.damping is not None
            and request.max_iter is None
            and not self.preconditioner.keeps_range
        ):
            self.probe(request.criterion)  # or the steps would labour over eigenvalues of λ²
        guess = self._guess(b, request)
        outcome = self._run(LeastSquares(self.normal, b, guess), request)
        in_range = self.preconditioner.keeps_range and guess is None and not outcome.strayed
        if in_range or not (self.probed or outcome.has(Status.CONVERGED, Status.TOLERANCE_UNREACHABLE)):
            return outcome
        self.probe(request.criterion)
        if not (self._singular or self._unheld):
            return self._polished(b, outcome, request)
        z, unclear = self._project(outcome.z, request)
        checked = self._run(
            LeastSquares(self.normal, b, z), request.less(outcome), self._unheld, wary=self._unheld
        )
        if self.null_space is not None and checked.steps.any():
            checked.z = self.null_space.project(checked.z)
        return checked.after(outcome).failing(Status.RANK_UNCLEAR, unclear)

    def _polished(self, b: Tensor, outcome: Outcome, request: Request) -> Outcome:
        criterion = request.criterion
        if not (self.preconditioner.wants_polish and outcome.settled and criterion.tol is None):
            return outcome
        z, r = polish(self.normal, self.preconditioner, b, State(outcome.z, outcome.r))
        passes = LeastSquares(self.normal, b).measure(State(z, r), criterion).error <= criterion.accept
        return replace(outcome, z=torch.where(passes, z, outcome.z), r=torch.where(passes, r, outcome.r))

    def _consistent(
        self, c: Tensor, request: Request, wary: bool = False, projecting: bool = False
    ) -> Outcome:
        if self.normal.hermitian:
            return self._run(self._direct(c, self._guess(c, request), request.criterion), request, wary=wary)
        return self._run(LeastNorm(self.normal, c, request.criterion), request, projecting, wary)

    def _reprojected(
        self, c: Tensor, earlier: Outcome, request: Request, filtered: bool
    ) -> tuple[Tensor, Outcome]:
        """Go on without what a projection's own rounding has left of c in the null space.

        Steps that chased it would make z so long that r = B z is lost to rounding, which no residual shows.
        """
        state, criterion = State(earlier.z, earlier.r), request.criterion
        missed = LeastNorm(self.normal, c, criterion).measure(state, criterion).g
        kept, unclear = self._project(missed, request)
        c = torch.where(
            (earlier.status == Status.STAGNATED.value) & ~torch.as_tensor(unclear), c - (missed - kept), c
        )
        problem = LeastNorm(self.normal, c, criterion, state)
        return c, self._run(problem, request.less(earlier), filtered, wary=True).after(earlier)

    def _length(self, outcome: Outcome) -> Tensor:
        """Of the answer to `invert`, in the scaled norm."""
        if self.normal.hermitian:
            return norm(times(outcome.z, self.normal.scale))
        return self.matrix.total(column_squares(outcome.r)).sqrt()

    def invert(self, given: Tensor, request: Request) -> Outcome:
        """z = N⁺ c. Until N is known to be singular, hope that c lies in its range."""
        normal, earlier = self.normal, None
        c = given if normal.live.all() else given * normal.live
        size = norm(over(c, normal.scale))
        may_drift = request.guess is not None or not self.preconditioner.keeps_range
        must_project = may_drift and (normal.hermitian or request.both)
        if not self.probed:
            earlier = self._consistent(c, request, wary=True)
            # A long answer may have passed only because rounding makes a singular N look invertible.
            modest = bool((self._length(earlier) <= request.criterion.rounding**-0.5 * size).all())
            cut_short = self.abandoned or bool((earlier.status == Status.MAX_ITER.value).all())
            if cut_short or (earlier.settled and modest and not must_project and normal.damping is None):
                return _with_unreached(earlier, minus(given, c))
            self.probe(request.criterion)
            if not (self._singular or self._unheld or earlier.has(Status.STAGNATED)):
                return _with_unreached(earlier, minus(given, c))
            request = request.less(earlier)
        if normal.hermitian and self._unheld:
            return (earlier or self._consistent(c, replace(request, max_iter=0))).failing(Status.RANK_UNCLEAR)

        whole, (c, unclear) = c, self._reachable(c, request)
        # A shifted factor would amplify what rounding leaves in the null space. Under damping, a c that could
        # not be projected has real parts there, and needs it.
        filtered = self._unheld and self.name == "factor" and (normal.damping is None or not c.equal(whole))
        outcome = self._consistent(c, request, wary=self._unheld, projecting=filtered)
        if self._unheld and outcome.has(Status.STAGNATED) and not self.abandoned:
            c, outcome = self._reprojected(c, outcome, request, filtered)
        outcome = outcome.failing(Status.RANK_UNCLEAR, unclear)
        if must_project:
            outcome.z, unclear = self._project(outcome.z, request)
            outcome = outcome.failing(Status.RANK_UNCLEAR, unclear)
        if normal.damping is not None and (self._singular or self._unheld):  # there N is λ² alone
            outcome.z = outcome.z + torch.where(normal.damping > 0, (given - c) / normal.damping, 0.0)
        outcome = self._judge_rank(
            _with_unreached(outcome, given - c), self._length(outcome) / size, norm(given), request.criterion
        )
        return outcome if earlier is None else outcome.after(earlier)

    def spread(self, c: Tensor, request: Request) -> Outcome:
        outcome = self.invert(c, replace(request, guess=None))
        return replace(outcome, z=-outcome.z)


def _with_unreached(outcome: Outcome, unreached: Tensor) -> Outcome:
    """Count in the residual the part of the right-hand side that no solution can meet."""
    length = norm(unreached)
    return replace(outcome, residual=outcome.residual.hypot(length), history=outcome.history.hypot(length))
