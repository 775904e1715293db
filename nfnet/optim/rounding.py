"""Whether the parameters are as near a minimum as rounding allows, which tells a minimum from a stall.

Near the minimum of a smooth loss E with Hessian H, rounding x leaves a gradient of about ε |H| |x|, and
rounding terms of size T leaves about ε √(T H_ii), where T is the larger of |E| and xᵀHx. Probes at a distance
of √ε measure both for each coordinate. A gradient that is wrong, or noisy, or that jumps at a kink, is far
larger than either.

The floor of a narrow valley has a gradient as small as that, however far away the minimum is. So Newton's
step must be negligible too.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.operators.probes import seeded_normal
from nfnet.optim.closure import Objective

# A gradient may be this many times the estimate of its rounding, since few probes underestimate |H|.
_SLACK = 32
# A gradient is at most this share of its change over a probe. At a kink the share is near a half. Only half
# precision comes to this limit.
_LARGEST_SHARE = 1 / 16
# The first probes go in random directions, and the others along the gradient that is still unexplained.
_RANDOM_PROBES = 4
_AIMED_PROBES = 3
#: Newton's step takes at most this many products with the Hessian, which bounds the cost of stopping.
MOST_PRODUCTS = 100

#: From a point to minus the gradient there, which is zero for the coordinates that may not move.
_DescentAt = Callable[[Tensor], Tensor]


class Candidate(NamedTuple):
    """A point that may be a minimum."""

    x: Tensor
    loss: float
    #: The coordinates that the optimizer may change.
    movable: Tensor
    #: The precision of the loss and its gradient.
    epsilon: float


class Finding(Enum):
    NO_MINIMUM = auto()
    MINIMUM = auto()
    #: No slope is visible, but along some direction rounding could hide one.
    NO_CURVATURE = auto()


def loss_noise(loss: float, epsilon: float) -> float:
    """Return the change in a loss that its rounding may hide."""
    return 8 * epsilon * abs(loss)


def examine(objective: Objective, candidate: Candidate, tol: float) -> Finding:
    """Find out whether the candidate is a minimum, but for `tol` and rounding. The parameters end there."""

    def descent_at(point: Tensor) -> Tensor:
        objective.move(point)
        return objective.evaluate().descent * candidate.movable

    try:
        if not _gradient_is_rounding(descent_at, candidate, tol):
            return Finding.NO_MINIMUM
        if not _newton_step_is_negligible(descent_at, candidate):
            return Finding.NO_MINIMUM
        if _hessian_may_be_singular(descent_at, candidate):
            return Finding.NO_CURVATURE
        return Finding.MINIMUM
    finally:
        objective.move(candidate.x)


def _gradient_is_rounding(descent_at: _DescentAt, candidate: Candidate, tol: float) -> bool:
    """Probe until each entry of the gradient is explained by `tol` or by rounding, or the probes run out."""
    x, loss, movable, epsilon = candidate
    radius = math.sqrt(epsilon)
    share = min(_SLACK * radius, _LARGEST_SHARE)
    resolution = epsilon * abs(loss)
    signs = seeded_normal((_RANDOM_PROBES, *x.shape), x.dtype, x.device).sign()
    descent = descent_at(x)
    explained = torch.full_like(x, tol / math.sqrt(len(x)))
    for probe in range(_RANDOM_PROBES + _AIMED_PROBES):
        unexplained = descent * (descent.abs() > explained)
        if not unexplained.any():
            break
        if probe < _RANDOM_PROBES:
            move = radius * x * signs[probe] * movable
            change = descent - descent_at(x + move)
            # The loss may be a small difference of terms as large as xᵀHx, and this rise is ε times that.
            rise = (move * change).sum()
            resolution = max(resolution, float(rise.nan_to_num(0.0, 0.0)))
        else:
            # If what is unexplained is at the limit, the loss rises by its own rounding over this move.
            length = unexplained.norm()
            move = unexplained / length * (share * resolution / length)
            if not move.isfinite().all():
                return False
            change = descent - descent_at(x + move)
            rise = (move * change).sum()
            change = change * (resolution / rise).sqrt().clamp(max=1)
        explained = explained.maximum(share * change.abs().nan_to_num(0.0, 0.0))
    if not (descent.abs() <= explained).all():
        return False
    # A noisy gradient may have been small by chance, but hardly twice.
    return bool((descent_at(x).abs() <= explained).all())


def _newton_step_is_negligible(descent_at: _DescentAt, candidate: Candidate) -> bool:
    """Whether Newton's step is short, or would not visibly lower the loss.

    Conjugate gradients find the step in units of |x|, from central differences of the gradient. The step is
    never added to x, so the rounding of x cannot hold it up as it does the optimizer's steps.
    """
    x, loss, movable, epsilon = candidate
    units = x.abs() * movable
    radius = math.sqrt(epsilon)
    noise = loss_noise(loss, epsilon)
    residual = units * descent_at(x)
    size = float(residual.abs().max())
    if size == 0:
        return True
    residual = residual / size  # The loss is divided by this size throughout, so that no square underflows.
    direction = residual
    step = torch.zeros_like(x)
    squares = float(residual.square().sum())
    decrease = 0.0
    stiffest = 0.0
    for _ in range(min(3 * len(x), MOST_PRODUCTS)):  # Rounding may make n steps too few.
        spacing = radius / direction.abs().max()
        move = spacing * units * direction
        product = units * (descent_at(x - move) - descent_at(x + move)) / size / (2 * spacing)
        length_squared = float(direction.square().sum())
        curvature = float((direction * product).sum()) / length_squared
        stiffest = max(stiffest, curvature)
        if not (math.isfinite(curvature) and stiffest > 0):
            return size * float(residual.abs().sum()) <= noise
        # A curvature below this cannot be told from that of a direction which the loss ignores.
        least_curvature = epsilon * stiffest
        alpha = squares / (max(curvature, least_curvature) * length_squared)
        step = step + alpha * direction
        gain = size * alpha * squares / 2
        decrease += gain
        if decrease > noise and not _is_short(step, units, radius):
            return False
        if curvature <= least_curvature:
            # The step has no known end, so the slope must be rounding.
            return gain <= noise
        residual = residual - alpha * product
        last_squares = squares
        squares = float(residual.square().sum())
        if squares <= epsilon**2:
            break
        direction = residual + squares / last_squares * direction
    return True


def _is_short(step: Tensor, units: Tensor, radius: float) -> bool:
    """Whether a step in `units` is short as a whole and in each coordinate, which a large one might hide."""
    return bool((step * units).norm() <= radius * units.norm() and step.abs().max() <= _SLACK * radius)


def _hessian_may_be_singular(descent_at: _DescentAt, candidate: Candidate) -> bool:
    """Whether central differences of the gradient cannot tell the scaled Hessian from a singular one.

    This takes two gradients for each coordinate, so it is only asked of few.
    """
    x, loss, movable, epsilon = candidate
    places = (x * movable).flatten().nonzero()[:, 0]
    if not 0 < len(places) <= MOST_PRODUCTS:
        return False
    columns = []
    for place in places:
        move = torch.zeros_like(x)
        move[place] = epsilon ** (1 / 3) * x[place]
        difference = descent_at(x - move) - descent_at(x + move)
        columns.append((x * difference)[places].flatten())
    hessian = torch.stack(columns, 1).cpu().double()
    # A coordinate near zero has moved too little to show its curvature.
    shown = hessian.diagonal() > epsilon ** (2 / 3) * abs(loss)
    hessian = hessian[shown][:, shown]
    sizes = hessian.diagonal().sqrt()
    # An entry is measured twice. The move that changed the loss more gave it with less rounding.
    hessian = torch.where(sizes >= sizes[:, None], hessian, hessian.T) / sizes / sizes[:, None]
    if not hessian.isfinite().all():
        return True
    return bool((torch.linalg.eigvalsh(hessian) < math.sqrt(epsilon)).any())
