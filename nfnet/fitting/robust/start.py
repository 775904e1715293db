"""A first fit that bad equations do not reach, even where they form a cluster far from the others.

The fit is led by the core, which is the least outlying half of the rows of [A b].

Nothing here is differentiated. Each equation gets a weight from a discrete set, which a small change in A or
b leaves as it is. The derivatives of the rounds that follow are therefore those of the whole solve.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fitting.robust.outlyingness import outlyingness
from nfnet.fitting.robust.scale import AGREEMENT, HUGE, TINY, majority_quantile, median, rounding_level
from nfnet.fitting.robust.weighted import l1_weights, redescending_weights, weighted_fit, whitening
from nfnet.operators.base import squared

#: This many steps towards the least absolute residuals free the fit from bad equations within the core.
_L1_STEPS = 6
#: This many steps with redescending weights then remove the bias that those equations leave.
_REDESCENDING_STEPS = 3
#: Each step of a start computes its weights from the last residuals by one of these.
REWEIGHTINGS = (l1_weights,) * _L1_STEPS + (redescending_weights,) * _REDESCENDING_STEPS
#: An equation outside the core starts with at most this weight, too little for a cluster to move the fit.
OUTSIDE_WEIGHT = 2.0**-7
#: Rows whose outlyingness differs only by rounding join the core together, whatever their order.
_TIE = 1e-6


class Start(NamedTuple):
    """A first fit, from which the rounds go on."""

    weights: Tensor
    x: Tensor
    #: The whitening of the weighted A, and its rank.
    transform: Tensor
    rank: Tensor

    def member(self, index: int) -> "Start":
        return Start(*(field[index : index + 1] for field in self))


def core_start(A: Tensor, b: Tensor, active: Tensor, eps: float) -> Start:
    """Fit the core by least absolute residuals, and keep the equations that agree with that fit."""
    prior = _with_indispensable_rows(A, _prior_weights(A, b, active, eps), eps)
    core = prior == 1
    transform, rank = whitening(A * prior.sqrt(), eps)
    basis = A @ transform
    y = basis.mH @ (prior * b)
    for reweighting in REWEIGHTINGS:
        r = b - basis @ y
        size = r.abs()
        weights = prior * reweighting(size, median(size, core))
        y = y + weighted_fit(basis, weights, r)
    x = transform @ y
    return Start(weights=prior * agreeing(A, b, x, active, rank, eps), x=x, transform=transform, rank=rank)


def agreeing(A: Tensor, b: Tensor, x: Tensor, active: Tensor, rank: Tensor, eps: float) -> Tensor:
    """Mark the equations whose residuals at x are not much larger than those of the majority."""
    size = (b - A @ x).abs()
    rounding = rounding_level(A.abs() @ x.abs(), active, eps)
    return size <= AGREEMENT * majority_quantile(size, active, rank) + rounding


def _prior_weights(A: Tensor, b: Tensor, active: Tensor, eps: float) -> Tensor:
    """Return 1 for the core. Another row gets a power of 2 that falls with its squared distance from it."""
    points = _as_points(A, b, active)
    transform, rank = whitening(points, eps)
    far = outlyingness(points, points @ transform, active)
    core = active & (far <= majority_quantile(far, active, rank) * (1 + _TIE))
    # Directions that the core lacks, such as a rare dummy column's, add nothing to this Mahalanobis distance.
    distance = squared(points @ whitening(points * core, eps).transform).sum(2, keepdim=True)
    excess = (distance / (median(distance, core) + TINY)).clamp(1.0, HUGE**2)
    outside = OUTSIDE_WEIGHT * (-excess.log2().round()).exp2()
    return torch.where(core, 1.0, outside) * active


def _as_points(A: Tensor, b: Tensor, active: Tensor) -> Tensor:
    """Return the rows of [A b 1] as real vectors. With the constant, whitening needs no centre."""
    points = torch.cat([A, b], 2)
    if points.is_complex():
        points = torch.view_as_real(points).flatten(2)
    return torch.cat([points, active.to(points.dtype)], 2)


def _with_indispensable_rows(A: Tensor, prior: Tensor, eps: float) -> Tensor:
    """Add to the core the rows that alone fix some unknown. Their leverage is high despite their weight."""
    rows = A * prior.sqrt()
    leverages = squared(rows @ whitening(rows, eps).transform).sum(2, keepdim=True)
    typical = median(leverages, (prior == 1) & (leverages > 0))
    # An ordinary row outside the core has about OUTSIDE_WEIGHT times the typical leverage, or less.
    return torch.where(leverages > 8 * OUTSIDE_WEIGHT * typical, 1.0, prior)
