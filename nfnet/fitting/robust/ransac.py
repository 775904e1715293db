"""The fit that most groups of equations agree with, when the noise is known and most of them may be bad.

This is RANSAC (Fischler and Bolles), with a truncated quadratic score (Torr and Zisserman's MSAC) and local
optimization (Chum, Matas and Kittler). It fits many small draws of groups, and refines the best of the fits.
The draws are seeded, and nothing here is differentiated.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.scale import HUGE, median
from nfnet.fitting.robust.start import OUTSIDE_WEIGHT, Start
from nfnet.fitting.robust.weighted import RIDGE, inverse_gram, whitening
from nfnet.operators.base import squared

#: A group agrees with a fit within this many standard deviations.
INLIER_LIMIT = 3.5
#: A fit to a few groups misses some good ones, so it is refitted to its inliers this many times.
_REFINEMENTS = 2
#: This many of the best fits in each batch of draws are refined.
_REFINED = 4
#: Drawing stops once the chance that no draw was of good groups alone is below this.
_FAILURE_CHANCE = 1e-3
#: The draws come in batches, which double in size from the first of these to the second.
_FIRST_BATCH = 256
_LARGEST_BATCH = 4096
#: These limits on the draws and on their multiplications bound the time where no fit finds agreement.
_MOST_DRAWS = 40_000
_MOST_MULTIPLICATIONS = 2e9
#: At most this many groups are drawn from and score a draw, so that a long system gets as many draws.
_MOST_GROUPS = 1000
#: These limits bound the memory for the normal equations of all rows, and for those of a batch of draws.
_MOST_ENTRIES = 2**25
_MOST_ENTRIES_IN_BATCH = 2**23
#: A row is scaled down to this many median lengths, so that a wild one does not set the basis.
_LONGEST_ROW = 4
#: The seed is arbitrary. It is fixed so that a solve can be repeated.
_SEED = 0x7472


class _Pool(NamedTuple):
    """The equations that draws are made from."""

    rows: Tensor
    #: The group of each of those rows, counted from 0.
    labels: Tensor
    groups: int


class Ransac:
    """The search for one member. A fit is a column y with Q y ≈ b / noise, for a basis Q of A's range."""

    def __init__(
        self, A: Tensor, b: Tensor, active: Tensor, eps: float, known: Knowledge, noise: Tensor
    ) -> None:
        self._A = A
        self._active = active
        self._eps = eps
        self._known = known
        self._noise = noise
        self._trusted = torch.zeros_like(active) if known.trusted is None else known.trusted & active
        lengths = A.abs().amax(2, keepdim=True)
        shrinkage = (_LONGEST_ROW * median(lengths, lengths > 0) / lengths).nan_to_num(1.0).clamp_max(1.0)
        self._transform, rank = whitening(A * shrinkage, eps)
        self._rank = int(rank)
        self._basis = A @ self._transform
        self._b = b / noise

    def start(self, x: Tensor) -> Start:
        """Return the best fit among x and the draws. Its inliers get a weight of 1."""
        y = torch.linalg.pinv(self._basis) @ (self._A @ x / self._noise)
        if self._rank:
            y = self._improved_by_draws(y)
        inliers = self._inliers(y)
        shrinkage = self._basis.abs().amax(2, keepdim=True).clamp_min(1.0).reciprocal()
        transform, rank = whitening(
            self._A * torch.where(inliers, 1.0, OUTSIDE_WEIGHT) * shrinkage, self._eps
        )
        x = self._transform @ y * self._noise
        return Start(weights=inliers.double(), x=x, transform=transform, rank=rank)

    def _sizes(self, fits: Tensor) -> Tensor:
        """Return the residual of each equation's group under each fit, in standard deviations."""
        size = (self._b - self._basis @ fits).abs().nan_to_num(math.inf).clamp_max(HUGE)
        return self._known.pooled(size, self._active.expand_as(size))

    def _inliers(self, fits: Tensor) -> Tensor:
        return ((self._sizes(fits) < INLIER_LIMIT) & self._active) | self._trusted

    def _costs(self, fits: Tensor) -> Tensor:
        """Return Σ min(size, limit)² for each fit. The cost of a trusted equation is not truncated."""
        size = self._sizes(fits)
        truncated = torch.where(self._trusted, size, size.clamp_max(INLIER_LIMIT))
        return (truncated.square() * self._active).sum(1)[0]

    def _refined(self, fits: Tensor) -> Tensor:
        """Replace each fit by the least-squares fit to its inliers."""
        for _ in range(_REFINEMENTS):
            # Each fit has its own inliers, so the fits take the place of the members.
            inliers = self._inliers(fits).permute(2, 1, 0)
            r = (self._b - self._basis @ fits).permute(2, 1, 0)
            change = inverse_gram(self._basis, inliers) @ (self._basis.mH @ torch.where(inliers, r, 0.0))
            fits = fits + change.permute(2, 1, 0)
        return fits

    def _improved_by_draws(self, best: Tensor) -> Tensor:
        """Draw until a better fit has probably not been missed, or the limits are reached."""
        random = np.random.default_rng(_SEED)
        n = self._basis.shape[2]
        pool = self._pool(random)
        draw_size = self._draw_size(pool)
        if pool.groups <= draw_size or len(pool.rows) * n * n > _MOST_ENTRIES:
            return best

        augmented = torch.cat([self._basis, self._b], 2)[0]
        draws = _Draws(augmented[pool.rows], augmented[self._trusted[0, :, 0]], pool)
        multiplications = n * (len(pool.rows) + n * (n + draw_size))  # These are for one draw.
        most_draws = min(_MOST_DRAWS, _MOST_MULTIPLICATIONS / multiplications)
        largest_batch = min(_LARGEST_BATCH, most_draws, _MOST_ENTRIES_IN_BATCH // (n * n * draw_size))
        least_cost = self._costs(best)
        done = 0
        while done == 0 or done < min(most_draws, self._draws_needed(best, pool, draw_size)):
            batch = int(max(_REFINED, min(max(_FIRST_BATCH, done), largest_batch)))
            picks = torch.from_numpy(random.integers(pool.groups, size=(batch, draw_size)))
            fits = self._refined(draws.best_fits(picks.to(augmented.device)))
            costs = self._costs(fits)
            if costs.min() < least_cost:
                best = fits[..., costs.argmin(), None]
                least_cost = costs.min()
            done += batch
        return best

    def _pool(self, random: np.random.Generator) -> _Pool:
        """Return the groups that are not trusted, or a random choice of them if they are many."""
        rows = (self._active & ~self._trusted)[0, :, 0].nonzero()[:, 0]
        labels = rows if self._known.groups is None else self._known.groups[0, rows, 0]
        distinct, labels = labels.unique(return_inverse=True)
        if len(distinct) <= _MOST_GROUPS:
            return _Pool(rows=rows, labels=labels, groups=len(distinct))
        labels = torch.from_numpy(random.permutation(len(distinct))).to(labels.device)[labels]
        chosen = labels < _MOST_GROUPS
        return _Pool(rows=rows[chosen], labels=labels[chosen], groups=_MOST_GROUPS)

    def _draw_size(self, pool: _Pool) -> int:
        """Return how many groups of the mean size it takes to fix what the trusted equations leave free."""
        free = self._rank
        if self._trusted.any():
            free -= int(whitening(self._A * self._trusted, self._eps).rank)
        return max(1, math.ceil(free * pool.groups / max(1, len(pool.rows))))

    def _draws_needed(self, fit: Tensor, pool: _Pool, draw_size: int) -> float:
        """Return log(failure chance) / log(1 - wˢ), for the fit's share w of inliers and draws of size s."""
        inlier_share = float((self._sizes(fit)[0, pool.rows] < INLIER_LIMIT).double().mean())
        all_good = inlier_share**draw_size
        if all_good == 0:
            return math.inf
        if all_good == 1:
            return 0.0
        return math.log(_FAILURE_CHANCE) / math.log1p(-all_good)


class _Draws:
    """Fits to the trusted equations and a few groups. Each group adds its part to the normal equations."""

    def __init__(self, rows: Tensor, trusted_rows: Tensor, pool: _Pool) -> None:
        """`rows` are those of [Q b] in the pool, and `trusted_rows` are those in every fit."""
        n = rows.shape[1] - 1
        self._rows = rows
        self._pool = pool
        self._group_sizes = torch.bincount(pool.labels)[:, None]
        outer_products = rows[:, :n, None].conj() * rows[:, None]
        #: Each group's part of [QᴴQ Qᴴb].
        self._parts = rows.new_zeros(pool.groups, n, n + 1).index_add_(0, pool.labels, outer_products)
        ridge = RIDGE * torch.eye(n, n + 1, dtype=rows.dtype, device=rows.device)
        self._common_part = trusted_rows[:, :n].mH @ trusted_rows + ridge

    def best_fits(self, picks: Tensor) -> Tensor:
        """Fit the groups in each row of `picks`, and return the best few fits as ``(1, n, count)``."""
        systems = self._parts[picks].sum(1) + self._common_part
        solutions = torch.linalg.solve_ex(systems[..., :-1], systems[..., -1]).result
        fits = solutions.nan_to_num(0.0, 0.0, 0.0).T
        squares = squared(self._rows[:, :-1] @ fits - self._rows[:, -1:])
        sums = squares.new_zeros(self._pool.groups, len(picks)).index_add_(0, self._pool.labels, squares)
        limits = self._group_sizes * INLIER_LIMIT**2
        scores = torch.minimum(sums, limits).sum(0)
        return fits[None, :, scores.topk(_REFINED, largest=False).indices]
