"""Estimates of the residuals' scale that outliers do not move. Blocks are ``(members, m, k)``."""

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
#: This is added to a divisor that may be zero, as where every equation fits exactly.
TINY = 1e-300
#: A ratio of residual to noise is capped here, so that sums of its square stay finite.
HUGE = 1e100
#: This is the median of |z| for a standard normal z. It turns a median residual into a standard deviation.
QUARTILE = 0.6745
#: An equation agrees with a fit within this many median residuals, which are 2.4 standard deviations.
AGREEMENT = 3.5


def total(values: Tensor) -> Tensor:
    """Sum over the equations. For a mask, that counts them."""
    return values.sum(1, keepdim=True)


def median(values: Tensor, among: Tensor) -> Tensor:
    """Return the lower median over the rows that `among` marks, or zero if it marks none.

    CUDA's deterministic mode refuses `nanmedian`, and a sort is several times slower. So the rows that are
    left out become -∞ or +∞, in such numbers that the median is the largest of the lower half of all rows.
    """
    among = among & ~values.isnan()
    count = total(among)
    half = (values.shape[1] + 1) // 2
    goes_below = (~among).cumsum(1) <= half - (count + 1) // 2
    padding = torch.where(goes_below, -torch.inf, torch.inf)
    padded = torch.where(among, values, padding).mT.contiguous()
    lower_half = padded.topk(half, largest=False, sorted=False).values
    middle = lower_half.max(-1, keepdim=True).values.mT
    return torch.where(count > 0, middle, 0.0).nan_to_num(0.0)


def majority_quantile(values: Tensor, active: Tensor, rank: Tensor) -> Tensor:
    """Return the ⌊(m + rank + 1) / 2⌋-th smallest value, as in Rousseeuw's least median of squares.

    Any `rank` equations can be met exactly, so a plain median of few residuals would be too small.
    """
    count = total(active)
    place = torch.minimum((count + rank + 1) // 2, count).clamp_min(1) - 1
    ordered = torch.where(active, values, torch.inf).sort(1).values
    return ordered.gather(1, place).nan_to_num(posinf=0.0)


def rounding_level(terms: Tensor, active: Tensor, eps: float) -> Tensor:
    """Return the residual that rounding alone can leave in equations whose terms |A| |x| have this size.

    The data were rounded to `eps`, and the fits add some errors of double precision.
    """
    return (2 * eps + 64 * EPS) * (terms + median(terms, active)) + TINY


def standardized(size: Tensor, noise: Tensor) -> Tensor:
    """Return size / noise, capped so that neither it nor its gradient overflows."""
    return size / torch.maximum(noise, (1 / HUGE) * size)
