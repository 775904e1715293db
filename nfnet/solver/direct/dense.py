"""Factors of a dense N: Cholesky where that is safe, else QR, and an SVD where the rank is in doubt."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array, squared
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import Vector
from nfnet.solver.algebra.forms import LARGE, Form
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import Iterate
from nfnet.solver.rank.estimates import fixed_by_light_rows
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.torch_support import portable

_ROUGH_ERROR = 1e-2  # eps times N's estimated condition, up to which a single-precision factor will do


class DenseFactor(Factor):
    """T Tᴴ, a generalized inverse of N, and for an ill-conditioned B the orthonormal Q = B T too."""

    form: Form
    rank: Rank
    wants_extra_precision = False
    #: Gives T anew in the working precision, if it comes from a single-precision N.
    sharpened: Callable[[], Tensor] | None = None

    def __init__(
        self, form: Form, root: Tensor, orthonormal: Tensor | None, rank: Rank, condition: Tensor
    ) -> None:
        self.form, self.orthonormal, self.rank, self.condition = form, orthonormal, rank, condition
        self.root = rank.project(root * form.nonzero_columns)
        self.takes_lone = orthonormal is None and rank.full

    def expect(self, columns: int) -> None:
        # A rough factor costs one more step, of three products for each column.
        if self.sharpened is not None and 12 * columns > self.form.size:
            self.root, self.sharpened = self.rank.project(self.sharpened() * self.form.nonzero_columns), None

    def solve(self, g: Vector) -> Vector:
        if type(g) is np.ndarray:
            root = as_array(self.root)[0]
            return root @ (g.conj() @ root).conj()
        return self.root @ (self.root.mH @ g)

    def correction(self, g: Vector, state: Iterate, long: bool) -> tuple[Vector, Vector | None]:
        if self.orthonormal is None:
            return self.solve(g), None
        half = self.root.mH @ g
        return self.root @ half, self.orthonormal @ half


def inverted(triangle: Tensor) -> tuple[Tensor, Tensor]:
    """R⁻¹, and its Frobenius norm, which is at least 1 / σ_min."""
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return inverse, squared(inverse).sum((-2, -1)).sqrt().nan_to_num(torch.inf, torch.inf)


def extra_rows(form: Form, scale: Tensor, rank: Rank) -> list[Tensor]:
    """Rows to stack under B / scale: for the damping and the idle unknowns, and for a known null space."""
    extra = (0 if form.damping is None else form.damping.sqrt()) / scale + ~form.nonzero_columns
    parts = [torch.diag_embed(extra[..., 0]).to(form.matrix.dtype)]
    if rank.basis is not None:
        rows = (rank.basis / scale).mH
        lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        parts.append(rows / lengths.clamp_min(torch.finfo(scale.dtype).tiny))
    return parts


def _rough_gram(matrix: Dense) -> Tensor | None:
    """BᵀB in single precision, at half the cost, for a large B whose sampled rows are well conditioned."""
    m, n = matrix.shape
    if not (matrix.in_numpy and matrix.dtype == torch.float64 and m * n >= LARGE and 128 <= n <= m // 16):
        return None

    def gram_of(rows: np.ndarray) -> np.ndarray:
        gram = np.zeros((n, n))
        for first in range(0, len(rows), 4096):
            block = rows[first : first + 4096].astype(np.float32)
            gram += block.T @ block
        return gram

    B = as_array(matrix.values)[0]
    with np.errstate(all="ignore"):
        sample = gram_of(B[:: m // (2 * n)])
        try:
            pivots = np.linalg.cholesky(sample).diagonal() ** 2
        except np.linalg.LinAlgError:
            return None
        gram = gram_of(B) if (pivots > 1e-3 * sample.diagonal() + 1e-25).all() else None
    return torch.from_numpy(gram)[None] if gram is not None and np.isfinite(gram).all() else None


class DenseFactors:
    """`matrix` is B, or any other with the same BᴴB."""

    def __init__(self, form: Form, matrix: Dense, criterion: Criterion) -> None:
        self.form, self.matrix, self.criterion, self.rough = form, matrix, criterion, False

    def _factor_gram(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """`inverted` for the factor of the scaled N. The norm is infinite where there is no factor."""
        form, diagonal = self.form, gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        form.squared_norms = diagonal.real.clone()  # spares a pass over A
        diagonal += ~form.nonzero_columns + (0 if form.damping is None else form.damping)
        triangle, failed = torch.linalg.cholesky_ex(gram.div_(form.scale * form.scale.mT), upper=True)
        root, condition = inverted(triangle)
        return root, condition.masked_fill(failed > 0, torch.inf)

    @cached_property
    def _cholesky(self) -> tuple[Tensor, Tensor, Tensor, Rank]:
        """The inverse factor, its norm, the members for which it will not do, and a damped B's rank."""
        form, criterion, rank = self.form, self.criterion, FULL_RANK
        if (rough := _rough_gram(self.matrix)) is not None:
            root, condition = self._factor_gram(rough)
            self.rough = bool(condition.square() * torch.finfo(torch.float32).eps <= _ROUGH_ERROR)
        if not self.rough:
            root, condition = self._factor_gram(self.matrix.gram())
        doubtful = condition > thresholds.cholesky_condition(criterion, form.size, False)
        if form.damping is not None:
            faint = condition > thresholds.cholesky_condition(criterion, form.size, True)
            rank = DenseFactors(form.undamped, self.matrix, criterion).best().rank if faint.any() else rank
            doubtful = doubtful if rank.basis is None else faint | rank.basis[..., 0].any(-1)
        return root, condition, doubtful, rank

    def best(self) -> DenseFactor:
        return self.cholesky() or self.orthogonal()

    def cholesky(self) -> DenseFactor | None:
        root, condition, doubtful, rank = self._cholesky
        if doubtful.any():
            return None
        factor = DenseFactor(self.form, root / self.form.scale, None, rank, condition)
        if self.rough:
            factor.sharpened = lambda: self._factor_gram(self.matrix.gram())[0] / self.form.scale
        return factor

    def orthogonal(self) -> DenseFactor:
        """QR for the members that need it, or for all if refinement has found fault with Cholesky."""
        form, criterion, scale, (m, n) = self.form, self.criterion, self.form.scale, self.matrix.shape
        root, condition, doubtful, rank = self._cholesky
        root, condition, doubtful = root.clone(), condition.clone(), doubtful | ~doubtful.any()
        parts = [self.matrix.dense()[doubtful] / scale[doubtful].mT]
        if m < n or form.damping is not None or not form.has_no_zero_column:
            parts += [rows[doubtful] for rows in extra_rows(form, scale, rank)]
        Q, triangle = torch.linalg.qr(torch.cat(parts, dim=-2) if len(parts) > 1 else parts[0])
        del parts
        orthonormal = Q[:, :m]
        if not doubtful.all():
            orthonormal = self.matrix.matvec(root / scale).index_put_((doubtful,), orthonormal)
        root[doubtful], condition[doubtful] = inverted(triangle)
        singular = doubtful & (condition > thresholds.clear_condition(criterion, n))
        if form.damping is None and singular.any():
            left, values, right = portable.svd(triangle[singular[doubtful]])
            vectors, null, unclear = (
                torch.zeros_like(root),
                torch.zeros_like(form.nonzero_columns[..., 0]),
                singular.clone(),
            )
            kept, unclear[singular] = thresholds.kept_values(values, criterion)
            root[singular] = right.mH * torch.where(kept, 1 / values, 0.0)[:, None]
            orthonormal[singular] = orthonormal[singular] @ (left * kept[:, None])
            vectors[singular], null[singular] = right.mH.flip(-1), ~kept.flip(-1)
            rank = self._checked(Rank.from_scaled(vectors, null, scale, thresholds.cut(criterion)), unclear)
        return DenseFactor(form, root / scale, orthonormal, rank, condition)

    def _checked(self, rank: Rank, unclear: Tensor) -> Rank:
        if rank.basis is None:
            return rank
        too_uneven = fixed_by_light_rows(self.form, rank.basis, self.criterion)
        return replace(rank, unclear=unclear[:, None, None], too_uneven=too_uneven)
