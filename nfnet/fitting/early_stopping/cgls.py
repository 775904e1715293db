"""CGLS: conjugate gradients for min ‖b - A x‖² + λ²‖x‖², in a form that autograd can follow.

The residual r is updated, and the descent Aᴴr - λ²x is computed from it. So without step weights the iterates
are those of LSQR (Paige and Saunders, 1982). Vectors are blocks or single arrays; see `arithmetic`.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

from torch import Tensor

from nfnet.solver.algebra.arithmetic import Mask, Scalar, Vector, add_scaled, anywhere, larger, where, zeros
from nfnet.solver.algebra.products import Products
from nfnet.solver.krylov.recurrence import Direction, next_direction, ratio
from nfnet.torch_support.modes import concrete

# ‖A‖ is estimated from this many steps, which saves a product of vectors in each later one. The first
# directions show A's strongest parts, and the later ones only weaker parts.
_STEPS_FOR_NORM = 4

#: This returns the weighted descent, given x, the descent, the last direction and the steps so far.
Weigh = Callable[[Vector, Vector, Vector, int], Vector]


class Limits(NamedTuple):
    """When the iteration ends."""

    steps: int
    #: A vector ends once the root of its objective is at most tol ‖b‖.
    tol: float | None
    #: The backward error below which a step would only amplify rounding.
    rounding: float
    #: Take every step and never look at a value, as a graph must. A vector that has ended stands still.
    fixed: bool


class CglsResult(NamedTuple, Generic[Vector, Scalar]):
    x: Vector
    steps: Scalar
    #: The recomputed residual meets `tol`.
    meets_tol: Mask
    #: Only rounding is left, so x may be the least-squares solution.
    at_rounding: Mask
    residual: Scalar
    #: The root of the objective at the start and after each step.
    history: list[Scalar]


def cgls(
    form: Products[Vector, Scalar], b: Vector, x0: Vector | None, weigh: Weigh[Vector] | None, limits: Limits
) -> CglsResult[Vector, Scalar]:
    """Take steps from x0, or from zero, until every vector has met one of the limits."""
    iteration = _Iteration(form, b, x0, limits)
    history = [iteration.objective]
    for taken in range(limits.steps):
        if not limits.fixed and not _any(iteration.is_running()):
            break
        iteration.step(weigh, taken)
        history.append(iteration.objective)

    # A fixed number of steps has no `tol`, so only b = 0 meets it. Where the last of these steps ends at
    # rounding level, none has stood still, and the vector does not count as having ended.
    ended_last = iteration.meets_tol if limits.fixed else iteration.residual_is_rounding()
    return CglsResult(
        x=iteration.x,
        steps=iteration.steps,
        meets_tol=iteration.meets_tol,
        at_rounding=iteration.at_rounding | ended_last,
        residual=_value(form.long_squares(iteration.final_residual())) ** 0.5,
        history=[objective**0.5 for objective in history],
    )


class _Iteration(Generic[Vector, Scalar]):
    """The state between two steps. All sizes in it are squared."""

    def __init__(self, form: Products[Vector, Scalar], b: Vector, x0: Vector | None, limits: Limits) -> None:
        self.form: Products[Vector, Scalar] = form
        self.b: Vector = b
        self.fixed = limits.fixed
        self.b_squares: Scalar = _value(form.long_squares(b))
        self.target: Scalar = self.b_squares * (-1.0 if limits.tol is None else limits.tol**2)
        self.rounding = limits.rounding**2

        self.x: Vector = zeros(b, form.shape[1]) if x0 is None else x0
        self.r: Vector = b if x0 is None else b - form.forward(x0)
        #: b - A x, if it has been computed for the present x.
        self.true_residual: Vector | None = self.r
        self.objective: Scalar = _value(self._squares(self.r, self.x))
        self.last: Direction[Vector, Scalar] | None = None
        self.matrix_norm: Scalar = 0.0 * self.objective
        self.steps: Scalar = 0.0 * self.objective
        self.meets_tol: Mask = self.objective <= self.target
        self.at_rounding: Mask = self.objective < 0  # This is False for each vector.

    def is_running(self) -> Mask:
        return _not(self.meets_tol | self.at_rounding)

    def residual_is_rounding(self) -> Mask:
        return self.objective <= self.rounding * self.b_squares

    def step(self, weigh: Weigh[Vector] | None, taken: int) -> None:
        descent = self._descent()
        descent_is_rounding = (
            _value(self.form.dot(descent, descent)) <= self.rounding * self.matrix_norm * self.objective
        )
        only_rounding_is_left = descent_is_rounding | self.residual_is_rounding()
        self.at_rounding = self.at_rounding | (_not(self.meets_tol) & only_rounding_is_left)
        running = self.is_running()
        if running is not True:  # A single array that is running needs no mask.
            descent = descent * running

        weighted = descent
        if weigh is not None:
            last_p = descent if self.last is None else self.last.p
            weighted = weigh(self.x, descent, last_p, taken)
        self.last = next_direction(descent, weighted, self.last)
        p = self.last.p
        image = self.form.forward(p)
        curvature = self._squares(image, p)
        if taken < _STEPS_FOR_NORM:
            self.matrix_norm = larger(self.matrix_norm, _value(ratio(curvature, self.form.dot(p, p))))

        alpha = ratio(self.form.dot(p, descent), curvature)
        self.x = add_scaled(self.x, alpha, p)
        self.r = add_scaled(self.r, -alpha, image)
        self.true_residual = None
        self.objective = _value(self._squares(self.r, self.x))
        self.steps = where(running, self.steps + 1, self.steps)
        if not self.fixed:
            self._check_tol(running & (self.objective <= self.target))

    def final_residual(self) -> Vector:
        """Return b - A x. A fixed number of steps makes do with the updated residual."""
        if self.true_residual is not None:
            return self.true_residual
        return self.r if self.fixed else self.b - self.form.forward(self.x)

    def _descent(self) -> Vector:
        undamped = self.form.backward(self.r)
        damping = self.form.damping
        return undamped if damping is None else add_scaled(undamped, -damping, self.x)

    def _squares(self, r: Vector, x: Vector) -> Scalar:
        """Return ‖r‖² + λ²‖x‖²."""
        squares = self.form.long_squares(r)
        damping = self.form.damping
        return squares if damping is None else squares + damping * self.form.dot(x, x)

    def _check_tol(self, candidates: Mask) -> None:
        """Recompute the residual of the vectors whose updated one meets `tol`, since that one drifts."""
        if not _any(candidates):
            return
        self.true_residual = self.b - self.form.forward(self.x)
        self.r = where(candidates, self.true_residual, self.r)
        self.objective = _value(self._squares(self.r, self.x))
        self.meets_tol = self.meets_tol | (candidates & (self.objective <= self.target))


def _value(scalar: Scalar) -> Scalar:
    return scalar.detach() if isinstance(scalar, Tensor) else scalar


def _any(mask: Mask) -> bool:
    return anywhere(concrete(mask) if isinstance(mask, Tensor) else mask)


def _not(mask: Mask) -> Mask:
    return ~mask if isinstance(mask, Tensor) else not mask
