"""Weighted least squares for a batch of dense matrices, in an orthonormal basis Q of their range.

In that basis the normal equations are well conditioned, so that each change of weights costs no new QR.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fitting.robust.scale import AGREEMENT, EPS, HUGE, TINY

#: This is added to QᴴWQ, which is singular where the weights leave a direction without an equation.
RIDGE = 1e-13


class Whitening(NamedTuple):
    """A matrix T for which A T has orthonormal columns, followed by zero ones."""

    transform: Tensor
    #: The number of orthonormal columns, as ``(members, 1, 1)``.
    rank: Tensor


def whitening(A: Tensor, eps: float) -> Whitening:
    """Return T = V Σ⁺ from the SVD of A, whose entries are known to a relative precision of `eps`."""
    m, n = A.shape[1:]
    largest = A.abs().amax(1, keepdim=True)
    column_units = torch.where(largest > 0, largest, 1.0)
    scaled = A / column_units
    if m < n:
        scaled = torch.nn.functional.pad(scaled, (0, 0, 0, n - m))
    _, values, right = torch.linalg.svd(torch.linalg.qr(scaled, mode="r").R)
    cut = (16 * eps + 256 * EPS) * values[:, :1]  # The terms allow for the data's rounding and the SVD's.
    kept = (values > cut)[:, None]
    inverse_values = torch.where(kept, 1 / values[:, None], 0.0)
    return Whitening(transform=right.mH * inverse_values / column_units.mT, rank=kept.sum(2, keepdim=True))


def inverse_gram(basis: Tensor, weights: Tensor | float) -> Tensor:
    """Return (QᴴWQ)⁻¹, which the ridge keeps finite."""
    gram = basis.mH @ (basis * weights)
    ridge = RIDGE * (1 + gram.diagonal(dim1=1, dim2=2).real.detach())
    return torch.linalg.inv_ex(gram + torch.diag_embed(ridge)).inverse


def weighted_fit(basis: Tensor, weights: Tensor, r: Tensor) -> Tensor:
    """Return the y that minimizes Σ w |r - Q y|²."""
    return inverse_gram(basis, weights) @ (basis.mH @ (weights * r))


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """Return the real part of diag(left rightᴴ)."""
    return (left * right.conj()).real.sum(2, keepdim=True)


def prediction_variances(basis: Tensor, weights: Tensor) -> Tensor:
    """Return diag Q (QᴴWQ)⁻¹ Qᴴ, the variance of each row's fitted value for noise of unit variance."""
    return row_products(basis @ inverse_gram(basis, weights), basis)


def l1_weights(size: Tensor, typical: Tensor) -> Tensor:
    """Return the weights 1 / |z| that lead to the least absolute residuals, for z = size / typical.

    They are capped, since an equation that happens to fit exactly would hold the fit where it is.
    """
    return 1 / _relative(size, typical).clamp_min(0.5)


def redescending_weights(size: Tensor, typical: Tensor) -> Tensor:
    """Return weights that fall as z⁻⁶, so that a large residual does not pull on the fit at all."""
    return (1 + (_relative(size, typical) / AGREEMENT).square()).pow(-3)


def _relative(size: Tensor, typical: Tensor) -> Tensor:
    return (size / (typical + TINY)).clamp_max(HUGE)
