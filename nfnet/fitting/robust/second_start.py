"""A second start, from all the rows, and the choice between it and the start from the core.

Half of the rows of a polynomial, spline, dummy or sparse design leave whole directions with little support.
The core's fit then extrapolates, and good rows look far and wrong. A fit to all rows has no such fault, but a
bad cluster captures it. As in the start from the core, nothing here is differentiated.
"""

import torch
from torch import Tensor

from nfnet.fitting.robust.scale import HUGE, QUARTILE, TINY, majority_quantile, median, rounding_level, total
from nfnet.fitting.robust.start import Start, agreeing, core_start
from nfnet.fitting.robust.weighted import (
    RIDGE,
    inverse_gram,
    prediction_variances,
    redescending_weights,
    weighted_fit,
    whitening,
)

#: Huber's fit discounts residuals beyond this many typical ones, or the usual 1.35 standard deviations.
_HUBER_LIMIT = 2
#: Huber's fit converges slowly where few rows fix an unknown, as in a spline, and so takes this many steps.
_HUBER_STEPS = 13
#: This many steps with redescending weights then remove the pull that outliers keep in Huber's fit.
_REDESCENDING_STEPS = 4
#: A fit explains a residual of up to this many standard deviations. Larger ones all cost the same.
_EXPLAINED = 3.0
#: The core does not support a row whose prediction is this many times as uncertain as is typical. The core of
#: a normal design stays below that.
_UNSUPPORTED = 4.0
#: Two predictions with less correlation are unrelated. Rows in general position have about 1 / √rank.
_UNRELATED = 3e-3
#: Only the ridge keeps a prediction's variance finite if it is above this.
_UNDETERMINED = 1e-4 / RIDGE
#: A row belongs with the farthest one if their likeness is above the first, and to the rest below the second.
_ALIKE = 0.6
_UNLIKE = 0.3


def better_start(A: Tensor, b: Tensor, active: Tensor, eps: float) -> Start:
    """Return each member's start from the core, unless it has a fault that Huber's fit mends at no cost."""
    core = core_start(A, b, active, eps)
    huber = _huber_start(A, b, active, eps, core.x)
    kept = huber.weights > 0

    core_r = b - A @ core.x
    huber_r = b - A @ huber.x
    core_typical = majority_quantile(core_r.abs(), active, core.rank)
    huber_typical = majority_quantile(huber_r.abs(), active, core.rank)
    rounding = median(rounding_level(A.abs() @ core.x.abs(), active, eps), active)
    noise = torch.minimum(core_typical, huber_typical) / QUARTILE + rounding + TINY
    huber_z = huber_r / noise

    core_basis = A @ core.transform
    variances = prediction_variances(core_basis, core.weights)
    unsupported = kept & (variances > _UNSUPPORTED**2 * median(variances, variances > 0))
    outliers_in_core = (core.weights == 1) & (huber_z.abs() > 2 * _EXPLAINED)
    core_is_faulty = (unsupported | outliers_in_core).any(1, keepdim=True)

    fits_better = _truncated_loss(huber_z) < _truncated_loss(core_r / noise)
    contradicted = _fails_chow_test(A @ huber.transform, huber_z, kept & (core.weights > 0), huber.rank)
    may_be_captured = _has_far_cluster(core_basis, core.weights, variances, kept)
    chosen = core_is_faulty & fits_better & ~contradicted & ~may_be_captured
    return Start(*(torch.where(chosen, new, old) for new, old in zip(huber, core, strict=True)))


def _huber_start(A: Tensor, b: Tensor, active: Tensor, eps: float, x: Tensor) -> Start:
    """Go from x to Huber's fit of all the rows, and then reject the large residuals."""
    transform, rank = whitening(A, eps)
    basis = A @ transform
    for reweighting in [_huber_weights] * _HUBER_STEPS + [redescending_weights] * _REDESCENDING_STEPS:
        r = b - A @ x
        size = r.abs()
        typical = majority_quantile(size, active, rank) + TINY
        weights = reweighting(size, _HUBER_LIMIT * typical)
        x = x + transform @ weighted_fit(basis, weights, r)
    kept = active & agreeing(A, b, x, active, rank, eps)
    return Start(weights=kept.double(), x=x, transform=transform, rank=rank)


def _huber_weights(size: Tensor, limit: Tensor) -> Tensor:
    """Return min(1, limit / size)."""
    return 1 / (size / limit).clamp(1.0, HUGE)


def _truncated_loss(z: Tensor) -> Tensor:
    return total(z.abs().clamp_max(_EXPLAINED).square())


def _fails_chow_test(basis: Tensor, z: Tensor, rows: Tensor, rank: Tensor) -> Tensor:
    """Tell whether a fit to these rows alone would explain much of their standardized residuals z.

    If the fit that left z is right, the gain is at most a χ² with `rank` degrees of freedom. The limit lies
    three standard deviations above its mean.
    """
    gradient = basis.mH @ torch.where(rows, z, 0.0)
    gain = (gradient.mH @ inverse_gram(basis, rows) @ gradient).real
    return gain > rank + 3 * (2.0 * rank).sqrt()


def _has_far_cluster(basis: Tensor, weights: Tensor, variances: Tensor, kept: Tensor) -> Tensor:
    """Tell whether a gap parts the farthest row and its like from the rest. A curve's end has none.

    Rows are alike as far as their predictions covary. They form no cluster if they alone fix an unknown, as a
    dummy column's rows do, or if most rows have no bearing on them, as in a spline.
    """
    farthest = (variances * kept).argmax(1, keepdim=True)
    farthest_row = basis.gather(1, farthest.expand(-1, -1, basis.shape[2]))
    covariances = (basis @ (inverse_gram(basis, weights) @ farthest_row.mH)).abs() * kept
    correlations = covariances / ((variances * variances.gather(1, farthest)).sqrt() + TINY)
    likeness = covariances / (covariances.amax(1, keepdim=True) + TINY)

    cluster = likeness > _ALIKE
    rest = kept & (likeness <= _UNLIKE)
    between = kept & ~cluster & ~rest
    has_gap = 3 * total(between) < total(cluster)
    rest_predicts_it = median(prediction_variances(basis, rest), cluster) < _UNDETERMINED
    most_bear_on_it = median(correlations, kept) > _UNRELATED
    return has_gap & rest_predicts_it & most_bear_on_it
