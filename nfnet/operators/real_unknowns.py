"""An operator from real unknowns to complex data, such as `rfft`, as a real one with twice the rows.

Each complex equation is split into its real and its imaginary part. First it is multiplied by a fixed phase,
which leaves its squared residual alone. A real row, such as the mean in a spectrum, thus gives two rows of
like size. Without the phase, its imaginary part would be a row of mere rounding, which the test of rank would
scale up and take for an equation.
"""

import cmath
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.matrix_free import MatrixFree
from nfnet.operators.operator import Operator, Product, Shape, checked_call, shape_of_b, shape_of_x

#: A transform's own phases are simple fractions of π. This angle is not, so it makes no row of theirs real.
_PHASE = cmath.exp(0.7j)


def has_complex_image(matrix: MatrixFree) -> bool:
    """Tell whether the user has said that x is real, and A x is complex all the same."""
    operator = matrix.operator
    if matrix.native.is_complex or not operator._has_own_dtype:
        return False
    shape = shape_of_x(operator)
    x = torch.zeros((1, *shape) if operator.batched else shape, dtype=matrix.native, device=matrix.device)
    with torch.no_grad():
        image = operator.matvec(x)
    return image.is_complex() if isinstance(image, Tensor) else np.iscomplexobj(image)


def with_real_rows(matrix: MatrixFree) -> MatrixFree:
    """Stack the real rows above the imaginary ones. With `real_rows(b)` they give the same x."""
    operator = matrix.operator
    b_shape = shape_of_b(operator)
    x_shape = shape_of_x(operator)
    axis = 1 if operator.batched else 0
    matvec = _Split(operator.matvec, b_shape, axis)
    rmatvec = None if operator.rmatvec is None else _Joined(operator.rmatvec, x_shape, axis)
    shapes = ((2, *b_shape), x_shape)
    real = Operator(shapes, matvec, rmatvec, matrix.native, operator.parameters, batched=operator.batched)
    return MatrixFree.of(real, matrix.native, matrix.device)


def real_rows(block: Tensor) -> Tensor:
    """Multiply a block by the phase, and stack its real parts above its imaginary parts."""
    block = block * _PHASE
    return torch.cat([block.real, block.imag], 1)


@dataclass(frozen=True)
class _Wrapped:
    """A user's product. Two wrappers of the same function are equal, so that a set-up is reused."""

    product: Product
    #: The function returns this shape for one vector.
    shape: Shape
    #: The real and imaginary parts lie side by side along this axis, which follows any batch dimension.
    axis: int


class _Split(_Wrapped):
    """The real operator's matvec, x ↦ (Re z, Im z) with z = phase · A x."""

    def __call__(self, x: Tensor) -> Tensor:
        expected = (*x.shape[: self.axis], *self.shape)
        image = _PHASE * checked_call("matvec", self.product, x, expected, x.dtype.to_complex())
        return torch.stack([image.real, image.imag], self.axis)


class _Joined(_Wrapped):
    """Its adjoint, (u, v) ↦ Re Aᴴ((u + iv) / phase)."""

    def __call__(self, parts: Tensor) -> Tensor:
        expected = (*parts.shape[: self.axis], *self.shape)
        image = torch.complex(*parts.unbind(self.axis)) / _PHASE
        return checked_call("rmatvec", self.product, image, expected).real
