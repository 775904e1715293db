"""The thresholds that decide a rank. Singular values are those of the scaled matrix."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from nfnet.solver.tolerances.criterion import Criterion

#: A singular value above this share of the cut is more than the rounding of single-precision data.
RESOLVABLE = 0.25
#: A null direction must stay within this many cuts of null when the rows are made even.
EVEN_SLACK = 4.0
_CLEAR_GAP = 16.0  # between the singular values that count and those that do not
_CHOLESKY_ERROR = 1e-3  # eps times N's condition, up to which a step of refinement gains two digits or more


def resolution(criterion: Criterion) -> float:
    """The smallest singular value that a factor in the working precision can tell from zero."""
    return criterion.eps * max(16, 4 * math.sqrt(criterion.size))


def cut(criterion: Criterion) -> float:
    """Singular values below this count as zero."""
    return max(0.0 if criterion.assumed else 16 * criterion.data_eps, resolution(criterion))


def faint_damping(dtype: torch.dtype) -> float:
    """λ² below this share of N's diagonal does not make up for a lack of rank."""
    return torch.finfo(dtype).eps ** 0.55


def vanishing_length(dtype: torch.dtype) -> float:
    """A probe shorter than this holds no null direction, but for a chance of about the same size."""
    return 1e-6 if dtype.to_real() == torch.float64 else 1e-5


def clear_condition(criterion: Criterion, size: int) -> float:
    """The ‖R⁻¹‖_F of a triangular factor up to which the rank is beyond doubt."""
    return 1 / (cut(criterion) * size**0.5)


@lru_cache(maxsize=256)
def cholesky_condition(criterion: Criterion, size: int, damped: bool) -> float:
    """The same, up to which a Cholesky factor of N needs no further look at the rank."""
    largest = 1 / faint_damping(criterion.work) if damped else _CHOLESKY_ERROR / criterion.eps
    return min(largest**0.5, clear_condition(criterion, size))


def kept_values(values: Tensor, criterion: Criterion) -> tuple[Tensor, Tensor]:
    """Which of each member's falling singular values count, and the members for which that is unclear.

    Those below the cut count too, if they trail on from the others without a gap and lie above the data's own
    rounding. The rank is unclear if any are dropped without a gap, or although the data resolve them.
    """
    values = values / values[:, :1]
    kept = values > cut(criterion)
    dropped = values.masked_fill(kept, 0).amax(-1, keepdim=True)
    close = values.masked_fill(~kept, 1).amin(-1, keepdim=True) < _CLEAR_GAP * dropped
    if criterion.single:
        close = close | (dropped > RESOLVABLE * criterion.null_level)
    trailing = close & (values[:, -1:] > max(resolution(criterion), criterion.data_eps / 2))
    return kept | trailing, (close & ~trailing)[:, 0]


def plain_rank(values: list[float], criterion: Criterion) -> int | None:
    """How many of the falling values `kept_values` keeps, if neither they nor the others are near the cut."""
    rank = sum(value > cut(criterion) * values[0] for value in values)
    condition, dropped = values[0] / values[rank - 1], max(values[rank:], default=0.0) / values[0]
    resolved = criterion.single and dropped > RESOLVABLE * criterion.null_level
    return None if resolved or near_the_cut(condition, criterion) else rank


def near_the_cut(gain: Any, criterion: Criterion) -> Any:
    """Whether a scaled ‖x‖ / ‖b‖ shows that directions which were kept are hardly larger than the cut."""
    return gain * (100 * cut(criterion)) > 1


def clearly_null(criterion: Criterion) -> float:
    """The ‖B v‖ / ‖v‖ below which what a factor leaves of a random error suggests a clear rank."""
    return RESOLVABLE * criterion.null_level if criterion.single else 1e3 * cut(criterion)


def balanced_row(criterion: Criterion) -> float:
    """A row sums to zero if its sum is below this share of its sizes, half of which are on the diagonal."""
    return criterion.null_level * (RESOLVABLE if criterion.single else 1.0) / 2


def anchor_margin(criterion: Criterion) -> float:
    """A row that outweighs its links by this share holds its unknown, and all that are linked to it."""
    return cut(criterion) ** 0.5


def firm_link(criterion: Criterion, anchored: bool = False) -> float:
    """The share of a diagonal from which a link shows beside that row's rounding.

    An `anchored` matrix has no null space that the data's rounding could be taken for.
    """
    return 100 * resolution(criterion) if anchored else min(anchor_margin(criterion), 100 * cut(criterion))


def modest_gain(criterion: Criterion) -> float:
    """A longer x may have passed only because rounding makes a singular N look invertible."""
    return criterion.rounding**-0.5
