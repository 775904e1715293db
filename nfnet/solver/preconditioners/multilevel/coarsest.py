"""The inverse on the last level."""

import torch
from torch import Tensor

from nfnet.kernels.level_constants import NULL
from nfnet.torch_support import portable


def definite(N: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """S N S made positive definite, and the S that gives it the eigenvalues that the finest level sees.

    `mass` is the sum of the finest diagonals that each unknown stands for. A null direction gets an ordinary
    eigenvalue, so that rounding is not amplified along it.
    """
    scale = torch.where(mass > 0, mass, 1.0).rsqrt()
    scaled = N * scale[:, None] * scale
    scaled = (scaled + scaled.mH) / 2
    values, vectors = portable.eigh(scaled.detach().nan_to_num())
    floor = max(NULL, 64 * torch.finfo(values.dtype).eps) if values.dtype == torch.float32 else NULL
    ordinary = torch.where(values[-1] > floor, values[-1], 1.0)
    lift = torch.where(values > floor, 0.0, ordinary - values)
    return scaled + (vectors * lift) @ vectors.mH, scale
