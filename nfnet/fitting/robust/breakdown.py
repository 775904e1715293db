"""The signs that a robust fit has broken down. Each gives a `UserWarning`, which docs/trust.md explains.

Masks of equations are ``(members, m, 1)``, and masks of members are ``(members, 1, 1)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fitting.robust.evidence import Evidence, RowEvidence
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.minority import hides_a_tighter_fit
from nfnet.fitting.robust.ransac import INLIER_LIMIT
from nfnet.fitting.robust.rounds import Judge, Verdict, run_rounds
from nfnet.fitting.robust.scale import TINY, median, total
from nfnet.fitting.robust.sparse.evidence import SparseEvidence
from nfnet.fitting.robust.weighted import prediction_variances
from nfnet.torch_support.modes import concrete, transformed
from nfnet.torch_support.warning import warn_user

#: Judging takes this many spare equations. One alone shows that something is wrong, but not where.
_LEAST_SPARE = 2
#: The trusted equations leave a row of length 1 undetermined if its prediction has a variance above this.
_UNDETERMINED = 1e6
#: Other equations check one whose redundancy 1 - h is above the first of these, and none do below the second.
_CHECKED = 1e-2
_UNCHECKED = 1e-4
#: Too few equations are trusted only if outliers make up this share of the spare ones. Rules that merely give
#: middling trust to good equations raise no warning.
_MANY_OUTLIERS = 0.4
#: An outlier just misses the fit within this many times the limit for inliers.
_NEAR_MISS = 4
#: A fit may be chance if there are this many near misses for each spare inlier.
_MANY_NEAR_MISSES = 0.75
#: The spare inliers count as at least this many, so that a near miss or two in a small fit raise no warning.
_FEWEST_INLIERS = 4

_TELL = "say what you know with robust=nfnet.Trust(trusted=..., groups=..., noise=...)"
_LOST_RANK = (
    "the trusted equations left some unknowns free{}, so those that fix them were judged apart: check that x "
    "is what you expect"
)
_EXACT = (
    "most of the trusted equations fit exactly{}, so that all others count as bad. That is right for data "
    "without noise; for counts or classes leave out robust, or give Trust(noise=...)"
)
_NEAR_MISSES = (
    "about as many equations just miss the fit as meet it{}, so it may be chance: check the noise that you "
    "gave"
)
_NOISIER = "the trusted equations fit far worse than the noise that you gave{}: check it, and the groups"
_AMBIGUOUS = (
    "bad equations were found{} where too few others tell which ones they are, so x may be far off: "
    "mark those that you can rely on, with Trust(trusted=...)"
)
_TOO_FEW = "too few equations are trusted{} for x to be believed: " + _TELL
_MINORITY = (
    "a minority of the equations agrees far more closely than the fit{}, so the others may be bad and x "
    "wrong: " + _TELL
)


class _Sign(NamedTuple):
    #: The members that show the sign.
    members: Tensor
    #: The warning, with a place for how many members those are.
    message: str


def warn_of_no_spares(cause: str) -> None:
    warn_user(
        f"there are no spare equations to judge trust by ({cause}), so x is the ordinary solution with a "
        "trust of 1: add equations, or leave out robust",
        UserWarning,
    )


def warn_of_no_factor() -> None:
    warn_user(
        "A has too few spare equations to judge trust without its sparse factor, which costs too much, so "
        "x may be far off: raise max_memory, and leave Numba's compiler on",
        UserWarning,
    )


def in_how_many(members: Tensor) -> str:
    """Return " in 2 of 5 systems" for a batch, and nothing for a single system."""
    if members.numel() == 1:
        return ""
    return f" in {int(members.sum())} of {members.numel()} systems"


def lacks_spares(evidence: Evidence) -> Tensor:
    """Mark the members with too few equations to judge any."""
    return total(evidence.active) < evidence.rank + _LEAST_SPARE


def checked_trust(evidence: Evidence, verdict: Verdict, judge: Judge, known: Knowledge) -> Tensor:
    """Return the verdict's trust, mended where it leaves unknowns free. Warn of each member's first sign."""
    warned = lacks_spares(evidence)
    if concrete(warned).any():
        share = in_how_many(concrete(warned))
        warn_of_no_spares(f"fewer than rank + {_LEAST_SPARE} equations take part{share}")
    trust = verdict.trust
    signs = []
    if isinstance(evidence, RowEvidence):
        undetermined = _undetermined_rows(evidence, trust, known)
        if concrete(undetermined).any():
            trust = torch.where(undetermined, _judged_apart(evidence, undetermined, judge, known), trust)
        signs.append(_Sign(undetermined.any(1, keepdim=True), _LOST_RANK))
    signs += _signs(evidence, verdict, trust.detach(), known)
    for sign in signs:
        members = concrete(sign.members & ~warned)
        if members.any():
            warn_user(sign.message.format(in_how_many(members)), UserWarning)
        warned = warned | sign.members
    return trust


def _undetermined_rows(evidence: RowEvidence, trust: Tensor, known: Knowledge) -> Tensor:
    """Mark the groups that bear on a direction which the trusted equations leave free."""
    rows = evidence.basis.detach()
    rows = rows / (rows.abs().amax(2, keepdim=True) + TINY)
    undetermined = (prediction_variances(rows, trust.detach()) > _UNDETERMINED) & evidence.active
    return known.group_sum(undetermined.long()) > 0


def _judged_apart(evidence: RowEvidence, rows: Tensor, judge: Judge, known: Knowledge) -> Tensor:
    """Judge these rows as a system of their own. Trust them all if that too would leave unknowns free."""
    apart = RowEvidence(evidence.basis * rows, evidence.r * rows)
    trust = run_rounds(apart, judge, known).trust
    failed = lacks_spares(apart) | (total(trust > 0.5) < apart.rank)
    return torch.where(failed, 1.0, trust)


def _signs(evidence: Evidence, verdict: Verdict, trust: Tensor, known: Knowledge) -> list[_Sign]:
    """Return the signs that apply to this kind of fit, with the most telling first."""
    active = evidence.active
    kept = active & (trust > 0.5)
    exact = _mostly_exact(evidence, verdict, trust)
    signs = []
    if known.noise is None:
        some_distrusted = (active & ~kept).any(1, keepdim=True)
        signs.append(_Sign(some_distrusted & exact, _EXACT))
    else:
        signs.append(_Sign(_has_many_near_misses(evidence, verdict.size, known), _NEAR_MISSES))
        signs.append(_Sign(_is_noisier_than_given(evidence, verdict, trust, known), _NOISIER))

    too_few = _trusts_too_few(evidence, verdict.size, kept, known)
    if isinstance(evidence, SparseEvidence):
        signs.append(_Sign(evidence.ambiguous, _AMBIGUOUS))
        # A search that grew from trusted equations needs no good majority.
        too_few = too_few & ~evidence.grown
    if isinstance(evidence, RowEvidence):
        signs.append(_Sign(_keeps_unchecked_row(evidence, trust, known), _AMBIGUOUS))
    signs.append(_Sign(too_few, _TOO_FEW))

    if isinstance(evidence, RowEvidence) and known.noise is None and not transformed():
        signs.append(_Sign(hides_a_tighter_fit(evidence, trust) & ~exact, _MINORITY))
    return signs


def _mostly_exact(evidence: Evidence, verdict: Verdict, trust: Tensor) -> Tensor:
    """Tell whether most of the residuals that the noise was estimated from are mere rounding."""
    weights = evidence.noise_weights(trust) * evidence.active
    return 2 * total(weights * verdict.exact) > total(weights)


def _has_many_near_misses(evidence: Evidence, size: Tensor, known: Knowledge) -> Tensor:
    """Tell whether the limit for inliers cuts through the residuals, where a true fit would leave a gap."""
    near_misses = known.judged(evidence.active) & (size > INLIER_LIMIT) & (size < _NEAR_MISS * INLIER_LIMIT)
    spare_inliers = total(evidence.active & (size <= INLIER_LIMIT)) - evidence.rank
    return total(near_misses) > _MANY_NEAR_MISSES * spare_inliers.clamp_min(_FEWEST_INLIERS)


@torch.no_grad()
def _is_noisier_than_given(evidence: Evidence, verdict: Verdict, trust: Tensor, known: Knowledge) -> Tensor:
    """Tell whether most equations that the rules trust are outliers by the noise that the user gave."""
    assert known.noise is not None
    weights = evidence.start if isinstance(evidence, SparseEvidence) else trust
    size = evidence.residuals(weights).abs() / known.noise
    kept = known.judged(evidence.active) & (trust > 0.5)
    return median(size, kept & ~verdict.exact) > INLIER_LIMIT


def _trusts_too_few(evidence: Evidence, size: Tensor, kept: Tensor, known: Knowledge) -> Tensor:
    """Tell whether under half of the spare equations are kept. With a known noise, that may be sound."""
    spare = total(evidence.active) - evidence.rank
    under_half = 2 * (total(kept) - evidence.rank) < spare
    if known.noise is not None:
        return under_half & _may_be_chance(evidence, size, known)
    outliers = total(evidence.active & (size > INLIER_LIMIT))
    return under_half & (outliers > _MANY_OUTLIERS * spare)


@torch.no_grad()
def _keeps_unchecked_row(evidence: RowEvidence, trust: Tensor, known: Knowledge) -> Tensor:
    """Tell whether only distrusted equations could check one that was kept, which may as well be the bad one.

    That is so where the two rows of a category disagree.
    """
    redundancy = 1 - trust * evidence.fit(trust).h
    plain_redundancy = 1 - evidence.plain_leverages
    unchecked = (redundancy < _UNCHECKED) & (plain_redundancy > _CHECKED)
    return (known.judged(evidence.active) & unchecked).any(1, keepdim=True)


def _may_be_chance(evidence: Evidence, size: Tensor, known: Knowledge) -> Tensor:
    """Tell whether, among all the fits to a few groups, one would find this many inliers by chance.

    The outliers nearest to the fit show how densely bad groups lie around it. The number of them within the
    limit is then a Poisson variable, whose tail Chernoff's bound gives.
    """
    active = evidence.active
    count = total(active)
    group_size = total(known.group_sum(active.double()) * active) / count.clamp_min(1)
    outliers = active & (size > INLIER_LIMIT)
    inlier_count = total(active & (size <= INLIER_LIMIT))

    nearest = inlier_count.minimum(total(outliers)).clamp_min(1)
    radius = torch.where(outliers, size, torch.inf).sort(1).values.gather(1, nearest - 1)
    expected = nearest / group_size * (INLIER_LIMIT / radius) ** group_size

    draw_size = evidence.rank / group_size
    found = (inlier_count / group_size - draw_size).clamp_min(1e-9)  # Its logarithm must be finite.
    log_fits = draw_size * (count / group_size).log() - (draw_size + 1).lgamma()
    log_chance = found * (1 + (expected / found).log())
    return log_fits + log_chance > 0
