"""When to stop iterating and factor. Costs are in nanoseconds of a CPU core, and only their ratios matter."""

import math

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.normal import Normal
from nfnet.solver.sparse_factor import FormedNormal
from nfnet.solver.sparse_lu import FormedSquare

_DENSE_FLOP = 0.01
_SPARSE_FLOP = 0.1
_SPARSE_ENTRY = 30.0  # analysing, storing and solving with one entry of a factor
_SURVEY_ENTRY = 100.0  # ordering, for one entry of N below the diagonal
_FEW_STEPS = 40  # hardly any system is solved to full accuracy in fewer
_NEGLIGIBLE = 5e6  # about what it costs to start iterating, and then to find that a factor is better
_NULL_SPACE = 6e6
_OUTLOOK = 8  # a forecast is trusted this many times as far as the steps that it rests on


def dense_bytes(matrix: Matrix) -> int:
    """What a dense factor holds at its peak, the matrix itself aside."""
    m, n = max(matrix.shape), min(matrix.shape)
    return (
        matrix.members * matrix.dtype.itemsize * (3 * n * n + (0 if isinstance(matrix, Dense) else 2 * m * n))
    )


class FactorCost:
    """`cost` is a lower bound until a survey makes it `known`. It is infinite if the factor does not fit."""

    def __init__(self, normal: Normal, max_memory: int, square: FormedSquare | None = None) -> None:
        self.normal, self.max_memory, self.spent = normal, max_memory, 0
        self.triangles = 2 if square else 1
        matrix, (m, n) = normal.matrix, normal.matrix.shape
        self.formed: FormedNormal | FormedSquare | None = None
        if isinstance(matrix, Sparse) and matrix.device.type == "cpu":
            self.formed = square or FormedNormal(normal, matrix)
            products, entry_bytes = self.formed.products, matrix.dtype.itemsize + 4
            self.step = (3 if normal.hermitian else 1.2) * matrix.pattern.size + 3 * n
            self.known, self.cost = False, 4 * products + _SURVEY_ENTRY * min(products / 2, n * n / 8)
            # N is held three times over while it is formed and ordered.
            self.room = (max_memory - 3 * min(products, n * n) * entry_bytes) / (1.25 * matrix.dtype.itemsize)
            self.room -= 0 if self.formed.long is None else 2 * n * self.formed.long.sum()
            self.room /= 3 if square else 1  # SuperLU, if it is needed, keeps indices too
            fits = self.room > 0
        else:
            self.step = 1e5 + matrix.members * (0.5 * m * n if isinstance(matrix, Dense) else 10 * (m + n))
            self.known, self.cost = True, matrix.members * _DENSE_FLOP * (m * n * n + n**3)
            if not isinstance(matrix, Dense | Sparse):
                self.cost += n * self.step / 2  # one product for each column
            fits = dense_bytes(matrix) <= max_memory
        if not fits:
            self.known, self.cost = True, math.inf

    def is_within(self, budget: float) -> bool:
        """Whether the factor fits in memory and costs no more than this."""
        if self.formed is not None and not self.known and self.cost <= budget:
            entries, flops = self.formed.survey(self.room, 8 * budget / _SPARSE_FLOP / self.triangles)
            self.known = self.formed.order is not None or entries > self.room
            cost = self.triangles * (_SPARSE_ENTRY * entries + _SPARSE_FLOP * flops)
            self.cost = cost if entries <= self.room else math.inf
            if not self.cost <= budget:
                self.formed.release()
        return self.cost <= budget and self.cost < math.inf

    def outweighs_null_space(self, steps: int, remaining: float) -> bool:
        """Whether the iteration has cost, or very clearly will, what the probes or the second factor for a
        singular N would."""
        self.spent += steps
        return self.step * max(self.spent, min(remaining / 2, 2 * self.spent)) > _NULL_SPACE + 3 * self.cost

    def at_once(self) -> bool:
        return self.is_within(_FEW_STEPS * self.step + _NEGLIGIBLE)

    def has_come(self, steps: int, remaining: float) -> bool:
        """Whether the iteration has cost what a factor would, or clearly will."""
        self.spent += steps
        return self.is_within(
            self.step * max(self.spent, min(remaining, _OUTLOOK * self.spent)) + _NEGLIGIBLE
        )
