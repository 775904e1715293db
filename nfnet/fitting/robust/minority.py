"""The search for a minority of the equations that agrees far more closely than a robust fit does.

Without a known noise, a fit that bad equations have captured just looks noisy. Only such a minority betrays
it. The search fits many draws of n equations exactly, and counts the other equations that lie close.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.robust.evidence import RowEvidence
from nfnet.fitting.robust.scale import TINY, median, total
from nfnet.fitting.robust.weighted import weighted_fit

#: The draws double with every two unknowns, so that beyond this many they would cost more than the solve.
_MOST_UNKNOWNS = 10
#: Fewer equations than this seldom show a minority above chance, so that they are spared the search's time.
_FEWEST_ROWS = 60
#: About this many equations score the draws, which bounds the time.
_MOST_ROWS = 600
#: An equation lies close to a fit within this many median residuals of the robust fit.
_CLOSE = 0.15
#: This share of normal residuals lies that close.
_USUAL_SHARE = 0.08
#: A minority must exceed the usual share by this much, so that noise with a sharp peak gives no warning.
_LEAST_EXCESS = 0.1
#: By luck, the best draw exceeds the usual count by up to this many times √n standard deviations.
_LUCK = 2.0
#: This many of the best draws are refined, with these multiples of `_CLOSE` in turn.
_REFINED = 2
_WIDENINGS = (2.0, 1.5, 1.0, 1.0)
#: At most this many residuals are held at once, which bounds the memory for a large batch.
_ENTRIES_AT_ONCE = 2**21
#: The seed is arbitrary. It is fixed so that a solve can be repeated.
_SEED = 0x7473


@torch.no_grad()
def hides_a_tighter_fit(evidence: RowEvidence, trust: Tensor) -> Tensor:
    """Mark the members that have such a minority among their trusted equations, as ``(members, 1, 1)``."""
    members, m, n = evidence.basis.shape
    if n > _MOST_UNKNOWNS or m < _FEWEST_ROWS:
        return torch.zeros_like(evidence.active[:, :1])
    kept = trust > 0.5
    r = evidence.fit(trust).r
    r = (r / (_CLOSE * median(r.abs(), kept) + TINY)).nan_to_num(0.0, 0.0, 0.0)
    at_once = max(1, _ENTRIES_AT_ONCE // (len(_draws(m, n)) * min(m, _MOST_ROWS)))
    found = []
    for first in range(0, members, at_once):
        part = slice(first, first + at_once)
        found.append(_search(evidence.basis[part], r[part], kept[part]))
    return torch.cat(found)


@lru_cache(maxsize=16)
def _draws(m: int, n: int) -> Tensor:
    """Return n row numbers for each draw.

    Rows are drawn in pairs, as the two rows of a point match lie: side by side, or m / 2 apart.
    """
    count = 2 ** (n // 2 + 5)
    near, far = np.random.default_rng(_SEED).integers(m // 2, size=(2, count, (n + 1) // 2))
    side_by_side = np.stack([2 * near, 2 * near + 1], -1)
    half_apart = np.stack([far, far + m // 2], -1)
    rows = np.concatenate([side_by_side, half_apart]).reshape(2 * count, -1)
    return torch.from_numpy(rows[:, :n].copy())


def _search(basis: Tensor, r: Tensor, kept: Tensor) -> Tensor:
    """Search some members. Their residuals r are scaled so that those below 1 are close."""
    m, n = basis.shape[1:]
    draws = _draws(m, n).to(r.device)
    solutions = torch.linalg.solve_ex(basis[:, draws], r[:, draws]).result
    fits = solutions[..., 0].mT.nan_to_num(0.0, 0.0, 0.0)

    stride = math.ceil(m / _MOST_ROWS) | 1  # An odd stride takes both rows of point matches.
    basis = (basis * kept)[:, ::stride]
    r = torch.where(kept, r, 1e9)[:, ::stride]  # A distrusted equation is close to no fit.
    count = total(kept[:, ::stride])

    luck = _LUCK * (_USUAL_SHARE * n * count).sqrt()
    found = []
    for fit in _best_fits(basis, r, fits).split(1, 2):
        excess = _close_after_refining(basis, r, fit) - n - _USUAL_SHARE * count
        found.append(excess > _LEAST_EXCESS * count + luck)
    return torch.stack(found).any(0)


def _best_fits(basis: Tensor, r: Tensor, fits: Tensor) -> Tensor:
    """Return the columns of `fits` to which most equations are close. Single precision counts them faster."""
    single = torch.complex64 if r.is_complex() else torch.float32
    residuals = torch.baddbmm(r.to(single), basis.to(single), fits.to(single), alpha=-1)
    counts = residuals.abs().lt_(1).sum(1)
    return fits.take_along_dim(counts.topk(_REFINED).indices[:, None], 2)


def _close_after_refining(basis: Tensor, r: Tensor, fit: Tensor) -> Tensor:
    """Fit the close equations by least squares a few times, and count those that are close in the end."""
    for widening in _WIDENINGS:
        close = (r - basis @ fit).abs() < widening
        fit = weighted_fit(basis, close, r)
    return total(close)
