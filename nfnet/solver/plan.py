"""The set-up for one matrix, and the solves that use it. Nothing here is differentiated.

A plan applies the pseudo-inverse of the Hermitian matrix

    K = [[α I, B], [Bᴴ, -λ²/α I]],    B = A, or Aᴴ if `flipped`,

to a pair of vectors, one on each side of A. α is a power of two near A's size, or 1 if that is moderate; it
keeps both parts of the answer within range.
"""

import threading
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.choice import Choice
from nfnet.solver.compensated import power_of_two
from nfnet.solver.criterion import Criterion
from nfnet.solver.factor_cost import dense_bytes
from nfnet.solver.iteration import Outcome
from nfnet.solver.methods import Method, Request
from nfnet.solver.options import Options
from nfnet.solver.status import Status

TINY = 2**14  # entries; a sparse matrix this small is made dense, and so never waits for a compile
_LARGEST_PROMOTED = 2**22  # entries of a single-precision dense matrix that is solved in double


@dataclass
class Answer:
    """K⁺ applied: `u` has A's height and `x` its width. The rest is as in `Outcome`."""

    u: Tensor
    x: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor


class Plan(Protocol):
    alpha: Tensor

    @property
    def full_rank(self) -> bool: ...

    @property
    def name(self) -> str: ...

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        """f has A's height and h its width; None is zero. See `Request` for the rest."""


def is_flipped(matrix: Matrix, options: Options) -> bool:
    """Without a preconditioner, the iteration on AᴴA suits a wide A too, consistent or not."""
    return matrix.shape[0] < matrix.shape[1] and options.preconditioner != "none" and not matrix.sharded


def _working_form(matrix: Matrix, options: Options) -> Matrix:
    entries = matrix.shape[0] * matrix.shape[1]
    if isinstance(matrix, Sparse) and entries <= TINY:
        matrix = Dense(matrix.dense())
    elif not isinstance(matrix, Stored) and options.preconditioner in ("sweep", "factor"):
        if matrix.sharded or dense_bytes(matrix) > options.max_memory:
            raise InputError(
                f"preconditioner={options.preconditioner!r} needs A's entries, and this A is sharded or too "
                'large to form within max_memory: use "auto", "diagonal" or a function'
            )
        matrix = Dense(matrix.dense())
    small = isinstance(matrix, Dense) and entries * matrix.members <= _LARGEST_PROMOTED
    if matrix.device.type == "cpu" and (small or isinstance(matrix, Sparse)):
        return matrix.to(torch.promote_types(matrix.dtype, torch.float64))
    return matrix


class MethodPlan:
    """Tries the methods of a `Choice` in turn, and stays with the one that works."""

    def __init__(self, matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]) -> None:
        self.options, self.dtype, self.shape = options, matrix.dtype, matrix.shape
        self.flipped, self._lock = is_flipped(matrix, options), threading.Lock()
        self.matrix = matrix = _working_form(matrix, options)
        self.criterion = Criterion(self.dtype, matrix.dtype, matrix.longest, options.tol)
        size = matrix.largest()
        if damp is not None:
            damp = damp.to(size.dtype) if damp.any() else None
        size = size if damp is None else torch.maximum(size, damp)
        moderate = torch.finfo(size.dtype).max ** (1 / 32)
        self.alpha = torch.ones_like(size)
        if ((size > moderate) | (size < 1 / moderate)).any():
            self.alpha = power_of_two(size.clamp_min(torch.finfo(size.dtype).tiny) * (size > 0))
            matrix = matrix.scaled(1 / self.alpha)
        damping = None if damp is None else (damp / self.alpha).square()
        B = matrix.adjoint() if self.flipped else matrix
        self._methods = Choice(B, damping, options, self.criterion, batch).methods()
        self.method = next(self._methods)

    @property
    def full_rank(self) -> bool:
        return self.method.full_rank

    @property
    def name(self) -> str:
        return self.method.name

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        request = Request(self.criterion, self.options.max_iter, None, both, uncoupled)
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
            first, u=first.u + last.u, x=first.x + last.x, status=torch.maximum(first.status, last.status)
        )

    def _one_side(self, v: Tensor, long_side: bool, request: Request, guess: Tensor | None) -> Answer:
        v = v.to(self.criterion.work)
        largest = v.abs().amax(-2, keepdim=True) if v.shape[-2] else v.real.sum(-2, keepdim=True)
        size = power_of_two(self.matrix.total(largest, maximum=True) if long_side else largest)
        # A cotangent may hold NaN or infinity, which `size` carries on to the answer.
        v = (v / size).nan_to_num(0.0, 0.0, 0.0) * size.isfinite()
        unit = size / self.alpha
        if guess is not None and long_side:
            request = replace(request, guess=guess / unit)
        outcome = self._settle(v, long_side, request)
        r, z = (outcome.r * unit).to(self.dtype), (outcome.z * unit).to(self.dtype)
        u, x = (z, r) if self.flipped else (r, z)
        if long_side != self.flipped:  # x answers this side
            lost = ~x.abs().amax(-2, keepdim=True).isfinite() & size.isfinite()
            outcome = outcome.failing(Status.OVERFLOW, lost)
        real = self.dtype.to_real()
        return Answer(
            u,
            x,
            outcome.status,
            outcome.steps,
            (outcome.residual * size).to(real),
            (outcome.history * size).to(real),
        )

    def _settle(self, v: Tensor, long_side: bool, request: Request) -> Outcome:
        best: Outcome | None = None
        while True:
            method: Method = self.method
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
    fields = {
        name: torch.where(keep, getattr(old, name), getattr(new, name)) for name in ("z", "r", "residual")
    }
    return replace(new, status=torch.where(keep & (old.status == 0), 0, new.status), **fields)


class MemberPlans:
    """A batch of sparse matrices, each with its own set-up."""

    def __init__(self, matrix: Sparse, damp: Tensor | None, options: Options) -> None:
        self.plans = [
            MethodPlan(matrix.member(i), None if damp is None else damp[i : i + 1], options, ())
            for i in range(matrix.members)
        ]
        self.alpha = torch.cat([plan.alpha for plan in self.plans])

    @property
    def full_rank(self) -> bool:
        return all(plan.full_rank for plan in self.plans)

    @property
    def name(self) -> str:
        return "+".join(sorted({plan.name for plan in self.plans}))

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        answers = []
        for i, plan in enumerate(self.plans):
            f_i, h_i, guess_i = (None if v is None else v[i : i + 1] for v in (f, h, guess))
            answers.append(plan.solve(f_i, h_i, guess_i, both, uncoupled))
        longest = max(len(answer.history) for answer in answers)
        history = torch.cat([extend_history(answer.history, longest) for answer in answers], dim=1)
        fields = ("u", "x", "status", "steps", "residual")
        return Answer(*(torch.cat([getattr(answer, name) for answer in answers]) for name in fields), history)  # type: ignore[call-arg]


def extend_history(history: Tensor, length: int) -> Tensor:
    return torch.cat([history, history[-1:].expand(length - len(history), -1, -1, -1)])


class EmptyPlan:
    """A has no rows, no columns or no members, so x = 0."""

    full_rank, name = True, "none"

    def __init__(self, matrix: Matrix) -> None:
        self.shape = matrix.shape
        self.alpha = torch.ones(matrix.members, 1, 1, dtype=matrix.dtype.to_real(), device=matrix.device)

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        return empty_answer(self.shape, f, h)


def empty_answer(shape: tuple[int, int], f: Tensor | None, h: Tensor | None) -> Answer:
    given = next(v for v in (f, h) if v is not None)
    u, x = (given.new_zeros(len(given), size, given.shape[-1]) for size in shape)
    residual = torch.linalg.vector_norm(given, dim=-2, keepdim=True)
    return Answer(
        u,
        x,
        torch.zeros_like(residual, dtype=torch.int8),
        torch.zeros_like(residual),
        residual,
        residual[None],
    )


def make_plan(matrix: Matrix, damp: Tensor | None, options: Options, batch: tuple[int, ...]) -> Plan:
    if matrix.members == 0 or (0 in matrix.shape and not matrix.sharded):
        return EmptyPlan(matrix)
    entries = matrix.shape[0] * matrix.shape[1]
    if (
        isinstance(matrix, Sparse)
        and matrix.members > 1
        and entries > TINY
        and not callable(options.preconditioner)
    ):
        return MemberPlans(matrix, damp, options)
    return MethodPlan(matrix, damp, options, batch)
