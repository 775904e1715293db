"""The tensors of a call, checked and brought to one dtype, device and layout."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from nfnet.arguments.bounds import as_bounds
from nfnet.arguments.layout import Arguments, Layout, Shape, broadcast, expanded, is_vector, with_members
from nfnet.arguments.missing import clean_b, clean_matrix, unmasked, without_hidden_b
from nfnet.arguments.regularizer import regularized, warn_of_damp_for_each_unknown
from nfnet.arguments.sharded import gather_sharded
from nfnet.arguments.tensors import checked
from nfnet.errors import InputError
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.convert import as_matrix, as_tensor
from nfnet.operators.foreign import image_shapes
from nfnet.operators.matrix_free import MatrixFree
from nfnet.operators.real_unknowns import has_complex_image, real_rows, with_real_rows
from nfnet.operators.sharded import Sharded
from nfnet.torch_support.modes import autocasting, capturing, needs_gradient

NO_B = object()  # stands for b where only the set-up is wanted
# torch.compile cannot follow `dtype.to_real()`.
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}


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
    A, hidden_in_A = unmasked(A)
    b, hidden_in_b = unmasked(b)
    weights, _ = unmasked(weights)
    arguments = _gather(A, b, damp, weights, x0, regularizer, vectors, hidden_in_A)
    if bounds is not None:
        arguments.bounds = as_bounds(bounds, arguments)
    if hidden_in_b is not None:
        arguments = without_hidden_b(arguments, hidden_in_b)
    if arguments.weights is not None:
        arguments.matrix, arguments.weights = clean_matrix(arguments.matrix, arguments.weights)
    if torch.is_grad_enabled() and not capturing():
        _copy_what_is_lent(arguments, A, {"b": b, "damp": damp, "weights": weights}, rules)
    return arguments


def _copy_what_is_lent(arguments: Arguments, A: Any, given: dict[str, Any], rules: Sequence[Any]) -> None:
    """Autograd notices a change in place only in a dense tensor, so the backward pass needs copies."""
    own = isinstance(A, Tensor) and A.layout == torch.strided
    lent = [
        name
        for name, value in given.items()
        if not isinstance(value, Tensor) and getattr(arguments, name) is not None
    ]
    if own and not lent:
        return
    learned = (p for network in rules if network is not None for p in network.parameters())
    if needs_gradient(arguments.b, arguments.damp, arguments.weights, *arguments.matrix.parameters, *learned):
        if isinstance(arguments.matrix, Stored) and not own:
            arguments.matrix = arguments.matrix.copied()
        for name in lent:
            setattr(arguments, name, getattr(arguments, name).clone())


def _gather(
    A: Any, b: Any, damp: Any, weights: Any, x0: Any, regularizer: Any, vectors: bool, hidden: Tensor | None
) -> Arguments:
    """`hidden` marks the entries of A that were masked."""
    right = None if b is NO_B else as_tensor("b", b)
    matrix, given_batch = as_matrix(A, right)
    (m, n), device = matrix.shape, matrix.device
    shapes = None if isinstance(A, Tensor) else _image_shapes(A, right, weights, vectors)
    if shapes is not None:
        right = _flattened("b", right, shapes[0])
        weights = _flattened("weights", weights, shapes[0])
        x0 = _flattened("x0", x0, shapes[1])
    if right is None:
        right = torch.zeros(m, dtype=torch.bool, device=device)

    split = False
    if isinstance(matrix, MatrixFree) and (b is NO_B or right.is_complex()) and has_complex_image(matrix):
        matrix = with_real_rows(matrix)
        split = True
    equations = matrix.shape[0]
    dtype, result = _dtypes(matrix, right.real if split else right)
    real = _REAL.get(dtype, dtype)
    matrix = matrix.to(dtype)
    matrix_batch = given_batch
    if regularizer is not None:
        image = None if shapes is None else shapes[1]
        matrix, matrix_batch = regularized(matrix, matrix_batch, regularizer, image)

    if weights is not None:
        weights = _checked_weights(weights, m, real, device)
    if hidden is not None:
        shown = (~hidden.any(-1)).to(real)
        weights = shown if weights is None else weights * shown
    is_undamped = isinstance(damp, (float, int)) and damp == 0
    damp = None if is_undamped else checked("damp", damp, real, device, signed=False)
    weights_batch = () if weights is None else tuple(weights.shape[:-1])
    damp_batch = () if damp is None else tuple(damp.shape)
    own = broadcast(A=matrix_batch, weights=weights_batch, damp=damp_batch)

    shape = tuple(right.shape)
    if vectors and shape[-1:] != (m,):
        raise InputError(f"b must have shape (..., {m}) to match A's {m} rows, got {shape}")
    vector = vectors or shapes is not None or is_vector(shape, m, given_batch, own)
    b_batch = shape[:-1] if vector else shape[:-2]
    batch = broadcast(A=matrix_batch, weights=weights_batch, damp=damp_batch, b=b_batch)
    layout = Layout(own, batch, None if vector else shape[-1])
    layout.shapes = shapes
    if not (matrix_batch or weights_batch or b_batch or b is NO_B) and damp_batch == (n,) and n > 1:
        warn_of_damp_for_each_unknown(n)

    matrix = with_members(matrix, matrix_batch, own)
    if damp is not None:
        damp = expanded(damp.reshape(-1, 1, 1), damp_batch, own)
    if weights is not None:
        weights = expanded(weights.reshape(math.prod(weights_batch), m, 1), weights_batch, own)
        right, weights = clean_b(right, weights, layout)
    b_dtype = torch.promote_types(dtype, torch.complex64) if split else dtype
    right = checked("b", right, b_dtype, device if isinstance(b, Tensor) else right.device).to(device)
    right = layout.fold(right, m)
    if split:
        right = real_rows(right)
        weights = None if weights is None else weights.repeat(1, 2, 1)
    if penalties := matrix.shape[0] - equations:
        right = pad(right, (0, 0, 0, penalties))
        weights = None if weights is None else pad(weights, (0, 0, 0, penalties), value=1.0)
    guess = None if x0 is None else _folded_guess(checked("x0", x0, dtype, device), layout, n)
    return Arguments(matrix, own, layout, right, damp, weights, guess, result, penalties, split=split)


def _image_shapes(A: Any, b: Tensor | None, weights: Any, vectors: bool) -> tuple[Shape, ...] | None:
    """Where only the set-up is wanted, the weights show whether the data are images."""
    if b is None and weights is not None:
        return image_shapes(A, tuple(as_tensor("weights", weights).shape), vectors=True)
    return image_shapes(A, () if b is None else tuple(b.shape), vectors)


def _checked_weights(weights: Any, m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    weights = checked("weights", weights, dtype, device, signed=False)
    if weights.shape[-1:] != (m,):
        raise InputError(
            f"weights must have shape (..., {m}), one for each equation, got {tuple(weights.shape)}"
        )
    return weights


def _folded_guess(guess: Tensor, layout: Layout, n: int) -> Tensor:
    wanted = layout.shape(n)
    inner = 1 if layout.vector else 2
    guess_batch = tuple(guess.shape[:-inner])
    if guess.shape[-inner:] != wanted[-inner:] or broadcast(x=layout.batch, x0=guess_batch) != layout.batch:
        raise InputError(f"x0 must have the solution's shape {wanted}, got {tuple(guess.shape)}")
    return layout.fold(guess, n)
