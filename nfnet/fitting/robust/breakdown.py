"""The signs that a robust fit has broken down. Each gives a `UserWarning`."""

import torch
from torch import Tensor

from nfnet.fitting.robust import start
from nfnet.fitting.robust.consensus import CUT
from nfnet.fitting.robust.evidence import Evidence, RowEvidence
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.minority import hides_a_tighter_fit
from nfnet.fitting.robust.rounds import Judge, Verdict, run_rounds
from nfnet.fitting.robust.sparse.evidence import SparseEvidence
from nfnet.torch_support.modes import concrete, transformed
from nfnet.torch_support.warning import warn_user

_LEAST_SPARE = 2  # one spare equation shows that something is wrong, but not where
_UNDETERMINED = 1e6  # the variance of a prediction, for a row of length 1 in a whitened basis
_TELL = "say what you know with robust=nfnet.Trust(trusted=..., groups=..., noise=...)"
_AMBIGUOUS = (
    "bad equations were found{} where too few others tell which ones they are, so x may be far off: "
    "mark those that you can rely on, with Trust(trusted=...)"
)
_CHECKED = 1e-2  # Above this 1 - h, other equations check one of leverage h.
_UNCHECKED = 1e-4  # Below it, none does.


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


def _count(mask: Tensor) -> Tensor:
    return mask.sum(1, keepdim=True)


def is_unjudged(evidence: Evidence) -> Tensor:
    return _count(evidence.active) < evidence.rank + _LEAST_SPARE


def _share(members: Tensor) -> str | None:
    """None if there are none."""
    members = concrete(members)
    if not members.any():
        return None
    return f" in {int(members.sum())} of {members.numel()} systems" if members.numel() > 1 else ""


def checked_trust(evidence: Evidence, verdict: Verdict, judge: Judge, known: Knowledge) -> Tensor:
    """The verdict's trust, but for equations that cannot be spared. Each member gets one warning at most."""
    trust, unjudged = verdict.trust, is_unjudged(evidence)
    if (share := _share(unjudged)) is not None:
        warn_of_no_spares(f"fewer than rank + {_LEAST_SPARE} equations take part{share}")
    signs = []
    if isinstance(evidence, RowEvidence):
        trust, lost = _with_full_rank(evidence, trust, judge, known)
        cause = "the trusted equations left some unknowns free{}, so those that fix them were judged apart"
        signs.append((lost, f"{cause}: check that x is what you expect"))
    signs += _signs(evidence, verdict, trust.detach(), known)
    warned = unjudged
    for members, message in signs:
        if (share := _share(members & ~warned)) is not None:
            warn_user(message.format(share), UserWarning)
        warned = warned | members
    return trust


def _with_full_rank(
    evidence: RowEvidence, trust: Tensor, judge: Judge, known: Knowledge
) -> tuple[Tensor, Tensor]:
    """Where the trusted equations leave a direction free, those that bear on it are judged apart."""
    rows = evidence.basis.detach()
    rows = rows / (rows.abs().amax(2, keepdim=True) + start.TINY)
    variance = (rows @ start.inverse_gram(rows, trust.detach()) * rows.conj()).real.sum(2, keepdim=True)
    needed = known.summed(((variance > _UNDETERMINED) & evidence.active).long()) > 0
    if concrete(needed).any():
        apart = RowEvidence(evidence.basis * needed, evidence.r * needed)
        own = run_rounds(apart, judge, known).trust
        trust = torch.where(
            needed, torch.where(is_unjudged(apart) | (_count(own > 0.5) < apart.rank), 1.0, own), trust
        )
    return trust, needed.any(1, keepdim=True)


def _signs(evidence: Evidence, verdict: Verdict, trust: Tensor, known: Knowledge) -> list[tuple[Tensor, str]]:
    """The members that show each, and its message."""
    active, size, signs = evidence.active, verdict.size, []
    kept, spare = active & (trust > 0.5), _count(active) - evidence.rank
    some_cut, left = (active & ~kept).any(1, keepdim=True), _count(kept) - evidence.rank
    witnesses = evidence.witnesses(trust) * active
    exact = 2 * _count(witnesses * verdict.exact) > _count(witnesses)
    if known.noise is None:
        message = (
            "most of the trusted equations fit exactly{}, so that all others count as bad. That is right for "
            "data without noise; for counts or classes leave out robust, or give Trust(noise=...)"
        )
        signs.append((some_cut & exact, message))
        few = (2 * left < spare) & (_count(active & (size > CUT)) > 0.4 * spare)
    else:
        judged = active if known.trusted is None else active & ~known.trusted
        beside, within = _count(judged & (size > CUT) & (size < 4 * CUT)), _count(active & (size <= CUT))
        message = (
            "about as many equations just miss the fit as meet it{}, so it may be chance: check the noise"
        )
        signs.append((beside > 0.75 * (within - evidence.rank).clamp_min(4), f"{message} that you gave"))
        with torch.no_grad():
            misses = (
                evidence.residuals(evidence.start if isinstance(evidence, SparseEvidence) else trust).abs()
                / known.noise
            )
        message = (
            "the trusted equations fit far worse than the noise that you gave{}: check it, and the groups"
        )
        signs.append((start.median(misses, kept & judged & ~verdict.exact) > CUT, message))
        few = (2 * left < spare) & _may_be_chance(evidence, size, known)
    if isinstance(evidence, SparseEvidence):
        few = few & ~evidence.grown
        signs.append((evidence.ambiguous, _AMBIGUOUS))
    if isinstance(evidence, RowEvidence):
        signs.append((_leaves_unchecked(evidence, trust, known), _AMBIGUOUS))
    signs.append((few, f"too few equations are trusted{{}} for x to be believed: {_TELL}"))
    if isinstance(evidence, RowEvidence) and known.noise is None and not transformed():
        message = (
            "a minority of the equations agrees far more closely than the fit{}, so the others may be bad"
        )
        signs.append((hides_a_tighter_fit(evidence, trust) & ~exact, f"{message} and x wrong: {_TELL}"))
    return signs


@torch.no_grad()
def _leaves_unchecked(evidence: RowEvidence, trust: Tensor, known: Knowledge) -> Tensor:
    """Whether only equations that were cut could check one that was kept, which may as well be the bad one.

    That is so where the two rows of a category disagree.
    """
    judged = evidence.active if known.trusted is None else evidence.active & ~known.trusted
    leverages = trust * evidence.fit(trust)[1]
    alone = (1 - leverages < _UNCHECKED) & (1 - evidence.plain_leverages > _CHECKED)
    return (judged & alone).any(1, keepdim=True)


def _may_be_chance(evidence: Evidence, size: Tensor, known: Knowledge) -> Tensor:
    """Whether one of all the fits to a few groups would have this many others agree, at the density that the
    nearest misses show."""
    active = evidence.active
    rows = _count(known.summed(active.double()) * active) / _count(active).clamp_min(1)  # in a group
    within, missing = _count(active & (size <= CUT)), _count(active & (size > CUT))
    nearest = within.minimum(missing).clamp_min(1)
    reach = torch.where(active & (size > CUT), size, torch.inf).sort(1).values.gather(1, nearest - 1)
    expected, drawn = nearest / rows * (CUT / reach) ** rows, evidence.rank / rows
    found = (within / rows - drawn).clamp_min(1e-9)
    fits = drawn * (_count(active) / rows).log() - (drawn + 1).lgamma()
    return fits + found * (1 + (expected / found).log()) > 0
