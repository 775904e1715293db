"""A second start, from all the rows, and the choice between it and the core's.

Half of the rows of a polynomial, spline, dummy or sparse design leave whole directions with little support.
The core's fit then extrapolates, and good rows look far and wrong. A fit to all rows has no such fault, but a
bad cluster captures it. Like the core's start, nothing here is differentiated.
"""

import torch
from torch import Tensor

from nfnet.fitting.robust import start
from nfnet.fitting.robust.start import TINY, Start

_HUBER_STEPS, _REJECTING_STEPS = 12, 4
_EXPLAINED = 3.0  # standard deviations
_FAR = 4.0  # leverage; the core of a normal design gives less
_UNRELATED = 3e-3  # a correlation; rows in general position have about 1 / √rank
_UNDETERMINED = 1e-4 / start.RIDGE  # a prediction's variance that only the ridge keeps finite


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


def _variance(basis: Tensor, weights: Tensor) -> Tensor:
    """Of each row's prediction by the fit with these weights, for noise of unit variance."""
    return (basis @ start.inverse_gram(basis, weights) * basis.conj()).real.sum(2, keepdim=True)


def _wide_start(A: Tensor, b: Tensor, active: Tensor, eps: float, guess: Tensor) -> Start:
    """Huber's fit to all the rows, then steps that reject large residuals."""
    turn, rank = start.whitening(A, eps)
    basis, x = A @ turn, guess
    for step in range(1 + _HUBER_STEPS + _REJECTING_STEPS):
        r = b - A @ x
        size = r.abs()
        typical = start.majority(size, active, rank) + TINY
        if step <= _HUBER_STEPS:
            # The first step is near least squares, to forget the guess, yet discounts gross errors.
            weights = 1 / (size / ((2 if step else 100) * typical)).clamp(1.0, 1e100)
        else:
            weights = start.reweighting(size, 2 * typical, start.STEPS)
        x = x + turn @ (start.inverse_gram(basis, weights) @ (basis.mH @ (weights * r)))
    return Start((active & start.agreeing(A, b, x, active, rank, eps)).double(), x, turn, rank)


def _has_far_group(basis: Tensor, weights: Tensor, variance: Tensor, kept: Tensor) -> Tensor:
    """Whether a gap parts the rows like the farthest from the rest: true of a cluster, not of a curve's end.

    Rows are alike as far as their predictions covary. A group is not far if it alone fixes an unknown, as a
    dummy column's does, or if most rows have no bearing on it, as in a spline.
    """
    farthest = (variance * kept).argmax(1, keepdim=True)
    row = basis.gather(1, farthest.expand(-1, -1, basis.shape[2]))
    likeness = (basis @ (start.inverse_gram(basis, weights) @ row.mH)).abs() * kept
    correlation = likeness / ((variance * variance.gather(1, farthest)).sqrt() + TINY)
    share = likeness / (likeness.amax(1, keepdim=True) + TINY)
    group, rest = share > 0.6, kept & (share <= 0.3)
    between = kept & ~group & ~rest
    # The step up to the last row is left out: the rounds judge a lone row by a fit to the others.
    steps = share.sort(1).values.diff(dim=1)[:, :-1]
    gap = (3 * _total(between) < _total(group)) | (steps > 1 / 3).any(1, keepdim=True)
    determined = start.median(_variance(basis, rest), group) < _UNDETERMINED
    return gap & determined & (start.median(correlation, kept) > _UNRELATED)


def _contradicted(basis: Tensor, z: Tensor, rows: Tensor, rank: Tensor) -> Tensor:
    """Whether a fit to these rows alone would explain much of their residuals z (Chow's test).

    If the fit that left z is right, the gain is at most a χ² with `rank` degrees of freedom.
    """
    pull = basis.mH @ torch.where(rows, z, 0.0)
    gain = (pull.mH @ start.inverse_gram(basis, rows) @ pull).real
    return gain > rank + 3 * (2.0 * rank).sqrt()


def better_start(A: Tensor, b: Tensor, active: Tensor, eps: float) -> Start:
    """For each member the core's start, unless it has a fault that the wide one mends at no cost."""
    core = start.core_start(A, b, active, eps)
    wide = _wide_start(A, b, active, eps, core.x)
    basis, kept = A @ wide.turn, wide.weights > 0
    residuals = [b - A @ fit.x for fit in (core, wide)]
    noise = torch.minimum(*(start.majority(r.abs(), active, core.rank) for r in residuals)) / start.QUARTILE
    noise = noise + start.median(start.rounding(A.abs() @ core.x.abs(), active, eps), active) + TINY
    core_z, wide_z = (r / noise for r in residuals)

    core_basis = A @ core.turn
    variance = _variance(core_basis, core.weights)
    unsupported = kept & (variance > _FAR**2 * start.median(variance, variance > 0))
    misled = (core.weights == 1) & (wide_z.abs() > 2 * _EXPLAINED)
    core_loss, wide_loss = (_total(z.abs().clamp_max(_EXPLAINED).square()) for z in (core_z, wide_z))
    chosen = (
        (unsupported | misled).any(1, keepdim=True)
        & (wide_loss < core_loss)
        & ~_contradicted(basis, wide_z, kept & (core.weights > 0), wide.rank)
        & ~_has_far_group(core_basis, core.weights, variance, kept)
    )
    return Start(*(torch.where(chosen, new, old) for new, old in zip(wide, core, strict=True)))
