"""The matrix of the last level, made safe to invert."""

import torch
from torch import Tensor

from nfnet.kernels.level_constants import NULL
from nfnet.torch_support import portable

#: This takes the place of NULL in single precision, whose rounding is far larger.
_NULL_IN_SINGLE = 64 * torch.finfo(torch.float32).eps


def definite(N: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Return S N S made positive definite, and the diagonal of S = diag(mass)^-½.

    `mass` is the sum of the finest diagonals that each unknown stands for, so S N S has eigenvalues on the
    scale of the finest level's. Each null direction gets the largest of them, so that the inverse does not
    amplify rounding along it.
    """
    scale = torch.where(mass > 0, mass, 1.0).rsqrt()
    scaled = N * scale[:, None] * scale
    scaled = (scaled + scaled.mH) / 2
    eigenvalues, eigenvectors = portable.eigh(scaled.detach())
    null = _NULL_IN_SINGLE if eigenvalues.dtype == torch.float32 else NULL
    largest = torch.where(eigenvalues[-1] > null, eigenvalues[-1], 1.0)
    lift = torch.where(eigenvalues > null, 0.0, largest - eigenvalues)
    return scaled + (eigenvectors * lift) @ eigenvectors.mH, scale
