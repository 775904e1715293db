"""The compiled twin of the Polak-Ribière loop with Jacobi's preconditioner or none, for a sparse matrix."""

import numpy as np
from torch import Tensor

from nfnet.kernels.lanes import aligned_zeros
from nfnet.kernels.packing import PANEL, Packed, pack
from nfnet.kernels.products import even_cuts
from nfnet.kernels.step_state import BETA, STOP
from nfnet.kernels.steps import diagonal_steps
from nfnet.kernels.team import run_each, run_together
from nfnet.operators.base import as_array
from nfnet.operators.sparse import Sparse
from nfnet.operators.threads import threads_for
from nfnet.solver.algebra.forms import Form
from nfnet.solver.interfaces.stepper import Segment, SegmentGoal, raveled

_NONZEROS_PER_THREAD = 20_000  # below this a thread's share of a step is shorter than its barriers
_SAMPLE, _NEAR_LINES = 4096, 1024  # entries, and twice the cache lines that they would touch on diagonals
_CACHED_UNKNOWNS = 2**15
_NONZEROS_PER_PAIR = 1.5  # of a thread, for each unknown, to repay copying p beside the product


class PackedRows:
    """A matrix's rows, shared out among a team of threads and packed."""

    def __init__(self, matrix: Sparse, hermitian: bool) -> None:
        self.arrays, self.width, self.hermitian = matrix.arrays, matrix.shape[1], hermitian
        sample = self.arrays[1][matrix.pattern.size // 2 :][:_SAMPLE]
        #: Neighbouring rows reach all over vectors that are too long for the fastest cache.
        self.scattered = len(np.unique(sample >> 3)) > _NEAR_LINES
        self.shares: list[Packed] = []

    def share_out(self, team: int) -> None:
        """Set `shares`, with equal numbers of nonzeros, and `bounds`, the columns that each touches."""
        if len(self.shares) == team:
            return
        pointers, indices, _ = self.arrays
        cuts = even_cuts(pointers, team)
        paired = (
            self.scattered and not self.hermitian and len(indices) >= _NONZEROS_PER_PAIR * team * self.width
        )
        self.shares, self.bounds, shares = [], np.zeros((team, 2), np.uint64), {}

        def work(rank: int) -> None:
            start, end = cuts[rank : rank + 2]
            shares[rank] = pack(self.arrays, start, end, self.width, not self.scattered, paired)
            if team > 1 and len(touched := indices[pointers[start] : pointers[end]]):
                self.bounds[rank] = touched.min(), touched.max() + 1

        run_each(work, team)
        self.shares = [shares[rank] for rank in range(team)]


class JacobiStepper:
    """Threads share each step of one vector, or take a vector each when there are several."""

    def __init__(self, form: Form, rows: PackedRows, inverse: Tensor | None, metric: Tensor) -> None:
        self.rows = rows
        self.damping = 0.0 if form.damping is None else float(form.damping)
        self.inverse = np.empty(0) if inverse is None else raveled(inverse)
        self.metric = raveled(metric)
        self.p: np.ndarray | None = None

    def run(self, g: Tensor, goal: SegmentGoal) -> Segment:
        vectors, rows = as_array(g)[0].T.copy(), self.rows
        if self.p is None:
            self.p, self.beta = np.zeros_like(vectors), np.zeros(len(vectors))
        p, n, nonzeros = self.p, vectors.shape[1], len(rows.arrays[1])
        states, change = goal.as_states(self.beta), np.zeros_like(vectors)
        logs = np.zeros((len(vectors), 2 * goal.steps))
        columns = np.flatnonzero(states[:, STOP] == 0)
        threads = threads_for(nonzeros * goal.steps * len(columns))
        callers = min(threads, len(columns))
        # Each thread of a team adds a vector to the memory, and to the work of summing the shares.
        team = max(1, min(threads // callers, nonzeros // _NONZEROS_PER_THREAD, max(2, nonzeros // n)))
        rows.share_out(team)
        fixed = rows.bounds, rows.hermitian, rows.scattered and n > _CACHED_UNKNOWNS, self.damping

        def work(caller: int) -> None:
            products = np.zeros((1 if rows.hermitian else team, n), vectors.dtype)
            spaces = aligned_zeros((team, PANEL + 2 * n * rows.shares[0].paired), vectors.dtype)

            def member(rank: int, counters: np.ndarray, *vector: np.ndarray) -> None:
                own = rows.arrays, rows.shares[rank], spaces[rank]
                diagonal_steps(rank, counters, *own, *fixed, self.inverse, self.metric, *vector)

            for c in columns[caller::callers]:
                partial = np.zeros((team, 16))
                run_together(member, team, vectors[c], p[c], change[c], products, partial, states[c], logs[c])

        run_each(work, callers)
        self.beta = states[:, BETA]
        return Segment.from_kernel(change, states, logs)
