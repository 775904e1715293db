"""`Operator`, by which a user gives a matrix as two functions, and the checked calls of those functions."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import as_array

#: A user's function may return anything, so `checked_call` checks that it is a tensor or an array.
Product = Callable[[Tensor], Any]
Shape = tuple[int, ...]


class Operator:
    """An m×n matrix given by its products, for use as ``A``.

    Args:
        shape: ``(m, n)``. Either may be a shape, such as an image's. b and x then end in those dimensions.
        matvec: maps a vector of shape ``(n,)`` to ``A x``, of shape ``(m,)``. It must be linear.
        rmatvec: maps a vector of shape ``(m,)`` to ``Aᴴ y``. If omitted, autograd derives it from `matvec`.
        dtype: of x. The default is that of the first parameter, or else of ``b``. If you give a real one and
            A x and b are complex, x is the real vector that fits best.
        parameters: the tensors that `matvec` reads and that should receive gradients.
        batched: the functions take any number of vectors at once, along a first dimension.
    """

    batched = False
    #: These are the shapes of b and of x, if they are not vectors.
    shapes: tuple[Shape, ...] | None = None
    #: Only if the user chose `dtype` does a real one with a complex A x mean that x is real.
    _has_own_dtype = False

    def __init__(
        self,
        shape: Sequence[int | Sequence[int]],
        matvec: Product,
        rmatvec: Product | None = None,
        dtype: torch.dtype | None = None,
        parameters: Iterable[Tensor] | Tensor = (),
        *,
        batched: bool = False,
    ) -> None:
        sides = list(shape) if isinstance(shape, Iterable) else []
        if len(sides) != 2 or not all(_is_size_or_shape(side) for side in sides):
            raise InputError(f"shape must be two sizes (m, n), or two shapes, got {shape!r}")
        if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
            raise InputError(f"matvec and rmatvec must be functions, got {matvec!r} and {rmatvec!r}")
        self.parameters = _distinct_tensors(parameters)
        if dtype not in (None, torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise InputError(f"dtype must be torch.float32, float64, complex64 or complex128, got {dtype!r}")
        b_shape = _as_shape(sides[0])
        x_shape = _as_shape(sides[1])
        has_images = any(isinstance(side, (tuple, list)) for side in sides)
        self.shape = (math.prod(b_shape), math.prod(x_shape))
        self.shapes = (b_shape, x_shape) if has_images else None
        self.batched = batched
        self.matvec = matvec
        self.rmatvec = rmatvec
        self._has_own_dtype = dtype is not None
        if dtype is None and self.parameters:
            dtype = self.parameters[0].dtype
        self.dtype = dtype


def _is_size_or_shape(side: Any) -> bool:
    sizes = side if isinstance(side, (tuple, list)) else (side,)
    return len(sizes) > 0 and all(hasattr(size, "__index__") and size >= 0 for size in sizes)


def _as_shape(side: Any) -> Shape:
    return tuple(map(int, side)) if isinstance(side, (tuple, list)) else (int(side),)


def _distinct_tensors(parameters: Iterable[Tensor] | Tensor) -> tuple[Tensor, ...]:
    """Return each parameter once, since one that is listed twice would get its gradient twice."""
    if isinstance(parameters, Tensor) or not isinstance(parameters, Iterable):
        parameters = (parameters,)
    by_id = {}
    for parameter in parameters:
        if not isinstance(parameter, Tensor):
            raise InputError(
                f"parameters must be tensors, such as module.parameters(), got {type(parameter).__name__}"
            )
        by_id[id(parameter)] = parameter
    return tuple(by_id.values())


def shape_of_b(operator: Operator) -> Shape:
    """Return the shape of what matvec gives for one x."""
    return operator.shapes[0] if operator.shapes else operator.shape[:1]


def shape_of_x(operator: Operator) -> Shape:
    """Return the shape in which matvec takes one x."""
    return operator.shapes[1] if operator.shapes else operator.shape[1:]


class UserFunction(NamedTuple):
    """An operator's matvec or rmatvec, with the shapes in which it takes and gives one vector."""

    name: str
    product: Product
    takes: Shape
    gives: Shape


@dataclass(frozen=True)
class OnArrays:
    """A NumPy function as a `Product`. Two that call the same one are equal, so that a set-up is reused."""

    method: Callable[[np.ndarray], Any]

    def __call__(self, v: Tensor) -> np.ndarray:
        return np.asarray(self.method(as_array(v))).reshape(-1)


def checked_call(
    name: str, product: Product, vector: Tensor, expected: Shape, dtype: torch.dtype | None = None
) -> Tensor:
    """Call a user's function, and return its result in `dtype`, or by default in the vector's dtype.

    Both the argument and the result are copied, since the function may change the one or reuse the other.
    """
    result = product(vector.clone(memory_format=torch.contiguous_format))
    return _checked_copy(name, result, vector, expected, dtype or vector.dtype)


def _checked_copy(name: str, result: object, vector: Tensor, expected: Shape, dtype: torch.dtype) -> Tensor:
    """Return a copy of what the named function gave for this vector, or raise if it is not as expected."""
    is_copy = False
    if isinstance(result, np.ndarray):
        result = torch.from_numpy(np.array(result, order="C")).to(vector.device)
        is_copy = True
    if not isinstance(result, Tensor) or result.shape != expected:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"{name} must return a tensor of shape {expected}, got {got}")
    if result.is_complex() and not dtype.is_complex:
        raise InputError(
            f"{name} returned {result.dtype} for a {vector.dtype} vector: give a complex dtype, or for the "
            "real x that fits best give the Operator a real dtype and make b complex"
        )
    return result.to(dtype, copy=not is_copy)


def array_call(function: UserFunction) -> Callable[[np.ndarray], np.ndarray]:
    """Return `checked_call` of this function for flat arrays.

    It leaves torch out wherever the result is as it should be, which halves the time of steps with a cheap
    operator. The result of a matvec may be the function's own buffer, so it must be used before the next
    call.
    """
    name, product, takes, gives = function

    def call(v: np.ndarray) -> np.ndarray:
        argument = v.reshape(takes).copy()
        if isinstance(product, OnArrays):
            result = product.method(argument)
        else:
            result = product(torch.from_numpy(argument))
        array = as_array(result) if isinstance(result, Tensor) and result.is_cpu else result
        if type(array) is np.ndarray and array.shape == gives and array.dtype == v.dtype:
            return array.flatten() if name == "rmatvec" else array.ravel()
        if isinstance(product, OnArrays):
            result = np.asarray(result).reshape(-1)
        vector = torch.from_numpy(v)
        return as_array(_checked_copy(name, result, vector, gives, vector.dtype)).ravel()

    return call


def apply_to_columns(name: str, product: Product, block: Tensor, size: int) -> Tensor:
    """Apply a user's function to each column of an ``(..., n, k)`` block, which gives ``(..., size, k)``."""
    batch = block.shape[:-2]
    results = [checked_call(name, product, column, (*batch, size)) for column in block.unbind(-1)]
    return torch.stack(results, -1) if results else block.new_zeros(*batch, size, 0)
