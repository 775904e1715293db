"""An operator from real unknowns to complex data, such as `rfft`, as a real one with twice the rows.

Each complex equation is turned by a fixed phase before it is split, which leaves its squared residual alone.
A real row, such as the mean in a spectrum, thus gives two rows of like size. Unturned, its imaginary part
would be a row of mere rounding, which the test of rank would scale up and take for an equation.
"""

import cmath
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.matrix_free import MatrixFree
from nfnet.operators.operator import Operator, Product, checked_call

_TURN = cmath.exp(0.7j)  # A transform's own phases are simple fractions of π, and this angle is not.


def has_complex_image(matrix: MatrixFree) -> bool:
    """Whether the user has said that x is real, and A x is complex all the same. It takes one product."""
    operator = matrix.operator
    if matrix.native.is_complex or not operator._has_own_dtype:
        return False
    shape = _shapes(operator)[1]
    x = torch.zeros((1, *shape) if operator.batched else shape, dtype=matrix.native, device=matrix.device)
    with torch.no_grad():
        image = operator.matvec(x)
    return image.is_complex() if isinstance(image, Tensor) else np.iscomplexobj(image)


def with_real_rows(matrix: MatrixFree) -> MatrixFree:
    """Stack the real rows above the imaginary ones. With `real_rows(b)` they give the same x."""
    operator = matrix.operator
    long, short = _shapes(operator)
    axis = 1 if operator.batched else 0
    adjoint = None if operator.rmatvec is None else _Joined(operator.rmatvec, short, axis)
    parts = Operator(
        ((2, *long), short),
        _Split(operator.matvec, long, axis),
        adjoint,
        matrix.native,
        operator.parameters,
        batched=operator.batched,
    )
    return MatrixFree.of(parts, matrix.native, matrix.device)


def real_rows(block: Tensor) -> Tensor:
    """The real parts of the turned block above its imaginary parts."""
    block = block * _TURN
    return torch.cat([block.real, block.imag], 1)


def _shapes(operator: Operator) -> tuple[tuple[int, ...], ...]:
    return operator.shapes or tuple((size,) for size in operator.shape)


@dataclass(frozen=True)
class _Wrapped:
    """A user's product. Two wrappers of the same function are equal, so that a set-up is reused."""

    product: Product
    #: The shape of what the function returns for one vector.
    shape: tuple[int, ...]
    #: Where the real and imaginary parts lie side by side: after the batch dimension, if there is one.
    axis: int


class _Split(_Wrapped):
    def __call__(self, x: Tensor) -> Tensor:
        expected = (*x.shape[: self.axis], *self.shape)
        image = _TURN * checked_call("matvec", self.product, x, expected, x.dtype.to_complex())
        return torch.stack([image.real, image.imag], self.axis)


class _Joined(_Wrapped):
    def __call__(self, parts: Tensor) -> Tensor:
        expected = (*parts.shape[: self.axis], *self.shape)
        image = torch.complex(*parts.unbind(self.axis)) / _TURN
        return checked_call("rmatvec", self.product, image, expected).real
