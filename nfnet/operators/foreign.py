"""Other libraries' operators as an `Operator`. They are known by their methods, and none is imported."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import as_array
from nfnet.operators.matrix_free import Operator


@dataclass(frozen=True)
class _OnArrays:
    """Two that call the same method are equal, so that a set-up is reused."""

    method: Callable[[np.ndarray], Any]

    def __call__(self, v: Tensor) -> np.ndarray:
        return np.asarray(self.method(as_array(v))).reshape(-1)


def as_operator(A: Any) -> Operator | None:
    """None if A is no operator."""
    if isinstance(A, Operator):
        return A
    if hasattr(A, "representation") and hasattr(A, "matmul"):
        return _from_linear_operator(A)
    if not hasattr(A, "matvec"):
        return None
    if not hasattr(A, "shape"):
        raise InputError(
            f"A is a {type(A).__name__} with no shape: wrap it in nfnet.Operator(shape, matvec, rmatvec)"
        )
    dtype = getattr(A, "dtype", None)
    if isinstance(dtype, torch.dtype):
        return Operator(A.shape, A.matvec, getattr(A, "rmatvec", None), dtype)
    return _from_scipy(A, np.dtype(dtype))


def _from_scipy(A: Any, dtype: np.dtype) -> Operator:
    """SciPy's and PyLops'. A square one may lack an adjoint, as those made for `cg` do, if it is its own."""
    dtype = np.result_type(dtype, np.float32) if dtype.kind in "fc" else np.dtype(float)
    try:
        A.rmatvec(np.zeros(A.shape[0], dtype))
        adjoint = A.rmatvec
    except (AttributeError, NotImplementedError):
        if A.shape[0] != A.shape[1]:
            raise InputError(f"A is a {type(A).__name__} without an adjoint: give it an rmatvec") from None
        adjoint = A.matvec
    return Operator(A.shape, _OnArrays(A.matvec), _OnArrays(adjoint), getattr(torch, dtype.name, None))


def _from_linear_operator(A: Any) -> Operator:
    """GPyTorch's, whose tensors get gradients."""
    if len(A.shape) != 2:
        raise InputError(f"A is a batch of operators, {tuple(A.shape)}: solve with each, or use A.to_dense()")
    tensors = [each for each in A.representation() if each.is_floating_point() or each.is_complex()]
    return Operator(
        A.shape,
        lambda x: A.matmul(x.mT).mT,
        lambda y: A.mT.matmul(y.mH).mH,
        A.dtype,
        tensors,
        batched=True,
    )
