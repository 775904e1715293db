"""Arithmetic on long vectors whose results take their memory from NumPy. Nothing here is differentiable.

glibc cannot reuse a freed block for an aligned request of the same size, which is what torch makes. So
torch's temporaries would grow the heap with every leg, by a third of an iterative solve's peak in all.
"""

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import column_squares

_LONG = 2**15
_DTYPES = {torch.float64: np.float64, torch.complex128: np.complex128}


def _like(v: Tensor) -> Tensor | None:
    if v.numel() < _LONG or not v.is_cpu or v.dtype not in _DTYPES:
        return None
    return torch.from_numpy(np.empty(v.shape, _DTYPES[v.dtype]))


def plus(v: Tensor, other: Tensor) -> Tensor:
    """Here and below, the result has v's shape and dtype."""
    return torch.add(v, other, out=_like(v))


def minus(v: Tensor, other: Tensor) -> Tensor:
    return torch.sub(v, other, out=_like(v))


def times(v: Tensor, other: Tensor) -> Tensor:
    return torch.mul(v, other, out=_like(v))


def over(v: Tensor, other: Tensor) -> Tensor:
    return torch.div(v, other, out=_like(v))


def weighted_squares(v: Tensor, weights: Tensor) -> Tensor:
    """Σ weights |v|² for each column."""
    root = torch.sqrt(weights, out=_like(weights))
    return column_squares(times(v, root))
