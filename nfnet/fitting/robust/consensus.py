"""The start for a dense A, improved by what the user knows. Nothing here is differentiated."""

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.ransac import INLIER_LIMIT, Ransac
from nfnet.fitting.robust.scale import HUGE, QUARTILE, median, rounding_level
from nfnet.fitting.robust.second_start import better_start
from nfnet.fitting.robust.start import Start
from nfnet.fitting.robust.weighted import whitening
from nfnet.operators.base import squared
from nfnet.torch_support.modes import vmapping

#: With fewer spare equations than this, the trusted ones may fit far better than the noise by chance.
_LEAST_SPARE = 3
#: Trusted equations that fit to within this many eps are exact constraints, and tell nothing of the noise.
_EXACT = 1e3


def informed_start(A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge) -> Start:
    """Return `better_start`. Where the noise is known, return the fit that most groups agree with instead."""
    first = better_start(A, b, active, eps)
    if known.groups is None and known.trusted is None and known.noise is None:
        return first
    weights = first.weights
    if known.groups is not None:
        weights = _without_bad_groups(A, b, active, eps, known, first)
    first = first._replace(weights=known.with_trusted(weights) * active)
    if vmapping():
        if known.noise is not None:
            raise InputError("vmap does not work with Trust(noise=...): pass the problems as a batch")
        return first

    starts = []
    for i in range(len(A)):
        own = slice(i, i + 1)
        starts.append(_consensus(A[own], b[own], active[own], eps, known.member(i), first.member(i)))
    return Start(*(torch.cat(fields) for fields in zip(*starts, strict=True)))


def _without_bad_groups(
    A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge, first: Start
) -> Tensor:
    """Return the start's weights, with zero for groups that disagree with it."""
    core = first.weights == 1
    size = (b - A @ first.x).abs()
    noise = median(size, core) / QUARTILE + rounding_level(A.abs() @ first.x.abs(), active, eps)
    agreeing = known.pooled((size / noise).clamp_max(HUGE), active) < INLIER_LIMIT
    return first.weights * agreeing


def _consensus(A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge, first: Start) -> Start:
    """Improve one member's start by RANSAC, if its noise is given or its trusted equations show it."""
    noise = known.noise
    if noise is None and known.trusted is not None:
        noise = _noise_of_rows(A, b, known.trusted & active, eps)
    if noise is None:
        return first
    return Ransac(A, b, active, eps, known, noise).start(first.x)


def _noise_of_rows(A: Tensor, b: Tensor, rows: Tensor, eps: float) -> Tensor | None:
    """Estimate the noise from a least-squares fit to these rows. Return None if they cannot show it."""
    A = A * rows
    b = b * rows
    transform, rank = whitening(A, eps)
    spare = rows.sum() - rank
    if spare < _LEAST_SPARE:
        return None
    basis = A @ transform
    r = b - basis @ (basis.mH @ b)
    noise = (squared(r).sum() / spare).sqrt()
    return noise if noise > _EXACT * eps * b.abs().max() else None
