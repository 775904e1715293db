"""Whether a gradient is as small as rounding allows, which tells a minimum from a stall.

Near the minimum of a smooth loss E with Hessian H, rounding x leaves a gradient of about ε |H| |x|, and
rounding the terms of E leaves about ε √(|E| H_ii). Probes at a distance of √ε measure both for each coordinate.
A gradient that is wrong, or noisy, or that jumps at a kink, is far larger than either.
"""

import math

import torch
from torch import Tensor

from nfnet.operators.base import seeded_normal
from nfnet.optim.closure import Objective

#: A gradient may be this many times the estimate of its rounding, since few probes underestimate |H|.
_SLACK = 32
#: A gradient is at most this share of its change over a probe. At a kink the share is near a half.
_LARGEST_SHARE = 1 / 16
_PROBES = 4  # of each kind, at the most


def is_rounding(
    objective: Objective, x: Tensor, loss: float, live: Tensor, epsilon: float, tol: float
) -> bool:
    """Whether the `live` coordinates of the gradient at x are within `tol`, but for what rounding explains.

    The parameters end at x.
    """

    def descent_at(point: Tensor) -> Tensor:
        objective.move(point)
        return objective.evaluate().descent * live

    radius = math.sqrt(epsilon)
    share = min(_SLACK * radius, _LARGEST_SHARE)
    resolution = epsilon * abs(loss)
    signs = seeded_normal((_PROBES, *x.shape), x.dtype, x.device).sign()
    try:
        descent = descent_at(x)
        explained = torch.full_like(x, tol / math.sqrt(len(x)))
        for probe in range(2 * _PROBES):
            rest = descent * (descent.abs() > explained)
            if not rest.any():
                # A noisy gradient may have been small by chance, but hardly twice.
                return bool((descent_at(x).abs() <= explained).all())
            if probe < _PROBES:
                move = radius * x * signs[probe] * live
                change = descent - descent_at(x + move)
            else:
                # If the rest is at the limit, the loss rises by its own rounding over this move.
                length = rest.norm()
                move = rest / length * (share * resolution / length)
                if not move.isfinite().all():
                    return False
                change = descent - descent_at(x + move)
                rise = (move * change).sum()
                change = change * (resolution / rise).sqrt().clamp(max=1)
            explained = explained.maximum(share * change.abs().nan_to_num(0.0, 0.0))
        return False
    finally:
        objective.move(x)
