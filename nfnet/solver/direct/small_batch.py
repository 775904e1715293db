"""Many small systems, solved by a kernel that is vectorized across the batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.kernels.step_state import BATCH_STEPS
from nfnet.operators.base import as_array
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.balance import EVEN
from nfnet.solver.interfaces.method import CompleteMethod, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.reporting import history
from nfnet.solver.reporting.route import HandOver, Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.solver.tolerances.thresholds import cholesky_condition

# A thread repays the cost of waking it from this many matrix entries.
_ENTRIES_PER_THREAD = 2**17
# Threads take the batch in this many shares each, since torch's own may still be spinning on some cores.
_SHARES_PER_THREAD = 16


def real_shape(matrix: Dense) -> tuple[int, int]:
    """Return the longer and the shorter side as the kernel sees them. A complex entry is a real 2×2 block."""
    parts = 2 if matrix.dtype.is_complex else 1
    return parts * max(matrix.shape), parts * min(matrix.shape)


def _real_rows(block: np.ndarray) -> np.ndarray:
    """Turn each complex row into two real ones."""
    if block.dtype.kind == "c":
        block = np.ascontiguousarray(block.mT).view(block.real.dtype).mT
    return np.ascontiguousarray(block)


def _complex_rows(block: np.ndarray) -> np.ndarray:
    return block[:, ::2] + 1j * block[:, 1::2]


class _HardMembers(NamedTuple):
    """The members that have been hard for any right-hand side so far."""

    mask: Tensor
    method: CompleteMethod


class SmallBatch(CompleteMethod):
    """Solves the members that suit a Cholesky factor and need no scaling, and hands the hard ones on.

    `solver_for` gives a method for the members in a mask.
    """

    def __init__(
        self,
        matrix: Dense,
        damp: Tensor | None,
        criterion: Criterion,
        solver_for: Callable[[Tensor], CompleteMethod],
    ) -> None:
        from nfnet.kernels.lanes import WIDTH, aligned_zeros

        self.matrix = matrix
        self.criterion = criterion
        self.solver_for = solver_for
        values = np.ascontiguousarray(as_array(matrix.values))
        self.A = values.view(values.real.dtype)
        self.m, self.n = real_shape(matrix)
        # The kernel works on a group of members at once, one in each vector lane.
        groups = -(-matrix.members // WIDTH)
        self.damping = np.zeros((groups, WIDTH))
        if damp is not None:
            self.damping.flat[: matrix.members] = as_array(damp.double().square()).ravel()
        #: The first solve fills in the factors, and later ones reuse them.
        self.factors = aligned_zeros((groups, self.n * (self.n + 3) // 2 + 2, WIDTH))
        self.factored = False
        self._hard: _HardMembers | None = None

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result:
        result = self._by_kernel(side)
        steps = as_array(result.steps)
        all_solved = steps.min() >= 0  # The kernel gives -1 steps for a hard member.
        reason = Status.CONVERGED if all_solved else HandOver.HARD_MEMBERS
        result.route = [Stage("batched Cholesky", "factor", len(result.history) - 1, reason, False)]
        result.full_rank = True
        if not all_solved:
            self._solve_hard_members(result, side, stop)
        return result

    def _by_kernel(self, side: RightHandSide) -> Result:
        from nfnet.kernels.batch import solve_batch
        from nfnet.kernels.lanes import WIDTH, aligned_zeros
        from nfnet.kernels.team import run_each

        criterion = self.criterion
        members, _, k = side.v.shape
        r = np.empty((members, self.m, k), self.A.dtype)
        z = np.empty((members, self.n, k), self.A.dtype)
        record = np.empty((BATCH_STEPS + 3, members, k), self.A.dtype)
        condition = cholesky_condition(criterion, self.n, np.count_nonzero(self.damping) > 0)
        squared_limits = condition**2, criterion.moderate**2, EVEN**2
        levels = criterion.aim, criterion.accept, criterion.depth, criterion.eps**0.5
        flipped = self.matrix.shape[0] < self.matrix.shape[1]
        v = _real_rows(as_array(side.v))

        groups = len(self.factors)
        threads = max(1, min(torch.get_num_threads(), self.A.size // _ENTRIES_PER_THREAD))
        share = -(-groups // (_SHARES_PER_THREAD * threads)) if threads > 1 else groups
        firsts = iter(range(0, groups, share))

        def work(_thread: int) -> None:
            space = aligned_zeros((self.m * (self.n + 3) + 6 * self.n + len(record), WIDTH))
            for first in firsts:
                solve_batch(
                    (first, min(first + share, groups)),
                    self.A,
                    flipped,
                    self.damping,
                    self.factors,
                    self.factored,
                    squared_limits,
                    levels,
                    v,
                    side.long,
                    r,
                    z,
                    record,
                    space,
                )

        run_each(work, threads)
        self.factored = True
        used = record[: 3 + max(0, int(record[0].max())), :, None]
        if self.matrix.dtype.is_complex:
            return Result.from_record(_complex_rows(z), _complex_rows(r), used, Status.CONVERGED.value)
        return Result.from_record(z, r, used, Status.CONVERGED.value)

    def _solve_hard_members(self, result: Result, side: RightHandSide, stop: StoppingRule) -> None:
        """Fill in the members that the kernel has left."""
        hard = ~(result.steps >= 0).all(-1)[:, 0]
        if self._hard is not None:
            hard = hard | self._hard.mask
        if self._hard is None or not hard.equal(self._hard.mask):
            self._hard = _HardMembers(hard, self.solver_for(hard))
        rest = self._hard.method.solve(side._replace(v=side.v[hard]), None, stop)
        for name in ("z", "r", "status", "steps", "residual"):
            whole = getattr(result, name)
            whole[hard] = getattr(rest, name).to(whole.dtype)
        result.full_rank = torch.ones(len(hard), 1, 1, dtype=torch.bool)
        result.full_rank[hard] = rest.full_rank
        longest = max(len(result.history), len(rest.history))
        result.history = history.extend(result.history, longest)
        result.history[:, hard] = history.extend(rest.history, longest)
        result.route += rest.route
