"""Place rules where the data lie."""

from typing import NamedTuple

import torch
from torch import Tensor

# More rows than this are sampled, which bounds the time and the memory of the distances to the centres.
_MOST_ROWS = 20_000
# This many rounds of Lloyd's algorithm move the centres from single rows to the middles of their clusters.
_ROUNDS = 10
# An input whose standard deviation is below this share of its size varies by rounding alone.
_ROUNDING = 1e-6
# No rule is narrower than this many standard deviations, however close the next rule is.
_LEAST_WIDTH = 0.5
# An input's terms are spread between these quantiles, so that outliers do not stretch them.
_SPAN_QUANTILES = (0.02, 0.98)
# A span of fewer standard deviations than this is widened, so that its terms stay distinct.
_LEAST_SPAN = 0.1


class Placement(NamedTuple):
    """Where the rules and the terms lie, in the units of the data."""

    #: The centres and the widths have the shape (rules, inputs).
    centres: Tensor
    widths: Tensor
    #: The bulk of each input lies between these two ends. The shape is (inputs, 2).
    span: Tensor


def place_rules(data: Tensor, rules: int, seed: int) -> Placement:
    """Place the rules by k-means on the standardized rows of `data`."""
    generator = torch.Generator().manual_seed(seed)
    if len(data) > _MOST_ROWS:
        sample = torch.randint(len(data), (_MOST_ROWS,), generator=generator)
        data = data[sample.to(data.device)]
    data = data.to("cpu", torch.float64)
    mean = data.mean(0)
    deviation = data.std(0, correction=0)
    varies = deviation > _ROUNDING * mean.abs().clamp(min=1.0)
    scale = torch.where(varies, deviation, 1.0)
    centres = _k_means((data - mean) / scale, rules, generator)
    return Placement(centres=mean + scale * centres, widths=_widths(centres) * scale, span=_span(data, scale))


def _k_means(points: Tensor, rules: int, generator: torch.Generator) -> Tensor:
    centres = _first_centres(points, rules, generator)
    for _ in range(_ROUNDS):
        nearest = torch.cdist(points, centres).argmin(1)
        counts = torch.bincount(nearest, minlength=rules)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, nearest, points)
        centres = torch.where(counts > 0, sums / counts.clamp(min=1), centres)
    return centres


def _first_centres(points: Tensor, rules: int, generator: torch.Generator) -> Tensor:
    """Draw each centre with odds that grow as its squared distance to those already drawn.

    This is k-means++ (Arthur and Vassilvitskii, 2007).
    """
    odds = torch.ones_like(points[:, 0])
    centres: list[Tensor] = []
    for _ in range(rules):
        if odds.any():
            centre = points[torch.multinomial(odds, 1, generator=generator)[0]]
        else:  # No distinct row is left, and identical rules would never move apart in training.
            centre = centres[0] + torch.randn(points.shape[1], generator=generator, dtype=points.dtype)
        distances = (points - centre).square().sum(1)
        odds = torch.minimum(odds, distances) if centres else distances
        centres.append(centre)
    return torch.stack(centres)


def _widths(centres: Tensor) -> Tensor:
    """Make each rule as wide as the gap to the next, so that neighbours overlap and both get gradients."""
    gaps = torch.cdist(centres, centres).fill_diagonal_(torch.inf).amin(1)
    # Standardized rows lie about √inputs from their mean, so that width covers them all.
    greatest_width = centres.shape[1] ** 0.5
    return gaps.clamp(_LEAST_WIDTH, greatest_width)[:, None]


def _span(data: Tensor, scale: Tensor) -> Tensor:
    low, high = data.quantile(data.new_tensor(_SPAN_QUANTILES), dim=0)
    too_narrow = high - low < _LEAST_SPAN * scale
    low = torch.where(too_narrow, low - scale, low)
    high = torch.where(too_narrow, high + scale, high)
    return torch.stack([low, high], -1)
