"""A factor for least squares with rows of very different weight, by the method of Peters and Wilkinson.

Householder's QR would bury the light rows under the heavy ones' rounding. Gaussian elimination with the
heaviest pivots first does not. It gives B = L U, where U takes all of the unevenness and L is well
conditioned, so that LᴴL has a safe Cholesky factor.
"""

import torch
from torch import Tensor

from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.dense import DenseFactor, DenseFactors, extra_rows, inverted
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.rank.estimates import random_vectors
from nfnet.solver.rank.uneven_rows import stiffness_along, stiffness_bound
from nfnet.solver.tolerances.criterion import Criterion

# A pivot or a gradient of up to this many roundings may be nothing but rounding error.
_MERE_ROUNDING = 1e3


def _eliminate(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return LAPACK's L and U in one array, and the order of the rows that they stand for."""
    factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    members = torch.arange(len(matrix), device=matrix.device)
    order = torch.arange(matrix.shape[1], device=matrix.device).repeat(len(matrix), 1)
    for row, pivot_row in enumerate(pivots.long().T - 1):
        displaced = order[members, row]
        order[members, row] = order[members, pivot_row]
        order[members, pivot_row] = displaced
    return factor, order[..., None]


def _column_order(matrix: Tensor, row_sizes: Tensor) -> Tensor:
    """Let each of the heaviest rows in turn pick the column in which it is largest."""
    heaviest = row_sizes.argsort(-2, descending=True)[:, : matrix.shape[2]]
    rows = matrix.take_along_dim(heaviest, -2) / row_sizes.take_along_dim(heaviest, -2).clamp_min(1e-300)
    _, order = _eliminate(rows.nan_to_num().mT)
    return order


class StiffFactor(DenseFactor):
    """The factor of a dense form whose rows are uneven. Its rank is the one that even rows show."""

    orthonormal: Tensor

    def __init__(self, form: Form, criterion: Criterion) -> None:
        balance = form.balance
        assert balance is not None
        m, n = form.shape
        B = form.matrix.dense()
        even = Dense(B * balance.rows)
        rank = DenseFactors(Form(even), even, criterion).best().rank
        scale = balance.columns + (balance.columns == 0)
        damping_rows, *null_rows = extra_rows(form, scale, rank)
        stack = torch.cat([B / scale.mT, damping_rows, *(rows * balance.heaviest for rows in null_rows)], -2)

        row_sizes = stack.abs().amax(-1, keepdim=True)
        column_order = _column_order(stack, row_sizes)
        factor, row_order = _eliminate(stack.take_along_dim(column_order.mT, -1))
        upper = factor[:, :n].triu()
        lower = factor.tril(-1)
        lower.diagonal(dim1=-2, dim2=-1).fill_(1)
        inverse, condition = inverted(torch.linalg.cholesky_ex(lower.mH @ lower, upper=True).L)
        root = torch.linalg.solve_triangular(upper, inverse, upper=True)
        root = root.take_along_dim(column_order.argsort(-2), -2)
        orthonormal = (lower @ inverse).take_along_dim(row_order.argsort(-2), -2)
        super().__init__(form, root / scale, orthonormal[:, :m], rank, condition)
        #: The rows of Q that belong to the damping.
        self.damping_part = orthonormal[:, m : m + n]

        # Heavy rows that depend on each other leave pivots of mere rounding, which hide the light rows.
        pivots = upper.diagonal(dim1=-2, dim2=-1).abs()[..., None]
        noise = _MERE_ROUNDING * criterion.eps * row_sizes.take_along_dim(row_order[:, :n], -2)
        self.reliable = (pivots > noise).all(-2, keepdim=True)

    def correction(self, g: Tensor, iterate: Iterate, long: bool) -> tuple[Tensor, Tensor | None]:
        if not long:
            return super().correction(g, iterate, long)
        # Qᴴ r stands in for Tᴴ g, since g has the heavy rows' rounding in every entry.
        half = self.orthonormal.mH @ iterate.r
        if self.form.damping is not None:
            half = half - self.damping_part.mH @ (self.form.damping.sqrt() * iterate.z)
        return self.root @ half, self.orthonormal @ half

    def uncertainty(self, g: Tensor, iterate: Iterate) -> Tensor:
        """Return |N⁻¹ g|, plus the same for a sample of the rounding errors that g may hide."""
        form = self.form
        terms = form.matrix.dense().abs().mT @ iterate.r.abs()
        if form.damping is not None:
            terms = terms + form.damping * iterate.z.abs()
        rounding = torch.finfo(terms.dtype).eps * terms
        # Until g is mere rounding, the residuals of the heavy rows are not right, and callers may need them.
        is_known = self.reliable & (g.abs() <= _MERE_ROUNDING * rounding).all(-2, keepdim=True)
        error = self.solve(g).abs() + self.solve(rounding * random_vectors(form)).abs()
        return torch.where(is_known, error, torch.inf)

    def _find_stiffness(self) -> Tensor:
        probe = random_vectors(self.form)
        found = stiffness_along(self.form, self.root @ probe, energy=norm(probe))
        return torch.where(self.reliable, found, stiffness_bound(self.form))
