"""The steps of method="cgls", which watch ‖b - A x‖ as they go, and which autograd can follow.

The residual is updated and the gradient is taken from it, so that without weights the iterates are LSQR's.
Vectors are blocks or lone arrays; see `arithmetic`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from nfnet.solver.algebra.arithmetic import Scalar, Vector, anywhere, dot, larger, moved, where, zeros
from nfnet.solver.algebra.products import Products
from nfnet.solver.krylov.recurrence import Direction, next_direction, ratio
from nfnet.torch_support.modes import concrete

_TELLING = 4  # the first directions show ‖A‖, and later ones its weaker parts

#: From x, the descent, the last direction and the number of steps so far, to the weighted descent.
Weigh = Callable[[Vector, Vector, Vector, int], Vector]


class Stops(NamedTuple):
    steps: int
    tol: float | None
    #: The backward error below which a step would only amplify rounding.
    rounding: float
    #: Takes every step, and never looks at a value, as in a graph. A vector that has finished stands still.
    fixed: bool = False


class Stopped(NamedTuple):
    x: Vector
    steps: Scalar
    #: The recomputed residual meets `tol`.
    met: Scalar
    #: Rounding has been reached, so that x may be the least-squares solution.
    spent: Scalar
    residual: Scalar
    history: Any  # of scalars


def _value(scalar: Scalar) -> Scalar:
    return scalar.detach() if isinstance(scalar, Tensor) else scalar


def _any(mask: Scalar) -> bool:
    return anywhere(concrete(mask) if isinstance(mask, Tensor) else mask)


def _not(mask: Scalar) -> Scalar:
    return ~mask if isinstance(mask, Tensor) else not mask


def cgls(form: Products, b: Vector, start: Vector | None, weigh: Weigh | None, stops: Stops) -> Stopped:
    """Within the loop, all sizes are squared."""
    damping, given = form.damping, _value(form.long_squares(b))

    def objective(r: Vector, x: Vector) -> Scalar:
        squares = form.long_squares(r)
        return squares if damping is None else squares + damping * dot(x, x)

    x, r = (zeros(b, form.shape[1]), b) if start is None else (start, b - form.forward(start))
    size, true = _value(objective(r, x)), r
    target, noise = given * (-1.0 if stops.tol is None else stops.tol**2), stops.rounding**2
    met, spent, steps, largest = size <= target, size < 0, 0.0 * size, 0.0 * size
    last: Direction | None = None
    history = [size]
    for taken in range(stops.steps):
        if not (stops.fixed or _any(_not(met | spent))):
            break
        descent = form.backward(r) if damping is None else moved(form.backward(r), -damping, x)
        flat = _value(dot(descent, descent)) <= noise * largest * size
        spent = spent | (_not(met) & (flat | (size <= noise * given)))
        moving = _not(met | spent)
        if moving is not True:
            descent = descent * moving
        weighted = descent if weigh is None else weigh(x, descent, descent if last is None else last.p, taken)
        last = next_direction(descent, weighted, last)
        image = form.forward(last.p)
        curvature = objective(image, last.p)
        if taken < _TELLING:
            largest = larger(largest, _value(ratio(curvature, dot(last.p, last.p))))
        alpha = ratio(dot(last.p, descent), curvature)
        x, r, true = moved(x, alpha, last.p), moved(r, -alpha, image), None
        size, steps = _value(objective(r, x)), steps + moving
        if not stops.fixed and _any(due := moving & (size <= target)):
            true = b - form.forward(x)
            r = where(due, true, r)
            size = _value(objective(r, x))
            met = met | (due & (size <= target))
        history.append(size)
    # Where the last of a fixed number of steps finishes, none has stood still. There `met` means b = 0.
    spent = spent | (met if stops.fixed else size <= noise * given)
    if true is None:
        true = r if stops.fixed else b - form.forward(x)
    residual = _value(form.long_squares(true)) ** 0.5
    return Stopped(x, steps, met, spent, residual, [each**0.5 for each in history])
