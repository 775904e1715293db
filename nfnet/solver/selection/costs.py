"""What factors and steps cost, in nanoseconds of one CPU core. Only the ratios matter.

No clock is read, so that a solve is reproducible, and the processes of a sharded one agree.
"""

import math

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.direct.sharded_qr import triangle_heights
from nfnet.solver.direct.symbolic import Formed

# These are the costs of one floating-point operation in a dense, a sparse and a sharded factor.
_DENSE_FLOP = 0.01
_SPARSE_FLOP = 0.1
_SHARDED_FLOP = 0.05
# This is the cost of analysing, storing and solving with one entry of a sparse factor.
_SPARSE_ENTRY = 30.0
# This is the cost of the minimum degree ordering for one entry of N below its diagonal.
_ORDERING_ENTRY = 100.0
# An exchange between processes has this fixed cost, and one more nanosecond for each byte.
_EXCHANGE = 5e5

# Hardly any system is solved to full accuracy in fewer steps, so a factor that costs less comes first.
_FEW_STEPS = 40
# Multilevel, MINRES and BiCGStab steps that need no more than this many beat any factor of a large matrix.
_MANY_FAST_STEPS = 150
# One of those steps costs about this many ordinary ones.
_FAST_STEP_COST = 2
# A forecast is trusted this many times as far as the steps behind it, since convergence often speeds up.
_OUTLOOK = 8


def dense_bytes(matrix: Matrix) -> int:
    """Return the memory that a dense factor takes at its peak, apart from the matrix as it was given."""
    m = max(matrix.shape)
    n = min(matrix.shape)
    copies = 0 if isinstance(matrix, Dense) else 2 * m * n
    return matrix.members * matrix.dtype.itemsize * (3 * n * n + copies)


class FactorCost:
    """The cost of a factor, beside that of the steps that could take its place."""

    #: The cost of the factor, which is infinite if it does not fit in memory.
    cost: float
    #: The cost of one step.
    step: float
    #: About what it costs to start iterating, and then to find that the factor is better.
    start_up = 5e6

    def is_within(self, budget: float) -> bool:
        return self.cost <= budget and self.cost < math.inf

    def fits(self) -> bool:
        return self.is_within(math.inf)

    def is_negligible(self) -> bool:
        """Whether the factor costs less than even a lucky iteration would."""
        return self.is_due(_FEW_STEPS, 0.0)

    def is_due(self, spent: int, remaining: float) -> bool:
        """Whether the steps that are spent, or those that seem to remain, cost more than the factor."""
        steps = max(spent, min(remaining, _OUTLOOK * spent))
        return self.is_within(self.step * steps + self.start_up)

    def is_due_after_few(self, spent: int, remaining: float) -> bool:
        """Answer as `is_due` does for fast steps, but without analysing the factor while they look few."""
        if not spent + remaining > _MANY_FAST_STEPS:
            return False
        return self.is_due(_FAST_STEP_COST * spent, _FAST_STEP_COST * remaining)


class DenseCost(FactorCost):
    def __init__(self, B: Matrix, max_memory: int) -> None:
        m, n = B.shape
        # An operator's products are unknown, and are taken to be a few passes over its vectors.
        products = 0.5 * m * n if isinstance(B, Dense) else 10 * (m + n)
        torch_overhead = 1e5
        self.step = torch_overhead + B.members * products
        self.cost = B.members * _DENSE_FLOP * (m * n * n + n**3)
        if not isinstance(B, Dense | Sparse):
            self.cost += n * self.step / 2  # Forming B takes one product for each column.
        if dense_bytes(B) > max_memory:
            self.cost = math.inf


class SparseCost(FactorCost):
    """`cost` is a lower bound until the symbolic analysis has run, which it does only as far as it must.

    `step_cost` is the cost of a step for each of the matrix's entries.
    """

    def __init__(self, formed: Formed, step_cost: float, max_memory: int) -> None:
        n = formed.matrix.shape[1]
        self.formed = formed
        self.step = step_cost * formed.matrix.pattern.size + 3 * n
        self.most_entries = _most_entries(formed, max_memory)
        #: Whether `cost` is final.
        self.is_known = not self.most_entries > 0
        ordering = _ORDERING_ENTRY * min(formed.products / 2, n * n / 8)
        self.cost = math.inf if self.is_known else 4 * formed.products + ordering

    def is_within(self, budget: float) -> bool:
        if not self.is_known and self.cost <= budget:
            self._analyse(budget)
        return super().is_within(budget)

    def _analyse(self, budget: float) -> None:
        formed = self.formed
        # The analysis looks well past the budget, so that a growing budget need not repeat it often.
        most_flops = 8 * budget / _SPARSE_FLOP / formed.triangles
        entries, flops = formed.analyse(self.most_entries, most_flops)
        fits = entries <= self.most_entries
        self.is_known = formed.order is not None or not fits
        self.cost = formed.triangles * (_SPARSE_ENTRY * entries + _SPARSE_FLOP * flops) if fits else math.inf
        if not self.cost <= budget:
            formed.release()


def _most_entries(formed: Formed, max_memory: int) -> float:
    """Return how many entries one triangle of the factor may have within `max_memory`."""
    n = formed.matrix.shape[1]
    itemsize = formed.matrix.dtype.itemsize
    # N is held three times over while it is formed and ordered, with an index for each entry.
    free = max_memory - 3 * min(formed.products, n * n) * (itemsize + 4)
    entries = free / (1.25 * itemsize)
    if formed.long is not None:
        entries -= 2 * n * formed.long.sum()
    # LU has two triangles, and SuperLU, if it is needed, keeps indices for them too.
    return entries if formed.triangles == 1 else entries / 3


class ShardedCost(FactorCost):
    start_up = 0.0

    def __init__(self, B: ShardedMatrix, max_memory: int) -> None:
        n = B.shape[1]
        stacked_rows = sum(triangle_heights(B))
        tallest = max(B.heights)
        row_bytes = B.members * B.dtype.itemsize * n
        self.step = _EXCHANGE + 2 * row_bytes + B.load
        flops = 4 * B.members * n * n * (tallest + stacked_rows + n)
        self.cost = _SHARDED_FLOP * flops + 2 * row_bytes * stacked_rows
        if row_bytes * (3 * tallest + 4 * stacked_rows + 3 * n) > max_memory:
            self.cost = math.inf
