"""How far each of m points lies from the bulk of them, by projection pursuit (Stahel and Donoho).

A cluster of outliers hides itself by inflating the covariance, but it shows as a second hump along some
direction. Points are the rows of ``(members, m, columns)`` blocks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fitting.robust.scale import TINY, median, total
from nfnet.operators.base import squared

#: The search starts from the directions of this many points, so that some of them belong to any cluster.
_DIRECTIONS = 24
#: Among more columns than this, no single point lies near a cluster's axis.
_FEW_COLUMNS = 12
#: The search then starts from this many principal axes too.
_PRINCIPAL_AXES = 3
#: This many steps of FastICA turn a direction onto the axis of a cluster that lies close to the other points.
_ICA_STEPS = 6
#: FastICA's contrast is log cosh(slope t - offset). The offset favours humps of unequal size.
_CONTRAST_SLOPE = 1.5
_CONTRAST_OFFSET = 0.6
#: A tight cluster shrinks the MAD along directions that do not expose it. The direction that does expose it
#: therefore counts this many times.
_BIMODAL_WEIGHT = 2
#: This is added to each MAD, which is mere rounding where most points coincide, as in a dummy column.
_LEAST_MAD = 1e-9


class _Projections(NamedTuple):
    #: The coordinate of each point along each direction, as ``(members, m, directions)``.
    coordinates: Tensor
    #: The index of the direction that shows two humps most clearly, as ``(members, 1, 1)``.
    most_bimodal: Tensor


def outlyingness(points: Tensor, whitened: Tensor, active: Tensor) -> Tensor:
    """Return each point's largest distance from the median over the projections.

    The unit is the median absolute deviation (MAD). `whitened` holds the points in an orthonormal basis.
    """
    coordinates, most_bimodal = _projections(points, whitened, active)
    deviations = (coordinates - median(coordinates, active)).abs()
    distances = deviations / (median(deviations, active) + _LEAST_MAD)
    along_bimodal = distances.gather(2, most_bimodal.expand(-1, distances.shape[1], 1))
    return torch.maximum(distances.amax(2, keepdim=True), _BIMODAL_WEIGHT * along_bimodal)


def _projections(points: Tensor, whitened: Tensor, active: Tensor) -> _Projections:
    """Project the points on directions along which they are far from normal (Hyvärinen's FastICA)."""
    standardized = _centred(whitened, active) * total(active).double().sqrt()
    present = active.mT.double()
    directions = _normalized(_first_directions(points, standardized, active))
    for _ in range(_ICA_STEPS):
        directions = _normalized(_ica_step(directions, standardized, present))
    coordinates = directions @ standardized.mT
    shifted = _CONTRAST_SLOPE * coordinates - _CONTRAST_OFFSET
    contrasts = torch.logaddexp(shifted, -shifted) @ present.mT
    return _Projections(coordinates=coordinates.mT, most_bimodal=contrasts.argmax(1, keepdim=True))


def _ica_step(directions: Tensor, points: Tensor, present: Tensor) -> Tensor:
    """Replace each direction w by Σ p g(wᵀp) - w Σ g'(wᵀp), where g is the contrast's derivative."""
    g = (_CONTRAST_SLOPE * (directions @ points.mT) - _CONTRAST_OFFSET).tanh()
    slopes = _CONTRAST_SLOPE * (1 - g * g) @ present.mT
    turned = g @ points - directions * slopes
    # The contrast is not even, so a direction must not flip.
    alignment = (turned * directions).sum(2, keepdim=True)
    return turned.copysign(turned * alignment)


def _first_directions(points: Tensor, standardized: Tensor, active: Tensor) -> Tensor:
    """Return the directions of points of all lengths, and among many columns some principal axes too."""
    columns = standardized.shape[2]
    lengths = torch.where(active, squared(standardized).sum(2, keepdim=True), -1.0)
    longest_first = lengths.argsort(1, descending=True)
    quantiles = torch.arange(_DIRECTIONS, device=points.device)[:, None] / _DIRECTIONS
    chosen = longest_first.gather(1, (quantiles * total(active)).long())
    directions = standardized.gather(1, chosen.expand(-1, -1, columns))
    if columns <= _FEW_COLUMNS:
        return directions
    axes = _principal_components(points, active).mT @ standardized
    return torch.cat([directions, axes, -axes], 1)


def _principal_components(points: Tensor, active: Tensor) -> Tensor:
    """Return the points' coordinates along the leading eigenvectors of their correlation matrix."""
    scaled = _centred(points / (points.abs().amax(1, keepdim=True) + TINY), active)
    # Centring leaves only rounding of a constant column, which must not be scaled up.
    scaled = scaled / (scaled.norm(dim=1, keepdim=True) + 1e-8)
    axes = torch.linalg.eigh(scaled.mT @ scaled).eigenvectors[..., -_PRINCIPAL_AXES:]
    return scaled @ axes


def _centred(values: Tensor, active: Tensor) -> Tensor:
    mean = total(values) / total(active).clamp_min(1)
    return (values - mean) * active


def _normalized(directions: Tensor) -> Tensor:
    return directions / (directions.norm(dim=2, keepdim=True) + TINY)
