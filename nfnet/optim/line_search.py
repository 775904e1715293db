"""A strong Wolfe line search on plain floats (Nocedal and Wright, Algorithms 3.5 and 3.6).

SciPy's and torch's searches neither land on the minimizer of a quadratic nor get past the point where
differences in the loss drown in rounding, and conjugate gradients need both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

DECREASE, CURVATURE = 1e-4, 0.4
MAX_TRIALS = 40
MAX_GROWTH = 100.0
# How far the loss may stray from a parabola, relative to its bend: to be one, close to one, or roughly one.
EXACT, CLOSE, ROUGH = 1e-6, 0.03, 0.2


class Point(NamedTuple):
    """The loss and its derivative at distance alpha along the line."""

    alpha: float
    loss: float
    slope: float


def strong_wolfe(
    evaluate: Callable[[float], Point], start: Point, alpha: float, noise: float, fit: float = CLOSE
) -> float:
    """A step from `start`, trying `alpha` first, or 0 if none lowers the loss by more than its `noise`.

    Where a trial has passed the minimum and the losses and slopes at both ends fit a parabola, the step is
    that parabola's vertex, which is not evaluated. With a looser `fit` it may be a cubic's minimum. Every
    other step is a trial that met the conditions, or the lowest trial if none did.
    """
    best, beyond = start, None
    for _ in range(MAX_TRIALS):
        point, previous = evaluate(alpha), best
        if not (math.isfinite(point.loss) and math.isfinite(point.slope)):
            beyond = Point(alpha, math.inf, math.nan)
            alpha = best.alpha + 0.1 * (alpha - best.alpha)
            if alpha == best.alpha:
                break
            continue
        vertex = _vertex(start, point, CLOSE, noise)
        if vertex <= alpha:
            return vertex
        if fit > CLOSE and (bottom := _between(best, point, fit, noise)) is not None:
            return bottom
        flat = abs(point.slope) <= -CURVATURE * start.slope
        if beyond is None and _vertex(start, point, EXACT if flat else CLOSE, noise) < math.inf:
            # The loss may turn into a wall past the trial, so bracket the vertex before trusting it.
            best, alpha = point, min(1.5 * vertex, MAX_GROWTH * alpha)
            continue
        if point.loss > min(start.loss + DECREASE * alpha * start.slope, best.loss) + noise:
            beyond = point
        elif flat:
            return alpha
        else:
            if point.slope * (alpha - best.alpha) > 0:
                beyond = best
            best = point
        if beyond is None:
            guess = _cubic_minimizer(previous, best)
            alpha = min(guess, MAX_GROWTH * alpha) if guess > 1.1 * alpha else 4 * alpha
        else:
            fraction = (_cubic_minimizer(best, beyond) - best.alpha) / (beyond.alpha - best.alpha)
            fraction = min(max(fraction, 0.01), 0.9) if math.isfinite(fraction) else 0.5
            alpha = best.alpha + fraction * (beyond.alpha - best.alpha)
            if alpha in (best.alpha, beyond.alpha):
                break
    return best.alpha if best.loss < start.loss - noise else 0.0


def _vertex(start: Point, point: Point, tolerance: float, noise: float) -> float:
    """The minimizer of the parabola with both slopes, or infinity if the losses do not fit it."""
    bend = (point.slope - start.slope) * point.alpha
    reach = -start.slope * point.alpha / bend if bend > 0 else 0.0
    # The trapezoid rule is exact for a parabola.
    misfit = abs(point.loss - start.loss - point.alpha * (start.slope + point.slope) / 2)
    if reach > 0 and misfit <= tolerance * bend * min(reach, 1 / reach) + noise:
        return reach * point.alpha
    return math.inf


def _between(low: Point, other: Point, tolerance: float, noise: float) -> float | None:
    """The cubic's minimizer, if the loss falls from `low` toward `other` and turns like a parabola."""
    side = math.copysign(1.0, other.alpha - low.alpha)
    ends = (
        Point(0.0, low.loss, side * low.slope),
        Point(side * (other.alpha - low.alpha), other.loss, side * other.slope),
    )
    if (
        _vertex(*ends, tolerance, noise) < ends[1].alpha
        and 0 < (step := _cubic_minimizer(*ends)) < ends[1].alpha
    ):
        return low.alpha + side * step
    return None


def _cubic_minimizer(a: Point, b: Point) -> float:
    """The minimizer of the cubic with these values and slopes, or NaN if it has none."""
    d1 = a.slope + b.slope - 3 * (a.loss - b.loss) / (a.alpha - b.alpha)
    square = d1 * d1 - a.slope * b.slope
    if not square >= 0:
        return math.nan
    d2 = math.copysign(math.sqrt(square), b.alpha - a.alpha)
    denominator = b.slope - a.slope + 2 * d2
    return b.alpha - (b.alpha - a.alpha) * (b.slope + d2 - d1) / denominator if denominator else math.nan
