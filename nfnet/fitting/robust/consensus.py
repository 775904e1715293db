"""A start for when the noise is known and most equations may be bad: the fit that most groups agree with.

It is RANSAC with a truncated quadratic score and local optimization. Its draws are seeded, and nothing here
is differentiated.
"""

import math

import numpy as np
import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fitting.robust import start
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.second_start import better_start
from nfnet.fitting.robust.start import Start
from nfnet.operators.base import squared
from nfnet.torch_support.modes import vmapping

CUT = 3.5  # standard deviations, within which a group agrees
_WIDER = (
    6.0,
    4.0,
    2.5,
    1.5,
    1.0,
    1.0,
)  # times that, as a fit to a few groups is refined; it is scored at the third
_MISS = 1e-3  # the chance that no draw was of good groups alone, at which drawing stops
_FIRST_DRAWS, _MOST_AT_ONCE, _REFINED = 256, 4096, 4
_MOST_DRAWS, _MOST_WORK = 40_000, 2e9  # the second counts multiplications
_MOST_GROUPS = 1000  # that are drawn from and that score a draw


def informed_start(A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge) -> Start:
    """`better_start`, or a fit that agrees better with what is known."""
    first = better_start(A, b, active, eps)
    if known.groups is None and known.trusted is None and known.noise is None:
        return first
    if known.groups is not None:
        size = (b - A @ first.x).abs()
        rough = start.median(size, first.weights == 1) / start.QUARTILE + start.rounding(
            A.abs() @ first.x.abs(), active, eps
        )
        agreeing = known.pooled((size / rough).clamp_max(1e100), active) < CUT
        enough = (agreeing & (first.weights == 1)).sum(1, keepdim=True) > first.rank
        first = first._replace(weights=first.weights * (agreeing | ~enough))
    first = first._replace(weights=known.kept(first.weights) * active)
    if vmapping():
        if known.noise is not None:
            raise InputError("vmap does not work with Trust(noise=...): pass the problems as a batch")
        return first
    members = []
    for i in range(len(A)):
        own, fit = known.member(i), Start(*(each[i : i + 1] for each in first))
        given = A[i : i + 1], b[i : i + 1], active[i : i + 1]
        noise = _noise_of_trusted(*given, eps, own) if own.noise is None else own.noise
        members.append(fit if noise is None else _Consensus(*given, eps, own, noise).best(fit))
    return Start(*(torch.cat(parts) for parts in zip(*members, strict=True)))


def _noise_of_trusted(A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge) -> Tensor | None:
    """If they check each other, and show any."""
    if known.trusted is None:
        return None
    rows = known.trusted & active
    turn, rank = start.whitening(A * rows, eps)
    basis, spare = (A * rows) @ turn, rows.sum() - rank
    if spare < 3 or not (b * rows).any():
        return None
    noise = (squared(b * rows - basis @ (basis.mH @ b)).sum() / spare).sqrt()
    return noise if noise > 1e3 * eps * (b * rows).abs().max() else None


class _Consensus:
    """For one member, in a basis of A's range and in units of the noise."""

    def __init__(
        self, A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge, noise: Tensor
    ) -> None:
        self.A, self.b, self.active, self.eps, self.known, self.noise = A, b, active, eps, known, noise
        lengths = A.abs().amax(2, keepdim=True)
        tame = (4 * start.median(lengths, lengths > 0) / lengths).nan_to_num(1.0).clamp_max(1.0)
        self.turn, rank = start.whitening(A * tame, eps)  # a wild row must not set the basis
        self.basis, self.side, self.rank = A @ self.turn, b / noise, int(rank)
        self.sure = torch.zeros_like(active) if known.trusted is None else known.trusted & active

    def _sizes(self, y: Tensor) -> Tensor:
        """Of each equation's group, for the fits in y's columns."""
        size = (self.side - self.basis @ y).abs().nan_to_num(math.inf).clamp_max(1e100)
        return self.known.pooled(size, self.active.expand_as(size))

    def _costs(self, y: Tensor) -> Tensor:
        size = self._sizes(y)
        return (torch.where(self.sure, size, size.clamp_max(CUT)).square() * self.active).sum(1)[0]

    def _refined(self, y: Tensor) -> Tensor:
        for wider in _WIDER:
            weights = (((self._sizes(y) < wider * CUT) & self.active) | self.sure).permute(2, 1, 0)
            r = (self.side - self.basis @ y).permute(2, 1, 0)
            change = start.inverse_gram(self.basis, weights) @ (self.basis.mH @ torch.where(weights, r, 0.0))
            y = y + change.permute(2, 1, 0)
        return y

    def best(self, first: Start) -> Start:
        y = torch.linalg.pinv(self.basis) @ (self.A @ first.x / self.noise)
        y = torch.cat([y, self._refined(y)], 2)
        y = y[..., self._costs(y).argmin(), None]
        y = self._drawn(y) if self.rank else y
        weights = ((self._sizes(y) < CUT) & self.active) | self.sure
        turn, rank = start.whitening(
            self.A
            * torch.where(weights, 1.0, 2.0**-7)
            * (self.A @ self.turn).abs().amax(2, keepdim=True).clamp_min(1.0).reciprocal(),
            self.eps,
        )
        return Start(weights.double(), self.turn @ y * self.noise, turn, rank)

    def _drawn(self, y: Tensor) -> Tensor:
        random, n = np.random.default_rng(0x7472), self.basis.shape[2]
        rows = (self.active & ~self.sure)[0, :, 0].nonzero()[:, 0]
        labels = rows if self.known.groups is None else self.known.groups[0, rows, 0]
        labels = labels.unique(return_inverse=True)[1]
        count = int(labels.max()) + 1 if len(labels) else 0
        if count > _MOST_GROUPS:
            labels = torch.from_numpy(random.permutation(count)).to(labels.device)[labels]
            rows, labels, count = rows[labels < _MOST_GROUPS], labels[labels < _MOST_GROUPS], _MOST_GROUPS
        missing = (
            self.rank - int(start.whitening(self.A * self.sure, self.eps)[1])
            if self.sure.any()
            else self.rank
        )
        drawn = max(1, math.ceil(missing * count / max(1, len(rows))))
        if count <= drawn or len(rows) * n * n > 2**25:
            return y
        joint = torch.cat([self.basis, self.side], 2)[0]
        sure, joint = joint[self.sure[0, :, 0]], joint[rows]
        # Each group's part of [N, Aᴴb].
        parts = joint.new_zeros(count, n, n + 1).index_add_(
            0, labels, joint[:, :n, None].conj() * joint[:, None]
        )
        base = sure[:, :n].mH @ sure + start.RIDGE * torch.eye(
            n, n + 1, dtype=joint.dtype, device=joint.device
        )
        sizes = torch.bincount(labels)[:, None]
        most, done, least = (
            min(_MOST_DRAWS, _MOST_WORK / (n * (len(rows) + n * (n + drawn)))),
            0,
            self._costs(y),
        )
        while done < max(1, min(most, self._needed(y, rows, drawn))):
            at_once = int(
                max(_REFINED, min(max(_FIRST_DRAWS, done), _MOST_AT_ONCE, most, 2**23 // (n * n * drawn)))
            )
            picks = torch.from_numpy(random.integers(count, size=(at_once, drawn))).to(joint.device)
            systems = parts[picks].sum(1) + base
            fits = torch.linalg.solve_ex(systems[..., :n], systems[..., n]).result.nan_to_num(0.0, 0.0, 0.0).T
            misses = squared(joint[:, :n] @ fits - joint[:, n:])
            misses = misses.new_zeros(count, at_once).index_add_(0, labels, misses)
            scores = torch.minimum(misses, sizes * (_WIDER[2] * CUT) ** 2 / 2).sum(0)
            fits = self._refined(fits[None, :, scores.topk(_REFINED, largest=False).indices])
            costs, done = self._costs(fits), done + at_once
            if costs.min() < least:
                y, least = fits[..., costs.argmin(), None], costs.min()
        return y

    def _needed(self, y: Tensor, rows: Tensor, drawn: int) -> float:
        chance = float((self._sizes(y)[0, rows] < CUT).double().mean()) ** drawn
        return math.inf if chance == 0 else 0.0 if chance == 1 else math.log(_MISS) / math.log1p(-chance)
