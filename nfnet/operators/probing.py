"""Estimates of the rows and columns of a matrix that is known only by its products with random vectors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, squared
from nfnet.operators.probes import seeded_normal
from nfnet.torch_support.modes import transformed

#: This many probes estimate a squared column norm to about 25%, which is enough for scaling. A matrix with no
#: more rows than this is probed with the unit vectors, which is exact.
PROBES = 32
#: A solve of a few steps takes fewer probes, so that its set-up does not cost more than its steps.
_FEWEST_PROBES = 8
#: So few probes may miss one norm in a million by this factor. Shrinkage moves no norm further, so that a
#: single column in other units is still scaled.
_LARGEST_NOISE = 1e3
#: This many probes tell a row's size to within a factor of 4.
_ROW_PROBES = 8
#: A column that is smaller than this many roundings of the largest entry may be nothing but rounding.
_ROUNDINGS = 16


def probes_for_steps(steps: int) -> int:
    """Return an even number of probes, about one for every four steps."""
    return min(PROBES, max(_FEWEST_PROBES, steps // 8 * 2))


def unit_vectors(matrix: Matrix, size: int) -> Tensor:
    """Return the identity of this size as a block, in the matrix's dtype and on its device."""
    return torch.eye(size, dtype=matrix.dtype, device=matrix.device)[None]


def _sign_probes(matrix: Matrix, count: int, real: torch.dtype) -> Tensor:
    """Return a block P of A's height with P Pᴴ = I, exactly if there are few rows and else on average."""
    m = matrix.shape[0]
    if m <= count:
        return unit_vectors(matrix, m)
    signs = seeded_normal((1, m, count), real, matrix.device).sign()
    return signs.to(matrix.dtype) / count**0.5


def squared_column_norms(matrix: Matrix, count: int, real: torch.dtype) -> Tensor:
    """Estimate the diagonal of AᴴA as Σ_k |Aᴴ p_k|², from `count` probes drawn in the dtype `real`."""
    probes = _sign_probes(matrix, count, real)
    if matrix.shape[0] > PROBES:  # Signs alone can cancel exactly in a column of two equal entries.
        probes = probes * (1 + seeded_normal(probes.shape, real, matrix.device, seed=1) / 8)
    columns = probes.split(1, -1)
    if count == PROBES:
        return _sum_of_squares(matrix, columns)
    half = count // 2
    return _shrunk(_sum_of_squares(matrix, columns[:half]), _sum_of_squares(matrix, columns[half:]))


def _sum_of_squares(matrix: Matrix, probes: Sequence[Tensor]) -> Tensor:
    """Return Σ_k |Aᴴ p_k|². One product at a time keeps the memory to a few vectors."""
    total = squared(matrix.rmatvec(probes[0]))
    for probe in probes[1:]:
        total = total + squared(matrix.rmatvec(probe))
    return total


def _shrunk(first: Tensor, second: Tensor) -> Tensor:
    """Return the sum of two rough halves of an estimate, with each logarithm drawn toward the mean of all.

    The disagreement of the halves measures the noise, and the logarithms lose the share of their spread which
    that noise explains. Without this shrinkage, the noise of a few probes would make even columns look
    uneven.
    """
    total = first + second
    with torch.no_grad():
        is_nonzero = (first > 0) & (second > 0)
        count = is_nonzero.sum(-2, keepdim=True).clamp_min(1)

        def mean(v: Tensor) -> Tensor:
            return torch.where(is_nonzero, v, 0.0).sum(-2, keepdim=True) / count

        deviation = total.log() - mean(total.log())
        noise_variance = mean((first / second).log().square()) / 4
        share_of_noise = (noise_variance / mean(deviation.square())).nan_to_num(0.0).clamp_max(1)
        limit = math.log(_LARGEST_NOISE)
        shift = (share_of_noise * deviation).clamp(-limit, limit)
    return total * torch.where(is_nonzero, -shift, 0.0).exp()


def weighted_column_squares(matrix: Matrix, weights: Tensor, count: int, real: torch.dtype) -> Tensor:
    """Estimate the diagonal of AᴴWA as Σ_k Re conj(Aᴴ p_k) · Aᴴ W p_k, which is linear in the weights."""
    probes = _sign_probes(matrix, count, real).expand(matrix.members, -1, -1)
    return (matrix.rmatvec(probes).conj() * matrix.rmatvec(weights * probes)).real.sum(-1, keepdim=True)


def row_sizes(matrix: Matrix, real: torch.dtype) -> Tensor:
    """Estimate the size of each row as the mean of |A p| over random p.

    The probes come in triples p, q and p + q, so that A (p + q) - A p - A q shows the rounding of the
    products. A row that is lost in that rounding counts as large, or else it would be scaled up into an
    equation.
    """
    m, n = matrix.shape
    probes = seeded_normal((1, n, _ROW_PROBES), real, matrix.device, seed=3).to(matrix.dtype)
    sizes = torch.zeros(matrix.members, m, 1, dtype=real, device=matrix.device)
    for pair in probes.split(2, -1):
        triple = torch.cat([pair, pair.sum(-1, keepdim=True)], -1)
        first, second, both = matrix.matvec(triple).split(1, -1)
        size_seen = first.abs() + second.abs() + both.abs()
        size_by_rounding = (both - first - second).abs() / (8 * torch.finfo(real).eps)
        sizes += torch.maximum(size_seen, size_by_rounding)
    return sizes / (3 * _ROW_PROBES / 2)


def without_rounding_columns(matrix: Matrix, entries: Tensor, eps: float) -> Tensor:
    """Zero those columns of the matrix's dense `entries` that are nothing but rounding.

    An FFT leaves such a column for an unknown that no equation sees, and the test of rank would scale it up.
    Unlike a true column in small units, it does not agree with what the products Aᴴ y say about it.
    """
    if entries.numel() == 0:
        return entries
    values = entries.detach()
    sizes = values.abs().amax(1, keepdim=True)
    rounding = _ROUNDINGS * eps * sizes.amax(2, keepdim=True)
    is_tiny = (sizes > 0) & (sizes < rounding)
    if not transformed() and not is_tiny.any():
        return entries
    y = seeded_normal((1, matrix.shape[0], _ROW_PROBES), matrix.dtype, matrix.device)
    disagreement = (matrix.rmatvec(y).detach() - values.mH @ y).abs().amax(2, keepdim=True).mT
    is_rounding = is_tiny & (disagreement > sizes / 4)
    return entries - values * is_rounding
