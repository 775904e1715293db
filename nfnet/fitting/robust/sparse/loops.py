"""The odds that a loop in a graph consists of good edges, given its misclosure.

The offsets around a good loop sum to zero, within the noise. A loop with a false edge misses by about the
extent of the map. Arrays have a row for each loop, and variances are those for noise of unit variance.
"""

from typing import NamedTuple

import numpy as np

from nfnet.fitting.robust.scale import HUGE, QUARTILE
from nfnet.fitting.robust.sparse.search import USUAL

#: A tenth of all |z| lie below this for a standard normal z.
_LOWEST_TENTH = 0.1257
#: The noise is estimated from the shortest quarter of the loops, but from at least this many.
_FEWEST_LOOPS = 30
#: That estimate begins with the lowest tenth, and takes this many steps to the median of the good loops.
_NOISE_STEPS = 4
#: A good loop's misclosure follows Student's t with these degrees of freedom, since measured noise has tails.
_STUDENT_FREEDOM = 8
#: One coordinate of a loop gives at most these odds, since false edges between small pieces miss by little.
_MOST_ODDS = 150.0


class LoopModel(NamedTuple):
    """The sizes of good and bad misclosures, for each coordinate."""

    noise: np.ndarray
    extent: np.ndarray

    def best_log_odds(self, variances: np.ndarray) -> np.ndarray:
        """Return the log odds that a loop which closes exactly is good. They fall as its variance grows."""
        odds = self.extent / (self.noise * np.sqrt(variances))
        return np.log(np.clip(odds, 1.0, _MOST_ODDS)).sum(1)

    def log_odds(self, misclosures: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the log odds that each loop is good, less 1, so that weak evidence counts for nothing."""
        squares = np.square(self.in_noise_units(abs(misclosures) / np.sqrt(variances))).sum(1)
        exponent = (_STUDENT_FREEDOM + misclosures.shape[1]) / 2
        surprise = exponent * np.log1p(squares / _STUDENT_FREEDOM)
        return self.best_log_odds(variances) - surprise - 1

    def log_odds_by_chance(self, variances: np.ndarray) -> np.ndarray:
        """Return the log odds that a bad loop gains on average, by closing now and then."""
        best = self.best_log_odds(variances)
        chance_of_closing = 2 ** variances.shape[1] * np.exp(-best)
        return chance_of_closing * np.maximum(best - 1, 0.0)

    def in_noise_units(self, sizes: np.ndarray) -> np.ndarray:
        """Divide by the noise, with a cap that keeps squares finite."""
        return np.minimum(sizes, HUGE * self.noise) / self.noise


def noise_of_loops(sizes: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Estimate each coordinate's noise from the shortest loops, which are the likeliest to be good.

    `sizes` are the misclosures over the roots of their variances.
    """
    count = max(_FEWEST_LOOPS, len(sizes) // 4)
    shortest = variances[:, 0].argsort(kind="stable")[:count]
    return np.array([_tightest_noise(coordinate) for coordinate in sizes[shortest].T])


def _tightest_noise(sizes: np.ndarray) -> float:
    """Return the standard deviation of the smallest values, even if most are gross."""
    noise = np.quantile(sizes, 0.1) / _LOWEST_TENTH
    for _ in range(_NOISE_STEPS):
        noise = np.median(sizes[sizes <= USUAL * noise]) / QUARTILE
    return float(noise)
