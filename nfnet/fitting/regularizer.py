"""The residual of a regularized fit, whose system has the regularizer's rows below the user's."""

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import column_units


@torch.no_grad()
def own_residual(arguments: Arguments, x: Tensor, trust: Tensor | None) -> Tensor:
    """Return ‖b - A x‖ with the weights and the trust, and without the regularizer's rows."""
    r = arguments.b - arguments.matrix.matvec(x.detach())
    for weights in (arguments.weights, trust):
        if weights is not None:
            r = r * weights.sqrt()
    r = r[:, : -arguments.penalties].detach()
    if r.numel() == 0:
        return norm(r)
    unit = column_units(r)  # Dividing by this keeps the squares from overflowing.
    return unit * norm(r / unit)
