"""Shortcuts for small, well-conditioned dense systems on the CPU, where torch's overhead would dominate.

They solve what is plainly regular, and hand every other member to the general plan.
"""

import threading
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.stops import QUICK_STEPS
from nfnet.operators.base import as_array
from nfnet.operators.dense import Dense
from nfnet.solver.answer import Answer, Plan, extend_history
from nfnet.solver.criterion import Criterion
from nfnet.solver.dense_factor import POLISH_FROM
from nfnet.solver.normal import faint_damping
from nfnet.solver.whole_steps import NormalSteps, SquareSteps, WholeSteps, as_answer, length, moderate

_LARGEST = 2**15  # entries of one member; eight of them fit a core's cache
_SMALLEST_BATCH = 2**15  # entries of all members, below which a compile is not worth its wait
_ENTRIES_PER_THREAD = 2**17
_SHARES_PER_THREAD = 16
_ONE = torch.from_numpy(np.ones((1, 1, 1)))

General = Callable[
    [Tensor | slice, Tensor | bool], Plan
]  # the general plan for some members; see `MethodPlan`


@cache
def _limits(dtype: torch.dtype, shape: tuple[int, int], damped: bool = False) -> tuple[Criterion, float]:
    """The criterion, and the largest trace of the scaled N⁻¹ at which the rank is beyond doubt and each step
    gains four digits or more."""
    criterion = Criterion(dtype, torch.promote_types(dtype, torch.float64), max(shape))
    largest = 1 / faint_damping(torch.float64) if damped else 1e-5 / criterion.eps
    return criterion, min(largest, 1 / (criterion.rank_cut**2 * min(shape)))


def _normal_steps(matrix: Dense, damp: Tensor | None) -> NormalSteps | None:
    (m, n), bound = matrix.shape, moderate(matrix.dtype)
    largest = _limits(matrix.dtype, matrix.shape, damp is not None)[1]
    A = as_array(matrix.values)[0]
    A = A.astype(np.promote_types(A.dtype, np.float64), copy=False)
    B, adjoint = (A.conj().T, A) if m < n else (A, A.conj().T)
    damping = 0.0 if damp is None else float(damp) * float(damp)
    if not np.vdot(A, A).real + damping < bound:
        return None
    gram = adjoint.dot(B)
    if damping:
        gram.flat[:: len(gram) + 1] += damping
    diagonal = gram.diagonal().real
    if min(diagonal.tolist()) < 1 / bound:
        return None
    scale = np.sqrt(diagonal)
    outer = scale[:, None] * scale
    try:
        inverse = np.linalg.inv(gram / outer)
    except np.linalg.LinAlgError:
        return None
    # An ill-conditioned fit is worth the general plan's compensated refinement.
    if not length(inverse) < (min(largest, POLISH_FROM**2) if m > n else largest):
        return None
    return NormalSteps(B.dot, adjoint.dot, (inverse / outer).dot, scale, damping)


def _square_steps(matrix: Dense) -> SquareSteps | None:
    A, bound = as_array(matrix.values)[0], moderate(matrix.dtype)
    A = A.astype(np.promote_types(A.dtype, np.float64), copy=False)
    with np.errstate(all="ignore"):
        squares = np.square(abs(A))
        rows = 1 / squares.sum(1)
        columns = 1 / (rows @ squares)
        if not (1 / bound < min(rows.min(), columns.min()) and max(rows.max(), columns.max()) < bound):
            return None
        rows, columns = np.sqrt(rows), np.sqrt(columns)
        try:
            inverse = np.linalg.inv(rows[:, None] * A * columns)
        except np.linalg.LinAlgError:
            return None
    if not length(inverse) * _limits(matrix.dtype, matrix.shape)[0].rank_cut < 1e-3:
        return None
    inverse *= columns[:, None] * rows
    return SquareSteps((A.dot, A.conj().T.dot), (inverse.dot, inverse.conj().T.dot), (rows, columns))


class Single:
    """One system, in NumPy."""

    name = "factor"

    def __init__(self, matrix: Dense, steps: WholeSteps, general: General) -> None:
        self.steps, self._general = steps, general
        self.flipped, self.criterion = (
            matrix.shape[0] < matrix.shape[1],
            _limits(matrix.dtype, matrix.shape)[0],
        )
        self.alpha = _ONE

    @cached_property
    def general(self) -> Plan:
        return self._general(slice(None), True)

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        return self.steps.solve(f, h, self.flipped, both, uncoupled, self.criterion) or self.general.solve(
            f, h, guess, both, uncoupled
        )


class Batch:
    """Many real systems, on a kernel that is vectorized across the batch."""

    name = "factor"

    def __init__(self, matrix: Dense, damp: Tensor | None, general: General) -> None:
        from nfnet.kernels.lanes import WIDTH, aligned_zeros

        self.matrix, self._general, self.flipped = matrix, general, matrix.shape[0] < matrix.shape[1]
        n, groups = min(matrix.shape), -(-matrix.members // WIDTH)
        self.A = np.ascontiguousarray(as_array(matrix.values))
        self.alpha = torch.from_numpy(np.ones((matrix.members, 1, 1), self.A.dtype))
        self.damping = np.zeros((groups, WIDTH))
        if damp is not None:
            self.damping.flat[: matrix.members] = as_array(damp.double().square()).ravel()
        self.factors, self.factored = aligned_zeros((groups, n * (n + 3) // 2 + 1, WIDTH)), False
        self._lock = threading.Lock()
        self._rest: tuple[Tensor, Plan] | None = None

    def solve(
        self, f: Tensor | None, h: Tensor | None, guess: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        with self._lock:
            sides = ((f, not self.flipped), (h, self.flipped))
            answer, *more = (self._one_side(v, long_side) for v, long_side in sides if v is not None)
            for other in more:
                answer.u, answer.x = answer.u + other.u, answer.x + other.x
                answer.steps[~(other.steps >= 0)] = -1
            return (
                answer
                if as_array(answer.steps).min() >= 0
                else self._completed(answer, f, h, both, uncoupled)
            )

    def _one_side(self, given: Tensor, long_side: bool) -> Answer:
        from nfnet.kernels.batch import solve_batch
        from nfnet.kernels.lanes import WIDTH, aligned_zeros
        from nfnet.kernels.team import run_each

        (n, m), (members, _, k) = sorted(self.matrix.shape), given.shape
        long, short = (np.empty((members, size, k), self.A.dtype) for size in (m, n))
        record = np.empty((QUICK_STEPS + 3, members, k), self.A.dtype)
        criterion, largest = _limits(self.matrix.dtype, self.matrix.shape, bool(self.damping.any()))
        limits = largest, moderate(criterion.data), criterion.aim, criterion.accept
        arguments = self.A, self.flipped, self.damping, self.factors, self.factored, limits
        vectors = np.ascontiguousarray(as_array(given)), long_side, long, short, record
        threads = max(1, min(torch.get_num_threads(), self.A.size // _ENTRIES_PER_THREAD))

        # Threads take a few groups at a time, since torch's own may still be spinning on some of the cores.
        count = len(self.factors)
        share = -(-count // (_SHARES_PER_THREAD * threads)) if threads > 1 else count
        starts = iter(range(0, count, share))

        def work(_: int) -> None:
            space = aligned_zeros((m * (n + 2) + 5 * n + len(record), WIDTH))
            for start in starts:
                solve_batch((start, min(start + share, count)), *arguments, *vectors, space)

        run_each(work, threads)
        self.factored = True
        return as_answer(long, short, record[: 3 + max(0, int(record[0].max())), :, None], self.flipped)

    def _completed(
        self, answer: Answer, f: Tensor | None, h: Tensor | None, both: bool, uncoupled: bool
    ) -> Answer:
        """With the general plan's answer for the members that the kernel left."""
        left = ~(answer.steps >= 0).all(-1)[:, 0]
        if self._rest is None or (left & ~self._rest[0]).any():
            left = left if self._rest is None else left | self._rest[0]
            self._rest = (
                left,
                self._general(left, torch.from_numpy(self.factors[:, -1].ravel()[: len(left)] > 0)[left]),
            )
        left, plan = self._rest
        f, h = (None if v is None else v[left] for v in (f, h))
        rest = plan.solve(f, h, None, both, uncoupled)
        self.alpha[left] = plan.alpha.to(self.alpha.dtype)
        for name in ("u", "x", "status", "steps", "residual"):
            getattr(answer, name)[left] = getattr(rest, name).to(getattr(answer, name).dtype)
        answer.regular = torch.ones_like(self.alpha, dtype=torch.bool)
        answer.regular[left] = rest.regular
        longest = max(len(answer.history), len(rest.history))
        answer.history = extend_history(answer.history, longest)
        answer.history[:, left] = extend_history(rest.history, longest)
        return answer


def quick_plan(matrix: Dense, damp: Tensor | None, general: General) -> Plan | None:
    m, n = matrix.shape
    if m * n > _LARGEST or not matrix.values.is_cpu:
        return None
    if matrix.members == 1:
        steps = _square_steps(matrix) if m == n and damp is None else _normal_steps(matrix, damp)
        return Single(matrix, steps, general) if steps else None
    wide_enough = matrix.members >= 8 and matrix.members * m * n >= _SMALLEST_BATCH
    return (
        Batch(matrix, damp, general)
        if wide_enough and min(m, n) <= 64 and not matrix.dtype.is_complex
        else None
    )
