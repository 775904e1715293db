"""The tensors of a call: checked, and brought to one dtype, device and layout."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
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

#: This stands for b where only the set-up is wanted.
NO_B = object()
# torch.compile cannot follow `dtype.to_real()`.
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}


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
    rules: Sequence[nn.Module | None] = (),
) -> Arguments:
    """Check the arguments of `nfnet.solve`, and return them as blocks.

    Args:
        vectors: read b as ``(..., m)``, whatever its shape.
        rules: the networks that a loss on x may train.
    """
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
    given = _converted(A, b, damp, weights, x0, regularizer, vectors, hidden_in_A)
    layout, own_batch = _layout_of(given, vectors)
    arguments = _as_blocks(given, layout, own_batch, b_is_tensor=isinstance(b, Tensor))
    if bounds is not None:
        arguments.bounds = as_bounds(bounds, arguments)
    if hidden_in_b is not None:
        arguments = without_hidden_b(arguments, hidden_in_b)
    if arguments.weights is not None:
        arguments.matrix, arguments.weights = clean_matrix(arguments.matrix, arguments.weights)
    if torch.is_grad_enabled() and not capturing():
        _copy_for_backward(arguments, A, {"b": b, "damp": damp, "weights": weights}, rules)
    return arguments


class _Given(NamedTuple):
    """The arguments as tensors that still have the user's batch shapes."""

    #: A above any regularizer, with its batch shape, and the batch shape of A alone.
    matrix: Matrix
    matrix_batch: Shape
    A_batch: Shape
    #: The number of the user's equations, and of the regularizer's.
    equations: int
    penalties: int
    #: This is zero if `has_b` is False.
    b: Tensor
    has_b: bool
    damp: Tensor | None
    weights: Tensor | None
    x0: Any
    #: The shapes of b and of x, for an `Operator` on images.
    images: tuple[Shape, ...] | None
    #: See `Arguments`.
    result: torch.dtype
    split: bool


def _converted(
    A: Any, b: Any, damp: Any, weights: Any, x0: Any, regularizer: Any, vectors: bool, hidden: Tensor | None
) -> _Given:
    """Convert each argument by itself. `hidden` marks the entries of A that were masked."""
    has_b = b is not NO_B
    b = as_tensor("b", b) if has_b else None
    matrix, A_batch = as_matrix(A, b)
    m = matrix.shape[0]
    images = None if isinstance(A, Tensor) else _image_shapes(A, b, weights, vectors)
    if images is not None:
        b = _flattened("b", b, images[0])
        weights = _flattened("weights", weights, images[0])
        x0 = _flattened("x0", x0, images[1])
    if b is None:
        b = torch.zeros(m, dtype=torch.bool, device=matrix.device)

    split = False
    if isinstance(matrix, MatrixFree) and (b.is_complex() or not has_b) and has_complex_image(matrix):
        matrix = with_real_rows(matrix)
        split = True
    dtype, result = _dtypes(matrix, b.real if split else b)
    real = _REAL.get(dtype, dtype)
    matrix = matrix.to(dtype)
    own_rows = matrix.shape[0]
    matrix_batch = A_batch
    if regularizer is not None:
        x_shape = None if images is None else images[1]
        matrix, matrix_batch = regularized(matrix, A_batch, regularizer, x_shape)

    is_undamped = isinstance(damp, (float, int)) and damp == 0
    return _Given(
        matrix=matrix,
        matrix_batch=matrix_batch,
        A_batch=A_batch,
        equations=m,
        penalties=matrix.shape[0] - own_rows,
        b=b,
        has_b=has_b,
        weights=_checked_weights(weights, hidden, m, real, matrix.device),
        damp=None if is_undamped else checked("damp", damp, real, matrix.device, signed=False),
        x0=x0,
        images=images,
        result=result,
        split=split,
    )


def _layout_of(given: _Given, vectors: bool) -> tuple[Layout, Shape]:
    """Broadcast the batch shapes. Return the layout, and the batch shape along which the system varies."""
    m = given.equations
    weights_batch = () if given.weights is None else tuple(given.weights.shape[:-1])
    damp_batch = () if given.damp is None else tuple(given.damp.shape)
    own_batch = broadcast(A=given.matrix_batch, weights=weights_batch, damp=damp_batch)

    shape = tuple(given.b.shape)
    if vectors and shape[-1:] != (m,):
        raise InputError(f"b must have shape (..., {m}) to match A's {m} rows, got {shape}")
    has_columns = not (vectors or given.images is not None or is_vector(shape, m, given.A_batch, own_batch))
    b_batch = shape[:-2] if has_columns else shape[:-1]
    batch = broadcast(A=given.matrix_batch, weights=weights_batch, damp=damp_batch, b=b_batch)

    n = given.matrix.shape[1]
    only_damp_is_a_batch = given.has_b and len(given.matrix_batch + weights_batch + b_batch) == 0
    if only_damp_is_a_batch and damp_batch == (n,) and n > 1:
        warn_of_damp_for_each_unknown(n)
    layout = Layout(own_batch, batch, shape[-1] if has_columns else None)
    layout.shapes = given.images
    return layout, own_batch


def _as_blocks(given: _Given, layout: Layout, own_batch: Shape, b_is_tensor: bool) -> Arguments:
    matrix = with_members(given.matrix, given.matrix_batch, own_batch)
    damp = given.damp
    if damp is not None:
        damp = expanded(damp.reshape(-1, 1, 1), tuple(damp.shape), own_batch)
    b = given.b
    weights = given.weights
    if weights is not None:
        batch = tuple(weights.shape[:-1])
        weights = expanded(weights.reshape(math.prod(batch), given.equations, 1), batch, own_batch)
        b, weights = clean_b(b, weights, layout)

    b_dtype = torch.promote_types(matrix.dtype, torch.complex64) if given.split else matrix.dtype
    # A b that was no tensor is checked on the CPU, before it moves to A's device.
    b = checked("b", b, b_dtype, matrix.device if b_is_tensor else b.device).to(matrix.device)
    b = layout.fold(b, given.equations)
    if given.split:
        b = real_rows(b)
        weights = None if weights is None else weights.repeat(1, 2, 1)
    if given.penalties:
        b = pad(b, (0, 0, 0, given.penalties))
        weights = None if weights is None else pad(weights, (0, 0, 0, given.penalties), value=1.0)
    return Arguments(
        matrix=matrix,
        batch=own_batch,
        layout=layout,
        b=b,
        damp=damp,
        weights=weights,
        guess=None if given.x0 is None else _folded_guess(given.x0, matrix, layout),
        result=given.result,
        penalties=given.penalties,
        split=given.split,
    )


def _dtypes(matrix: Matrix, b: Tensor) -> tuple[torch.dtype, torch.dtype]:
    """Return the dtype to compute in, which has at least single precision, and the dtype of x."""
    dtype = matrix.dtype
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = b.dtype if b.is_floating_point() or b.is_complex() else torch.float64
    if dtype in (torch.float64, torch.float32) and not b.is_complex():
        return dtype, dtype
    work = torch.promote_types(dtype, torch.complex64 if b.is_complex() else torch.float32)
    keeps_half_precision = not (work.is_complex or autocasting(matrix.device))
    return work, dtype if keeps_half_precision else work


def _image_shapes(A: Any, b: Tensor | None, weights: Any, vectors: bool) -> tuple[Shape, ...] | None:
    """Where only the set-up is wanted, the weights show whether the data are images."""
    if b is None and weights is not None:
        return image_shapes(A, tuple(as_tensor("weights", weights).shape), vectors=True)
    return image_shapes(A, () if b is None else tuple(b.shape), vectors)


def _flattened(name: str, value: Any, image: Shape) -> Tensor | None:
    """Turn each image of this shape into a vector."""
    if value is None:
        return None
    tensor = as_tensor(name, value)
    if tensor.shape[-len(image) :] != image:
        wanted = ", ".join(map(str, image))
        raise InputError(
            f"{name} must have shape (..., {wanted}) to match the Operator, got {tuple(tensor.shape)}"
        )
    return tensor.flatten(-len(image))


def _checked_weights(
    weights: Any, hidden: Tensor | None, m: int, dtype: torch.dtype, device: torch.device
) -> Tensor | None:
    """Return the weights, with zero for each row of A that has a `hidden` entry."""
    if weights is not None:
        weights = checked("weights", weights, dtype, device, signed=False)
        if weights.shape[-1:] != (m,):
            raise InputError(
                f"weights must have shape (..., {m}), one for each equation, got {tuple(weights.shape)}"
            )
    if hidden is None:
        return weights
    shown = (~hidden.any(-1)).to(dtype)
    return shown if weights is None else weights * shown


def _folded_guess(x0: Any, matrix: Matrix, layout: Layout) -> Tensor:
    guess = checked("x0", x0, matrix.dtype, matrix.device)
    n = matrix.shape[1]
    wanted = layout.shape(n)
    inner = 1 if layout.vector else 2
    guess_batch = tuple(guess.shape[:-inner])
    if guess.shape[-inner:] != wanted[-inner:] or broadcast(x=layout.batch, x0=guess_batch) != layout.batch:
        raise InputError(f"x0 must have the solution's shape {wanted}, got {tuple(guess.shape)}")
    return layout.fold(guess, n)


def _copy_for_backward(
    arguments: Arguments, A: Any, given: dict[str, Any], rules: Sequence[nn.Module | None]
) -> None:
    """Copy for the backward pass all but dense tensors, since autograd notices a change only in those."""
    A_needs_copy = not (isinstance(A, Tensor) and A.layout == torch.strided)
    not_tensors = [
        name
        for name, value in given.items()
        if not isinstance(value, Tensor) and getattr(arguments, name) is not None
    ]
    if not (A_needs_copy or not_tensors):
        return
    learned = [parameter for network in rules if network is not None for parameter in network.parameters()]
    if needs_gradient(arguments.b, arguments.damp, arguments.weights, *arguments.matrix.parameters, *learned):
        if A_needs_copy and isinstance(arguments.matrix, Stored):
            arguments.matrix = arguments.matrix.copied()
        for name in not_tensors:
            setattr(arguments, name, getattr(arguments, name).clone())
