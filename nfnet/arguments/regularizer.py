"""`regularizer=L`. ‖L x‖² is the residual of more equations, L x = 0, which go below A's."""

import re
from typing import Any

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments, Shape, broadcast, with_members
from nfnet.arguments.tensors import checked
from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.composed import diagonal_matrix, may_stay_dense, stacked
from nfnet.operators.convert import as_matrix, is_scipy_sparse
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.torch_support.warning import warn_user


def regularized(matrix: Matrix, batch: Shape, given: Any, image: Shape | None) -> tuple[Matrix, Shape]:
    """A above L, and their batch shape. `image` is the shape of x, for an `Operator` that has one."""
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
    return stacked(
        with_members(matrix, batch, both), with_members(L, own, both) if L.source is None else L
    ), both


def _as_regularizer(given: Any, matrix: Matrix, image: Shape | None) -> tuple[Matrix, Shape]:
    dtype, device, n = matrix.dtype, matrix.device, matrix.shape[1]
    sparse = is_scipy_sparse(given) or getattr(given, "layout", torch.strided) != torch.strided
    if not (hasattr(given, "matvec") or hasattr(given, "representation") or (sparse and given.ndim > 1)):
        values = checked("regularizer", given, dtype, device)
        if values.ndim == 0:
            raise InputError("regularizer must be a vector, a matrix or an Operator: pass one number as damp")
        if values.ndim == 1 or (values.shape == image and values.shape[-1] != n):
            return diagonal_matrix(values.flatten(), may_stay_dense(matrix, values.numel())), ()
        return as_matrix(values, None)
    try:
        L, batch = as_matrix(given, torch.zeros((), dtype=dtype, device=device))
        with torch.no_grad():
            L.check(batch)
    except InputError as error:
        raise InputError(re.sub(r"\bA(?='s|\[| (is|has|must) )", "regularizer", str(error))) from None
    if L.dtype.is_complex and not dtype.is_complex:
        raise InputError(f"regularizer must be real, as A and b are, got {L.dtype}")
    if L.device != device:
        raise InputError(f"regularizer is on {L.device} but A is on {device}: move one with .to()")
    if L.source is not None and L.dtype != dtype and not (dtype.is_complex and L.dtype == dtype.to_real()):
        raise InputError(f"regularizer works in {L.dtype} but A in {dtype}: give both the same dtype")
    return L.to(dtype), batch


@torch.no_grad()
def own_residual(arguments: Arguments, x: Tensor, trust: Tensor | None) -> Tensor:
    """‖b - A x‖ with the weights and the trust, and without the regularizer's rows."""
    r = arguments.b - arguments.matrix.matvec(x.detach())
    for weights in (arguments.weights, trust):
        r = r if weights is None else r * weights.sqrt()
    r = r[:, : -arguments.penalties].detach()
    if r.numel() == 0:
        return norm(r)
    unit = power_of_two(r.abs().amax(1, keepdim=True))  # so that no square overflows
    return unit * norm(r / unit)


def warn_of_damp_for_each_unknown(n: int) -> None:
    warn_user(
        f"damp of shape ({n},) means a batch of {n} solves, each with one damp. To damp each unknown by "
        f"its own amount, pass it as regularizer; if you mean the batch, expand b to {n} members",
        UserWarning,
    )
