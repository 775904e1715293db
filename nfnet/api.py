"""`solve` and `prepare`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nfnet.arguments.bounds import as_pair, check_bounds
from nfnet.arguments.gather import NO_B, gather
from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.arguments.regularizer import own_residual
from nfnet.arguments.sharded import agree_on_options
from nfnet.autodiff.capture import Captured, is_dense, is_plain, refuse_trace, solve_in_graph
from nfnet.autodiff.row_weights import set_up
from nfnet.fitting.bounded.solve import solve_within
from nfnet.fitting.early_stopping.solve import solve_cgls
from nfnet.fitting.robust.knowledge import Trust
from nfnet.fitting.robust.solve import as_trust, solve_robust
from nfnet.fitting.statistics.finish import solve_for_statistics, tightened
from nfnet.fitting.statistics.solve import check_statistics, statistics_of
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.operator import Operator
from nfnet.solution import Solution, report_failures
from nfnet.solver.interfaces.settings import MAX_MEMORY
from nfnet.solver.reporting.status import Status
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import full_precision, must_stay_in_graph, uncompiled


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
    given, options = (
        (A, b, damp, weights, x0),
        (tol, max_iter, preconditioner, network, assume, on_failure, max_memory),
    )
    ordinary = (
        robust is False and method == "auto" and regularizer is None and bounds is None and not statistics
    )
    if ordinary and must_stay_in_graph() and is_dense(*given) and is_plain(options):
        return Captured(*solve_in_graph(*given, False, *options))  # type: ignore[return-value]
    return _solve((*given, regularizer, bounds), (*options, method, statistics), robust)


_NAMES = [
    "tol",
    "max_iter",
    "preconditioner",
    "network",
    "assume",
    "on_failure",
    "max_memory",
    "method",
    "statistics",
]


@uncompiled
def _solve(given: tuple[Any, ...], options: tuple[Any, ...], robust: Any) -> Solution:
    refuse_trace()
    checked = Options(**dict(zip(_NAMES, options, strict=True)))
    trust = as_trust(robust)
    return run(gather(*given, rules=(trust and trust.network,)), checked, trust, None)


def run(
    arguments: Arguments, options: Options, robust: Trust | None, cache: Cache[Solver] | None
) -> Solution:
    refuse_trace()
    agree_on_options(arguments.matrix, options, robust is not None)
    options.check_shape(arguments.matrix.shape)
    options.check_mix(arguments.bounds is not None, robust is not None)
    layout, trust, on_purpose = (
        arguments.layout,
        None,
        options.method == "cgls" and options.max_iter is not None,
    )
    if options.statistics:
        check_statistics(arguments.matrix)
        cache = cache or Cache()  # whose copy of A they are worked out from
    with full_precision(arguments.matrix.device):
        if options.method == "cgls":
            solved, route = solve_cgls(arguments, options)
        elif options.statistics:
            solved, route, trust, options = solve_for_statistics(arguments, options, robust, cache)
        elif robust is None:
            solved, route = solve_within(arguments, options, cache)
        else:
            solved, route, trust = solve_robust(arguments, options, robust)
        if arguments.penalties:
            solved = solved._replace(residual=own_residual(arguments, solved.x, trust))
        statistics = None
        if options.statistics:
            statistics = statistics_of(arguments, options, solved, robust, trust, cache)
    trust = None if trust is None else layout.like_b(trust[:, : trust.shape[1] - arguments.penalties])
    x = layout.like_x(solved.x)
    solution = Solution(
        x if x.dtype == arguments.result else x.to(arguments.result), trust, route, layout, solved
    )
    solution.statistics = statistics
    status = solved.status * (solved.status != Status.MAX_ITER.value) if on_purpose else solved.status
    report_failures(status, options.on_failure, "the solve", solution)
    return solution


class System:
    """A matrix with its set-up, made by `prepare`.

    It keeps a copy of the entries. Each solve compares A with that copy, and sets up again if A has changed.
    """

    _regularizer = _bounds = None  # for one that an earlier release pickled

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
        self._given, self._options, self._robust = (A, damp, weights), options, robust
        self._regularizer, self._bounds = regularizer, None if bounds is None else as_pair(bounds)
        self._cache: Cache[Solver] = Cache()
        options.check_mix(bounds is not None, robust is not None)
        if bounds is not None:
            check_bounds(bounds)
        if isinstance(A, Operator) and A.dtype is None:
            return  # b will tell the dtype
        with torch.no_grad():
            arguments = gather(A, NO_B, damp, weights, None, regularizer)
            agree_on_options(arguments.matrix, options, robust is not None)
            options.check_shape(arguments.matrix.shape)
            if robust is None and bounds is None and options.method == "auto":
                with full_precision(arguments.matrix.device):
                    options = tightened(options, arguments.matrix)
                    arguments, setup, _ = set_up(arguments, options, self._cache)
                    setup.solver(arguments.damp, setup.matrix.parameters)

    @uncompiled
    def solve(self, b: Any, x0: Any = None) -> Solution:
        """As `nfnet.solve`, with the options given to `prepare`."""
        (A, damp, weights), robust = self._given, as_trust(self._robust or False)
        arguments = gather(
            A, b, damp, weights, x0, self._regularizer, self._bounds, rules=(robust and robust.network,)
        )
        return run(arguments, self._options, robust, self._cache)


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
