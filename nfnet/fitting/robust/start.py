"""A first fit that bad equations do not reach, even where they form a cluster far from the others.

Nothing here is differentiated. It gives each equation a weight from a discrete set, which a small change in
A or b leaves as it is, so the derivatives of what follows are those of the whole.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.operators.base import squared

EPS, TINY = torch.finfo(torch.float64).eps, 1e-300
RIDGE = 1e-13  # on the Gram matrix of an orthonormal basis
QUARTILE = 0.6745  # the median size of normal noise
AGREEMENT = 3.5  # median residuals, or 2.4 standard deviations
_DIRECTIONS, _AXES, _TURNS = 24, 3, 6
_FEW_COLUMNS = 12  # of [A b 1]
_MEDIAN_STEPS, _REJECTING_STEPS = 6, 3
_OUTSIDE = 2.0**-7  # the most weight that an equation outside the core starts with


def median(values: Tensor, among: Tensor) -> Tensor:
    """The lower median over the rows of ``(members, m, k)`` that are `among`, or zero if there are none.

    CUDA's deterministic mode refuses `nanmedian`, and a sort is several times slower. So the rows that are
    left out become -∞ or +∞, in such numbers that the median is the largest of the lower half of all rows.
    """
    among = among & ~values.isnan()
    count = among.sum(1, keepdim=True)
    half = (values.shape[1] + 1) // 2
    below = (~among).cumsum(1) <= half - (count + 1) // 2
    rows = torch.where(among, values, torch.where(below, -torch.inf, torch.inf)).mT.contiguous()
    middle = rows.topk(half, largest=False, sorted=False).values.max(-1, keepdim=True).values.mT
    return torch.where(count > 0, middle, 0.0).nan_to_num(0.0)


def majority(values: Tensor, active: Tensor, rank: Tensor) -> Tensor:
    """The largest of the (m + rank + 1) / 2 smallest values: the most that any fit can hold out for."""
    count = active.sum(1, keepdim=True)
    place = torch.minimum((count + rank + 1) // 2, count).clamp_min(1) - 1
    return torch.where(active, values, torch.inf).sort(1).values.gather(1, place).nan_to_num(posinf=0.0)


def whitening(rows: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """T for which `rows` @ T has orthonormal columns, then zero ones; and the rank, at a precision of eps."""
    largest = rows.abs().amax(1, keepdim=True)
    unit = torch.where(largest > 0, largest, 1.0)
    rows = rows / unit
    if rows.shape[1] < rows.shape[2]:
        rows = torch.nn.functional.pad(rows, (0, 0, 0, rows.shape[2] - rows.shape[1]))
    _, values, right = torch.linalg.svd(torch.linalg.qr(rows, mode="r").R)
    kept = (values > (16 * eps + 256 * EPS) * values[:, :1])[:, None]
    return right.mH * torch.where(kept, 1 / values[:, None], 0.0) / unit.mT, kept.sum(2, keepdim=True)


def inverse_gram(basis: Tensor, weights: Tensor | float) -> Tensor:
    """(Qᴴ W Q)⁻¹, kept finite where the weights leave a direction without an equation."""
    gram = basis.mH @ (basis * weights)
    ridge = RIDGE * (1 + gram.diagonal(dim1=1, dim2=2).real.detach())
    return torch.linalg.inv_ex(gram + torch.diag_embed(ridge)).inverse


def _centred(values: Tensor, active: Tensor) -> Tensor:
    return (values - values.sum(1, keepdim=True) / active.sum(1, keepdim=True).clamp_min(1)) * active


def _seeds(joint: Tensor, points: Tensor, active: Tensor) -> Tensor:
    """Directions to search from: those of points of all lengths."""
    order = torch.where(active, squared(points).sum(2, keepdim=True), -1.0).argsort(1, descending=True)
    shares = torch.arange(_DIRECTIONS, device=points.device)[:, None] / _DIRECTIONS
    places = order.gather(1, (shares * active.sum(1, keepdim=True)).long())
    seeds = points.gather(1, places.expand(-1, -1, points.shape[2]))
    if points.shape[2] <= _FEW_COLUMNS:
        return seeds
    # Among many columns no point lies near a cluster's axis, but a principal axis of the correlations does.
    scaled = _centred(joint / (joint.abs().amax(1, keepdim=True) + TINY), active)
    scaled = scaled / (scaled.norm(dim=1, keepdim=True) + 1e-8)
    axes = torch.linalg.eigh(scaled.mT @ scaled).eigenvectors[..., -_AXES:]
    leading = (scaled @ axes).mT @ points
    return torch.cat([seeds, leading, -leading], 1)


def _projections(joint: Tensor, whitened: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The rows along directions in which they are far from normal, and which of these is most two-humped.

    FastICA's iteration, with a contrast set off centre to favour unequal humps, turns a direction onto a
    cluster's axis even where the cluster masks itself.
    """
    points = _centred(whitened, active) * active.sum(1, keepdim=True).double().sqrt()
    directions = _seeds(joint, points, active)
    present = active.mT.double()
    for turn in range(_TURNS + 1):
        directions = directions / (directions.norm(dim=2, keepdim=True) + TINY)
        along = directions @ points.mT
        shifted = 1.5 * along - 0.6
        if turn < _TURNS:
            g = shifted.tanh()
            turned = g @ points - directions * (1.5 * (1 - g * g) @ present.mT)
            directions = turned.copysign(turned * (turned * directions).sum(2, keepdim=True))
    contrast = torch.logaddexp(shifted, -shifted) @ present.mT
    return along.mT, contrast.argmax(1, keepdim=True)


def _outlyingness(along: Tensor, split: Tensor, active: Tensor) -> Tensor:
    """Each point's largest distance from the median, in MADs, over the projections (Stahel and Donoho)."""
    size = (along - median(along, active)).abs()
    far = size / (median(size, active) + 1e-9)
    # A tight cluster shrinks the MAD in directions that do not expose it, so the one that does counts more.
    return torch.maximum(far.amax(2, keepdim=True), 2 * far.gather(2, split.expand(-1, far.shape[1], 1)))


def _prior(A: Tensor, b: Tensor, active: Tensor, eps: float) -> Tensor:
    """1 for the majority of rows of [A b] that lie closest together, and a small power of 2 for the rest."""
    joint = torch.cat([A, b], 2)
    if joint.is_complex():
        joint = torch.view_as_real(joint).flatten(2)
    joint = torch.cat([joint, active.to(joint.dtype)], 2)  # with a constant, directions need no centre
    turn, rank = whitening(joint, eps)
    far = _outlyingness(*_projections(joint, joint @ turn, active), active)
    core = active & (far <= majority(far, active, rank) * (1 + 1e-6))
    # Directions that the core lacks, such as a rare dummy column's, add nothing to the distance.
    distance = squared(joint @ whitening(joint * core, eps)[0]).sum(2, keepdim=True)
    excess = (distance / (median(distance, core) + TINY)).clamp(1.0, 1e200)
    return torch.where(core, 1.0, _OUTSIDE * (-excess.log2().round()).exp2()) * active


def reweighting(size: Tensor, typical: Tensor, step: int) -> Tensor:
    """Weights that lead towards the least absolute residuals, and in the last steps reject large ones."""
    z = (size / (typical + TINY)).clamp_max(1e100)
    return 1 / z.clamp_min(0.5) if step < _MEDIAN_STEPS else (1 + (z / AGREEMENT).square()).pow(-3)


STEPS = _MEDIAN_STEPS + _REJECTING_STEPS


def rounding(size: Tensor, active: Tensor, eps: float) -> Tensor:
    """The residual that rounding alone can leave in equations whose terms have this size."""
    return (2 * eps + 64 * EPS) * (size + median(size, active)) + TINY


class Start(NamedTuple):
    """The weights to start from, their fit x, and the `whitening` of the weighted A with its rank."""

    weights: Tensor
    x: Tensor
    turn: Tensor
    rank: Tensor


def agreeing(A: Tensor, b: Tensor, x: Tensor, active: Tensor, rank: Tensor, eps: float) -> Tensor:
    size = (b - A @ x).abs()
    return size <= AGREEMENT * majority(size, active, rank) + rounding(A.abs() @ x.abs(), active, eps)


def core_start(A: Tensor, b: Tensor, active: Tensor, eps: float) -> Start:
    """The fit that the least outlying half of the rows lead."""
    prior = _prior(A, b, active, eps)
    # Rows that have a say in spite of their small weight are the only ones to fix some unknown: let them in.
    rows = A * prior.sqrt()
    say = squared(rows @ whitening(rows, eps)[0]).sum(2, keepdim=True)
    prior = torch.where(say > 8 * _OUTSIDE * median(say, (prior == 1) & (say > 0)), 1.0, prior)
    turn, rank = whitening(A * prior.sqrt(), eps)
    basis, core = A @ turn, prior == 1
    y = basis.mH @ (prior * b)
    for step in range(STEPS):
        r = b - basis @ y
        size = r.abs()
        weights = prior * reweighting(size, median(size, core), step)
        y = y + inverse_gram(basis, weights) @ (basis.mH @ (weights * r))
    x = turn @ y
    return Start(prior * agreeing(A, b, x, active, rank, eps), x, turn, rank)
