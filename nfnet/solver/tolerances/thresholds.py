"""The thresholds that decide a rank. Singular values are those of the scaled matrix."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from nfnet.solver.tolerances.criterion import Criterion, is_single

#: A singular value above this share of the cut is more than the rounding of single-precision data, so
#: dropping it makes the rank unclear.
RESOLVABLE = 0.25
#: A null direction must stay within this many cuts of null when the rows are made even. The slack keeps the
#: rounding of that scaling from passing for a direction that light rows fix.
EVEN_SLACK = 4.0
# The rank is clear if the singular values that count lie this factor above those that do not.
_CLEAR_GAP = 16.0
# Up to this value of eps times N's condition, a step of refinement with Cholesky gains two digits or more.
_CHOLESKY_ERROR = 1e-3


@lru_cache(maxsize=256)
def resolution(criterion: Criterion) -> float:
    """Return the smallest singular value that a factor in the working precision can tell from zero."""
    return criterion.eps * max(16, 4 * math.sqrt(criterion.size))


@lru_cache(maxsize=256)
def cut(criterion: Criterion) -> float:
    """Return the level below which singular values count as zero."""
    data_rounding = 0.0 if criterion.assumed else 16 * criterion.data_eps
    return max(data_rounding, resolution(criterion))


def faint_damping(dtype: torch.dtype) -> float:
    """Return the share of N's diagonal below which λ² does not make up for a lack of rank."""
    return torch.finfo(dtype).eps ** 0.55


def vanishing_length(dtype: torch.dtype) -> float:
    """Return the length below which a probe holds no null direction, but for a chance of about that size."""
    return 1e-5 if is_single(dtype.to_real()) else 1e-6


def clear_condition(criterion: Criterion, size: int) -> float:
    """Return the ‖R⁻¹‖_F of a triangular factor up to which its rank is beyond doubt."""
    return 1 / (cut(criterion) * size**0.5)


@lru_cache(maxsize=256)
def cholesky_condition(criterion: Criterion, size: int, damped: bool) -> float:
    """Return the ‖R⁻¹‖_F up to which a Cholesky factor of N is accurate, and needs no test of the rank."""
    largest = 1 / faint_damping(criterion.work) if damped else _CHOLESKY_ERROR / criterion.eps
    return min(largest**0.5, clear_condition(criterion, size))


def kept_values(values: Tensor, criterion: Criterion) -> tuple[Tensor, Tensor]:
    """Mark those of each member's falling singular values that count, and the members where that is unclear.

    Values below the cut count too, if they trail on from the others without a gap and lie above the data's
    own rounding. The rank is unclear if any are dropped without a gap, or although the data resolve them.
    """
    values = values / values[:, :1]
    kept = values > cut(criterion)
    largest_dropped = values.masked_fill(kept, 0).amax(-1, keepdim=True)
    least_kept = values.masked_fill(~kept, 1).amin(-1, keepdim=True)
    doubtful = least_kept < _CLEAR_GAP * largest_dropped
    if criterion.single:
        doubtful = doubtful | (largest_dropped > RESOLVABLE * criterion.null_level)
    all_resolved = values[:, -1:] > max(resolution(criterion), criterion.data_eps / 2)
    trailing = doubtful & all_resolved
    return kept | trailing, (doubtful & ~trailing)[:, 0]


def plain_rank(values: list[float], criterion: Criterion) -> int | None:
    """Count the falling values that `kept_values` would keep. Return None if any value is near the cut."""
    level = cut(criterion) * values[0]
    rank = len([value for value in values if value > level])
    largest_dropped = max(values[rank:], default=0.0) / values[0]
    if criterion.single and largest_dropped > RESOLVABLE * criterion.null_level:
        return None
    condition = values[0] / values[rank - 1]
    return None if condition > gain_near_the_cut(criterion) else rank


def gain_near_the_cut(criterion: Criterion) -> float:
    """Return the scaled ‖x‖ / ‖b‖ from which the directions that were kept are hardly above the cut."""
    return 1 / (100 * cut(criterion))


def clearly_null(criterion: Criterion) -> float:
    """Return the ‖B v‖ / ‖v‖ below which what a factor leaves of a random error suggests a clear rank."""
    return RESOLVABLE * criterion.null_level if criterion.single else 1e3 * cut(criterion)


@lru_cache(maxsize=256)
def null_with_even_rows(criterion: Criterion) -> float:
    """Return the ‖B v‖ / ‖v‖, with even rows, up to which a direction that looked null really is."""
    return EVEN_SLACK * max(cut(criterion), criterion.null_level)


def balanced_row(criterion: Criterion) -> float:
    """Return the share of a row's summed sizes below which its sum counts as zero.

    In a Laplacian half of those sizes are on the diagonal.
    """
    share = RESOLVABLE if criterion.single else 1.0
    return criterion.null_level * share / 2


def anchor_margin(criterion: Criterion) -> float:
    """Return the share by which a row must outweigh its links to fix its unknown and all that are linked."""
    return cut(criterion) ** 0.5


def firm_link(criterion: Criterion, anchored: bool = False) -> float:
    """Return the share of a diagonal entry from which a link shows beside that row's rounding.

    An `anchored` matrix has no null space that the data's rounding could be mistaken for.
    """
    if anchored:
        return 100 * resolution(criterion)
    return min(anchor_margin(criterion), 100 * cut(criterion))


def modest_gain(criterion: Criterion) -> float:
    """Return the scaled ‖x‖ / ‖b‖ above which x may pass only because rounding hides that N is singular."""
    return criterion.rounding**-0.5
