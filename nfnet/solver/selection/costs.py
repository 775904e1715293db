"""What factors and steps cost, in nanoseconds of a CPU core. Only ratios matter.

No clock is read, so that a solve is reproducible, and the ranks of a sharded one agree.
"""

import math

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sharded import ShardedMatrix
from nfnet.operators.sparse import Sparse
from nfnet.solver.direct.sharded_qr import triangle_heights
from nfnet.solver.direct.symbolic import Formed

_DENSE_FLOP = 0.01
_SPARSE_FLOP = 0.1
_SPARSE_ENTRY = 30.0  # analysing, storing and solving with one entry of a factor
_ORDERING_ENTRY = 100.0  # for one entry of N below the diagonal
_EXCHANGE, _BYTE, _SHARDED_FLOP = 5e5, 1.0, 0.05
_FEW_STEPS = 40  # hardly any system is solved to full accuracy in fewer
_MANY_CYCLES, _CYCLE_COST = 150, 2  # the second is a multilevel or BiCGStab step, in ordinary ones
_NULL_SPACE = 6e6
_OUTLOOK = 8  # a forecast is trusted this many times as far as the steps that it rests on


def dense_bytes(matrix: Matrix) -> int:
    """What a dense factor holds at its peak, the matrix itself aside."""
    m, n = max(matrix.shape), min(matrix.shape)
    return (
        matrix.members * matrix.dtype.itemsize * (3 * n * n + (0 if isinstance(matrix, Dense) else 2 * m * n))
    )


class FactorCost:
    """`cost` is infinite if the factor does not fit in memory. `step` is the cost of one step."""

    cost: float
    step: float
    #: About what it costs to start iterating, and then to find that a factor is better.
    negligible = 5e6

    def is_within(self, budget: float) -> bool:
        return self.cost <= budget and self.cost < math.inf

    def fits(self) -> bool:
        return self.is_within(math.inf)

    def at_once(self) -> bool:
        return self.is_due(_FEW_STEPS, 0.0)

    def is_due(self, spent: int, remaining: float) -> bool:
        """Whether the iteration has cost what the factor would, or clearly will."""
        return self.is_within(self.step * max(spent, min(remaining, _OUTLOOK * spent)) + self.negligible)

    def is_due_after_few(self, spent: int, remaining: float) -> bool:
        """The same for steps that should be few. While they look so, the factor is not even analysed."""
        return spent + remaining > _MANY_CYCLES and self.is_due(_CYCLE_COST * spent, _CYCLE_COST * remaining)

    def null_space_is_due(self, spent: int, remaining: float) -> bool:
        """The same for the probes, or the second factor, that a singular N needs."""
        return self.step * max(spent, min(remaining / 2, _OUTLOOK * spent)) > _NULL_SPACE + 3 * self.cost


class DenseCost(FactorCost):
    def __init__(self, B: Matrix, max_memory: int) -> None:
        m, n = B.shape
        self.step = 1e5 + B.members * (0.5 * m * n if isinstance(B, Dense) else 10 * (m + n))
        self.cost = B.members * _DENSE_FLOP * (m * n * n + n**3)
        if not isinstance(B, Dense | Sparse):
            self.cost += n * self.step / 2  # one product for each column
        if dense_bytes(B) > max_memory:
            self.cost = math.inf


class SparseCost(FactorCost):
    """`cost` is a lower bound until the symbolic analysis has run, which it does only as far as it must."""

    def __init__(self, formed: Formed, step_cost: float, max_memory: int) -> None:
        """`step_cost` is for each of the matrix's entries."""
        matrix, products = formed.matrix, formed.products
        n, size = matrix.shape[1], matrix.dtype.itemsize
        self.formed, self.step = formed, step_cost * matrix.pattern.size + 3 * n
        # N is held three times over while it is formed and ordered.
        self.room = (max_memory - 3 * min(products, n * n) * (size + 4)) / (1.25 * size)
        self.room -= 0 if formed.long is None else 2 * n * formed.long.sum()
        self.room /= 1 if formed.triangles == 1 else 3  # SuperLU, if it is needed, keeps indices too
        self.known = not self.room > 0
        self.cost = math.inf if self.known else 4 * products + _ORDERING_ENTRY * min(products / 2, n * n / 8)

    def is_within(self, budget: float) -> bool:
        formed = self.formed
        if not self.known and self.cost <= budget:
            entries, flops = formed.analyse(self.room, 8 * budget / _SPARSE_FLOP / formed.triangles)
            self.known = formed.order is not None or entries > self.room
            cost = formed.triangles * (_SPARSE_ENTRY * entries + _SPARSE_FLOP * flops)
            self.cost = cost if entries <= self.room else math.inf
            if not self.cost <= budget:
                formed.release()
        return super().is_within(budget)


class ShardedCost(FactorCost):
    negligible = 0.0

    def __init__(self, B: ShardedMatrix, max_memory: int) -> None:
        n, stacked, tallest = B.shape[1], sum(triangle_heights(B)), max(B.heights)
        row = B.members * B.dtype.itemsize * n
        self.step = _EXCHANGE + 2 * _BYTE * row + B.load
        self.cost = (
            4 * _SHARDED_FLOP * B.members * n * n * (tallest + stacked + n) + 2 * _BYTE * row * stacked
        )
        if row * (3 * tallest + 4 * stacked + 3 * n) > max_memory:
            self.cost = math.inf
