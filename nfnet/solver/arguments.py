"""The tensors of a call, checked and brought to one dtype, device and layout."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored, capturing, needs_gradient
from nfnet.operators.convert import as_matrix, as_tensor
from nfnet.operators.finite import all_finite, require_finite
from nfnet.operators.matrix_free import Operator
from nfnet.operators.sharded import Sharded
from nfnet.solver.layout import Arguments, Layout, Shape, broadcast, is_vector
from nfnet.solver.sharded_checks import gather_sharded
from nfnet.solver.torch_modes import autocasting, concrete

NO_B = object()  # stands for b where only the set-up is wanted


def _is_inexact(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def _dtypes(matrix: Matrix, b: Tensor) -> tuple[torch.dtype, torch.dtype]:
    """The dtype to compute in, which is at least single precision, and the dtype of x."""
    dtype = matrix.dtype if _is_inexact(matrix.dtype) else b.dtype if _is_inexact(b.dtype) else torch.float64
    if dtype in (torch.float64, torch.float32) and not b.is_complex():
        return dtype, dtype
    work = torch.promote_types(dtype, torch.complex64 if b.is_complex() else torch.float32)
    return work, work if work.is_complex or autocasting(matrix.device) else dtype


def _checked(name: str, value: Any, dtype: torch.dtype, device: torch.device, signed: bool = True) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.device != device:
        if isinstance(value, Tensor) and tensor.ndim:
            raise InputError(f"{name} is on {tensor.device} but A is on {device}: move one with .to()")
        return _checked(name, tensor, dtype, tensor.device, signed).to(device)
    if tensor.is_complex() and not dtype.is_complex:
        raise InputError(f"{name} must be real, got {tensor.dtype}")
    cast = tensor if tensor.dtype == dtype else tensor.to(dtype)
    if capturing():
        return cast
    values = concrete(cast)
    if not all_finite(values):
        require_finite(name, concrete(tensor))
        if not values.isfinite().all():
            raise InputError(f"{name} has values too large for A's dtype, {dtype}: convert A to float64")
    if not signed and values.numel() and values.min() < 0:
        position = (values < 0).nonzero()[0].tolist()
        where = f" at {position}" if position else ""
        raise InputError(f"{name} must not be negative, got {values[tuple(position)].item():g}{where}")
    return cast


def _expanded(tensor: Tensor, given: Shape, own: Shape) -> Tensor:
    """From one row for each member of the `given` batch shape to one for each of `own`."""
    if given == own:
        return tensor
    rest = tensor.shape[1:]
    return tensor.reshape(given + rest).expand(own + rest).reshape(math.prod(own), *rest)


def _flattened(name: str, value: Any, shape: Shape) -> Tensor | None:
    if value is None:
        return None
    tensor = as_tensor(name, value)
    if tensor.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise InputError(
            f"{name} must have shape (..., {wanted}) to match the Operator, got {tuple(tensor.shape)}"
        )
    return tensor.flatten(-len(shape))


def gather(
    A: Any, b: Any, damp: Any, weights: Any, x0: Any, *, vectors: bool = False, rules: Sequence[Any] = ()
) -> Arguments:
    """`vectors` reads b as ``(..., m)`` whatever its shape. `rules` are networks that x may train."""
    if isinstance(A, Sharded):
        return gather_sharded(A, lambda rows: gather(rows, b, damp, weights, x0, vectors=vectors))
    if isinstance(A, Operator) and A.shapes:
        b = b if b is NO_B else _flattened("b", b, A.shapes[0])
        weights, x0 = _flattened("weights", weights, A.shapes[0]), _flattened("x0", x0, A.shapes[1])
        arguments = _gather(A, b, damp, weights, x0, vectors=True)
        arguments.layout.shapes = A.shapes
    else:
        arguments = _gather(A, b, damp, weights, x0, vectors)
    own = isinstance(A, Tensor) and A.layout == torch.strided
    lent = [
        name
        for name, given in (("b", b), ("damp", damp), ("weights", weights))
        if not isinstance(given, Tensor) and getattr(arguments, name) is not None
    ]
    if (own and not lent) or not torch.is_grad_enabled():
        return arguments
    learned = (p for network in rules if network is not None for p in network.parameters())
    if needs_gradient(arguments.b, arguments.damp, arguments.weights, *arguments.matrix.parameters, *learned):
        # Autograd notices a change in place only in a dense tensor, so the backward pass needs copies.
        if isinstance(arguments.matrix, Stored) and not own:
            arguments.matrix = arguments.matrix.copied()
        for name in lent:
            setattr(arguments, name, getattr(arguments, name).clone())
    return arguments


def _gather(A: Any, b: Any, damp: Any, weights: Any, x0: Any, vectors: bool) -> Arguments:
    right = None if b is NO_B else as_tensor("b", b)
    matrix, matrix_batch = as_matrix(A, right)
    (m, n), device = matrix.shape, matrix.device
    if right is None:
        b = right = torch.zeros(m, dtype=torch.bool, device=device)
    dtype, result = _dtypes(matrix, right)
    right = _checked("b", right, dtype, device if isinstance(b, Tensor) else right.device).to(device)

    own = weights_batch = damp_batch = ()  # type: Shape
    if weights is not None:
        weights = _checked("weights", weights, right.real.dtype, device, signed=False)
        if weights.shape[-1:] != (m,):
            raise InputError(
                f"weights must have shape (..., {m}), one for each equation, got {tuple(weights.shape)}"
            )
        weights_batch = tuple(weights.shape[:-1])
    if isinstance(damp, float | int) and damp == 0:
        damp = None
    else:
        damp = _checked("damp", damp, right.real.dtype, device, signed=False)
        damp_batch = tuple(damp.shape)
    own = broadcast(A=matrix_batch, weights=weights_batch, damp=damp_batch)

    shape = tuple(right.shape)
    if vectors and shape[-1:] != (m,):
        raise InputError(f"b must have shape (..., {m}) to match A's {m} rows, got {shape}")
    vector = vectors or is_vector(shape, m, matrix_batch, own)
    batch = broadcast(A=matrix_batch, weights=weights_batch, damp=damp_batch, b=shape[: -1 if vector else -2])
    layout = Layout(own, batch, None if vector else shape[-1])

    guess = None
    if x0 is not None:
        guess, wanted = _checked("x0", x0, dtype, device).detach(), layout.shape(n)
        inner = 1 if vector else 2
        if (
            guess.shape[-inner:] != wanted[-inner:]
            or broadcast(x=batch, x0=tuple(guess.shape[:-inner])) != batch
        ):
            raise InputError(f"x0 must have the solution's shape {wanted}, got {tuple(guess.shape)}")
        guess = layout.fold(guess, n)

    matrix = matrix.to(dtype)
    if matrix_batch != own:
        first, *rest = matrix.parameters
        matrix = matrix.with_parameters([_expanded(first, matrix_batch, own), *rest])
    if weights is not None:
        weights = _expanded(weights.reshape(math.prod(weights_batch), m, 1), weights_batch, own)
    if damp is not None:
        damp = _expanded(damp.reshape(-1, 1, 1), damp_batch, own)
    return Arguments(matrix, own, layout, layout.fold(right, m), damp, weights, guess, result)
