"""The paper's iteration: a fuzzy-weighted Polak-Ribière step, for `solve`, the layer and the optimizer.

Vectors are the columns of ``(..., n, k)`` tensors and scalars are ``(..., 1, k)``. ``descent`` is minus the
gradient, and ``weighted`` is ``descent`` with the step weights (the preconditioner) applied.
"""

from typing import Generic, NamedTuple, cast

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import Scalar, Vector, add_scaled, dot
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.base import Preconditioner


class Direction(NamedTuple, Generic[Vector, Scalar]):
    """What one step hands to the next."""

    p: Vector
    descent: Vector
    gamma: Scalar  # ⟨descent, weighted⟩


class Step(NamedTuple):
    """z moves by α p, and the descent by -α N p."""

    direction: Direction
    alpha: Tensor
    product: Tensor  # N p
    curvature: Tensor  # pᴴN p


def ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """Return the quotient where the denominator is positive and else 0, with finite gradients in both."""
    if isinstance(denominator, float):
        return numerator / denominator if denominator > 0 else 0.0
    usable = denominator > torch.finfo(denominator.dtype).tiny
    return numerator * usable / torch.where(usable, denominator, 1.0)


def next_direction(
    descent: Vector, weighted: Vector, last: Direction[Vector, Scalar] | None
) -> Direction[Vector, Scalar]:
    """p = weighted + β p_last with β = ⟨weighted, descent - descent_last⟩ / γ_last; None restarts."""
    gamma = cast("Scalar", dot(weighted, descent))
    if last is None:
        return Direction(weighted, descent, gamma)
    beta = ratio(gamma - cast("Scalar", dot(weighted, last.descent)), last.gamma)
    return Direction(add_scaled(weighted, beta, last.p), descent, gamma)


def step(form: Form, preconditioner: Preconditioner, descent: Tensor, last: Direction | None) -> Step:
    """The next direction on N z = g, with the exact line search along it."""
    direction = next_direction(form.paired(descent), preconditioner.apply(descent), last)
    product, curvature = form.product(direction.p)
    return Step(direction, ratio(dot(direction.p, direction.descent), curvature), product, curvature)
