"""Arithmetic on both of the solver's kinds of vector, so that each formula is written only once.

A *block* is a ``(members, n, k)`` tensor that holds k vectors for each member of a batch. Its scalars, such
as norms, are ``(members, 1, k)`` tensors. Where torch's overhead would be most of a solve, a single vector on
the CPU is a 1-D NumPy array instead, and its scalars are floats. Every function here passes NaN on.
"""

import math
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import TypeVar

from nfnet.operators import buffers
from nfnet.operators.base import as_array, column_squares

# A generic class that is named without these, such as `Iterate`, works on blocks.
Vector = TypeVar("Vector", Tensor, np.ndarray, default=Tensor)
Scalar = TypeVar("Scalar", Tensor, float, default=Tensor)
#: The outcome of comparing scalars.
Mask = Tensor | bool

# On longer arrays NumPy's BLAS wakes its threads, which then compete with torch's for the cores.
_LONGEST_FOR_BLAS = 8192
_DOUBLE = np.dtype(np.float64)


def array_norm(v: np.ndarray) -> float:
    """Return the Euclidean norm of all of an array's entries."""
    if v.size > _LONGEST_FOR_BLAS:
        entries = v.ravel()
        return math.sqrt(np.einsum("i,i", entries.conj(), entries).real)
    if v.ndim == 1 and v.dtype is _DOUBLE:
        return math.sqrt(v.dot(v))
    return math.sqrt(np.vdot(v, v).real)


@overload
def norm(v: Tensor) -> Tensor: ...
@overload
def norm(v: np.ndarray) -> float: ...
def norm(v: Tensor | np.ndarray) -> Tensor | float:
    """Return the Euclidean norm of each vector."""
    if isinstance(v, np.ndarray):
        return array_norm(v)
    return column_squares(v).sqrt_()


def _array_dot(u: np.ndarray, v: np.ndarray) -> float:
    if u.dtype.kind == "c":
        u = u.view(u.real.dtype)
        v = v.view(u.dtype)
    if u.size > _LONGEST_FOR_BLAS:
        return float(torch.from_numpy(u).dot(torch.from_numpy(v)))
    return float(u.dot(v))


@overload
def dot(u: Tensor, v: Tensor) -> Tensor: ...
@overload
def dot(u: np.ndarray, v: np.ndarray) -> float: ...
def dot(u: Vector, v: Vector) -> Tensor | float:
    """Return Re uᴴv for each pair of vectors."""
    if isinstance(u, np.ndarray):
        return _array_dot(u, v)
    if u.is_complex():
        return (u.conj() * v).real.sum(-2, keepdim=True)
    return (u * v).sum(-2, keepdim=True)


# The next four keep v's shape and dtype. On large blocks they avoid growing the heap; see `buffers`.


def plus(v: Vector, other: Vector) -> Vector:
    return v + other if isinstance(v, np.ndarray) else buffers.plus(v, other)


def minus(v: Vector, other: Vector) -> Vector:
    return v - other if isinstance(v, np.ndarray) else buffers.minus(v, other)


def times(v: Vector, other: Any) -> Vector:
    """Multiply v by a vector of its own kind, entry by entry, or by a scalar."""
    return v * other if isinstance(v, np.ndarray) else buffers.times(v, other)


def over(v: Vector, other: Vector) -> Vector:
    return v / other if isinstance(v, np.ndarray) else buffers.over(v, other)


def add_scaled(v: Vector, length: Any, direction: Vector) -> Vector:
    """Return v + length · direction, for a scalar `length`."""
    if not isinstance(v, np.ndarray):
        return torch.addcmul(v, length, direction)
    result = length * direction
    result += v
    return result


def zeros(like: Vector, size: int) -> Vector:
    """Return as many zero vectors as `like` holds, each of this size."""
    if isinstance(like, np.ndarray):
        return np.zeros(size, like.dtype)
    return like.new_zeros(like.shape[0], size, like.shape[-1])


def larger(a: Scalar, b: Scalar | float) -> Scalar:
    if isinstance(a, float):
        return a if a > b or a != a else b
    return a.clamp_min(b)


def smaller(a: Scalar, b: Scalar | float) -> Scalar:
    if isinstance(a, float):
        return a if a < b or a != a else b
    return a.clamp_max(b)


def relative(error: Scalar, size: Scalar | float) -> Scalar:
    """Return error / size, where 0 / 0 is 0."""
    if isinstance(size, float):
        return error / (size or 1e-308)
    return error / size.clamp_min(torch.finfo(size.dtype).tiny)


def hypot(a: Scalar, b: Scalar | None) -> Scalar:
    """Return √(a² + b²), where None stands for zero."""
    if b is None:
        return a
    return math.hypot(a, b) if isinstance(a, float) else a.hypot(b)


def where(mask: Mask, chosen: Any, other: Any) -> Any:
    """Choose between two vectors, two scalars or two numbers, as `torch.where` does."""
    if isinstance(mask, bool):
        return chosen if mask else other
    return torch.where(mask, chosen, other)


def on_host(mask: Mask) -> bool:
    """Whether the mask can be read without waiting for a device."""
    return isinstance(mask, bool) or mask.is_cpu


def anywhere(mask: Mask) -> bool:
    return mask if isinstance(mask, bool) else bool(mask.any())


def everywhere(mask: Mask) -> bool:
    return mask if isinstance(mask, bool) else bool(mask.all())


def as_1d(block: Tensor) -> np.ndarray:
    """View a block that holds one vector as an array."""
    return as_array(block)[0, :, 0]


def as_block(vector: np.ndarray) -> Tensor:
    """View a 1-D array as a block."""
    return torch.from_numpy(vector[None, :, None])
