"""Large results that take their memory from NumPy.

glibc cannot reuse a freed block for an aligned request of the same size, which is what torch makes. So
torch's temporaries would grow the heap with every leg, by a third of an iterative solve's peak in all. NumPy
also asks for huge pages, which halves the time to fill a fresh array.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import column_squares
from nfnet.torch_support.modes import capturing, in_transform, needs_gradient

_LONG = 2**15
_DTYPES = {torch.float32: "f4", torch.float64: "f8", torch.complex64: "c8", torch.complex128: "c16"}


def output(shape: Sequence[int], *operands: Tensor) -> Tensor | None:
    """What to pass as `out` for a result of the first operand's dtype. None leaves it to torch."""
    first = operands[0]
    if capturing() or math.prod(shape) < _LONG or not first.is_cpu or first.dtype not in _DTYPES:
        return None
    if needs_gradient(*operands) or in_transform():
        return None
    return torch.from_numpy(np.empty(shape, _DTYPES[first.dtype]))


def plus(v: Tensor, other: Tensor) -> Tensor:
    """Here and below, the result has v's shape and dtype."""
    return torch.add(v, other, out=output(v.shape, v, other))


def minus(v: Tensor, other: Tensor) -> Tensor:
    return torch.sub(v, other, out=output(v.shape, v, other))


def times(v: Tensor, other: Tensor) -> Tensor:
    return torch.mul(v, other, out=output(v.shape, v, other))


def over(v: Tensor, other: Tensor) -> Tensor:
    return torch.div(v, other, out=output(v.shape, v, other))


def weighted_squares(v: Tensor, weights: Tensor) -> Tensor:
    """Σ weights |v|² for each column."""
    root = torch.sqrt(weights, out=output(weights.shape, weights))
    return column_squares(times(v, root))
