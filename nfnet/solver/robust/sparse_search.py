"""The start for a sparse A, in which each equation is checked by only a few others.

Its share of freedom, 1 - t h, says by how many: near 0 for the odometry in a long loop, whose residual is
small whatever its error. So a search first gives each equation the least variance, 1 / t, at which its
residual is usual for its freedom (MacKay's update). One that others contradict gets a vanishing weight.
Several that contradict the rest only together, like the edges of one chain, share the blame and still hold
their unknowns.
"""

from typing import NamedTuple

import numpy as np
import torch

from nfnet.operators.sparse import Sparse
from nfnet.solver.arithmetic import as_block, as_lone
from nfnet.solver.direct.sparse_inverse import SparseInverse, analysed, shifted_inverse
from nfnet.solver.forms import Form
from nfnet.solver.robust import start
from nfnet.solver.robust.knowledge import Knowledge

_SHIFT = 1e-9  # of N's diagonal, over its size; for a graph that nothing anchors
_NO_FREEDOM = 1e-7  # what the shift and rounding leave of none
CHECKED = 1e-4  # the freedom from which a residual shows anything
_SPARED = 0.9  # the freedom from which the fit does not lean on an equation
_WIDENING = 1.3  # of the spreads that are let in, from round to round
_BLAMED = 0.1  # a weight
_FEWEST_FOR_CHANCE = 8  # gross errors
_USUAL, _GROSS = 3.3, 6.0  # standard deviations
_DOUBTED = 2.0**-32  # the first weight of the other equations, where some are trusted
_MOST_ROUNDS, _SETTLED = 30, 0.35  # the second is a change in a weight's logarithm


class _Round(NamedTuple):
    weights: np.ndarray
    inverse: SparseInverse
    x: np.ndarray
    r: np.ndarray
    freedom: np.ndarray
    #: Of each residual, for noise of unit variance in its own equation.
    spread: np.ndarray


def rounded(values: np.ndarray, steps: int) -> np.ndarray:
    """To so many steps in an octave."""
    with np.errstate(divide="ignore"):
        return np.exp2(np.round(np.log2(values) * steps) / steps)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort()
    total = weights[order].cumsum()
    return float(values[order[np.searchsorted(total, total[-1] / 2)]])


def _form(A: Sparse, weights: np.ndarray) -> Form:
    form = Form(A.scaled(as_block(np.sqrt(weights))))
    form.memo = A.pattern.memos.setdefault((form.name, False), {})
    return form


def is_affordable(A: Sparse, max_memory: int) -> bool:
    with torch.no_grad():
        return analysed(_form(A.member(0), np.ones(A.shape[0])), max_memory) is not None


class SparseSearch:
    """For one member."""

    def __init__(self, A: Sparse, b: np.ndarray, active: np.ndarray, known: Knowledge, eps: float) -> None:
        self.A, self.b, self.active, self.known, self.eps = A, b, active, known, eps
        self.sure = np.zeros_like(active) if known.trusted is None else as_lone(known.trusted)
        fit = self._fit(active.astype(float), np.zeros(A.shape[1], b.dtype))
        self.first_freedom = fit.freedom * active
        self.rank = round(float((active - self.first_freedom).sum()))
        barred, self.grown = ~active, False
        if (self.sure & active).any() and (active & ~self.sure).any():
            bare = self._fit(np.where(self.sure, 1.0, _DOUBTED) * active, fit.x)
            if (bare.freedom[active & ~self.sure] > _SPARED).mean() > 0.5:
                (fit, barred), self.grown = self._grown(bare), True
        fit = self._settled(fit, barred)
        self.fit = self._fit(rounded(fit.weights, 2) * ~self._gross(fit), fit.x)

    @property
    def ambiguous(self) -> bool:
        """Whether gross errors were blamed on equations that the fit leans on, or cut beside equations that
        nothing else checks, which could as well be the bad ones."""
        fit, judged = self.fit, self.active & ~self.sure
        blamed = (fit.freedom < _SPARED) & (fit.weights > 0) & (fit.weights < _BLAMED)
        unchecked = (
            (self.first_freedom > CHECKED) & (fit.freedom < self.first_freedom / 100) & (fit.weights == 1)
        )
        return bool(((blamed | unchecked) & judged).any())

    def _settled(self, fit: _Round, barred: np.ndarray) -> _Round:
        for _ in range(_MOST_ROUNDS):
            weights = self._weights(fit, self._noise(fit)) * ~barred
            if abs(np.log((weights + _DOUBTED) / (fit.weights + _DOUBTED))).max() < _SETTLED:
                break
            fit = self._fit(weights, fit.x)
        return fit

    def _gross(self, fit: _Round) -> np.ndarray:
        """The errors that can be cut."""
        far = self._pooled(abs(fit.r) / fit.spread / self._noise(fit)) > _GROSS
        return far & self.spared(fit) & self.active & ~self.sure

    def spared(self, fit: _Round) -> np.ndarray:
        """The equations on whose groups the fit does not lean."""
        return self._throughout(fit.freedom > _SPARED)

    def _throughout(self, mask: np.ndarray) -> np.ndarray:
        """Where it holds for an equation's whole group."""
        return as_lone(self.known.summed(as_block(~mask & self.active).long())) == 0

    def _grown(self, fit: _Round) -> tuple[_Round, np.ndarray]:
        """From the trusted equations, let the others in, those first that are predicted best. Returns also
        those that are to stay out.

        Where a prediction is wide, a few of many false equations agree with it by chance, and once in they
        would vouch for each other. By their turn the prediction has mostly narrowed.
        """
        waiting, widest = self.active & ~self.sure, 2.0
        for _ in range(_MOST_ROUNDS):
            noise, spread = (
                self._noise(fit),
                as_lone(self.known.averaged(as_block(fit.spread), as_block(self.active))),
            )
            agreeing = waiting & (self._pooled(abs(fit.r) / fit.spread / noise) < _USUAL)
            gross = self._gross(fit)
            lucky = self._is_chance(fit, _USUAL * noise * spread, agreeing, gross)
            if not (ready := agreeing & ~lucky).any():
                break
            widest = max(_WIDENING * widest, 2 * spread[ready].min()) if gross.any() else np.inf
            waiting = waiting & ~(ready & (spread <= widest))
            fit = self._fit(np.where(waiting, _DOUBTED, self._weights(fit, noise)), fit.x)
        return fit, (waiting & lucky) | ~self.active

    def _is_chance(
        self, fit: _Round, reach: np.ndarray, agreeing: np.ndarray, gross: np.ndarray
    ) -> np.ndarray:
        """Where gross errors that are predicted as poorly explain a good share of the agreements."""
        if gross.sum() < _FEWEST_FOR_CHANCE:
            return np.zeros_like(gross)
        rows = as_lone(self.known.summed(as_block(self.active).double()))
        chances = np.minimum(reach / (4 * np.quantile(abs(fit.r[gross]), 0.25)), 1.0) ** rows * gross
        order = reach.argsort()
        low, high = (np.searchsorted(reach[order], reach * factor) for factor in (0.5, 2.0))
        totals = np.pad(np.stack([chances, agreeing])[:, order].cumsum(1), ((0, 0), (1, 0)))
        expected, found = totals[:, high] - totals[:, low]
        return self._throughout((expected > found / 4) & (fit.freedom > _SPARED))

    def _weights(self, fit: _Round, noise: np.ndarray) -> np.ndarray:
        """Many small pulls would bend a long chain, so a gross error that can be spared counts even less."""
        own, left_out = (
            self._pooled(abs(fit.r) / each / noise) for each in (np.sqrt(fit.freedom), fit.spread)
        )
        weights = 1 / np.maximum(own / _USUAL, 1.0) ** 2
        weights /= np.where(self.spared(fit), np.maximum(left_out / _GROSS, 1.0), 1.0) ** 2
        return np.where(self.sure, 1.0, weights) * self.active

    def _pooled(self, size: np.ndarray) -> np.ndarray:
        return as_lone(self.known.pooled(as_block(np.minimum(size, 1e100)), as_block(self.active)))

    def _fit(self, weights: np.ndarray, x: np.ndarray) -> _Round:
        A, formed = self.A, analysed(_form(self.A, weights), 2**62)
        assert formed is not None
        inverse = shifted_inverse(formed, _SHIFT / len(x))
        for _ in range(3):
            x = x + inverse.solve(A.adjoint_product(weights * (self.b - A.product(x))))
        h = np.maximum(inverse.leverages(A), 0.0)
        freedom = np.maximum(1 - weights * h, _NO_FREEDOM)
        return _Round(weights, inverse, x, self.b - A.product(x), freedom, np.sqrt(freedom * (freedom + h)))

    def floor(self, fit: _Round) -> np.ndarray:
        """The residual that rounding explains, in units of the spread."""
        sizes = as_block(self.A.with_values(self.A.values.abs()).product(abs(fit.x)))
        return as_lone(start.rounding(sizes, as_block(self.active), self.eps)) / np.minimum(fit.spread, 1.0)

    def _estimate(self, fit: _Round) -> float:
        weights, size = self.first_freedom * (fit.freedom > CHECKED), abs(fit.r) / fit.spread
        if not weights.any():
            return 0.0
        rough = _weighted_median(size, weights) / start.QUARTILE
        return _weighted_median(size, weights * (size <= _USUAL * rough)) / start.QUARTILE

    def _noise(self, fit: _Round) -> np.ndarray:
        return np.maximum(
            self._estimate(fit) if self.known.noise is None else float(self.known.noise), self.floor(fit)
        )
