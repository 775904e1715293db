"""The search for a minority of the equations that agrees far more closely than a robust fit does.

Without a known noise, a fit that bad equations have captured looks noisy. Only such a minority betrays it.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.robust import start
from nfnet.fitting.robust.evidence import RowEvidence

_MOST_UNKNOWNS, _FEWEST_ROWS, _MOST_ROWS = 10, 60, 600
_TIGHT, _USUAL_SHARE = 0.15, 0.08  # median residuals, and the share of normal ones within that
_LEAST_SHARE, _CHANCE = (
    0.1,
    4.0,
)  # beyond the usual; and the standard deviations that the best draw gains by luck
_REFINED, _ENTRIES_AT_ONCE = 2, 2**21


@lru_cache(maxsize=16)
def _draws(m: int, n: int) -> Tensor:
    """Rows are drawn in pairs, as the two of a match lie: side by side, or half of the rows apart."""
    first = np.random.default_rng(0x7473).integers(m // 2, size=(2, 2 ** (n // 2 + 5), (n + 1) // 2))
    pairs = [np.stack([2 * first[0], 2 * first[0] + 1], -1), np.stack([first[1], first[1] + m // 2], -1)]
    return torch.from_numpy(np.concatenate(pairs).reshape(2 * first.shape[1], -1)[:, :n].copy())


@torch.no_grad()
def hides_a_tighter_fit(evidence: RowEvidence, trust: Tensor) -> Tensor:
    """For each member, as ``(members, 1, 1)``."""
    members, m, n = evidence.basis.shape
    if n > _MOST_UNKNOWNS or m < _FEWEST_ROWS:
        return torch.zeros_like(evidence.active[:, :1])
    r, kept = evidence.fit(trust)[0], trust > 0.5
    r = r / (_TIGHT * start.median(r.abs(), kept) + start.TINY)
    count = max(1, _ENTRIES_AT_ONCE // (len(_draws(m, n)) * min(m, _MOST_ROWS)))
    parts = zip(
        *(each.split(count) for each in (evidence.basis, r.nan_to_num(0.0, 0.0, 0.0), kept)), strict=True
    )
    return torch.cat([_search(*part) for part in parts])


def _search(basis: Tensor, r: Tensor, kept: Tensor) -> Tensor:
    m, n = basis.shape[1:]
    draws, some = _draws(m, n).to(r.device), slice(None, None, -(-m // _MOST_ROWS) | 1)
    fits = torch.linalg.solve_ex(basis[:, draws], r[:, draws]).result[..., 0].mT.nan_to_num(0.0, 0.0, 0.0)
    single = torch.complex64 if r.is_complex() else torch.float32
    rows, r = (basis * kept)[:, some], torch.where(kept, r, 1e9)[:, some]
    counts = torch.baddbmm(r.to(single), rows.to(single), fits.to(single), alpha=-1).abs().lt_(1).sum(1)
    fits = fits.take_along_dim(counts.topk(_REFINED).indices[:, None], 2)
    found, total = [], kept[:, some].sum(1, keepdim=True)
    for fit in fits.split(1, 2):
        for wider in (2.0, 1.5, 1.0, 1.0):
            close = (r - rows @ fit).abs() < wider
            fit = start.inverse_gram(rows, close) @ (rows.mH @ (r * close))
        excess = close.sum(1, keepdim=True) - n - _USUAL_SHARE * total
        found.append(excess > _LEAST_SHARE * total + _CHANCE * (_USUAL_SHARE * n * total).sqrt() / 2)
    return torch.stack(found).any(0)
