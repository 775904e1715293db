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

from nfnet.fitting.robust import start
from nfnet.fitting.robust.knowledge import Knowledge
from nfnet.fitting.robust.sparse.uncompiled import MOST_UNKNOWNS, UncompiledInverse
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d, as_block
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.sparse_inverse import SparseInverse, analysed, shifted_inverse

_SHIFT = 1e-9  # of N's diagonal, over its size; for a graph that nothing anchors
_NO_FREEDOM = 1e-7  # what the shift and rounding leave of none
CHECKED = 1e-4  # the freedom from which a residual shows anything
_SPARED = 0.9  # the freedom from which the fit does not lean on an equation
_WIDENING = 1.3  # of the spreads that are let in, from round to round
_BLAMED = 0.1  # a weight
_FEWEST_FOR_CHANCE = 8  # gross errors
USUAL, GROSS = 3.3, 6.0  # standard deviations
_DOUBTED = 2.0**-32  # the first weight of the other equations, where some are trusted
_TAIL_FACTOR = 4.0  # by which heavy tails widen the noise
_MOST_ROUNDS, _SETTLED = 30, 0.35  # the second is a change in a weight's logarithm

Inverse = SparseInverse | UncompiledInverse


class _Round(NamedTuple):
    weights: np.ndarray
    inverse: Inverse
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


def _inverse(A: Sparse, weights: np.ndarray) -> Inverse:
    shift = _SHIFT / A.shape[1]
    if not jit_is_on():
        return UncompiledInverse(A, weights, shift)
    formed = analysed(_form(A, weights), 2**62)
    assert formed is not None
    return shifted_inverse(formed, shift)


def is_affordable(A: Sparse, max_memory: int) -> bool:
    if not jit_is_on():
        return A.shape[1] <= MOST_UNKNOWNS
    with torch.no_grad():
        return analysed(_form(A.member(0), np.ones(A.shape[0])), max_memory) is not None


class SparseSearch:
    """One member's search. It starts from the trusted equations and from `tree`, which it still judges."""

    def __init__(
        self,
        A: Sparse,
        b: np.ndarray,
        active: np.ndarray,
        known: Knowledge,
        eps: float,
        tree: np.ndarray | None = None,
    ) -> None:
        self.A, self.b, self.active, self.known, self.eps = A, b, active, known, eps
        self.sure = np.zeros_like(active) if known.trusted is None else as_1d(known.trusted)
        self._group_sizes = np.maximum(as_1d(known.summed(as_block(active).double())), 1.0)
        #: Where the noise has heavy tails, a wider one that covers them.
        self.tail_noise = 0.0
        fit = self._fit(active.astype(float), np.zeros(A.shape[1], b.dtype))
        self.first_freedom = fit.freedom * active
        self.rank = round(float((active - self.first_freedom).sum()))
        seed = self.sure & active
        if tree is not None:
            seed[tree] = True
        barred = ~active
        self.grown = False
        is_determined = False
        if seed.any() and (active & ~seed).any():
            bare = self._fit(np.where(seed, 1.0, _DOUBTED) * active, fit.x)
            freedom = bare.freedom[active & ~seed]
            if (freedom > _SPARED).mean() > 0.5:
                fit, barred = self._grown(bare, seed)
                self.grown = True
                # The leverages of the doubted equations sum to the rank that the seed lacks.
                is_determined = (1 - freedom).sum() < 0.5
        if tree is not None and self._has_heavy_tails(fit):
            self.tail_noise = _TAIL_FACTOR * self._estimate(fit)
            barred = ~active
        fit = self._settled(fit, barred)
        self.fit = self._fit(rounded(fit.weights, 2) * ~self._gross(fit), fit.x)
        #: Whether other equations than those that were blamed could as well be the bad ones.
        self.ambiguous = not is_determined and self._is_ambiguous()

    @property
    def noise(self) -> float:
        """The noise that the user gave, or else the one that the fit shows."""
        return self._estimate(self.fit) if self.known.noise is None else float(self.known.noise)

    @property
    def least_noise(self) -> float:
        """The noise that whole groups or heavy tails show. An estimate from single equations is too low."""
        return max(self.tail_noise, 0.0 if self.known.groups is None else self.noise)

    @property
    def kept(self) -> np.ndarray:
        return self.fit.weights >= _BLAMED

    def is_gross(self, misses: np.ndarray, noise: float) -> np.ndarray:
        """Where these residuals, or their groups', are too large for that noise."""
        return self.active & (self._pooled(abs(misses) / np.maximum(noise, self.floor(self.fit))) > GROSS)

    def _has_heavy_tails(self, fit: _Round) -> bool:
        """Whether the gross errors clearly thin out with size, as the tail of measured noise does. Those
        of false equations are spread evenly near the fit, so a range twice as wide holds more of them."""
        size = self._pooled(abs(fit.r) / fit.spread / self._noise(fit))
        shares = (self.active & ~self.sure) / self._group_sizes
        near, far = np.histogram(size, [GROSS, 2 * GROSS, 4 * GROSS], weights=shares)[0]
        return bool(near - far > GROSS * np.sqrt(near + far))

    def _is_ambiguous(self) -> bool:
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
        far = self._pooled(abs(fit.r) / fit.spread / self._noise(fit)) > GROSS
        return far & self.spared(fit) & self.active & ~self.sure

    def spared(self, fit: _Round) -> np.ndarray:
        """The equations on whose groups the fit does not lean."""
        return self._throughout(fit.freedom > _SPARED)

    def _throughout(self, mask: np.ndarray) -> np.ndarray:
        """Where it holds for an equation's whole group."""
        return as_1d(self.known.summed(as_block(~mask & self.active).long())) == 0

    def _grown(self, fit: _Round, seed: np.ndarray) -> tuple[_Round, np.ndarray]:
        """From the seed's equations, let the others in, those first that are predicted best. Returns also
        those that are to stay out.

        Where a prediction is wide, a few of many false equations agree with it by chance, and once in they
        would vouch for each other. By their turn the prediction has mostly narrowed.
        """
        waiting = self.active & ~seed
        widest = 2.0
        for _ in range(_MOST_ROUNDS):
            noise = self._noise(fit)
            spread = self._averaged(fit.spread)
            agreeing = waiting & (self._pooled(abs(fit.r) / fit.spread / noise) < USUAL)
            gross = self._gross(fit)
            lucky = self._is_chance(fit, USUAL * noise * spread, agreeing, gross)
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
        # A gross group may be right in one coordinate, as every edge is in the height of a flat map.
        sizes = self._averaged(abs(fit.r))
        chances = np.minimum(reach / (4 * np.quantile(sizes[gross], 0.25)), 1.0) ** self._group_sizes * gross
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
        weights = 1 / np.maximum(own / USUAL, 1.0) ** 2
        weights /= np.where(self.spared(fit), np.maximum(left_out / GROSS, 1.0), 1.0) ** 2
        return np.where(self.sure, 1.0, weights) * self.active

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return as_1d(self.known.averaged(as_block(values), as_block(self.active)))

    def _pooled(self, size: np.ndarray) -> np.ndarray:
        return as_1d(self.known.pooled(as_block(np.minimum(size, 1e100)), as_block(self.active)))

    def _fit(self, weights: np.ndarray, x: np.ndarray) -> _Round:
        A = self.A
        inverse = _inverse(A, weights)
        for _ in range(3):
            x = x + inverse.solve(A.adjoint_product(weights * (self.b - A.product(x))))
        h = np.maximum(inverse.leverages(A), 0.0)
        freedom = np.maximum(1 - weights * h, _NO_FREEDOM)
        return _Round(weights, inverse, x, self.b - A.product(x), freedom, np.sqrt(freedom * (freedom + h)))

    def floor(self, fit: _Round) -> np.ndarray:
        """The residual that rounding explains, in units of the spread."""
        sizes = as_block(self.A.with_values(self.A.values.abs()).product(abs(fit.x)))
        return as_1d(start.rounding(sizes, as_block(self.active), self.eps)) / np.minimum(fit.spread, 1.0)

    def _estimate(self, fit: _Round) -> float:
        weights, size = self.first_freedom * (fit.freedom > CHECKED), abs(fit.r) / fit.spread
        if not weights.any():
            return 0.0
        size = self._as_one_equation(size)
        rough = _weighted_median(size, weights) / start.QUARTILE
        return _weighted_median(size, weights * (size <= USUAL * rough)) / start.QUARTILE

    def _as_one_equation(self, size: np.ndarray) -> np.ndarray:
        """Each group's root mean square, scaled to the median of one residual (after Wilson and Hilferty).

        Groups are judged whole, so their most precise coordinate must not set the noise.
        """
        if self.known.groups is None:
            return size
        unit = size.max() + start.TINY
        mean_square = self._averaged(np.square(size / unit))
        return unit * np.sqrt(mean_square * ((1 - 2 / 9) / (1 - 2 / 9 / self._group_sizes)) ** 3)

    def _noise(self, fit: _Round) -> np.ndarray:
        if self.known.noise is not None:
            return np.maximum(float(self.known.noise), self.floor(fit))
        return np.maximum(max(self._estimate(fit), self.tail_noise), self.floor(fit))
