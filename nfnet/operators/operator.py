"""`Operator`, and calls of a user's functions."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.operators.base import as_array

Product = Callable[[Tensor], Any]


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
    #: The shapes of b and of x, if they are not vectors.
    shapes: tuple[tuple[int, ...], ...] | None = None
    #: Whether the user chose `dtype`. Only then does a real one with a complex A x mean that x is real.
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
        sides: list[Any] = list(shape) if isinstance(shape, Iterable) else []
        shaped = any(isinstance(side, tuple | list) for side in sides)
        sides = [side if isinstance(side, tuple | list) else (side,) for side in sides]
        whole = all(hasattr(size, "__index__") and size >= 0 for side in sides for size in side)
        if len(sides) != 2 or not (whole and all(sides)):
            raise InputError(f"shape must be two sizes (m, n), or two shapes, got {shape!r}")
        if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
            raise InputError(f"matvec and rmatvec must be functions, got {matvec!r} and {rmatvec!r}")
        given = (
            tuple(parameters)
            if isinstance(parameters, Iterable) and not isinstance(parameters, Tensor)
            else (parameters,)
        )
        if strangers := [type(p).__name__ for p in given if not isinstance(p, Tensor)]:
            raise InputError(f"parameters must be tensors, such as module.parameters(), got {strangers[0]}")
        self.parameters = tuple({id(p): p for p in given}.values())
        if dtype not in (None, torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise InputError(f"dtype must be torch.float32, float64, complex64 or complex128, got {dtype!r}")
        shapes = tuple(tuple(map(int, side)) for side in sides)
        self.shape = math.prod(shapes[0]), math.prod(shapes[1])
        self.shapes, self.batched = shapes if shaped else None, batched
        self.matvec = matvec
        self.rmatvec = rmatvec
        self._has_own_dtype = dtype is not None
        self.dtype = dtype or next((p.dtype for p in self.parameters), None)


@dataclass(frozen=True)
class OnArrays:
    """A function of arrays. Two that call the same one are equal, so that a set-up is reused."""

    method: Callable[[np.ndarray], Any]

    def __call__(self, v: Tensor) -> np.ndarray:
        return np.asarray(self.method(as_array(v))).reshape(-1)


def checked_call(
    name: str, product: Product, vector: Tensor, expected: tuple[int, ...], dtype: torch.dtype | None = None
) -> Tensor:
    """Call a user's function on a copy, and check and copy what it returns, in `dtype` or the vector's."""
    dtype = dtype or vector.dtype
    result = product(vector.clone(memory_format=torch.contiguous_format))
    if copied := isinstance(result, np.ndarray):
        result = torch.from_numpy(np.array(result, order="C")).to(vector.device)
    if not isinstance(result, Tensor) or result.shape != expected:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"{name} must return a tensor of shape {expected}, got {got}")
    if result.is_complex() and not dtype.is_complex:
        raise InputError(
            f"{name} returned {result.dtype} for a {vector.dtype} vector: give a complex dtype, or for the "
            "real x that fits best give the Operator a real dtype and make b complex"
        )
    return result.to(dtype, copy=not copied)


def array_call(
    name: str, product: Product, given: tuple[int, ...], expected: tuple[int, ...]
) -> Callable[[np.ndarray], np.ndarray]:
    """`checked_call` for flat arrays, which leaves torch out where the result is as it should be.

    The result of a matvec may be the function's own buffer, and so must be used before the next call.
    """

    def call(v: np.ndarray) -> np.ndarray:
        vector = v.reshape(given).copy()
        result = (
            product.method(vector) if isinstance(product, OnArrays) else product(torch.from_numpy(vector))
        )
        array = as_array(result) if isinstance(result, Tensor) and result.is_cpu else result
        if type(array) is np.ndarray and array.shape == expected and array.dtype == v.dtype:
            return array.flatten() if name == "rmatvec" else array.ravel()
        result = np.asarray(result).reshape(-1) if isinstance(product, OnArrays) else result
        return as_array(checked_call(name, lambda _: result, torch.from_numpy(v), expected)).ravel()

    return call


def apply_to_columns(name: str, product: Product, block: Tensor, size: int) -> Tensor:
    """A user's function on each column of an ``(..., n, k)`` block."""
    results = [checked_call(name, product, column, (*column.shape[:-1], size)) for column in block.unbind(-1)]
    return torch.stack(results, -1) if results else block.new_zeros(*block.shape[:-2], size, 0)
