"""Factors of a dense matrix: Cholesky where that is safe, else QR, and an SVD where the rank is in doubt."""

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import as_array, squared
from nfnet.operators.dense import Dense
from nfnet.solver.criterion import Criterion
from nfnet.solver.iterative import Iterative
from nfnet.solver.normal import Normal, faint_damping
from nfnet.solver.null_space import NullSpace
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.whole_steps import LargeDenseSteps, NormalSteps

_CHOLESKY_ERROR = 1e-3  # eps times N's condition number, up to which each refinement gains two digits or more
_ROUGH_ERROR = 1e-2  # the same for single precision, where the estimate overstates more
_LARGE = 2**23  # entries
_CLEAR_GAP = 16.0
POLISH_FROM = 300.0  # condition number
_POLISH_UP_TO = 2**20  # entries


class DenseFactor(Preconditioner):
    """M⁻¹ = T Tᴴ, a generalized inverse of N, and for an ill-conditioned B the orthonormal Q = B T too."""

    name = "factor"
    exact = True

    def __init__(self, root: Tensor, orthonormal: Tensor | None, wants_polish: bool) -> None:
        self.root, self.orthonormal, self.wants_polish = root, orthonormal, wants_polish

    def apply(self, g: Tensor) -> Tensor:
        return self.root @ (self.root.mH @ g)

    def lift(self, g: Tensor) -> Tensor | None:
        return None if self.orthonormal is None else self.orthonormal @ (self.root.mH @ g)


def _inverted(triangle: Tensor) -> tuple[Tensor, Tensor]:
    """R⁻¹, and its Frobenius norm, which is at least 1 / σ_min."""
    identity = torch.eye(triangle.shape[-1], dtype=triangle.dtype, device=triangle.device)
    inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
    return inverse, squared(inverse).sum((-2, -1)).sqrt().nan_to_num(torch.inf, torch.inf)


def _cholesky(normal: Normal, gram: Tensor) -> tuple[Tensor, Tensor]:
    """`_inverted` for the factor of the scaled N. The norm is infinite where there is no factor."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    normal.squared_norms = diagonal.real.clone()  # spares a pass over A
    diagonal += ~normal.live + (0 if normal.damping is None else normal.damping)
    triangle, failed = torch.linalg.cholesky_ex(gram.div_(normal.scale * normal.scale.mT), upper=True)
    root, condition = _inverted(triangle)
    return root, condition.masked_fill(failed > 0, torch.inf)


def _rough_gram(matrix: Dense) -> Tensor | None:
    """BᵀB in single precision, at half the cost, for a large B whose sampled rows are well conditioned."""
    m, n = matrix.shape
    if not (matrix.in_numpy and matrix.dtype == torch.float64 and m * n >= _LARGE and 128 <= n <= m // 16):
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


def _kept(values: Tensor, criterion: Criterion) -> Tensor:
    """Which singular values count. Those below the cut do too, if they trail on from the others without a gap
    and lie above the data's own rounding."""
    values = values / values[:, :1]
    kept = values > criterion.rank_cut
    gap = values.masked_fill(~kept, 1).amin(-1, keepdim=True) / values.masked_fill(kept, 0).amax(
        -1, keepdim=True
    )
    floor = max(criterion.resolution, torch.finfo(criterion.data).eps / 2)
    return kept | ((gap < _CLEAR_GAP) & (values[:, -1:] > floor))


def _stacked(normal: Normal, matrix: Dense, null_space: NullSpace, members: Tensor) -> Tensor:
    """B with scaled columns, over rows for the damping, the idle unknowns and a null space that is known."""
    scale = normal.scale
    parts = [matrix.values[members] / scale[members].mT]
    extra = (0 if normal.damping is None else normal.damping.sqrt()) / scale + ~normal.live
    if matrix.shape[0] < matrix.shape[1] or extra.any():
        parts.append(torch.diag_embed(extra[members][..., 0]).to(matrix.dtype))
    if null_space.basis is not None:
        rows = (null_space.basis / scale)[members].mH
        parts.append(
            rows
            / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(torch.finfo(scale.dtype).tiny)
        )
    return torch.cat(parts, dim=-2) if len(parts) > 1 else parts[0]


def dense_factor(normal: Normal, matrix: Dense, criterion: Criterion) -> Iterative:
    if (rough := _rough_gram(matrix)) is not None:
        root, condition = _cholesky(normal, rough)
    if rough is None or condition.square() * torch.finfo(torch.float32).eps > _ROUGH_ERROR:
        root, condition = _cholesky(normal, matrix.gram())
    scale, null_space = normal.scale, NullSpace()
    clear = 1 / (
        criterion.rank_cut * normal.size**0.5
    )  # a condition number that leaves no doubt about the rank
    doubtful = condition > min(clear, (_CHOLESKY_ERROR / criterion.eps) ** 0.5)

    faint = doubtful | (condition.square() > 1 / faint_damping(scale.dtype))
    if normal.damping is not None and faint.any():
        null_space = dense_factor(normal.undamped, matrix, criterion).null_space or null_space
        doubtful = doubtful if null_space.basis is None else faint | null_space.basis[..., 0].any(-1)

    orthonormal = None
    if doubtful.any():
        orthonormal = matrix.values @ (root / scale)
        Q, triangle = torch.linalg.qr(_stacked(normal, matrix, null_space, doubtful))
        orthonormal[doubtful] = Q[:, : matrix.shape[0]]
        root[doubtful], condition[doubtful] = _inverted(triangle)
        singular = doubtful & (condition > clear)
        if normal.damping is None and singular.any():
            left, values, right = torch.linalg.svd(triangle[singular[doubtful]])
            kept = _kept(values, criterion)
            root[singular] = right.mH * torch.where(kept, 1 / values, 0.0)[:, None]
            orthonormal[singular] = orthonormal[singular] @ (left * kept[:, None])
            vectors, null = torch.zeros_like(root), torch.zeros_like(normal.live[..., 0])
            vectors[singular], null[singular] = right.mH.flip(-1), ~kept.flip(-1)
            null_space = NullSpace.from_scaled(vectors, null, scale, criterion.rank_cut)

    root = null_space.project(root * (normal.live / scale))
    may_polish = criterion.data == criterion.work and matrix.values.numel() <= _POLISH_UP_TO
    factor = DenseFactor(root, orthonormal, may_polish and bool((condition > POLISH_FROM).any()))
    method = Iterative(normal, factor, null_space)
    plain = matrix.in_numpy and matrix.dtype == torch.float64 and orthonormal is None
    if plain and method.full_rank and not factor.wants_polish:
        B, T = as_array(matrix.values)[0], as_array(root)[0]
        damping = 0.0 if normal.damping is None else float(normal.damping)
        given = (lambda g: T @ (T.T @ g)), as_array(scale).ravel(), damping
        large = B.size >= _LARGE and B.flags.c_contiguous
        method.whole_steps = LargeDenseSteps(B, *given) if large else NormalSteps(B.dot, B.T.dot, *given)
    return method
