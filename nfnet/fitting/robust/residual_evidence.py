"""Evidence from solves alone, for an Operator, or a sparse A that can be neither factored nor made dense."""

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import apply_weights, solve_weighted
from nfnet.fitting.robust.evidence import Evidence, in_double, studentized, with_trust
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.scale import AGREEMENT, majority_quantile, rounding_level, total
from nfnet.fitting.robust.start import REWEIGHTINGS
from nfnet.operators.base import squared
from nfnet.operators.probes import seeded_normal
from nfnet.operators.product import product


class ResidualEvidence(Evidence):
    """The rows of A are not seen, so that each counts as of typical leverage."""

    def __init__(self, arguments: Arguments, options: Options, known: Knowledge) -> None:
        self._arguments = arguments
        self._options = options
        self._matrix, self.b = apply_weights(arguments)
        m, n = self._matrix.shape
        with torch.no_grad():
            nonzero_rows = in_double(self._matrix.matvec(self._probe(n))) != 0
            nonzero_columns = in_double(squared(self._matrix.rmatvec(self._probe(m)))) > 0
            self.active = nonzero_rows | (in_double(self.b) != 0)
            self.rank = total(nonzero_columns)  # This is only an upper bound.
            self.leverage = torch.ones_like(self.active, dtype=torch.float64)
            self._find_start(known)

    def residuals(self, trust: Tensor) -> Tensor:
        mean_h = self.rank / torch.maximum(total(trust), self.rank + 1.0)
        return studentized(self._fit(trust), mean_h, trust)

    def _probe(self, size: int) -> Tensor:
        """Return a random vector, which only a row or column of zeros is orthogonal to."""
        matrix = self._matrix
        return seeded_normal((1, size, 1), matrix.dtype, matrix.device).expand(matrix.members, size, 1)

    def _find_start(self, known: Knowledge) -> None:
        """Set `start` and `floor` by iteratively reweighted least squares."""
        b = in_double(self.b)
        r = self._fit(torch.ones_like(b.real))
        for reweighting in REWEIGHTINGS:
            size = r.abs()
            typical = majority_quantile(size, self.active, self.rank) + self._floor(b - r)
            r = self._fit(known.with_trusted(reweighting(size, typical)))
        size = r.abs()
        self.floor = self._floor(b - r)
        agreeing = size <= AGREEMENT * majority_quantile(size, self.active, self.rank) + self.floor
        self.start = known.with_trusted(agreeing.double()) * self.active

    def _floor(self, fitted: Tensor) -> Tensor:
        """Return the residual that rounding and `tol` may leave, which marks no outlier."""
        eps = max(16 * torch.finfo(self._matrix.dtype).eps, 8 * (self._options.tol or 0.0))
        return rounding_level(fitted.abs(), self.active, eps)

    def _fit(self, trust: Tensor) -> Tensor:
        """Return the residuals of a solve with this trust."""
        solved, _ = solve_weighted(with_trust(self._arguments, trust), self._options)
        return in_double(self.b - product(self._matrix, solved.x))
