"""Evidence from a sparse A: each residual against its own equation's redundancy.

The search's weights and the spreads are rounded, so that a small change in A or b leaves them as they are.
The derivatives of what follows are then those of the whole.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.robust.evidence import Evidence
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.sparse.search import CHECKED, Inverse, rounded
from nfnet.fitting.robust.sparse.unfolding import best_search
from nfnet.operators.base import Stored
from nfnet.operators.sensitivity import Linear
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.torch_support.modes import needs_gradient

_LOCAL_RANK = 10  # as `scarcity` has it, since few unknowns bear on any one equation


class SparseEvidence(Evidence):
    rounds = 1

    def __init__(self, A: Stored, plain: Sparse, b: Tensor, known: Knowledge, eps: float) -> None:
        """A and b are weighted, in double precision and on the CPU. `plain` has A's values alone."""
        self._A, self.b = A, b
        with torch.no_grad():
            self.active = (plain.row_sizes != 0) | (b != 0)
            self._searches = [
                best_search(
                    plain.member(i),
                    as_1d(b[i : i + 1]),
                    as_1d(self.active[i : i + 1]),
                    known.member(i),
                    eps,
                )
                for i in range(len(b))
            ]

        def block(of: Any) -> Tensor:
            return torch.cat([as_block(np.atleast_1d(of(each))) for each in self._searches])

        self.rank, self.start = block(lambda each: each.rank), block(lambda each: each.fit.weights)
        self.floor, self.leverage = block(lambda each: each.floor(each.fit)), torch.ones_like(self.start)
        self._spread = block(lambda each: rounded(each.fit.spread, 32))
        self.least_noise = block(lambda each: rounded(each.least_noise, 32))
        self._spared = block(lambda each: each.spared(each.fit))
        self.grown, self.ambiguous = block(lambda each: each.grown), block(lambda each: each.ambiguous)
        self._witnesses = block(lambda each: rounded(each.fit.freedom, 1) * (each.fit.freedom > CHECKED))

    def scarcity(self, count: Tensor) -> Tensor:
        local = self.rank.clamp_max(_LOCAL_RANK)
        return local / (count - self.rank + local).clamp_min(1.0)

    def witnesses(self, trust: Tensor) -> Tensor:
        return self._witnesses * (trust == 1)

    def residuals(self, trust: Tensor) -> Tensor:
        found = []
        for i, search in enumerate(self._searches):
            A, b, x = (
                self._A.with_values(self._A.values[i : i + 1]),
                self.b[i : i + 1],
                as_block(search.fit.x),
            )
            # Each step of refinement gives x one more order of derivatives.
            for _ in range(2 if needs_gradient(A.values, b) else 0):
                x = x + _solved(search.fit.inverse, A.rmatvec(trust[i : i + 1] * (b - A.matvec(x))))
            found.append(b - A.matvec(x))
        return torch.cat(found) / self._spread

    def shared(self, z: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def settled(self, verdict: Tensor) -> Tensor:
        # An equation that the fit leans on has had its share of the blame, and is not cut.
        return self.start * torch.where(~self._spared & (self.start < 1), verdict.clamp_min(0.1), verdict)


def _solved(inverse: Inverse, g: Tensor) -> Tensor:
    if needs_gradient(g):
        return Linear.apply(lambda v, _: _solved(inverse, v), False, g)
    return as_block(inverse.solve(as_1d(g)))
