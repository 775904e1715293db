"""The tensors of a call, checked and brought to one dtype, device and layout."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored, needs_gradient
from nfnet.operators.convert import as_matrix, as_tensor
from nfnet.operators.operator import Operator
from nfnet.operators.sharded import Sharded
from nfnet.solver.box import as_bounds
from nfnet.solver.layout import Arguments, Layout, Shape, broadcast, expanded, is_vector, with_members
from nfnet.solver.regularizer import regularized, warn_of_damp_for_each_unknown
from nfnet.solver.sharded_checks import gather_sharded
from nfnet.solver.tensors import checked
from nfnet.solver.torch_modes import autocasting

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
    A: Any,
    b: Any,
    damp: Any,
    weights: Any,
    x0: Any,
    regularizer: Any = None,
    bounds: Any = None,
    *,
    vectors: bool = False,
    rules: Sequence[Any] = (),
) -> Arguments:
    """`vectors` reads b as ``(..., m)`` whatever its shape. `rules` are networks that x may train."""
    if isinstance(A, Sharded):
        if regularizer is not None or bounds is not None:
            raise InputError(
                "regularizer and bounds do not work with a sharded A: leave out bounds, and give one rank "
                "the regularizer's rows, with zeros in b"
            )
        return gather_sharded(A, lambda rows: gather(rows, b, damp, weights, x0, vectors=vectors))
    if isinstance(A, Operator) and A.shapes:
        b = b if b is NO_B else _flattened("b", b, A.shapes[0])
        weights, x0 = _flattened("weights", weights, A.shapes[0]), _flattened("x0", x0, A.shapes[1])
        arguments = _gather(A, b, damp, weights, x0, regularizer, vectors=True)
        arguments.layout.shapes = A.shapes
    else:
        arguments = _gather(A, b, damp, weights, x0, regularizer, vectors)
    if bounds is not None:
        arguments.bounds = as_bounds(bounds, arguments)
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


def _gather(A: Any, b: Any, damp: Any, weights: Any, x0: Any, regularizer: Any, vectors: bool) -> Arguments:
    right = as_tensor("b", b) if (b_given := b is not NO_B) else None
    matrix, matrix_batch = as_matrix(A, right)
    (m, n), device = matrix.shape, matrix.device
    if right is None:
        b = right = torch.zeros(m, dtype=torch.bool, device=device)
    dtype, result = _dtypes(matrix, right)
    right = checked("b", right, dtype, device if isinstance(b, Tensor) else right.device).to(device)

    matrix, given_batch = matrix.to(dtype), matrix_batch
    if regularizer is not None:
        image = A.shapes[1] if isinstance(A, Operator) and A.shapes else None
        matrix, matrix_batch = regularized(matrix, matrix_batch, regularizer, image)

    own = weights_batch = damp_batch = ()  # type: Shape
    if weights is not None:
        weights = checked("weights", weights, right.real.dtype, device, signed=False)
        if weights.shape[-1:] != (m,):
            raise InputError(
                f"weights must have shape (..., {m}), one for each equation, got {tuple(weights.shape)}"
            )
        weights_batch = tuple(weights.shape[:-1])
    if isinstance(damp, float | int) and damp == 0:
        damp = None
    else:
        damp = checked("damp", damp, right.real.dtype, device, signed=False)
        damp_batch = tuple(damp.shape)
    own = broadcast(A=matrix_batch, weights=weights_batch, damp=damp_batch)

    shape = tuple(right.shape)
    if vectors and shape[-1:] != (m,):
        raise InputError(f"b must have shape (..., {m}) to match A's {m} rows, got {shape}")
    vector = vectors or is_vector(shape, m, given_batch, own)
    batch = broadcast(A=matrix_batch, weights=weights_batch, damp=damp_batch, b=shape[: -1 if vector else -2])
    layout = Layout(own, batch, None if vector else shape[-1])
    if (
        n > 1
        and damp_batch == (n,)
        and not (matrix_batch or weights_batch or shape[: -1 if vector else -2])
        and b_given
    ):
        warn_of_damp_for_each_unknown(n)

    guess = None
    if x0 is not None:
        guess, wanted = checked("x0", x0, dtype, device), layout.shape(n)
        inner = 1 if vector else 2
        if (
            guess.shape[-inner:] != wanted[-inner:]
            or broadcast(x=batch, x0=tuple(guess.shape[:-inner])) != batch
        ):
            raise InputError(f"x0 must have the solution's shape {wanted}, got {tuple(guess.shape)}")
        guess = layout.fold(guess, n)

    matrix, right = with_members(matrix, matrix_batch, own), layout.fold(right, m)
    if weights is not None:
        weights = expanded(weights.reshape(math.prod(weights_batch), m, 1), weights_batch, own)
    if damp is not None:
        damp = expanded(damp.reshape(-1, 1, 1), damp_batch, own)
    if penalties := matrix.shape[0] - m:
        right = pad(right, (0, 0, 0, penalties))
        weights = None if weights is None else pad(weights, (0, 0, 0, penalties), value=1.0)
    return Arguments(matrix, own, layout, right, damp, weights, guess, result, penalties)
