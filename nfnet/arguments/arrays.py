"""Recognizing one system whose arguments need no conversion, no layout and no derivative."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nfnet.torch_support.modes import transformed

_DTYPES = {
    np.dtype(np.float32): torch.float32,
    np.dtype(np.float64): torch.float64,
    np.dtype(np.complex64): torch.complex64,
    np.dtype(np.complex128): torch.complex128,
}
_TORCH_DTYPES = frozenset(_DTYPES.values())
# A larger damp would not fit into single precision, which `gather` reports.
_LARGEST_DAMP = 1e38


class ArrayArguments(NamedTuple):
    """Views of the user's memory, whose values have not been checked."""

    A: np.ndarray
    #: This is ``(m,)`` or ``(m, 1)``.
    b: np.ndarray
    #: This is rounded to the dtype, as `gather` would round it, and is None for zero.
    damp: float | None
    dtype: torch.dtype


def _as_plain_array(value: Any) -> np.ndarray | None:
    """View a dense array or CPU tensor, unless it is more than its values. A subclass may be."""
    kind = type(value)
    if kind is np.ndarray:
        return value
    if kind is not Tensor and kind is not nn.Parameter:
        return None
    if value.requires_grad and torch.is_grad_enabled():
        return None
    if not (value.is_cpu and value.layout is torch.strided and value.dtype in _TORCH_DTYPES):
        return None
    return None if value.is_conj() or value.is_neg() else value.numpy()


def as_array_arguments(A: Any, b: Any, damp: Any) -> ArrayArguments | None:
    """Return None for all other arguments, wrong ones included, and so leave them to `gather`."""
    if type(damp) not in (float, int) or not 0 <= damp <= _LARGEST_DAMP or transformed():
        return None
    matrix = _as_plain_array(A)
    if matrix is None or matrix.ndim != 2:
        return None
    vector = _as_plain_array(b)
    if vector is None or vector.shape not in ((len(matrix),), (len(matrix), 1)):
        return None
    dtype = _DTYPES.get(matrix.dtype)
    if dtype is None or vector.dtype != matrix.dtype:
        return None
    rounded_damp = float(matrix.real.dtype.type(damp)) if damp else None
    return ArrayArguments(matrix, vector, rounded_damp, dtype)
