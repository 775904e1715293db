"""A strong Wolfe line search on plain floats (Nocedal and Wright, Algorithms 3.5 and 3.6).

SciPy's and torch's searches neither land on the minimizer of a quadratic nor get past the point where
differences in the loss drown in rounding, and conjugate gradients need both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

# These are c₁ and c₂ of the Wolfe conditions. Conjugate gradients need c₂ below 1/2.
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.4
# The search gives up after this many trials, as it must on a kink or a noisy loss.
_MOST_TRIALS = 40
# A trial is at most this many times as long as the last, since a nearly straight loss predicts any length.
_MOST_GROWTH = 100.0

# These say how far the loss may stray from a parabola, relative to its bend.
#: A trial that meets the Wolfe conditions is still improved on if the loss is a parabola to within this.
_EXACT = 1e-6
#: Within this, the parabola's vertex is taken unchecked, which saves an evaluation.
CLOSE = 0.03
#: Within this, a cubic's minimum may be taken unchecked. That suits steps that notice a loss of conjugacy.
ROUGH = 0.2


class Point(NamedTuple):
    """The loss and its derivative at distance alpha along the line."""

    alpha: float
    loss: float
    slope: float


def strong_wolfe(
    evaluate: Callable[[float], Point], start: Point, alpha: float, noise: float, tolerance: float
) -> float:
    """Find a step from `start`, trying `alpha` first. It is 0 if none lowers the loss by more than `noise`.

    Where a trial has passed the minimum and the losses and slopes at both ends fit a parabola, the step is
    that parabola's vertex, which is not evaluated. With a `tolerance` above `CLOSE` it may be a cubic's
    minimum. Every other step is a trial that met the conditions, or the lowest trial if none did.
    """
    best = start
    beyond: Point | None = None  # Once this is known, a minimum lies between it and `best`.
    for _ in range(_MOST_TRIALS):
        trial = evaluate(alpha)
        if not (math.isfinite(trial.loss) and math.isfinite(trial.slope)):
            # The trial has left the domain of the loss, by an unknown distance, so the next goes far back.
            beyond = Point(alpha=alpha, loss=math.inf, slope=math.nan)
            alpha = best.alpha + 0.1 * (alpha - best.alpha)
            if alpha == best.alpha:
                break
            continue
        vertex = _vertex(start, trial, CLOSE, noise)
        if vertex <= alpha:
            return vertex
        bottom = _bottom_between(best, trial, tolerance, noise) if tolerance > CLOSE else None
        if bottom is not None:
            return bottom

        meets_curvature = abs(trial.slope) <= -_CURVATURE * start.slope
        if beyond is None and _vertex(start, trial, _EXACT if meets_curvature else CLOSE, noise) < math.inf:
            # The loss may turn into a wall past the trial, so the vertex is bracketed before it is trusted.
            best = trial
            alpha = min(1.5 * vertex, _MOST_GROWTH * alpha)
            continue
        previous = best
        highest_allowed = min(start.loss + _SUFFICIENT_DECREASE * alpha * start.slope, best.loss)
        if trial.loss > highest_allowed + noise:
            beyond = trial
        elif meets_curvature:
            return alpha
        else:
            has_passed_minimum = trial.slope * (alpha - best.alpha) > 0
            if has_passed_minimum:
                beyond = best
            best = trial
        alpha = _extrapolate(previous, best) if beyond is None else _interpolate(best, beyond)
        if beyond is not None and alpha in (best.alpha, beyond.alpha):
            break
    return best.alpha if best.loss < start.loss - noise else 0.0


def _extrapolate(previous: Point, best: Point) -> float:
    """Return the next trial while the loss still falls: the cubic's minimizer, if that is clearly further."""
    guess = _cubic_minimizer(previous, best)
    if guess > 1.1 * best.alpha:
        return min(guess, _MOST_GROWTH * best.alpha)
    return 4 * best.alpha


def _interpolate(best: Point, beyond: Point) -> float:
    """Return the next trial within a bracket. It keeps away from both ends, so that the bracket shrinks."""
    width = beyond.alpha - best.alpha
    fraction = (_cubic_minimizer(best, beyond) - best.alpha) / width
    fraction = min(max(fraction, 0.01), 0.9) if math.isfinite(fraction) else 0.5
    return best.alpha + fraction * width


def _vertex(start: Point, point: Point, tolerance: float, noise: float) -> float:
    """Return the minimizer of the parabola with both slopes, or infinity if the losses do not fit it."""
    bend = (point.slope - start.slope) * point.alpha
    # The vertex lies at this multiple of the point's distance.
    multiple = -start.slope * point.alpha / bend if bend > 0 else 0.0
    # The trapezoid rule is exact for a parabola.
    misfit = abs(point.loss - start.loss - point.alpha * (start.slope + point.slope) / 2)
    if multiple > 0 and misfit <= tolerance * bend * min(multiple, 1 / multiple) + noise:
        return multiple * point.alpha
    return math.inf


def _bottom_between(low: Point, other: Point, tolerance: float, noise: float) -> float | None:
    """Return the cubic's minimizer, if the loss falls from `low` toward `other` and turns like a parabola."""
    sign = math.copysign(1.0, other.alpha - low.alpha)
    # These are the two points on a line that starts at `low` and runs toward `other`.
    near = Point(alpha=0.0, loss=low.loss, slope=sign * low.slope)
    far = Point(alpha=sign * (other.alpha - low.alpha), loss=other.loss, slope=sign * other.slope)
    if not _vertex(near, far, tolerance, noise) < far.alpha:
        return None
    distance = _cubic_minimizer(near, far)
    return low.alpha + sign * distance if 0 < distance < far.alpha else None


def _cubic_minimizer(a: Point, b: Point) -> float:
    """Return the minimizer of the cubic with these values and slopes, or NaN (Nocedal and Wright, 3.59)."""
    d1 = a.slope + b.slope - 3 * (a.loss - b.loss) / (a.alpha - b.alpha)
    square = d1 * d1 - a.slope * b.slope
    if not square >= 0:
        return math.nan
    d2 = math.copysign(math.sqrt(square), b.alpha - a.alpha)
    denominator = b.slope - a.slope + 2 * d2
    if denominator == 0:
        return math.nan
    return b.alpha - (b.alpha - a.alpha) * (b.slope + d2 - d1) / denominator
