"""Other libraries' operators as an `Operator`. They are known by their methods, and none is imported."""

from typing import Any

import numpy as np
import torch
from torch import nn

from nfnet.errors import InputError
from nfnet.operators.operator import OnArrays, Operator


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
    if isinstance(dtype, torch.dtype) or (isinstance(A, nn.Module) and dtype is None):
        parameters = A.parameters() if isinstance(A, nn.Module) else ()
        return Operator(A.shape, A.matvec, getattr(A, "rmatvec", None), dtype, parameters)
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
    return Operator(A.shape, OnArrays(A.matvec), OnArrays(adjoint), getattr(torch, dtype.name, None))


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
