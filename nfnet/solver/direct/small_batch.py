"""Many small systems, on a kernel that is vectorized across the batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.step_state import BATCH_STEPS
from nfnet.operators.base import as_array
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.scaling import EVEN, moderate
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import HandOver, Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.solver.tolerances.thresholds import cholesky_condition

_NAME = "batched Cholesky"
_ENTRIES_PER_THREAD = 2**17
_SHARES_PER_THREAD = 16


def _real_rows(v: np.ndarray) -> np.ndarray:
    """With each complex row as two real ones."""
    return np.ascontiguousarray(
        np.ascontiguousarray(v.mT).view(v.real.dtype).mT if v.dtype.kind == "c" else v
    )


def _complex_rows(v: np.ndarray) -> np.ndarray:
    return v[:, ::2] + 1j * v[:, 1::2]


class SmallBatch(Method):
    """It solves the members that suit a Cholesky factor and need no scaling, and hands the others on.

    The kernel is real. A complex entry is a 2×2 block to it, and every norm stays the same.
    """

    def __init__(
        self, matrix: Dense, damp: Tensor | None, criterion: Criterion, solver_for: Callable[[Tensor], Method]
    ) -> None:
        """`solver_for` gives a method for the members in a mask."""
        from nfnet.kernels.lanes import WIDTH, aligned_zeros

        self.matrix, self.criterion, self.solver_for = matrix, criterion, solver_for
        A = np.ascontiguousarray(as_array(matrix.values))
        self.A, self.sizes = (
            A.view(A.real.dtype),
            sorted(size * A.itemsize // A.real.itemsize for size in matrix.shape),
        )
        n, groups = self.sizes[0], -(-matrix.members // WIDTH)
        self.damping = np.zeros((groups, WIDTH))
        if damp is not None:
            self.damping.flat[: matrix.members] = as_array(damp.double().square()).ravel()
        self.factors, self.factored = aligned_zeros((groups, n * (n + 3) // 2 + 2, WIDTH)), False
        self._rest: tuple[Tensor, Method] | None = None

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result:
        result = self._by_kernel(side)
        steps = as_array(result.steps)
        whole = steps.min() >= 0
        reason = Status.CONVERGED if whole else HandOver.HARD_MEMBERS
        result.route, result.full_rank = (
            [Stage(_NAME, "factor", max(0, int(steps.max())), reason, False)],
            True,
        )
        return result if whole else self._completed(result, side, stop)

    def _by_kernel(self, side: RightHandSide) -> Result:
        from nfnet.kernels.batch import solve_batch
        from nfnet.kernels.lanes import WIDTH, aligned_zeros
        from nfnet.kernels.team import run_each

        (n, m), (members, _, k), criterion = self.sizes, side.v.shape, self.criterion
        long, short = (np.empty((members, size, k), self.A.dtype) for size in (m, n))
        record = np.empty((BATCH_STEPS + 3, members, k), self.A.dtype)
        condition = cholesky_condition(criterion, n, bool(self.damping.any()))
        sizes = condition**2, moderate(criterion.data) ** 2, EVEN**2
        levels = criterion.aim, criterion.accept, criterion.depth, criterion.eps**0.5
        flipped = self.matrix.shape[0] < self.matrix.shape[1]
        arguments = self.A, flipped, self.damping, self.factors, self.factored, sizes, levels
        vectors = _real_rows(as_array(side.v)), side.long, long, short, record
        threads = max(1, min(torch.get_num_threads(), self.A.size // _ENTRIES_PER_THREAD))

        # Threads take a few groups at a time, since torch's own may still be spinning on some of the cores.
        count = len(self.factors)
        share = -(-count // (_SHARES_PER_THREAD * threads)) if threads > 1 else count
        starts = iter(range(0, count, share))

        def work(_: int) -> None:
            space = aligned_zeros((m * (n + 3) + 6 * n + len(record), WIDTH))
            for start in starts:
                solve_batch((start, min(start + share, count)), *arguments, *vectors, space)

        run_each(work, threads)
        self.factored = True
        record = record[: 3 + max(0, int(record[0].max())), :, None]
        if self.matrix.dtype.is_complex:
            short, long = _complex_rows(short), _complex_rows(long)
        return Result.from_record(short, long, record, Status.CONVERGED.value)

    def _completed(self, result: Result, side: RightHandSide, stop: StoppingRule) -> Result:
        left = ~(result.steps >= 0).all(-1)[:, 0]
        if self._rest is None or (left & ~self._rest[0]).any():
            left = left if self._rest is None else left | self._rest[0]
            self._rest = left, self.solver_for(left)
        left, method = self._rest
        rest = method.solve(side._replace(v=side.v[left]), None, stop)
        assert rest is not None
        for name in ("z", "r", "status", "steps", "residual"):
            getattr(result, name)[left] = getattr(rest, name).to(getattr(result, name).dtype)
        result.full_rank = torch.ones(len(left), 1, 1, dtype=torch.bool)
        result.full_rank[left] = rest.full_rank
        longest = max(len(result.history), len(rest.history))
        result.history = history.extend(result.history, longest)
        result.history[:, left] = history.extend(rest.history, longest)
        result.route += rest.route
        return result
