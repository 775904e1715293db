"""When to stop iterating and factor. Costs are in nanoseconds of a CPU core, and only their ratios matter."""

from functools import cached_property

import numpy as np

from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.normal import Normal
from nfnet.solver.sparse_factor import FormedNormal

_DENSE_FLOP = 0.02
_SPARSE_FLOP = 0.4
_SPARSE_ENTRY = 40.0  # ordering, forming and storing one entry of a factor
_FEW_STEPS = 40  # hardly any system is solved to full accuracy in fewer


def dense_bytes(matrix: Matrix) -> int:
    """What a dense factor holds at its peak, the matrix itself aside."""
    m, n = max(matrix.shape), min(matrix.shape)
    return (
        matrix.members * matrix.dtype.itemsize * (3 * n * n + (0 if isinstance(matrix, Dense) else 2 * m * n))
    )


class FactorCost:
    def __init__(self, normal: Normal, max_memory: int) -> None:
        self.normal, self.matrix, self.max_memory = normal, normal.matrix, max_memory
        self.spent = 0
        m, n = self.matrix.shape
        self.formed = None
        if isinstance(self.matrix, Sparse) and self.matrix.device.type == "cpu":
            self.formed = FormedNormal(normal, self.matrix)
            self.step = 1.5 * self.matrix.pattern.size + 4 * n
            self.least = 5 * self.formed.products + _SPARSE_ENTRY * 10 * n
        else:
            self.step = 1e5 + self.matrix.members * (
                0.5 * m * n if isinstance(self.matrix, Dense) else 10 * (m + n)
            )
            self.least = self.matrix.members * _DENSE_FLOP * (m * n * n + n**3)
            if not isinstance(self.matrix, Dense | Sparse):
                self.least += n * self.step / 2  # one product for each column

    @cached_property
    def cost(self) -> float:
        """Infinite for a factor that does not fit in memory."""
        if self.formed is None:
            return self.least if dense_bytes(self.matrix) <= self.max_memory else np.inf
        n, entry_bytes = self.normal.size, 2 * (self.matrix.dtype.itemsize + 4)
        if min(self.formed.products, n * n) * entry_bytes > self.max_memory:
            return np.inf
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        sparse = self.formed.parts[0]
        place = np.argsort(reverse_cuthill_mckee(sparse, symmetric_mode=True))
        first = place.copy()
        np.minimum.at(first, np.repeat(np.arange(n), np.diff(sparse.indptr)), place[sparse.indices])
        widths = place - first + 1.0
        if widths.sum() * entry_bytes > self.max_memory:
            return np.inf
        return float(self.least + _SPARSE_ENTRY * widths.sum() + _SPARSE_FLOP * (widths @ widths))

    def at_once(self) -> bool:
        return self.least <= _FEW_STEPS * self.step + 1e6 and self.cost <= _FEW_STEPS * self.step + 3e6

    def has_come(self, steps: int, remaining: float) -> bool:
        """Whether the iteration has cost what a factor would, or clearly will."""
        self.spent += steps
        outlook = self.step * max(self.spent, min(remaining, 8 * self.spent))
        return outlook >= self.least and outlook >= self.cost
