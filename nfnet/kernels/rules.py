"""The five layers of the network in vectorized loops: the compiled form of `NeuroFuzzyNetwork.score`.

With the features x, rule r fires with the strength w_r = exp(firing_r - Σ_j ((x_j - m_rj) / σ_rj)²). The
score is Σ_r w_r (c_r + Σ_j slope_rj x_j) / Σ_r w_r. It fades by exp(-novelty), where the novelty is the
squared distance, counted in margins, from the range of x that training has seen.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from nfnet.kernels.arrays import Array
from nfnet.kernels.compile import summing_inlined, summing_kernel
from nfnet.kernels.level_constants import LARGEST_SCORE

#: So many columns of features are scored at a time, so that the work space stays in the fastest cache.
_BLOCK = 256


class RuleTables(NamedTuple):
    """Rules in single precision. Inputs that are the same for all columns are already worked in."""

    # For each rule:
    firing: Array
    conclusions: Array
    # For each rule and feature:
    centres: Array
    inverse_widths: Array  # 0 if the rule does not read the feature
    slopes: Array
    # For each feature, the range that training has seen:
    low: Array
    high: Array
    inverse_margins: Array
    #: The novelty of the inputs that are the same for all columns.
    novelty: float32


def workspace(rules: RuleTables) -> Array:
    """Return the `space` of `weigh`. It has a row for each rule's log strength, and four for sums."""
    return np.empty((len(rules.firing) + 4, _BLOCK), float32)


@summing_inlined
def _exp(x: float32) -> float32:
    """Return exp(x / 16)¹⁶ by Taylor's series, which vectorizes.

    It has six digits for |x| ≤ 3, and is negligible below -20.
    """
    t = max(x, float32(-20)) * float32(1 / 16)
    e = float32(1 / 120) + t * float32(1 / 720)
    e = float32(1 / 24) + t * e
    e = float32(1 / 6) + t * e
    e = float32(1 / 2) + t * e
    e = float32(1) + t * e
    e = float32(1) + t * e
    e *= e
    e *= e
    e *= e
    return e * e


@summing_kernel
def weigh(
    rules: RuleTables, neutral: float, features: Array, first: int, last: int, space: Array, out: Array
) -> None:
    """Write neutral · exp(score) for the columns of `features` from `first` to `last`."""
    count, inputs = rules.centres.shape
    strongest = space[count]  # the largest log strength, which is subtracted so that not all underflow
    total_strength = space[count + 1]
    weighted_sum = space[count + 2]
    scratch = space[count + 3]
    for start in range(first, last, _BLOCK):
        size = min(_BLOCK, last - start)
        for t in range(size):
            strongest[t] = float32(-3e38)
            total_strength[t] = float32(0)
            weighted_sum[t] = float32(0)

        # Layers 1 and 2 find each rule's log strength.
        for r in range(count):
            log_strength = space[r]
            initial = rules.firing[r]
            for t in range(size):
                log_strength[t] = initial
            for j in range(inputs):
                x = features[j][start:]
                centre = rules.centres[r, j]
                inverse_width = rules.inverse_widths[r, j]
                for t in range(size if inverse_width else 0):
                    distance = (x[t] - centre) * inverse_width
                    log_strength[t] -= distance * distance
            for t in range(size):
                strongest[t] = max(strongest[t], log_strength[t])

        # Layers 3 to 5 sum the conclusions by their strengths.
        conclusion = scratch
        for r in range(count):
            log_strength = space[r]
            initial = rules.conclusions[r]
            for t in range(size):
                conclusion[t] = initial
            for j in range(inputs):
                x = features[j][start:]
                slope = rules.slopes[r, j]
                for t in range(size if slope else 0):
                    conclusion[t] += slope * x[t]
            for t in range(size):
                strength = _exp(log_strength[t] - strongest[t])
                total_strength[t] += strength
                weighted_sum[t] += strength * conclusion[t]

        # The score fades where the features are new.
        novelty = scratch
        for t in range(size):
            novelty[t] = rules.novelty
        for j in range(inputs):
            x = features[j][start:]
            low = rules.low[j]
            high = rules.high[j]
            inverse_margin = rules.inverse_margins[j]
            for t in range(size):
                excess = (x[t] - min(max(x[t], low), high)) * inverse_margin
                novelty[t] += excess * excess
        weights = out[start:]
        limit = float32(LARGEST_SCORE)
        for t in range(size):
            score = weighted_sum[t] / total_strength[t] * _exp(-novelty[t])
            weights[t] = float32(neutral) * _exp(min(max(score, -limit), limit))
