"""Place rules where the data lie."""

import torch
from torch import Tensor

MAX_ROWS = 20_000
REFINEMENTS = 10


def place_rules(data: Tensor, rules: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Centres and widths by k-means, and the (inputs, 2) span of the bulk of each input."""
    generator = torch.Generator().manual_seed(seed)
    if len(data) > MAX_ROWS:
        data = data[torch.randint(len(data), (MAX_ROWS,), generator=generator).to(data.device)]
    data = data.to("cpu", torch.float64)
    mean, deviation = data.mean(0), data.std(0, correction=0)
    # A column that varies by rounding alone must not be magnified into a feature.
    scale = torch.where(deviation > 1e-6 * mean.abs().clamp(min=1.0), deviation, 1.0)
    points = (data - mean) / scale

    centres = _seed_centres(points, rules, generator)
    for _ in range(REFINEMENTS):
        nearest = torch.cdist(points, centres).argmin(1)
        counts = torch.bincount(nearest, minlength=rules)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, nearest, points)
        centres = torch.where(counts > 0, sums / counts.clamp(min=1), centres)

    # As wide as the gap to the next rule, so that neighbours overlap and both get gradients.
    gaps = torch.cdist(centres, centres).fill_diagonal_(torch.inf).amin(1)
    widths = gaps.clamp(0.5, max(1.0, data.shape[1] ** 0.5))[:, None] * scale

    low, high = data.quantile(data.new_tensor([0.02, 0.98]), dim=0)
    flat = high - low < 0.1 * scale
    span = torch.stack([torch.where(flat, low - scale, low), torch.where(flat, high + scale, high)], -1)
    return mean + scale * centres, widths, span


def _seed_centres(points: Tensor, rules: int, generator: torch.Generator) -> Tensor:
    """k-means++: draw each centre with odds that grow as the squared distance to those already drawn."""
    odds = torch.ones_like(points[:, 0])
    centres: list[Tensor] = []
    for _ in range(rules):
        if odds.any():
            centre = points[torch.multinomial(odds, 1, generator=generator)[0]]
        else:  # Out of distinct rows; identical rules would never move apart in training.
            centre = centres[0] + torch.randn(points.shape[1], generator=generator, dtype=points.dtype)
        distances = (points - centre).square().sum(1)
        odds = torch.minimum(odds, distances) if centres else distances
        centres.append(centre)
    return torch.stack(centres)
