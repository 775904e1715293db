"""The entry to this package, which chooses the kind of fit that a call asks for."""

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import as_solution, solve_weighted
from nfnet.fitting.bounded.solve import solve_within
from nfnet.fitting.early_stopping.solve import solve_cgls
from nfnet.fitting.regularizer import own_residual
from nfnet.fitting.robust.knowledge import Trust
from nfnet.fitting.robust.solve import solve_robust
from nfnet.fitting.statistics.finish import solve_for_statistics
from nfnet.fitting.statistics.solve import check_statistics, statistics_of
from nfnet.solution import Solution
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import full_precision


def fit(
    arguments: Arguments, options: Options, robust: Trust | None, cache: Cache[Solver] | None
) -> Solution:
    """Solve with early stopping, statistics, trust, bounds or a regularizer. The caller reports a failure."""
    options.check_shape(arguments.matrix.shape)
    options.check_mix(bounded=arguments.bounds is not None, robust=robust is not None)
    if options.statistics:
        check_statistics(arguments.matrix)
        # The statistics are worked out later, from the copy of A that a cache keeps.
        cache = cache or Cache()

    trust = None
    statistics = None
    with full_precision(arguments.matrix.device):
        if options.method == "cgls":
            solved, route = solve_cgls(arguments, options)
        elif options.statistics:
            solved, route, trust, options = solve_for_statistics(arguments, options, robust, cache)
        elif robust is not None:
            solved, route, trust = solve_robust(arguments, options, robust)
        elif arguments.bounds is not None:
            solved, route = solve_within(arguments, options, cache)
        else:
            solved, route = solve_weighted(arguments, options, cache)
        if arguments.penalties:
            solved = solved._replace(residual=own_residual(arguments, solved.x, trust))
        if options.statistics:
            statistics = statistics_of(arguments, options, solved, robust, trust, cache)
    solution = as_solution(arguments, solved, route, trust)
    solution.statistics = statistics
    return solution
