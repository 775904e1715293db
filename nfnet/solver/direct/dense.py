"""Factors of a dense N: Cholesky where that is safe, else QR, and an SVD where the rank is in doubt."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array, squared
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.single_gram import single_precision_gram
from nfnet.solver.interfaces.factor import Factor, Solve
from nfnet.solver.interfaces.result import Iterate
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.rank.uneven_rows import fixed_by_light_rows
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable

# Up to this value of single-precision eps times N's condition, a factor from a single-precision N still
# gains two digits in each step of refinement.
_LARGEST_SINGLE_ERROR = 1e-2


class DenseFactor(Factor):
    """A generalized inverse T Tᴴ of N.

    Args:
        root: T.
        orthonormal: Q = B T, which refinement needs where B is ill-conditioned.
        condition: each member's ‖R⁻¹‖_F, for the triangular factor R of the scaled B.
    """

    form: Form
    rank: Rank
    #: If T came from a single-precision N, this computes it anew in the working precision.
    exact_root: Callable[[], Tensor] | None = None

    def __init__(
        self, form: Form, root: Tensor, orthonormal: Tensor | None, rank: Rank, condition: Tensor
    ) -> None:
        self.form = form
        self.root = rank.project(root * form.nonzero_columns)
        self.orthonormal = orthonormal
        self.rank = rank
        self.condition = condition

    def expect(self, columns: int) -> None:
        # A single-precision factor costs one more step, which is three products for each column.
        if self.exact_root is not None and 12 * columns > self.form.size:
            self.root = self.rank.project(self.exact_root() * self.form.nonzero_columns)
            self.exact_root = None

    def solve(self, g: Tensor) -> Tensor:
        return self.root @ (self.root.mH @ g)

    def on_arrays(self, adjoint: bool) -> Solve | None:
        return self._solve_array if self.orthonormal is None and self.rank.full else None

    def _solve_array(self, g: np.ndarray) -> np.ndarray:
        root = as_array(self.root)[0]
        return root @ (g.conj() @ root).conj()

    def correction(self, g: Tensor, iterate: Iterate, long: bool) -> tuple[Tensor, Tensor | None]:
        if self.orthonormal is None:
            return self.solve(g), None
        half = self.root.mH @ g
        return self.root @ half, self.orthonormal @ half


def inverted(triangle: Tensor) -> tuple[Tensor, Tensor]:
    """Return R⁻¹ for an upper triangular R, and its Frobenius norm, which is at least 1 / σ_min."""
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return inverse, squared(inverse).sum((-2, -1)).sqrt().nan_to_num(torch.inf, torch.inf)


def extra_rows(form: Form, scale: Tensor, rank: Rank) -> list[Tensor]:
    """Return the rows that give B / scale full rank when they are stacked under it.

    The first block is a diagonal for the damping and the zero columns. A second spans any known null space.
    """
    damp = 0 if form.damping is None else form.damping.sqrt()
    diagonal = damp / scale + ~form.nonzero_columns
    blocks = [torch.diag_embed(diagonal[..., 0]).to(form.matrix.dtype)]
    if rank.basis is not None:
        rows = (rank.basis / scale).mH
        lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        blocks.append(rows / lengths.clamp_min(torch.finfo(scale.dtype).tiny))
    return blocks


class _Cholesky(NamedTuple):
    #: R⁻¹, for the factor R of N scaled to a unit diagonal, and its norm.
    root: Tensor
    condition: Tensor
    #: The members for which this factor will not do.
    doubtful: Tensor
    #: The rank of B, if it is so faintly damped that this had to be found.
    rank: Rank
    #: Whether N was formed in single precision.
    from_single: bool


class DenseFactors:
    """The factors of one form, each computed on demand. `matrix` is B, or any other with the same BᴴB."""

    def __init__(self, form: Form, matrix: Dense, criterion: Criterion) -> None:
        self.form = form
        self.matrix = matrix
        self.criterion = criterion

    def best(self) -> DenseFactor:
        """Return the cheapest factor that is safe."""
        return self.cholesky() if self.cholesky_is_safe else self.orthogonal()

    @property
    def cholesky_is_safe(self) -> bool:
        """Whether N is so well conditioned that its Cholesky factor is accurate and shows full rank."""
        return not self._cholesky.doubtful.any()

    def cholesky(self) -> DenseFactor:
        form = self.form
        found = self._cholesky
        factor = DenseFactor(form, found.root / form.scale, None, found.rank, found.condition)
        if found.from_single:
            factor.exact_root = lambda: self._factor_gram(self.matrix.gram())[0] / form.scale
        return factor

    def orthogonal(self) -> DenseFactor:
        """Factor by QR the members for which Cholesky is not safe."""
        form = self.form
        found = self._cholesky
        chosen = found.doubtful
        Q, triangle = torch.linalg.qr(self._stack(chosen))
        orthonormal = Q[:, : self.matrix.shape[0]]
        if not chosen.all():
            orthonormal = self.matrix.matvec(found.root / form.scale).index_put_((chosen,), orthonormal)
        root = found.root.clone()
        condition = found.condition.clone()
        root[chosen], condition[chosen] = inverted(triangle)

        rank = found.rank
        singular = chosen & (condition > thresholds.clear_condition(self.criterion, form.size))
        if form.damping is None and singular.any():
            rank = self._truncate(root, orthonormal, singular, triangle[singular[chosen]])
        return DenseFactor(form, root / form.scale, orthonormal, rank, condition)

    @cached_property
    def _cholesky(self) -> _Cholesky:
        form = self.form
        criterion = self.criterion
        from_single = False
        gram = single_precision_gram(self.matrix)
        if gram is not None:
            root, condition = self._factor_gram(gram)
            from_single = bool(condition.square() * torch.finfo(torch.float32).eps <= _LARGEST_SINGLE_ERROR)
        if not from_single:
            root, condition = self._factor_gram(self.matrix.gram())

        rank = FULL_RANK
        doubtful = condition > thresholds.cholesky_condition(criterion, form.size, False)
        if form.damping is not None:
            faintly_damped = condition > thresholds.cholesky_condition(criterion, form.size, True)
            if faintly_damped.any():
                rank = DenseFactors(form.undamped, self.matrix, criterion).best().rank
            if rank.basis is not None:
                doubtful = faintly_damped | rank.basis[..., 0].any(-1)
        return _Cholesky(root, condition, doubtful, rank, from_single)

    def _factor_gram(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Factor the scaled N from BᴴB, and return as `inverted` does. The norm is infinite if that fails."""
        form = self.form
        diagonal = gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        form.squared_norms = diagonal.real.clone()  # This spares the form a pass over B.
        diagonal += ~form.nonzero_columns + (0 if form.damping is None else form.damping)
        triangle, failed = torch.linalg.cholesky_ex(gram.div_(form.scale * form.scale.mT), upper=True)
        root, condition = inverted(triangle)
        return root, condition.masked_fill(failed > 0, torch.inf)

    def _stack(self, members: Tensor) -> Tensor:
        """Return the scaled B of these members, above any extra rows that it needs."""
        form = self.form
        m, n = self.matrix.shape
        scaled = self.matrix.dense()[members] / form.scale[members].mT
        if m >= n and form.damping is None and form.has_no_zero_column:
            return scaled
        extra = [rows[members] for rows in extra_rows(form, form.scale, self._cholesky.rank)]
        return torch.cat([scaled, *extra], dim=-2)

    def _truncate(self, root: Tensor, orthonormal: Tensor, members: Tensor, triangles: Tensor) -> Rank:
        """Overwrite these members' T and Q by a truncated SVD of their triangles, and return the rank."""
        form = self.form
        criterion = self.criterion
        left, values, right = portable.svd(triangles)
        unclear = members.clone()
        kept, unclear[members] = thresholds.kept_values(values, criterion)
        root[members] = right.mH * torch.where(kept, 1 / values, 0.0)[:, None]
        orthonormal[members] = orthonormal[members] @ (left * kept[:, None])

        # `Rank` wants the null vectors first.
        vectors = torch.zeros_like(root)
        vectors[members] = right.mH.flip(-1)
        null = torch.zeros_like(form.nonzero_columns[..., 0])
        null[members] = ~kept.flip(-1)
        rank = Rank.from_scaled(vectors, null, form.scale, thresholds.cut(criterion))
        if rank.basis is None:
            return rank
        too_uneven = fixed_by_light_rows(form, rank.basis, criterion)
        return replace(rank, unclear=unclear[:, None, None], too_uneven=too_uneven)
