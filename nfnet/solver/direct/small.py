"""One small dense system, factored in NumPy, where torch's overhead would be most of the time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nfnet.operators.base import as_array
from nfnet.operators.dense import Dense
from nfnet.operators.probes import probe_array
from nfnet.solver.algebra.arithmetic import as_1d, norm
from nfnet.solver.algebra.forms import ArrayForm
from nfnet.solver.algebra.scaling import EVEN, balance, moderate, sinkhorn
from nfnet.solver.direct.extra_precision import WORTHWHILE_FROM
from nfnet.solver.direct.refinement import refine
from nfnet.solver.interfaces.factor import Solve
from nfnet.solver.interfaces.method import Iterate, Method, Result, RightHandSide, StoppingRule
from nfnet.solver.rank.estimates import is_invertible
from nfnet.solver.rank.null_space import FULL_RANK, ArrayRank, Rank
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import pose
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.solver.tolerances.thresholds import cholesky_condition, plain_rank
from nfnet.torch_support.lazy import cached_property

LARGEST = 2**15  # entries of a matrix; eight of them fit a core's cache


class Inverted(NamedTuple):
    name: str
    form: ArrayForm
    inverse: Solve
    #: A bound on it.
    stiffness: float = 1.0
    rank: Rank = FULL_RANK


class SmallSystem(Method):
    """It refines one vector that needs no scaling, and leaves all else to the `general` method."""

    def __init__(
        self, long: Inverted, short: Inverted, criterion: Criterion, general: Callable[[], Method]
    ) -> None:
        self.sides, self.criterion, self._build_general = (short, long), criterion, general
        self.square = long.form.square

    @cached_property
    def general(self) -> Method:
        return self._build_general()

    def solve(self, side: RightHandSide, start: Iterate | None, stop: StoppingRule) -> Result | None:
        if side.v.shape[-1] == 1 and (side.uncoupled or not self.square) and (found := self._refined(side)):
            return found
        return self.general.solve(side, start, stop)

    def _refined(self, side: RightHandSide) -> Result | None:
        name, form, inverse, stiffness, rank = self.sides[side.long]
        criterion, given = self.criterion, as_1d(side.v)
        v, bound, full = _in_double(given), moderate(criterion.data), rank is FULL_RANK
        if not 1 / bound < norm(v) < bound:
            return None
        stop = StoppingRule(criterion, rank=rank, stiffness=stiffness)
        reachable = v if side.long or full else rank.project(v)  # type: ignore[arg-type]
        problem = pose(form, RightHandSide(reachable, side.long), None, stop, exact=True)
        best, status, record = refine(problem, lambda gauge: (inverse(gauge.g), None), stop)
        if status:
            return None
        if reachable is not v:
            left = norm(v - reachable)
            record[1:] = [math.hypot(each, left) for each in record[1:]]
        z, r = best.state
        if self.square:
            z, r = (z, np.zeros_like(z)) if side.long else (np.zeros_like(z), z)
        elif side.long and form.balance is not None and best.residual_error <= criterion.accept:
            r = np.zeros_like(r)  # as in `Solver.solve`
        result = Result.from_lone(z.astype(given.dtype, copy=False), r.astype(given.dtype), record, status)
        result.full_rank, result.route = (
            full,
            [Stage(name, "factor", int(record[0]), Status.CONVERGED, False)],
        )
        return result


def _in_double(array: np.ndarray) -> np.ndarray:
    return array if array.dtype.char in "dD" else array.astype(np.promote_types(array.dtype, np.float64))


def small_system(
    matrix: Dense, damp: Tensor | None, criterion: Criterion, general: Callable[[], Method]
) -> Method | None:
    """None unless the matrix has a plain rank and needs no scaling."""
    A, bound = _in_double(as_array(matrix.values)[0]), moderate(criterion.data)
    damping = None if damp is None else damp.item() * damp.item()
    if not 1 / bound < norm(A) < bound or (damping or 0.0) > bound * bound:
        return None
    square = damping is None and len(A) == A.shape[1]
    if square and (sides := _square(A, criterion)):
        return SmallSystem(*sides, criterion, general)
    normal = None if square else _normal(A, damping, criterion)
    if normal is None and damping is None:
        normal = _singular(A, criterion)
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
    form = ArrayForm((m, n), B.dot, adjoint.dot, False, damping, scale, 1 / scale, even and even.as_1d())
    stiffness = 1.0 if even is None else max(1.0, min(even.spread, condition))
    return Inverted("small Cholesky", form, (inverse / outer).dot, stiffness)


def _singular(A: np.ndarray, criterion: Criterion) -> Inverted | None:
    """N⁺, where the rows and the columns are even, and what is not null is well conditioned."""
    B, adjoint = (A.conj().T, A) if len(A) < A.shape[1] else (A, A.conj().T)
    sizes = abs(B)
    scale = np.sqrt((sizes * sizes).sum(0))
    for each in (scale.tolist(), *([sizes.max(1).tolist()] if B is A else [])):
        if max(each) > EVEN * min(each):
            return None
    _, values, right = np.linalg.svd(B / scale, full_matrices=False)
    kept = plain_rank(values.tolist(), criterion)
    if kept in (None, len(values)) or values[0] > WORTHWHILE_FROM * values[kept - 1]:
        return None
    vectors = right.conj().T
    basis = np.linalg.qr(vectors[:, kept:] / scale[:, None]).Q
    root = vectors[:, :kept] / (scale[:, None] * values[:kept])
    root -= basis.dot(basis.conj().T.dot(root))
    form, back = ArrayForm(B.shape, B.dot, adjoint.dot, False, None, scale, 1 / scale, None), root.conj().T
    rank = ArrayRank(basis, (vectors[:, kept:], scale))  # type: ignore[arg-type]
    return Inverted("small SVD", form, lambda g: root.dot(back.dot(g)), rank=rank)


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
    direct = ArrayForm(A.shape, A.dot, adjoint.dot, True, None, 1 / columns, rows, None)
    back = ArrayForm(A.shape, adjoint.dot, A.dot, True, None, 1 / rows, columns, None)
    return Inverted("small LU", direct, inverse.dot), Inverted("small LU", back, inverse.conj().T.dot)
