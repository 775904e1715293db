"""The five layers of the network in one vectorized loop: the twin of `NeuroFuzzyNetwork.score`."""

import numpy as np

from nfnet.kernels.compile import summing_inlined, summing_kernel
from nfnet.kernels.level_constants import LARGEST_SCORE

Array = np.ndarray
BLOCK = 256
F = np.float32


@summing_inlined
def _exp(x: np.float32) -> np.float32:
    """To six digits for |x| ≤ 3, and negligible below -20."""
    t = max(x, F(-20)) * F(1 / 16)
    e = F(1) + t * (
        F(1) + t * (F(1 / 2) + t * (F(1 / 6) + t * (F(1 / 24) + t * (F(1 / 120) + t * F(1 / 720)))))
    )
    e *= e
    e *= e
    e *= e
    return e * e


@summing_kernel
def gains(
    rules: tuple[Array, Array, Array, Array, Array],
    seen: Array,
    neutral: float,
    features: Array,
    first: int,
    last: int,
    space: Array,
    out: Array,
) -> None:
    """`neutral` exp(score), for the columns of `features` from `first` to `last`.

    A rule has a log firing strength and a conclusion to start from, and for each feature a centre, an inverse
    width (0 if it is not read) and a slope. `seen` has a row for each feature: its low, high and inverse
    margin; and a last row that starts with the excess of the other inputs. `space` has four more rows than
    there are rules.
    """
    firing, conclusions, centres, sharpness, slopes = rules
    count = len(firing)
    top, total, score, spare = space[count], space[count + 1], space[count + 2], space[count + 3]
    for start in range(first, last, BLOCK):
        size = min(BLOCK, last - start)
        for t in range(size):
            top[t], total[t], score[t] = F(-3e38), F(0), F(0)
        for r in range(count):
            log, initial = space[r], firing[r]
            for t in range(size):
                log[t] = initial
            for j in range(centres.shape[1]):
                x, centre, inverse = features[j][start:], centres[r, j], sharpness[r, j]
                for t in range(size if inverse else 0):
                    distance = (x[t] - centre) * inverse
                    log[t] -= distance * distance
            for t in range(size):
                top[t] = max(top[t], log[t])
        for r in range(count):
            log, initial = space[r], conclusions[r]
            for t in range(size):
                spare[t] = initial
            for j in range(centres.shape[1]):
                x, slope = features[j][start:], slopes[r, j]
                for t in range(size if slope else 0):
                    spare[t] += slope * x[t]
            for t in range(size):
                strength = _exp(log[t] - top[t])
                total[t] += strength
                score[t] += strength * spare[t]
        initial = seen[len(seen) - 1, 0]
        for t in range(size):
            spare[t] = initial
        for j in range(centres.shape[1]):
            x, low, high, inverse = features[j][start:], seen[j, 0], seen[j, 1], seen[j, 2]
            for t in range(size if inverse else 0):
                excess = (x[t] - min(max(x[t], low), high)) * inverse
                spare[t] += excess * excess
        result, limit, factor = out[start:], F(LARGEST_SCORE), F(neutral)
        for t in range(size):
            result[t] = factor * _exp(min(max(score[t] / total[t] * _exp(-spare[t]), -limit), limit))
