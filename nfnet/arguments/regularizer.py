"""`regularizer=L`. ‖L x‖² is the residual of more equations, L x = 0, which go below A's."""

import re
from typing import Any

import torch

from nfnet.arguments.layout import Shape, broadcast, with_members
from nfnet.arguments.tensors import checked
from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.composed import diagonal_matrix, may_stay_dense, stacked
from nfnet.operators.convert import as_matrix, is_scipy_sparse
from nfnet.operators.dense import Dense
from nfnet.torch_support.warning import warn_user


def regularized(matrix: Matrix, batch: Shape, given: Any, image: Shape | None) -> tuple[Matrix, Shape]:
    """Return A above L, and their batch shape. `image` is the shape of x, for an `Operator` on images."""
    L, own = _as_regularizer(given, matrix, image)
    if L.shape[1] != matrix.shape[1]:
        raise InputError(
            f"regularizer must be a vector of length {matrix.shape[1]} or have that many columns, as A has, "
            f"got {L.shape[1]}"
        )
    both = broadcast(A=batch, regularizer=own)
    if both and not (isinstance(matrix, Dense) or (isinstance(matrix, Stored) and isinstance(L, Stored))):
        raise InputError(
            "a batch with an Operator as A or as regularizer needs a dense A: solve its members in turn"
        )
    if L.source is None:
        L = with_members(L, own, both)
    return stacked(with_members(matrix, batch, both), L), both


def _is_dense(given: Any) -> bool:
    """Whether a regularizer is to be read as a dense tensor. A sparse vector is."""
    if hasattr(given, "matvec") or hasattr(given, "representation"):
        return False
    is_sparse = is_scipy_sparse(given) or getattr(given, "layout", torch.strided) != torch.strided
    return not (is_sparse and given.ndim > 1)


def _as_regularizer(given: Any, matrix: Matrix, image: Shape | None) -> tuple[Matrix, Shape]:
    if not _is_dense(given):
        return _as_sparse_or_operator(given, matrix.dtype, matrix.device)
    values = checked("regularizer", given, matrix.dtype, matrix.device)
    if values.ndim == 0:
        raise InputError("regularizer must be a vector, a matrix or an Operator: pass one number as damp")
    is_diagonal = values.ndim == 1 or (values.shape == image and values.shape[-1] != matrix.shape[1])
    if is_diagonal:
        return diagonal_matrix(values.flatten(), may_stay_dense(matrix, values.numel())), ()
    return as_matrix(values, None)


def _as_sparse_or_operator(given: Any, dtype: torch.dtype, device: torch.device) -> tuple[Matrix, Shape]:
    try:
        L, batch = as_matrix(given, torch.zeros((), dtype=dtype, device=device))
        with torch.no_grad():
            L.check(batch)
    except InputError as error:  # The message speaks of A.
        raise InputError(re.sub(r"\bA(?='s|\[| (is|has|must) )", "regularizer", str(error))) from None
    if L.dtype.is_complex and not dtype.is_complex:
        raise InputError(f"regularizer must be real, as A and b are, got {L.dtype}")
    if L.device != device:
        raise InputError(f"regularizer is on {L.device} but A is on {device}: move one with .to()")
    if L.source is not None and L.dtype != dtype and not (dtype.is_complex and L.dtype == dtype.to_real()):
        raise InputError(f"regularizer works in {L.dtype} but A in {dtype}: give both the same dtype")
    return L.to(dtype), batch


def warn_of_damp_for_each_unknown(n: int) -> None:
    warn_user(
        f"damp of shape ({n},) means a batch of {n} solves, each with one damp. To damp each unknown by "
        f"its own amount, pass it as regularizer; if you mean the batch, expand b to {n} members",
        UserWarning,
    )
