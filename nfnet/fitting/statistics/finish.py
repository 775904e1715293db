"""Statistics describe the least-squares solution, so a solve that is to have them must not stop short of it.

A residual of tol ‖b‖ can be far above the noise, and x is then many standard errors from that solution.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.ordinary import apply_weights, solve_weighted
from nfnet.fitting.regularizer import own_residual
from nfnet.fitting.robust.knowledge import Trust
from nfnet.fitting.robust.solve import solve_robust
from nfnet.operators.base import Matrix
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import column_units
from nfnet.solver.reporting.route import Stage
from nfnet.solver.reporting.status import Status
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.solver.tolerances.criterion import criterion_for


class Attempt(NamedTuple):
    """A solve, with the options that it was run with."""

    solved: BlockSolution
    route: list[Stage]
    trust: Tensor | None
    options: Options


def _has_loose_tol(options: Options, matrix: Matrix) -> bool:
    """Tell whether `tol` may stop a solve above rounding level."""
    double = torch.promote_types(matrix.dtype, torch.float64)
    rounding = criterion_for(matrix.dtype, double, max(matrix.shape)).rounding
    return options.tol is not None and options.tol > rounding


def tightened(options: Options, matrix: Matrix) -> Options:
    """Drop a loose `tol` if statistics are asked for."""
    if options.statistics and _has_loose_tol(options, matrix):
        return replace(options, tol=None)
    return options


def solve_for_statistics(
    arguments: Arguments, options: Options, robust: Trust | None, cache: Cache[Solver] | None
) -> Attempt:
    """Solve to rounding level. Where that fails, as it may within `max_iter`, meeting `tol` is enough."""

    def attempt(options: Options) -> Attempt:
        if robust is not None:
            solved, route, trust = solve_robust(arguments, options, robust)
            return Attempt(solved=solved, route=route, trust=trust, options=options)
        solved, route = solve_weighted(arguments, options, cache)
        return Attempt(solved=solved, route=route, trust=None, options=options)

    first = attempt(tightened(options, arguments.matrix))
    was_tightened = first.options.tol != options.tol
    if was_tightened and first.solved.status.any():
        return attempt(options)
    return first


def may_be_unfinished(solved: BlockSolution, options: Options, matrix: Matrix) -> bool:
    """Tell whether x may be further from the least-squares solution than rounding explains."""
    failed = solved.status > Status.TOLERANCE_UNREACHABLE.value
    return _has_loose_tol(options, matrix) or bool(failed.any())


def without_limits(options: Options) -> Options:
    """Allow any number of steps and any method. A user's own preconditioner may be the only good one."""
    preconditioner = options.preconditioner if callable(options.preconditioner) else "auto"
    return replace(options, tol=None, max_iter=None, preconditioner=preconditioner, network=None)


def finish(arguments: Arguments, options: Options, x: Tensor, cache: Cache[Solver] | None) -> BlockSolution:
    """Continue the solve from x. The residual that is returned leaves out a regularizer's rows."""
    solved, _ = solve_weighted(replace(arguments, guess=x), options, cache)
    if arguments.penalties:
        return solved._replace(residual=own_residual(arguments, solved.x, None))
    return solved


def energy_norm(arguments: Arguments, change: Tensor) -> Tensor:
    """Return √(dᴴ N d) for a change d in x. Over the noise, it bounds each entry of d in standard errors."""
    weighted, _ = apply_weights(arguments)
    image = weighted.matvec(change)
    if arguments.damp is not None:
        image = torch.cat([image, arguments.damp * change], 1)
    unit = column_units(image)  # In this unit no square overflows.
    return unit * norm(image / unit)
