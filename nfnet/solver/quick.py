"""Shortcuts for small, well-conditioned dense systems on the CPU, where torch's overhead would dominate.

They solve what is plainly regular, and hand every other member to the general plan.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.stops import QUICK_STEPS
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import as_array
from nfnet.solver.answer import Answer, Plan, extend_history
from nfnet.solver.criterion import Criterion
from nfnet.solver.dense_factor import POLISH_FROM

_LARGEST = 2**15  # entries of one member; eight of them fit a core's cache
_SMALLEST_BATCH = 2**15  # entries of all members, below which a compile is not worth its wait
_ENTRIES_PER_THREAD = 2**17

General = Callable[
    [Tensor | slice, Tensor | bool], Plan
]  # the general plan for some members; see `MethodPlan`


class _Quick:
    name = "factor"

    def __init__(self, matrix: Dense, damp: Tensor | None, general: General) -> None:
        self.matrix, self.damp, self._general = matrix, damp, general
        self.flipped = matrix.shape[0] < matrix.shape[1]
        self.criterion = criterion = Criterion(matrix.dtype, torch.float64, max(matrix.shape))
        # For the trace of N⁻¹, scaled: each step gains four digits or more, and the rank is beyond doubt.
        self.largest = min(1e-5 / criterion.eps, 1 / (criterion.rank_cut**2 * min(matrix.shape)))
        # Squared norms between this and its inverse need no scaling, and keep the answer in range.
        self.bound = 1e60 if matrix.dtype.to_real() == torch.float64 else 1e16

    def _answer(self, long: np.ndarray, short: np.ndarray, record: np.ndarray) -> Answer:
        """From ``(members, size, k)`` arrays, and a record with the rows steps, residual and history."""
        u, x = (short, long) if self.flipped else (long, short)
        status = np.zeros(record.shape[1:], np.int8)
        return Answer(*map(torch.from_numpy, (u, x, status, record[0], record[1], record[2:])))


class Single(_Quick):
    """One system and one vector, in NumPy.

    Whole steps with M = N solve  r + B z = b,  Bᴴ r - λ² z = c,  under the tests of `problems`.
    """

    full_rank = True

    def __init__(self, matrix: Dense, damp: Tensor | None, general: General) -> None:
        super().__init__(matrix, damp, general)
        A = as_array(matrix.values)[0]
        self.dtype, self.real = A.dtype, A.real.dtype
        self.alpha = torch.from_numpy(np.ones((1, 1, 1), self.real))
        A = A.astype(np.promote_types(A.dtype, np.float64), copy=False)
        self.B, self.adjoint = (A.conj().T, A) if self.flipped else (A, A.conj().T)
        self.damping = 0.0 if damp is None else float(damp) * float(damp)

    def invert(self) -> bool:
        """Set up, and say whether the matrix is one for this plan."""
        if not np.vdot(self.B, self.B).real + self.damping < self.bound:
            return False
        gram = self.adjoint.dot(self.B)
        if self.damping:
            gram.flat[:: len(gram) + 1] += self.damping
        diagonal = gram.diagonal().real
        if min(diagonal.tolist()) < 1 / self.bound:
            return False
        self.scale = np.sqrt(diagonal)
        outer = self.scale[:, None] * self.scale
        try:
            inverse = np.linalg.inv(gram / outer)
        except np.linalg.LinAlgError:
            return False
        # An ill-conditioned fit is worth the general plan's compensated refinement.
        largest = (
            min(self.largest, POLISH_FROM**2)
            if len(self.B) > len(gram) and not self.flipped
            else self.largest
        )
        self.inverse = inverse / outer
        return _length(inverse) < largest

    @cached_property
    def general(self) -> Plan:
        return self._general(slice(None), True)

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        given = h if f is None else f if h is None else None
        if given is not None and given.shape[-1] == 1:
            answer = self._steps(as_array(given)[0, :, 0], (f is None) == self.flipped)
            if answer is not None:
                return answer
        return self.general.solve(f, h, guess, both, uncoupled)

    def _steps(self, v: np.ndarray, long_side: bool) -> Answer | None:
        B, adjoint, damping, scale = self.B, self.adjoint, self.damping, self.scale
        v = v.astype(B.dtype, copy=False)
        history = [_length(v)]
        if not 1 / self.bound < history[0] * history[0] < self.bound:
            return None
        size = history[0] if long_side else _length(v / scale)
        r, z, g = (v, 0.0, adjoint.dot(v)) if long_side else (0.0, 0.0, -v)
        for taken in range(1, QUICK_STEPS + 1):
            change = self.inverse.dot(g)
            r, z = r - B.dot(change), z + change
            missed = adjoint.dot(r) if long_side else adjoint.dot(r) - v
            g, penalty = (missed - damping * z, damping**0.5 * _length(z)) if damping else (missed, 0.0)
            slope, kept = _length(g / scale), math.hypot(_length(r), penalty)
            if long_side:
                true, allowed = v - B.dot(z), size + _length(scale * z)
                residual = _length(true)
                history.append(math.hypot(residual, penalty))
                error = min(
                    history[-1] / allowed, max(_length(true - r) / allowed, slope / kept if kept else 0.0)
                )
            else:
                residual, error = _length(missed), slope / (size + kept)
                history.append(_length(g) if damping else residual)
            if error <= (self.criterion.accept if taken > 1 else self.criterion.aim):
                record = np.array([taken, residual, *history], self.real).reshape(-1, 1, 1, 1)
                return self._answer(
                    *(part.astype(self.dtype, copy=False)[None, :, None] for part in (r, z)), record
                )
        return None


def _length(v: np.ndarray) -> float:
    return math.sqrt(np.vdot(v, v).real)


class Batch(_Quick):
    """Many real systems, on a kernel that is vectorized across the batch."""

    def __init__(self, matrix: Dense, damp: Tensor | None, general: General) -> None:
        from nfnet.kernels.lanes import WIDTH, aligned_zeros

        super().__init__(matrix, damp, general)
        n, groups = min(matrix.shape), -(-matrix.members // WIDTH)
        self.A = np.ascontiguousarray(as_array(matrix.values))
        self.alpha = matrix.values.new_ones(matrix.members, 1, 1)
        self.damping = np.zeros((groups, WIDTH))
        if damp is not None:
            self.damping.flat[: matrix.members] = as_array(damp.double().square()).ravel()
        self.factors, self.factored = aligned_zeros((groups, n * (n + 3) // 2 + 1, WIDTH)), False
        self._rest: tuple[Tensor, Plan] | None = None

    @property
    def full_rank(self) -> bool:
        return self._rest is None or self._rest[1].full_rank

    def _one_side(self, given: Tensor, long_side: bool) -> Answer:
        from nfnet.kernels.batch import solve_batch
        from nfnet.kernels.lanes import WIDTH, aligned_zeros
        from nfnet.kernels.team import run_each

        (n, m), (members, _, k) = sorted(self.matrix.shape), given.shape
        long, short = (np.empty((members, size, k), self.A.dtype) for size in (m, n))
        record = np.empty((QUICK_STEPS + 3, members, k), self.A.dtype)
        limits = self.largest, self.bound, self.criterion.aim, self.criterion.accept
        arguments = self.A, self.flipped, self.damping, self.factors, self.factored, limits
        vectors = np.ascontiguousarray(as_array(given)), long_side, long, short, record
        threads = max(1, min(torch.get_num_threads(), self.A.size // _ENTRIES_PER_THREAD))

        def work(rank: int) -> None:
            groups = tuple(len(self.factors) * (rank + end) // threads for end in (0, 1))
            solve_batch(
                groups, *arguments, *vectors, aligned_zeros((m * (n + 2) + 4 * n + len(record), WIDTH))
            )

        run_each(work, threads)
        self.factored = True
        return self._answer(long, short, record[: 3 + max(0, int(record[0].max())), :, None])

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        answer, *more = (
            self._one_side(v, long) for v, long in ((f, not self.flipped), (h, self.flipped)) if v is not None
        )
        for other in more:
            answer.u, answer.x = answer.u + other.u, answer.x + other.x
            answer.steps[~(other.steps >= 0)] = -1
        if answer.steps.min() >= 0:
            return answer
        left = ~(answer.steps >= 0).all(-1)[:, 0]
        if self._rest is None or (left & ~self._rest[0]).any():
            left = left if self._rest is None else left | self._rest[0]
            self._rest = (
                left,
                self._general(left, torch.from_numpy(self.factors[:, -1].ravel()[: len(left)] > 0)[left]),
            )
        left, plan = self._rest
        rest = plan.solve(*(None if v is None else v[left] for v in (f, h)), None, both, uncoupled)
        self.alpha[left] = plan.alpha.to(self.alpha.dtype)
        for name in ("u", "x", "status", "steps", "residual"):
            getattr(answer, name)[left] = getattr(rest, name).to(getattr(answer, name).dtype)
        length = max(len(answer.history), len(rest.history))
        answer.history = extend_history(answer.history, length)
        answer.history[:, left] = extend_history(rest.history, length)
        return answer


def quick_plan(matrix: Dense, damp: Tensor | None, general: General) -> Plan | None:
    m, n = matrix.shape
    if m * n > _LARGEST or not matrix.values.is_cpu:
        return None
    if matrix.members == 1:
        single = Single(matrix, damp, general)
        return single if single.invert() else None
    wide_enough = matrix.members >= 8 and matrix.members * m * n >= _SMALLEST_BATCH
    return (
        Batch(matrix, damp, general)
        if wide_enough and min(m, n) <= 64 and not matrix.dtype.is_complex
        else None
    )
