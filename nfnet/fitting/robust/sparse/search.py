"""The start for a sparse A, in which each equation is checked by only a few others.

An equation's redundancy says how well it is checked. That is near 0 for the odometry in a long loop, whose
residual is small whatever its error. So the search gives each equation the least variance, 1 / weight, at
which its residual is usual for its redundancy (MacKay's update). An equation that others contradict gets a
vanishing weight. Several that contradict the rest only together, like the edges of one chain, share the blame
and still hold their unknowns.

If some equations are trusted, the fit first grows from those, as in Atkinson and Riani's forward search.
"""

from typing import NamedTuple

import numpy as np

from nfnet.fitting.robust.scale import QUARTILE
from nfnet.fitting.robust.sparse.equations import DISPENSABLE, Equations, SparseFit

#: A residual is usual up to the first of these many standard deviations, and gross beyond the second.
USUAL = 3.3
GROSS = 6.0
#: A residual tells nothing of the noise unless its equation has at least this redundancy.
CHECKED = 1e-4
#: An equation that waits to be let in has this weight, so that it fixes only what the others leave free.
_WAITING_WEIGHT = 2.0**-32
#: Each round of the growth lets in predictions that are at least this many times as uncertain as the last.
_WIDENING = 1.3
#: An equation whose weight is below this has been blamed for a gross error.
_BLAMED = 0.1
#: Heavy tails widen the noise by this factor, so that the good edges of a measured graph are not cut.
_TAIL_FACTOR = 4.0
#: The growth and the reweighting each take at most this many fits, which bounds the time.
_MOST_ROUNDS = 30
#: The weights have settled once no logarithm changes by this much, which is the step they are rounded to.
_SETTLED = 0.35


class _Beginning(NamedTuple):
    """What the reweighting starts from."""

    fit: SparseFit
    #: The equations that must keep a weight of zero.
    barred: np.ndarray
    #: Whether the fit grew from a seed.
    grown: bool = False


class SparseSearch:
    """One member's search. It starts from the trusted equations and from `tree`, which it still judges."""

    def __init__(self, equations: Equations, tree: np.ndarray | None = None) -> None:
        self.equations = equations
        active = equations.active
        #: A wider noise that covers heavy tails, or zero if there are none.
        self.tail_noise = 0.0
        plain = equations.fit(active.astype(float), np.zeros(equations.A.shape[1], equations.b.dtype))
        self._plain_redundancy = plain.redundancy * active
        self.rank = round(float((active - self._plain_redundancy).sum()))  # The leverages sum to the rank.

        seed = equations.trusted & active
        if tree is not None:
            seed[tree] = True
        beginning = self._begin(plain, seed)
        barred = beginning.barred
        if tree is not None and self._has_heavy_tails(beginning.fit):
            self.tail_noise = _TAIL_FACTOR * self._estimated_noise(beginning.fit)
            barred = ~active
        settled = self._reweighted(beginning.fit, barred)

        self.fit = equations.fit(rounded(settled.weights, 2), settled.x)
        self.grown = beginning.grown
        #: Whether other equations than those that were blamed could as well be the bad ones.
        self.ambiguous = self._is_ambiguous()

    @property
    def noise(self) -> float:
        """The noise that the user gave, or else the one that the fit shows."""
        given = self.equations.given_noise
        return self._estimated_noise(self.fit) if given is None else given

    @property
    def least_noise(self) -> float:
        """The noise that whole groups or heavy tails show. An estimate from single equations is too low."""
        if self.equations.known.groups is None:
            return self.tail_noise
        return max(self.tail_noise, self.noise)

    @property
    def kept(self) -> np.ndarray:
        """The equations that were not blamed."""
        return self.fit.weights >= _BLAMED

    def is_gross(self, residuals: np.ndarray, noise: float) -> np.ndarray:
        """Mark the groups in which these residuals are too large for that noise."""
        equations = self.equations
        size = abs(residuals) / np.maximum(noise, equations.floor(self.fit))
        return equations.active & (equations.pooled(size) > GROSS)

    def _begin(self, plain: SparseFit, seed: np.ndarray) -> _Beginning:
        """Grow a fit from the seed if it predicts most other equations. Otherwise keep the plain fit."""
        active = self.equations.active
        others = active & ~seed
        if seed.any() and others.any():
            fit = self.equations.fit(np.where(seed, 1.0, _WAITING_WEIGHT) * active, plain.x)
            if (fit.redundancy[others] > DISPENSABLE).mean() > 0.5:
                return self._grow(fit, others)
        return _Beginning(fit=plain, barred=~active)

    def _grow(self, fit: SparseFit, waiting: np.ndarray) -> _Beginning:
        """Let in the waiting equations that agree with the fit, those first that it predicts best.

        Where a prediction is uncertain, a few of many false equations agree with it by chance, and once in
        they would vouch for each other. By their turn the prediction has mostly narrowed.
        """
        equations = self.equations
        widest = 2.0
        for _ in range(_MOST_ROUNDS):
            noise = self._noise_levels(fit)
            deviation = equations.group_mean(fit.deviation)
            agreeing = waiting & (equations.pooled(fit.studentized / noise) < USUAL)
            gross = self._gross_and_dispensable(fit)
            lucky = self._agree_by_chance(fit, USUAL * noise * deviation, agreeing, gross)
            ready = agreeing & ~lucky
            if not ready.any():
                break
            widest = max(_WIDENING * widest, 2 * deviation[ready].min()) if gross.any() else np.inf
            waiting = waiting & ~(ready & (deviation <= widest))
            fit = equations.fit(np.where(waiting, _WAITING_WEIGHT, self._next_weights(fit, noise)), fit.x)
        barred = (waiting & lucky) | ~equations.active
        return _Beginning(fit=fit, barred=barred, grown=True)

    def _agree_by_chance(
        self, fit: SparseFit, tolerance: np.ndarray, agreeing: np.ndarray, gross: np.ndarray
    ) -> np.ndarray:
        """Mark the groups for which chance explains a quarter of the agreements at a similar tolerance.

        An equation agrees with the fit if its residual is within its `tolerance`. False ones are taken to be
        spread evenly near the fit, as densely as the nearest quarter of the gross errors are.
        """
        equations = self.equations
        if not gross.any():
            return np.zeros_like(gross)
        # A gross group may be right in one coordinate, as every edge is in the height of a level map.
        sizes = equations.group_mean(abs(fit.r))
        error_range = 4 * np.quantile(sizes[gross], 0.25)
        chances = np.minimum(tolerance / error_range, 1.0) ** equations.group_sizes * gross
        expected, found = _sums_over_similar(tolerance, np.stack([chances, agreeing]))
        return equations.in_whole_group((expected > found / 4) & (fit.redundancy > DISPENSABLE))

    def _reweighted(self, fit: SparseFit, barred: np.ndarray) -> SparseFit:
        """Update the weights and fit again until they settle."""
        for _ in range(_MOST_ROUNDS):
            weights = self._next_weights(fit, self._noise_levels(fit)) * ~barred
            ratios = (weights + _WAITING_WEIGHT) / (fit.weights + _WAITING_WEIGHT)
            if abs(np.log(ratios)).max() < _SETTLED:
                break
            fit = self.equations.fit(weights, fit.x)
        return fit

    def _next_weights(self, fit: SparseFit, noise: np.ndarray) -> np.ndarray:
        """Return min(1, (USUAL / z)²) for z = |r| / (noise √redundancy)."""
        equations = self.equations
        z = equations.pooled(abs(fit.r) / np.sqrt(fit.redundancy) / noise)
        weights = 1 / np.maximum(z / USUAL, 1.0) ** 2
        # Many small pulls would bend a long chain, so a gross error that can be dropped counts even less.
        grossness = np.maximum(equations.pooled(fit.studentized / noise) / GROSS, 1.0)
        weights /= np.where(equations.dispensable(fit), grossness, 1.0) ** 2
        return np.where(equations.trusted, 1.0, weights) * equations.active

    def _gross_and_dispensable(self, fit: SparseFit) -> np.ndarray:
        """Mark the gross errors that the fit can do without."""
        return (self._sizes(fit) > GROSS) & self.equations.dispensable(fit) & self.equations.judged

    def _has_heavy_tails(self, fit: SparseFit) -> bool:
        """Tell whether the gross errors clearly thin out with size, as the tail of measured noise does.

        Those of false equations are spread evenly near the fit, so a range twice as wide holds more of them.
        """
        shares = self.equations.judged / self.equations.group_sizes  # Each group counts once.
        near, far = np.histogram(self._sizes(fit), [GROSS, 2 * GROSS, 4 * GROSS], weights=shares)[0]
        return bool(near - far > GROSS * np.sqrt(near + far))

    def _is_ambiguous(self) -> bool:
        """Tell whether the fit leans on a blamed equation, or on one that only the cut ones could check."""
        fit = self.fit
        blamed = (fit.redundancy < DISPENSABLE) & (fit.weights > 0) & (fit.weights < _BLAMED)
        was_checked = self._plain_redundancy > CHECKED
        unchecked = was_checked & (fit.redundancy < self._plain_redundancy / 100) & (fit.weights == 1)
        return bool(((blamed | unchecked) & self.equations.judged).any())

    def _sizes(self, fit: SparseFit) -> np.ndarray:
        """Return the residual of each equation's group, in standard deviations."""
        return self.equations.pooled(fit.studentized / self._noise_levels(fit))

    def _noise_levels(self, fit: SparseFit) -> np.ndarray:
        """Return the noise for each equation, which is never below what rounding explains."""
        noise = self.equations.given_noise
        if noise is None:
            noise = max(self._estimated_noise(fit), self.tail_noise)
        return np.maximum(noise, self.equations.floor(fit))

    def _estimated_noise(self, fit: SparseFit) -> float:
        """Estimate the noise from the median residual, and then again without the unusual ones.

        Many gross errors raise the first median enough to let false closures into a growing fit.
        """
        weights = self._plain_redundancy * (fit.redundancy > CHECKED)
        if not weights.any():
            return 0.0
        # Groups are judged whole, so their most precise coordinate must not set the noise.
        size = self.equations.group_rms(fit.studentized)
        rough = _weighted_median(size, weights) / QUARTILE
        return _weighted_median(size, weights * (size <= USUAL * rough)) / QUARTILE


def rounded(values: np.ndarray | float, steps: int) -> np.ndarray:
    """Round to the nearest power of 2^(1 / steps). Zero stays zero."""
    with np.errstate(divide="ignore"):
        return np.exp2(np.round(np.log2(values) * steps) / steps)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort()
    cumulative = weights[order].cumsum()
    middle = np.searchsorted(cumulative, cumulative[-1] / 2)
    return float(values[order[middle]])


def _sums_over_similar(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each key, sum the columns of `values` whose keys lie within a factor of 2 of it."""
    order = keys.argsort()
    low = np.searchsorted(keys[order], keys * 0.5)
    high = np.searchsorted(keys[order], keys * 2.0)
    cumulative = np.pad(values[:, order].cumsum(1), ((0, 0), (1, 0)))
    return cumulative[:, high] - cumulative[:, low]
