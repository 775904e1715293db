"""The general plan, for any matrix and options."""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.buffers import over, times
from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.answer import Answer, is_flipped
from nfnet.solver.choice import Choice
from nfnet.solver.compensated import power_of_two
from nfnet.solver.criterion import Criterion
from nfnet.solver.factor_cost import dense_bytes
from nfnet.solver.iteration import Outcome
from nfnet.solver.methods import Method, Request
from nfnet.solver.options import Options
from nfnet.solver.sharded_choice import ShardedChoice
from nfnet.solver.status import Status

_LARGEST_PROMOTED = 2**22  # entries of a single-precision dense matrix that is solved in double


def _working_form(matrix: Matrix, options: Options) -> Matrix:
    entries = matrix.shape[0] * matrix.shape[1]
    if isinstance(matrix, ShardedMatrix):
        promoted = matrix.device.type == "cpu" and (matrix.sparse or matrix.load <= _LARGEST_PROMOTED)
        return matrix.to(torch.promote_types(matrix.dtype, torch.float64)) if promoted else matrix
    if not isinstance(matrix, Stored) and options.preconditioner in ("sweep", "factor"):
        if dense_bytes(matrix) > options.max_memory:
            raise InputError(
                f"preconditioner={options.preconditioner!r} needs A's entries, and this A is too "
                'large to form within max_memory: use "auto", "diagonal" or a function'
            )
        matrix = Dense(matrix.dense())
    # A factor in double precision is both safer and faster than the QR that single precision would need.
    factored = (
        options.preconditioner in ("auto", "factor") and 16 * entries * matrix.members <= options.max_memory
    )
    small = isinstance(matrix, Dense) and (entries <= _LARGEST_PROMOTED or factored)
    if matrix.device.type == "cpu" and (small or isinstance(matrix, Sparse)):
        return matrix.to(torch.promote_types(matrix.dtype, torch.float64))
    return matrix


class MethodPlan:
    """Tries the methods of a `Choice` in turn, and stays with the one that works."""

    def __init__(
        self,
        matrix: Matrix,
        damp: Tensor | None,
        options: Options,
        batch: tuple[int, ...],
        unscaled: Tensor | bool = False,
    ) -> None:
        """`unscaled` marks members for which another plan has already answered with α = 1."""
        self.options, self.dtype = options, matrix.dtype
        self.flipped, self._lock = is_flipped(matrix, options), threading.Lock()
        self.matrix = matrix = _working_form(matrix, options)
        self.criterion = Criterion(
            self.dtype, matrix.dtype, matrix.longest, options.tol, options.assume is not None
        )
        size = matrix.largest()
        if damp is not None:
            damp = damp.to(size.dtype) if damp.any() else None
        size = size if damp is None else torch.maximum(size, damp)
        moderate = torch.finfo(self.dtype).max ** (1 / 16)
        self.alpha = torch.ones_like(size)
        smallest, largest = (size.item(),) * 2 if matrix.members == 1 else map(float, size.aminmax())
        self._unscaled = 1 / moderate <= smallest and largest <= moderate
        if not self._unscaled:
            self.alpha = power_of_two(size.clamp_min(torch.finfo(size.dtype).tiny) * (size > 0))
            self.alpha[unscaled] = 1
            matrix = matrix.scaled(1 / self.alpha)
        damping = None if damp is None else (damp / self.alpha).square()
        B = matrix.adjoint() if self.flipped else matrix
        choice = ShardedChoice if B.sharded else Choice
        self._methods = choice(B, damping, options, self.criterion, batch).methods()
        # Inference mode makes small operations cheaper, but must not reach a user's functions.
        self._inference = isinstance(matrix, Sparse) and not callable(options.preconditioner)
        with self._mode():
            self.method = next(self._methods)
        #: Of the preconditioner that finished the last solve.
        self.name = self.method.name

    def _mode(self) -> AbstractContextManager[Any]:
        return torch.inference_mode() if self._inference else nullcontext()

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        request = Request(self.criterion, self.options.max_iter, None, both, uncoupled)
        if self._unscaled and (answer := self._whole(f, h, self.flipped, request)):
            return answer
        answers = []
        with self._lock:
            if f is not None:
                answers.append(self._one_side(f, not self.flipped, request, guess))
            if h is not None:
                answers.append(self._one_side(h, self.flipped, request, None))
        first, last = answers[0], answers[-1]
        if first is last:
            return first
        return replace(
            first,
            u=first.u + last.u,
            x=first.x + last.x,
            status=torch.maximum(first.status, last.status),
            regular=last.regular,
        )

    def _whole(self, f: Tensor | None, h: Tensor | None, flipped: bool, request: Request) -> Answer | None:
        steps = self.method.whole_steps
        if steps is None or request.max_iter is not None:
            return None
        self.name = "factor"
        return steps.solve(f, h, flipped, request.both, request.uncoupled, self.criterion)

    def _one_side(self, v: Tensor, long_side: bool, request: Request, guess: Tensor | None) -> Answer:
        v = v.to(self.criterion.work)
        largest = v.abs().amax(-2, keepdim=True) if v.shape[-2] else v.real.sum(-2, keepdim=True)
        size = power_of_two(self.matrix.total(largest, maximum=True) if long_side else largest)
        # A cotangent may hold NaN or infinity, which `size` carries on to the answer.
        v = over(v, size).nan_to_num_(0.0, 0.0, 0.0).mul_(size.isfinite())
        unit = size / self.alpha
        if guess is not None and long_side:
            request = replace(request, guess=guess / unit)
        with self._mode():
            outcome = self._settle(v, long_side, request)
        r, z = times(outcome.r, unit).to(self.dtype), times(outcome.z, unit).to(self.dtype)
        u, x = (z, r) if self.flipped else (r, z)
        if long_side != self.flipped:  # x answers this side
            lost = ~x.abs().amax(-2, keepdim=True).isfinite() & size.isfinite()
            outcome = outcome.failing(Status.OVERFLOW, lost)
        real = self.dtype.to_real()
        return Answer(
            u,
            x,
            outcome.status.clone(),
            outcome.steps.clone(),
            (outcome.residual * size).to(real),
            (outcome.history * size).to(real),
            self.method.regular,
        )

    def _settle(self, v: Tensor, long_side: bool, request: Request) -> Outcome:
        best: Outcome | None = None
        while True:
            method: Method = self.method
            f, h = (v, None) if long_side else (None, v)
            if best is not None and (a := self._whole(f, h, False, request)):
                outcome = Outcome(a.x, a.u, a.status, a.steps, a.residual, a.history)
            else:
                self.name = method.name
                outcome = method.fit(v, request) if long_side else method.spread(v, request)
            best = outcome if best is None else _better(best, outcome)
            if best.settled:
                return best
            if not method.abandoned:
                if outcome.has(Status.MAX_ITER) and request.max_iter is not None:
                    return best
                named = self.options.preconditioner not in ("auto", "factor")
                if named and not outcome.has(Status.NOT_POSITIVE_DEFINITE, Status.RANK_UNCLEAR):
                    return best
            self.method = next(self._methods, method)
            if self.method is method:
                return best
            request = request.less(outcome)


def _better(old: Outcome, new: Outcome) -> Outcome:
    """The new outcome, but where it has failed and the old one came closer."""
    new = new.after(old)
    keep = (new.status > Status.TOLERANCE_UNREACHABLE.value) & (
        (old.status == 0) | ~(new.residual <= old.residual)
    )
    if not keep.any():
        return new
    z, r, residual = (torch.where(keep, getattr(old, n), getattr(new, n)) for n in ("z", "r", "residual"))
    return replace(
        new, z=z, r=r, residual=residual, status=torch.where(keep & (old.status == 0), 0, new.status)
    )
