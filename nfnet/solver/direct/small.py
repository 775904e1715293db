"""One small dense system, inverted and refined in NumPy, where torch's overhead would be most of the time.

The tests of rank and of convergence are those of every other method. A system whose rank is not plain, or
that needs scaling or extra precision, is declined, and goes on to the general dense methods.

Each inverse is formed outright, which for so few unknowns takes fewer calls than a factor and its solves. The
route still names the factor that the general methods would have taken.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nfnet.operators.probes import probe_array
from nfnet.solver.algebra.arithmetic import array_norm, as_1d
from nfnet.solver.algebra.balance import EVEN, Balance, array_balance
from nfnet.solver.algebra.products import ArrayForm
from nfnet.solver.algebra.scaling import sinkhorn
from nfnet.solver.direct.extra_precision import ILL_CONDITIONED
from nfnet.solver.direct.refinement import Refined, array_result, refine
from nfnet.solver.interfaces.factor import Solve
from nfnet.solver.interfaces.method import Method, RightHandSide, StoppingRule
from nfnet.solver.interfaces.result import Result, Start
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.rank.estimates import is_invertible
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.stopping.pose import problem_class
from nfnet.solver.tolerances.criterion import Criterion
from nfnet.solver.tolerances.thresholds import cholesky_condition, cut, null_with_even_rows, plain_rank

# Up to this many entries, eight matrices fit into a core's cache, and torch's overhead outweighs its speed.
_MOST_ENTRIES = 2**15
# Rows or columns of a singular matrix may differ by up to this ratio. Its square times eps, by which the null
# space can then be off, is still far below what the general methods would report as too uneven.
_MOST_SPREAD = 1e3
# The probe is only read, so one for each size can be kept.
_probe = lru_cache(maxsize=16)(probe_array)


def is_small(rows: int, columns: int, settings: Settings) -> bool:
    """Whether the methods for small systems suit a matrix of this shape. They know no `tol` or step limit."""
    may_factor = settings.preconditioner in ("auto", "factor") and settings.method == "auto"
    has_no_limits = settings.tol is None and settings.max_iter is None
    return may_factor and has_no_limits and settings.shortcut and 0 < rows * columns <= _MOST_ENTRIES


@dataclass(slots=True)
class _NullSpace:
    """The twin of `rank.null_space.Rank` on arrays."""

    basis: np.ndarray
    scaled_basis: np.ndarray
    scale: np.ndarray

    def project(self, v: np.ndarray) -> np.ndarray:
        for _ in range(2):
            v = v - self.basis.dot(v.conj().dot(self.basis).conj())
        return v

    def deflate(self, g: np.ndarray) -> np.ndarray:
        shares = (g / self.scale).conj().dot(self.scaled_basis).conj()
        return g - self.scale * self.scaled_basis.dot(shares)


@dataclass(slots=True)
class _Inverse:
    """A form together with its inverse or pseudo-inverse."""

    form: ArrayForm
    solve: Solve
    #: A bound on the stiffness; see `rank.uneven_rows`.
    stiffness: float = 1.0
    null_space: _NullSpace | None = None


class SmallSystem(Method):
    """Iterative refinement for one vector, with an inverse for each of the two sides."""

    def __init__(self, name: str, long: _Inverse, short: _Inverse, criterion: Criterion) -> None:
        self.name = name
        self.long = long
        self.short = short
        self.criterion = criterion

    def refine(self, v: np.ndarray, long: bool) -> Refined[np.ndarray, float] | None:
        """Return the converged answer in double precision, or None if there is none or v needs scaling."""
        criterion = self.criterion
        if criterion.has_spare_digits:
            v = _in_double(v)
        if not 1 / criterion.moderate < array_norm(v) < criterion.moderate:
            return None
        inverse = self.long if long else self.short
        null_space = inverse.null_space
        reachable = v if long or null_space is None else null_space.project(v)
        problem = problem_class(inverse.form, long)(
            inverse.form,
            reachable,
            criterion,
            full_rank=null_space is None,
            deflate=None if null_space is None else null_space.deflate,
            stiffness=inverse.stiffness,
        )
        solve = inverse.solve
        refined = refine(problem, lambda measured: (solve(measured.g), None))
        if refined.status:
            return None
        if reachable is not v:
            unreached = array_norm(v - reachable)
            refined.residual = math.hypot(refined.residual, unreached)
            refined.history = [math.hypot(value, unreached) for value in refined.history]
        return refined

    def stage(self, refined: Refined[np.ndarray, float]) -> Stage:
        return Stage(self.name, "factor", int(refined.steps), Status.CONVERGED, False)

    def solve(self, side: RightHandSide, start: Start | None, stop: StoppingRule) -> Result | None:
        form = self.long.form
        if side.v.shape[-1] != 1 or (form.square and not side.may_omit_z):
            return None
        v = as_1d(side.v)
        refined = self.refine(v, side.long)
        if refined is None:
            return None
        z, r = refined.best.iterate
        if form.square:
            r = np.zeros_like(z) if side.long else z
            z = z if side.long else np.zeros_like(z)
        elif side.long and form.balance is not None and refined.best.residual_error <= self.criterion.accept:
            r = np.zeros_like(r)  # See `selection.repairs.UnevenRows`.
        result = array_result(z.astype(v.dtype, copy=False), r.astype(v.dtype), refined)
        result.full_rank = self.long.null_space is None
        result.route = [self.stage(refined)]
        return result


def small_system(A: np.ndarray, damp: float | None, criterion: Criterion) -> SmallSystem | None:
    """Invert A, or return None if it needs scaling or its rank is not plain."""
    if criterion.has_spare_digits:
        A = _in_double(A)
    bound = criterion.moderate
    if not 1 / bound < array_norm(A) < bound:
        return None
    if damp is not None:
        return _by_cholesky(A, damp * damp, criterion) if damp <= bound else None
    m, n = A.shape
    regular = _by_lu(A, criterion) if m == n else _by_cholesky(A, None, criterion)
    return regular or _by_svd(A, criterion)


def _in_double(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T


def _least(values: np.ndarray) -> float:
    """On a short array this is four times as fast as `values.min()`."""
    return values.item(values.argmin())


def _largest(values: np.ndarray) -> float:
    return values.item(values.argmax())


def _inverse(matrix: np.ndarray) -> np.ndarray | None:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None


def _by_cholesky(A: np.ndarray, damping: float | None, criterion: Criterion) -> SmallSystem | None:
    """Invert N, if it is so well conditioned that a Cholesky factor of it would do."""
    flipped = len(A) < A.shape[1]
    B = _adjoint(A) if flipped else A
    adjoint = A if flipped else _adjoint(A)
    m, n = B.shape
    gram = adjoint.dot(B)
    if damping:
        gram.flat[:: n + 1] += damping
    scale = np.sqrt(gram.diagonal().real)
    if _least(scale) < 1 / criterion.moderate:
        return None
    scales = scale[:, None] * scale
    inverse = _inverse(gram / scales)
    if inverse is None:
        return None
    condition = array_norm(inverse) ** 0.5
    limit = cholesky_condition(criterion, n, damping is not None)
    if m > n and not flipped:
        limit = min(limit, ILL_CONDITIONED)
    if not condition < limit:
        return None

    form = ArrayForm(
        shape=(m, n), forward=B.dot, backward=adjoint.dot, scale=scale, row_scale=1 / scale, damping=damping
    )
    found = _Inverse(form, (inverse / scales).dot)
    if not flipped and not _measure_rows(found, A, condition):
        return None
    return SmallSystem("small Cholesky", found, found, criterion)


def _measure_rows(inverse: _Inverse, A: np.ndarray, condition: float) -> bool:
    """Tell the test of convergence if the rows of a tall A are uneven. Return False if one is empty."""
    sizes = abs(A).max(1)
    lightest = _least(sizes)
    if lightest == 0:
        return False
    if _largest(sizes) > EVEN * lightest:
        inverse.form.balance = array_balance(A, sizes)
        inverse.stiffness = max(1.0, min(float(inverse.form.balance.spread), condition))
    return True


def _by_svd(A: np.ndarray, criterion: Criterion) -> SmallSystem | None:
    """Find N⁺, if A is singular, is well conditioned on its range, and has no extreme rows or columns."""
    flipped = len(A) < A.shape[1]
    B = _adjoint(A) if flipped else A
    sizes = abs(B)
    scale = np.sqrt((sizes * sizes).sum(0))
    if _largest(scale) > _MOST_SPREAD * _least(scale):
        return None
    _, values, right = np.linalg.svd(B / scale, full_matrices=False)
    rank = plain_rank(values.tolist(), criterion)
    if rank is None or rank == len(values):
        return None
    condition = float(values[0] / values[rank - 1])
    if condition > ILL_CONDITIONED:
        return None

    vectors = _adjoint(right)
    scaled_basis = vectors[:, rank:]
    if _largest(scale) > EVEN * _least(scale):
        # Dividing by a small scale would otherwise turn an unknown's rounding noise into a large share.
        scaled_basis = scaled_basis * (np.linalg.norm(scaled_basis, axis=1, keepdims=True) > cut(criterion))
    basis = np.linalg.qr(scaled_basis / scale[:, None]).Q
    # N⁺ is root rootᴴ, once the null space has been projected out of the root.
    root = vectors[:, :rank] / (scale[:, None] * values[:rank])
    root -= basis.dot(_adjoint(basis).dot(root))
    root_adjoint = _adjoint(root)
    form = ArrayForm(shape=B.shape, forward=B.dot, backward=_adjoint(B).dot, scale=scale, row_scale=1 / scale)
    null_space = _NullSpace(basis, scaled_basis, scale)
    found = _Inverse(form, lambda g: root.dot(root_adjoint.dot(g)), null_space=null_space)
    if not flipped and not _measure_rows(found, A, condition):
        return None
    if form.balance is not None and not _is_null_with_even_rows(A, basis, form.balance, criterion):
        return None
    return SmallSystem("small SVD", found, found, criterion)


def _is_null_with_even_rows(
    A: np.ndarray, basis: np.ndarray, balance: Balance[np.ndarray], criterion: Criterion
) -> bool:
    """Whether no light row fixes one of these directions, as `rank.uneven_rows` would ask of blocks."""
    if balance.spread > _MOST_SPREAD:
        return False
    images = np.linalg.norm(A.dot(basis) * balance.rows[:, None], axis=0)
    lengths = np.linalg.norm(basis * balance.columns[:, None], axis=0)
    return bool((images <= null_with_even_rows(criterion) * lengths).all())


def _by_lu(A: np.ndarray, criterion: Criterion) -> SmallSystem | None:
    """Find A⁻¹ and A⁻ᴴ, if the equilibrated A is invertible."""
    n = len(A)
    squares = (A * A.conj()).real
    with np.errstate(all="ignore"):
        factors = sinkhorn(squares.dot, squares.T.dot, np.ones(n))
    if factors is None:
        return None
    rows, columns = factors
    if _largest(rows) * _largest(columns) > criterion.moderate:
        return None
    equilibrated = _inverse(rows[:, None] * A * columns)
    if equilibrated is None:
        return None

    def solve_equilibrated(v: np.ndarray, adjoint: bool) -> np.ndarray:
        return (_adjoint(equilibrated) if adjoint else equilibrated).dot(v)

    if not is_invertible(solve_equilibrated, _probe(n, criterion.work), criterion):
        return None
    inverse = equilibrated * (columns[:, None] * rows)
    direct = _square_inverse(A, inverse.dot, rows, columns)
    adjoint = _square_inverse(_adjoint(A), _adjoint(inverse).dot, columns, rows)
    return SmallSystem("small LU", direct, adjoint, criterion)


def _square_inverse(A: np.ndarray, solve: Solve, rows: np.ndarray, columns: np.ndarray) -> _Inverse:
    form = ArrayForm(
        shape=A.shape, forward=A.dot, backward=_adjoint(A).dot, scale=1 / columns, row_scale=rows, square=True
    )
    return _Inverse(form, solve)
