"""One small dense system, factored in NumPy, where torch's overhead would be most of the time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from nfnet.operators.base import as_array, probe_array
from nfnet.operators.dense import Dense
from nfnet.solver.arithmetic import as_lone, norm
from nfnet.solver.direct.extra_precision import WORTHWHILE_FROM
from nfnet.solver.direct.refinement import refine
from nfnet.solver.factor import Solve
from nfnet.solver.forms import LoneForm
from nfnet.solver.method import Method, Result, RightSide, State, Stop
from nfnet.solver.rank.estimates import is_invertible
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.rank.thresholds import cholesky_condition
from nfnet.solver.route import Stage
from nfnet.solver.scaling import EVEN, balance, moderate, sinkhorn
from nfnet.solver.status import Status
from nfnet.solver.stopping.criterion import Criterion
from nfnet.solver.stopping.pose import pose

LARGEST = 2**15  # entries of a matrix; eight of them fit a core's cache

#: A form, its inverse, and a bound on the stiffness.
Inverted = tuple[LoneForm, Solve, float]


class SmallSystem(Method):
    """It refines one vector that needs no scaling, and leaves all else to the `general` method."""

    def __init__(
        self, long: Inverted, short: Inverted, criterion: Criterion, general: Callable[[], Method]
    ) -> None:
        self.sides, self.criterion, self._build_general = (short, long), criterion, general
        self.square = long[0].square

    @cached_property
    def general(self) -> Method:
        return self._build_general()

    def solve(self, side: RightSide, start: State | None, stop: Stop) -> Result | None:
        if side.v.shape[-1] == 1 and (side.uncoupled or not self.square) and (found := self._refined(side)):
            return found
        return self.general.solve(side, start, stop)

    def _refined(self, side: RightSide) -> Result | None:
        (form, inverse, stiffness), criterion, given = self.sides[side.long], self.criterion, as_lone(side.v)
        v, bound = (
            given.astype(np.promote_types(given.dtype, np.float64), copy=False),
            moderate(criterion.data),
        )
        if not 1 / bound < norm(v) < bound:
            return None
        stop = Stop(criterion, rank=FULL_RANK, stiffness=stiffness)
        problem = pose(form, RightSide(v, side.long), None, stop)
        best, status, record = refine(problem, lambda gauge: (inverse(gauge.g), None), stop)
        if status:
            return None
        z, r = best.state
        if self.square:
            z, r = (z, np.zeros_like(z)) if side.long else (np.zeros_like(z), z)
        elif side.long and form.balance is not None and best.residual_error <= criterion.accept:
            r = np.zeros_like(r)  # as in `Solver.solve`
        result = Result.from_lone(z.astype(given.dtype, copy=False), r.astype(given.dtype), record, status)
        result.full_rank = True
        result.route = [
            Stage(
                "small LU" if self.square else "small Cholesky",
                "factor",
                int(record[0]),
                Status.CONVERGED,
                False,
            )
        ]
        return result


def small_system(
    matrix: Dense, damp: Tensor | None, criterion: Criterion, general: Callable[[], Method]
) -> Method | None:
    """None unless the matrix plainly has full rank and needs no scaling."""
    A, bound = as_array(matrix.values)[0], moderate(criterion.data)
    A = A.astype(np.promote_types(A.dtype, np.float64), copy=False)
    damping = None if damp is None else damp.item() * damp.item()
    if not 1 / bound < norm(A) < bound or (damping or 0.0) > bound * bound:
        return None
    if damping is None and len(A) == A.shape[1]:
        sides = _square(A, criterion)
        return sides and SmallSystem(*sides, criterion, general)
    normal = _normal(A, damping, criterion)
    return normal and SmallSystem(normal, normal, criterion, general)


def _inverse(matrix: np.ndarray) -> np.ndarray | None:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None


def _normal(A: np.ndarray, damping: float | None, criterion: Criterion) -> Inverted | None:
    """N⁻¹, where a Cholesky factor would do."""
    flipped, least = len(A) < A.shape[1], 1 / moderate(criterion.data)
    B, adjoint = (A.conj().T, A) if flipped else (A, A.conj().T)
    (m, n), gram, even = B.shape, adjoint.dot(B), None
    if damping:
        gram.flat[:: n + 1] += damping
    scale = np.sqrt(gram.diagonal().real)
    if min(scale.tolist()) < least:
        return None
    outer = scale[:, None] * scale
    inverse, limit = _inverse(gram / outer), cholesky_condition(criterion, n, damping is not None)
    if m > n and not flipped:
        limit = min(limit, WORTHWHILE_FROM)
    if inverse is None or not (condition := norm(inverse) ** 0.5) < limit:
        return None
    if not flipped:
        sizes = abs(A).max(1)
        if (lightest := sizes.min()) == 0:
            return None
        if sizes.max() > EVEN * lightest:
            even = balance(Dense.of_array(A))
    form = LoneForm((m, n), B.dot, adjoint.dot, False, damping, scale, 1 / scale, even and even.as_lone())
    return form, (inverse / outer).dot, 1.0 if even is None else max(1.0, min(even.spread, condition))


def _square(A: np.ndarray, criterion: Criterion) -> tuple[Inverted, Inverted] | None:
    """A⁻¹ and A⁻ᴴ."""
    squares = (A * A.conj()).real
    with np.errstate(all="ignore"):
        scales = sinkhorn(squares.dot, squares.T.dot, np.ones(len(A)))
    if scales is None or scales[0].max() * scales[1].max() > moderate(criterion.data):
        return None
    rows, columns = scales
    if (inverse := _inverse(rows[:, None] * A * columns)) is None:
        return None
    both = inverse, inverse.conj().T
    if not is_invertible(
        lambda v, adjoint: both[adjoint].dot(v), probe_array(len(A), criterion.work), criterion
    ):
        return None
    inverse, adjoint = inverse * (columns[:, None] * rows), A.conj().T
    return (
        (LoneForm(A.shape, A.dot, adjoint.dot, True, None, 1 / columns, rows, None), inverse.dot, 1.0),
        (
            LoneForm(A.shape, adjoint.dot, A.dot, True, None, 1 / rows, columns, None),
            inverse.conj().T.dot,
            1.0,
        ),
    )
