"""A factor for least squares with rows of very different weight (Peters and Wilkinson).

Householder's QR would bury the light rows under the heavy ones' rounding. Gaussian elimination with the
heaviest pivots first does not: B = L U, where U takes all of the unevenness and L is well conditioned.
"""

import torch
from torch import Tensor

from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import Scalar, norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.dense import DenseFactor, DenseFactors, extra_rows, inverted
from nfnet.solver.interfaces.method import Iterate
from nfnet.solver.rank.estimates import random_vectors, stiffness_along, stiffness_bound
from nfnet.solver.tolerances.criterion import Criterion

_MERE_ROUNDING = 1e3  # roundings, up to which a pivot or a gradient may be nothing else


def _eliminate(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """LAPACK's L and U in one array, and the rows that they stand for."""
    factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    members = torch.arange(len(matrix), device=matrix.device)
    order = torch.arange(matrix.shape[1], device=matrix.device).repeat(len(matrix), 1)
    for k, other in enumerate(pivots.long().T - 1):
        order[members, k], order[members, other] = order[members, other], order[members, k]
    return factor, order[..., None]


class StiffFactor(DenseFactor):
    orthonormal: Tensor

    def __init__(self, form: Form, criterion: Criterion) -> None:
        balance, matrix, (m, n) = form.balance, form.matrix, form.shape
        assert balance is not None
        even = Dense(matrix.dense() * balance.rows)
        rank = DenseFactors(Form(even), even, criterion).best().rank
        scale = balance.columns + (balance.columns == 0)
        damping, *null = extra_rows(form, scale, rank)
        stack = torch.cat(
            [matrix.dense() / scale.mT, damping, *(rows * balance.heaviest for rows in null)], -2
        )

        # Each of the heaviest rows in turn picks the column in which it is largest.
        sizes = stack.abs().amax(-1, keepdim=True)
        heaviest = sizes.argsort(-2, descending=True)[:, :n]
        top = stack.take_along_dim(heaviest, -2) / sizes.take_along_dim(heaviest, -2).clamp_min(1e-300)
        columns = _eliminate(top.nan_to_num().mT)[1]
        factor, rows = _eliminate(stack.take_along_dim(columns.mT, -1))
        upper, lower = factor[:, :n].triu(), factor.tril(-1)
        lower.diagonal(dim1=-2, dim2=-1).fill_(1)
        inverse, condition = inverted(torch.linalg.cholesky_ex(lower.mH @ lower, upper=True).L)
        root = torch.linalg.solve_triangular(upper, inverse, upper=True).take_along_dim(
            columns.argsort(-2), -2
        )
        orthonormal = (lower @ inverse).take_along_dim(rows.argsort(-2), -2)
        super().__init__(form, root / scale, orthonormal[:, :m], rank, condition)
        self.for_damping = orthonormal[:, m : m + n]
        # Heavy rows that depend on each other leave pivots of mere rounding, which hide the light rows.
        pivots = upper.diagonal(dim1=-2, dim2=-1).abs()[..., None]
        least = _MERE_ROUNDING * criterion.eps * sizes.take_along_dim(rows[:, :n], -2)
        self.sound = (pivots > least).all(-2, keepdim=True)

    def correction(self, g: Tensor, state: Iterate, long: bool) -> tuple[Tensor, Tensor | None]:
        if not long:
            return super().correction(g, state, long)
        half = self.orthonormal.mH @ state.r  # g itself has the heavy rows' rounding in every entry
        if self.form.damping is not None:
            half = half - self.for_damping.mH @ (self.form.damping.sqrt() * state.z)
        return self.root @ half, self.orthonormal @ half

    def uncertainty(self, g: Tensor, state: Iterate) -> Tensor:
        """N⁻¹ times g, and times a sample of the rounding that g may hide."""
        form = self.form
        terms = form.matrix.dense().abs().mT @ state.r.abs()
        terms = terms if form.damping is None else terms + form.damping * state.z.abs()
        rounding = torch.finfo(terms.dtype).eps * terms
        # Until g is mere rounding, the heavy rows' residuals are not right, and derivatives need them.
        settled = self.sound & (g.abs() <= _MERE_ROUNDING * rounding).all(-2, keepdim=True)
        doubt = self.solve(g).abs() + self.solve(rounding * random_vectors(form)).abs()
        return torch.where(settled, doubt, torch.inf)

    def _find_stiffness(self, criterion: Criterion) -> Scalar:
        probe = random_vectors(self.form)
        found = stiffness_along(self.form, self.root @ probe, criterion, energy=norm(probe))
        return torch.where(self.sound, found, stiffness_bound(self.form))
