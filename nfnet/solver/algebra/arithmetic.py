"""Arithmetic on either of the two ways that the solver holds vectors, so that each formula is written once.

A block is a ``(members, n, k)`` tensor, and its scalars are ``(members, 1, k)``. Where torch's overhead would
be most of a solve, a lone vector on the CPU is a 1-D NumPy array, and its scalars are floats. NaN carries on
through every function here.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nfnet.operators import buffers
from nfnet.operators.base import as_array, column_squares

Vector = Any
Scalar = Any
_DOUBLE = np.dtype(float)


def norm(v: Vector) -> Scalar:
    if type(v) is not np.ndarray:
        return column_squares(v).sqrt_()
    if v.size > 8192:  # BLAS would wake its threads, which then fight with torch's
        return math.sqrt(np.einsum("i,i", v.ravel().conj(), v.ravel()).real)
    return math.sqrt(v.dot(v) if v.ndim == 1 and v.dtype is _DOUBLE else np.vdot(v, v).real)


def dot(u: Vector, v: Vector) -> Scalar:
    """Re uᴴv for each column."""
    if type(u) is np.ndarray:
        u, v = (u.view(u.real.dtype), v.view(u.real.dtype)) if u.dtype.kind == "c" else (u, v)
        return float(
            torch.from_numpy(u).dot(torch.from_numpy(v)) if u.size > 8192 else u.dot(v)
        )  # as in `norm`
    if u.is_complex():
        return (u.conj() * v).real.sum(-2, keepdim=True)
    return (u * v).sum(-2, keepdim=True)


def plus(v: Vector, other: Vector) -> Vector:
    return v + other if type(v) is np.ndarray else buffers.plus(v, other)


def minus(v: Vector, other: Vector) -> Vector:
    return v - other if type(v) is np.ndarray else buffers.minus(v, other)


def times(v: Vector, other: Vector) -> Vector:
    return v * other if type(v) is np.ndarray else buffers.times(v, other)


def over(v: Vector, other: Vector) -> Vector:
    return v / other if type(v) is np.ndarray else buffers.over(v, other)


def moved(v: Vector, length: Scalar, along: Vector) -> Vector:
    """v + length · along."""
    if type(v) is not np.ndarray:
        return torch.addcmul(v, length, along)
    result = length * along
    result += v
    return result


def zeros(like: Vector, size: int) -> Vector:
    if type(like) is np.ndarray:
        return np.zeros(size, like.dtype)
    return like.new_zeros(like.shape[0], size, like.shape[-1])


def larger(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is float:
        return (a if a > b or a != a else b) if type(b) is float else b.clamp_min(a)
    return a.clamp_min(b)


def smaller(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is float:
        return (a if a < b or a != a else b) if type(b) is float else b.clamp_max(a)
    return a.clamp_max(b)


def relative(error: Scalar, size: Scalar) -> Scalar:
    """The quotient, with 0 / 0 = 0."""
    if type(size) is float:
        return error / (size or 1e-308)
    return error / size.clamp_min(torch.finfo(size.dtype).tiny)


def hypot(a: Scalar, b: Scalar | None) -> Scalar:
    if b is None:
        return a
    return math.hypot(a, b) if type(a) is float else a.hypot(b)


def where(mask: Scalar, chosen: Any, other: Any) -> Any:
    return (chosen if mask else other) if type(mask) is bool else torch.where(mask, chosen, other)


def on_host(mask: Scalar) -> bool:
    """Whether a look at it costs no wait."""
    return type(mask) is bool or mask.is_cpu


def anywhere(mask: Scalar) -> bool:
    return mask if type(mask) is bool else bool(mask.any())


def everywhere(mask: Scalar) -> bool:
    return mask if type(mask) is bool else bool(mask.all())


def as_1d(block: Tensor) -> np.ndarray:
    """A block of one vector, as an array."""
    return as_array(block)[0, :, 0]


def as_block(lone: np.ndarray) -> Tensor:
    return torch.from_numpy(lone[None, :, None])
