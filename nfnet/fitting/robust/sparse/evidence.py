"""Evidence from a sparse A, in which each residual is measured against its own equation's redundancy.

The search's weights and standard deviations are rounded, so that a small change in A or b leaves them as they
are. The derivatives of the round that follows are therefore those of the whole solve.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.robust.evidence import Evidence
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.sparse.equations import Equations, Inverse
from nfnet.fitting.robust.sparse.search import CHECKED, rounded
from nfnet.fitting.robust.sparse.unfolding import best_search
from nfnet.operators.base import Stored
from nfnet.operators.sensitivity import Linear
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.torch_support.modes import needs_gradient

#: Few unknowns bear on any one equation, so `scarcity` counts at most this many. With the whole rank, it
#: would lie far beyond the values that the rules were trained on.
_LOCAL_RANK = 10
#: A standard deviation is rounded to this many steps in an octave, which changes it by 1% at most.
_FINE_STEPS = 32
#: The rules lower the weight of a blamed equation that the fit leans on by no more than this factor. A cut
#: would leave its unknowns free.
_LEAST_FACTOR = 0.1


class SparseEvidence(Evidence):
    """The search has done the fitting, so that the rules judge only once."""

    rounds = 1

    def __init__(self, A: Stored, detached: Sparse, b: Tensor, known: Knowledge, eps: float) -> None:
        """A and b are weighted, in double precision and on the CPU. `detached` is A without its gradient."""
        self._A = A
        self.b = b
        searches = []
        with torch.no_grad():
            self.active = (detached.row_sizes != 0) | (b != 0)
            for i in range(len(b)):
                own_b = as_1d(b[i : i + 1])
                own_active = as_1d(self.active[i : i + 1])
                searches.append(
                    best_search(Equations(detached.member(i), own_b, own_active, known.member(i), eps))
                )
        fits = [search.fit for search in searches]
        self._fits = fits
        self.rank = _stacked(search.rank for search in searches)
        self.start = _stacked(fit.weights for fit in fits)
        self.floor = _stacked(search.equations.floor(search.fit) for search in searches)
        self.leverage = torch.ones_like(self.start)
        self.least_noise = _stacked(rounded(search.least_noise, _FINE_STEPS) for search in searches)
        #: The members whose fit grew from trusted equations or from a spanning tree.
        self.grown = _stacked(search.grown for search in searches)
        #: The members in which other equations than the blamed ones could as well be bad.
        self.ambiguous = _stacked(search.ambiguous for search in searches)
        self._deviation = _stacked(rounded(fit.deviation, _FINE_STEPS) for fit in fits)
        self._dispensable = _stacked(search.equations.dispensable(search.fit) for search in searches)
        self._redundancy = _stacked(rounded(fit.redundancy, 1) * (fit.redundancy > CHECKED) for fit in fits)

    def residuals(self, trust: Tensor) -> Tensor:
        """Return the studentized residuals of the search's fit. They are differentiable for `start`."""
        residuals = []
        for i, fit in enumerate(self._fits):
            A = self._A.with_values(self._A.values[i : i + 1])
            b = self.b[i : i + 1]
            x = as_block(fit.x)
            if needs_gradient(A.values, b):
                # A step of refinement leaves x as it is, and gives it one more order of derivatives.
                for _ in range(2):
                    x = x + _solve(fit.inverse, A.rmatvec(trust[i : i + 1] * (b - A.matvec(x))))
            residuals.append(b - A.matvec(x))
        return torch.cat(residuals) / self._deviation

    def scarcity(self, count: Tensor) -> Tensor:
        local_rank = self.rank.clamp_max(_LOCAL_RANK)
        return local_rank / (count - self.rank + local_rank).clamp_min(1.0)

    def noise_weights(self, trust: Tensor) -> Tensor:
        return self._redundancy * (trust == 1)

    def trust_from(self, conclusion: Tensor) -> Tensor:
        """Multiply the search's weights by what the rules conclude."""
        shares_blame = ~self._dispensable & (self.start < 1)
        return self.start * torch.where(shares_blame, conclusion.clamp_min(_LEAST_FACTOR), conclusion)


def _stacked(members: Iterable[np.ndarray | float]) -> Tensor:
    """Join each member's vector or number into a block."""
    return torch.cat([as_block(np.atleast_1d(member)) for member in members])


def _solve(inverse: Inverse, g: Tensor) -> Tensor:
    """Return N⁻¹ g, differentiable in g. N is Hermitian, so the adjoint is the same solve."""
    if needs_gradient(g):
        return Linear.apply(lambda v, _: _solve(inverse, v), False, g)
    return as_block(inverse.solve(as_1d(g)))
