"""The fuzzy-weighted Polak-Ribière recurrence, shared by `solve`, the layer and the optimizer.

Vectors are the columns of ``(..., n, k)`` tensors and scalars are ``(..., 1, k)``. ``descent`` is minus the
gradient, and ``weighted`` is ``descent`` with the step weights (the preconditioner) applied.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Direction(NamedTuple):
    """What one step hands to the next."""

    p: Tensor
    descent: Tensor
    gamma: Tensor  # ⟨descent, weighted⟩


def dot(u: Tensor, v: Tensor) -> Tensor:
    """Re uᴴv for each column."""
    if u.is_complex():
        return (u.conj() * v).real.sum(-2, keepdim=True)
    return (u * v).sum(-2, keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and 0 elsewhere, with finite gradients in both."""
    usable = denominator > torch.finfo(denominator.dtype).tiny
    return numerator * usable / torch.where(usable, denominator, 1.0)


def next_direction(descent: Tensor, weighted: Tensor, last: Direction | None) -> Direction:
    """p = weighted + β p_last with β = ⟨weighted, descent - descent_last⟩ / γ_last; None restarts."""
    gamma = dot(weighted, descent)
    if last is None:
        return Direction(weighted, descent, gamma)
    beta = ratio(gamma - dot(weighted, last.descent), last.gamma)
    return Direction(torch.addcmul(weighted, beta, last.p), descent, gamma)


def exact_step(direction: Direction, curvature: Tensor) -> Tensor:
    """The α that minimizes a quadratic along p, given its curvature pᴴNp."""
    return ratio(dot(direction.p, direction.descent), curvature)
