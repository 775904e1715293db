"""Arithmetic on tensors whose large results take their memory from NumPy.

torch asks for aligned memory, and glibc cannot reuse a freed block for an aligned request of the same size.
So torch's temporaries grow the heap, and raise the peak memory of a large iterative solve by a quarter or
more. NumPy has no such fault. It also asks for huge pages, which halves the time to fill a fresh array.

In each function the result has the shape and dtype of v.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import LARGE_TENSOR, column_squares
from nfnet.torch_support.modes import capturing, in_transform, needs_gradient

_NUMPY_DTYPES = {torch.float32: "f4", torch.float64: "f8", torch.complex64: "c8", torch.complex128: "c16"}


def output(shape: Sequence[int], *operands: Tensor) -> Tensor | None:
    """Return what to pass as `out` for a result of the first operand's dtype. None leaves it to torch."""
    first = operands[0]
    if capturing() or math.prod(shape) < LARGE_TENSOR:
        return None
    if not first.is_cpu or first.dtype not in _NUMPY_DTYPES:
        return None
    if needs_gradient(*operands) or in_transform():  # Autograd does not follow `out`.
        return None
    return torch.from_numpy(np.empty(shape, _NUMPY_DTYPES[first.dtype]))


def plus(v: Tensor, other: Tensor) -> Tensor:
    return torch.add(v, other, out=output(v.shape, v, other))


def minus(v: Tensor, other: Tensor) -> Tensor:
    return torch.sub(v, other, out=output(v.shape, v, other))


def times(v: Tensor, other: Tensor) -> Tensor:
    return torch.mul(v, other, out=output(v.shape, v, other))


def over(v: Tensor, other: Tensor) -> Tensor:
    return torch.div(v, other, out=output(v.shape, v, other))


def weighted_squares(v: Tensor, weights: Tensor) -> Tensor:
    """Return Σ_i weights_i |v_i|² for each column."""
    root = torch.sqrt(weights, out=output(weights.shape, weights))
    return column_squares(times(v, root))
