"""`solve` and `prepare`, which check the input and then call the package that the problem needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from nfnet.arguments.arrays import ArrayArguments, as_array_arguments
from nfnet.arguments.bounds import as_pair, check_bounds
from nfnet.arguments.gather import NO_B, gather
from nfnet.arguments.layout import Arguments, Layout
from nfnet.arguments.options import Options
from nfnet.arguments.sharded import agree_on_options
from nfnet.autodiff.capture import are_constants, is_dense, refuse_trace, solve_in_graph
from nfnet.autodiff.ordinary import ordinary_solution, set_up
from nfnet.fitting.fit import fit
from nfnet.fitting.robust.knowledge import Trust
from nfnet.fitting.robust.solve import as_trust
from nfnet.fitting.statistics.finish import tightened
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.operator import Operator
from nfnet.solution import Solution, VectorFigures, report_solution
from nfnet.solver.direct.small import is_small, small_system
from nfnet.solver.interfaces.settings import MAX_MEMORY
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.solver.tolerances.criterion import criterion_for
from nfnet.torch_support.modes import full_precision, must_stay_in_graph, uncompiled

_ONE_VECTOR = Layout((), (), columns=None)
_ONE_COLUMN = Layout((), (), columns=1)
_reused_options = lru_cache(maxsize=64, typed=True)(Options)


def solve(
    A: Any,
    b: Any,
    damp: float | Tensor = 0.0,
    weights: Any = None,
    x0: Any = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    preconditioner: str | Callable[[Tensor], Tensor] = "auto",
    network: NeuroFuzzyNetwork | str | None = None,
    robust: bool | NeuroFuzzyNetwork | Trust = False,
    assume: str | None = None,
    on_failure: str = "warn",
    max_memory: int = MAX_MEMORY,
    method: str = "auto",
    regularizer: Any = None,
    bounds: tuple[Any, Any] | None = None,
    statistics: bool = False,
) -> Solution:
    """Find the x of least norm that minimizes Σ w_i |b - A x|_i² + damp² ‖x‖² + ‖L x‖², or A⁺ b by default.

    x is differentiable in A, b, `damp`, `weights`, L and the bounds. Rank is judged with the columns of a
    tall A, or the rows of a wide one, scaled to equal length.

    Args:
        A: a dense or sparse tensor ``(..., m, n)``, a NumPy array, a SciPy sparse matrix, an `Operator`,
            an operator of SciPy, PyLops or GPyTorch, or this process's rows of a `Sharded` matrix.
        b: ``(..., m)`` or ``(..., m, k)``, told apart and broadcast as in `torch.linalg.lstsq`.
        damp: a number, or a tensor with one for each batch member.
        weights: ``(..., m)``, none negative.
        x0: a first guess, which changes the work and not the answer.
        tol: stop when ‖b - A x‖ ≤ tol ‖b‖, both as given and with all rows scaled to one size; or, if A
            cannot reach b, at the least-squares solution.
            None stops at a backward error of rounding size, as a direct method would give.
        max_iter: the most steps to take. None goes on for as long as there is progress.
        preconditioner: "auto", "none", "diagonal", "sweep", "multilevel", "factor", or a function that
            applies an approximate inverse of A (if it is positive definite), AAᴴ (if it is wide) or else AᴴA.
        network: gives the step weights. None takes the shipped rules, and "neutral" none.
        robust: True, a network or a `Trust` weights each equation by the trust that the rules put in it.
        assume: "full_rank" or "positive_definite" skips the tests for these.
        on_failure: "warn", "raise" or "ignore", for this solve and for those of its derivatives.
        max_memory: the most bytes that a factor may take.
        method: "cgls" takes plain least-squares steps from x0, for stopping early by `tol` or `max_iter`.
        regularizer: L, of any kind that A can be, with n columns. A vector ``(n,)`` is a diagonal.
        bounds: ``(lower, upper)`` on a real x. Each is a number, a tensor or None.
        statistics: fills `Solution.statistics` with the rank, the noise and the standard errors.
            The solve then goes on past `tol` to the least-squares solution, which these describe.
    """
    keywords = {
        "tol": tol,
        "max_iter": max_iter,
        "preconditioner": preconditioner,
        "network": network,
        "assume": assume,
        "on_failure": on_failure,
        "max_memory": max_memory,
        "method": method,
        "statistics": statistics,
    }
    has_no_extras = robust is False and regularizer is None and bounds is None
    fits_in_graph = has_no_extras and must_stay_in_graph() and method == "auto" and not statistics
    if fits_in_graph and is_dense(A, b, damp, weights, x0) and are_constants(keywords.values()):
        return solve_in_graph(A, b, damp, weights, x0, vectors=False, options=keywords)  # type: ignore[return-value]
    return _solve(A, b, damp, weights, x0, robust, regularizer, bounds, keywords)


@uncompiled
def _solve(
    A: Any,
    b: Any,
    damp: Any,
    weights: Any,
    x0: Any,
    robust: Any,
    regularizer: Any,
    bounds: Any,
    keywords: dict[str, Any],
) -> Solution:
    options = _checked_options(keywords)
    if weights is None and x0 is None and robust is False and regularizer is None and bounds is None:
        arrays = as_array_arguments(A, b, damp)
        if arrays is not None and _is_plain_and_small(arrays, options):
            solution = _solve_small(arrays)
            if solution is not None:
                return solution
            options = replace(options, shortcut=False)
    refuse_trace()
    trust = None if robust is False else as_trust(robust)
    arguments = gather(A, b, damp, weights, x0, regularizer, bounds, rules=_rules_of(trust))
    return run(arguments, options, trust, cache=None)


def _checked_options(keywords: dict[str, Any]) -> Options:
    """Check each set of options only once. Those with a network or a function are not kept alive for that."""
    if keywords["network"] is None and isinstance(keywords["preconditioner"], str):
        try:
            return _reused_options(**keywords)
        except TypeError:
            pass  # A value cannot be hashed, and the check will name it.
    return Options(**keywords)


def _is_plain_and_small(arrays: ArrayArguments, options: Options) -> bool:
    m, n = arrays.A.shape
    changes_the_method = options.statistics or options.network is not None or options.assume is not None
    return not changes_the_method and is_small(m, n, options)


def _solve_small(arrays: ArrayArguments) -> Solution | None:
    """Call the method that `Solver` would choose for one small system, without making blocks for it.

    The result is None wherever that method declines. `run` then finds another, or the fault in the input.
    """
    A, b, damp, dtype = arrays
    m, n = A.shape
    work = torch.complex128 if dtype.is_complex else torch.float64
    system = small_system(A, damp, criterion_for(dtype, work, max(m, n), None, False))
    if system is None:
        return None
    is_flipped = m < n
    refined = system.refine(b if b.ndim == 1 else b[:, 0], long=not is_flipped)
    if refined is None:
        return None
    z, r = refined.best.iterate
    x = (r if is_flipped else z).astype(A.dtype, copy=False)
    figures = VectorFigures(refined.steps, refined.residual, refined.history, dtype)
    route = (system.stage(refined),)
    if b.ndim == 1:
        return Solution(torch.from_numpy(x), None, route, _ONE_VECTOR, figures)
    return Solution(torch.from_numpy(x[:, None]), None, route, _ONE_COLUMN, figures)


def _rules_of(trust: Trust | None) -> list[NeuroFuzzyNetwork | None]:
    return [] if trust is None else [trust.network]


def run(
    arguments: Arguments, options: Options, robust: Trust | None, cache: Cache[Solver] | None
) -> Solution:
    """Solve for arguments that have been gathered, and report a failure as `on_failure` says."""
    refuse_trace()
    if arguments.matrix.sharded:
        agree_on_options(arguments.matrix, options, robust=robust is not None)
    has_extras = robust is not None or arguments.bounds is not None or arguments.penalties > 0
    if has_extras or options.statistics or options.method == "cgls":
        solution = fit(arguments, options, robust, cache)
    else:
        solution = ordinary_solution(arguments, options, cache)
    step_limit_is_intended = options.method == "cgls" and options.max_iter is not None
    report_solution(solution, options.on_failure, step_limit_is_intended)
    return solution


class System:
    """A matrix with its set-up, made by `prepare`.

    It keeps a copy of the entries. Each solve compares A with that copy, and sets up again if A has changed.
    """

    # A system that an earlier release pickled may lack these.
    _regularizer: Any = None
    _bounds: tuple[Any, Any] | None = None

    def __init__(
        self,
        A: Any,
        damp: Any,
        weights: Any,
        options: Options,
        robust: Trust | None,
        regularizer: Any = None,
        bounds: Any = None,
    ) -> None:
        refuse_trace()
        self._given = A, damp, weights
        self._options = options
        self._robust = robust
        self._regularizer = regularizer
        self._bounds = None if bounds is None else as_pair(bounds)
        self._cache: Cache[Solver] = Cache()
        options.check_mix(bounded=bounds is not None, robust=robust is not None)
        if bounds is not None:
            check_bounds(bounds)
        needs_b_for_dtype = isinstance(A, Operator) and A.dtype is None
        if not needs_b_for_dtype:
            self._set_up()

    @torch.no_grad()
    def _set_up(self) -> None:
        """Check the system, and set it up if that does not depend on b."""
        A, damp, weights = self._given
        options = self._options
        arguments = gather(A, NO_B, damp, weights, None, self._regularizer)
        agree_on_options(arguments.matrix, options, robust=self._robust is not None)
        options.check_shape(arguments.matrix.shape)
        if self._robust is None and self._bounds is None and options.method == "auto":
            with full_precision(arguments.matrix.device):
                arguments, setup, _ = set_up(arguments, tightened(options, arguments.matrix), self._cache)
                setup.solver(arguments.damp, setup.matrix.parameters)

    @uncompiled
    def solve(self, b: Any, x0: Any = None) -> Solution:
        """Solve as `nfnet.solve` does, with the options that were given to `prepare`."""
        A, damp, weights = self._given
        # An earlier release pickled a network or None here, and not a `Trust`.
        trust = as_trust(self._robust or False)
        arguments = gather(A, b, damp, weights, x0, self._regularizer, self._bounds, rules=_rules_of(trust))
        return run(arguments, self._options, trust, self._cache)


@uncompiled
def prepare(
    A: Any,
    damp: float | Tensor = 0.0,
    weights: Any = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    preconditioner: str | Callable[[Tensor], Tensor] = "auto",
    network: NeuroFuzzyNetwork | str | None = None,
    robust: bool | NeuroFuzzyNetwork | Trust = False,
    assume: str | None = None,
    on_failure: str = "warn",
    max_memory: int = MAX_MEMORY,
    method: str = "auto",
    regularizer: Any = None,
    bounds: tuple[Any, Any] | None = None,
    statistics: bool = False,
) -> System:
    """Set A up once for many right-hand sides. The arguments are those of `solve`."""
    options = Options(
        tol=tol,
        max_iter=max_iter,
        preconditioner=preconditioner,
        network=network,
        assume=assume,
        on_failure=on_failure,
        max_memory=max_memory,
        method=method,
        statistics=statistics,
    )
    return System(A, damp, weights, options, as_trust(robust), regularizer, bounds)
