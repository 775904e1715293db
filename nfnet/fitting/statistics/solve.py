"""The step from a solve to its `Statistics`, which records the residual and keeps a copy of A."""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments, as_members, columns_as_members
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.ordinary import apply_weights, set_up
from nfnet.errors import InputError
from nfnet.fitting.robust.evidence import with_trust
from nfnet.fitting.robust.knowledge import Trust
from nfnet.fitting.statistics.distrust import NO_TRUST, sandwich_factor, trusted_sample
from nfnet.fitting.statistics.factors import may_be_formed
from nfnet.fitting.statistics.figures import Fit, Statistics
from nfnet.fitting.statistics.finish import energy_norm, finish, may_be_unfinished, without_limits
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.dense import Dense
from nfnet.solution import report_failures
from nfnet.solver.reporting.status import Status
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import in_transform


def check_statistics(matrix: Matrix) -> None:
    """Refuse a system that can have no statistics."""
    if matrix.sharded or in_transform():
        raise InputError(
            "statistics work with neither a sharded A, torch.func nor forward mode: leave them out"
        )
    if matrix.members == 0 or 0 in matrix.shape:
        raise InputError("an empty system has no statistics: leave them out")


@torch.no_grad()
def statistics_of(
    arguments: Arguments,
    options: Options,
    solved: BlockSolution,
    robust: Trust | None,
    trust: Tensor | None,
    cache: Cache[Solver] | None,
) -> Statistics:
    """Return the statistics of a solve. `cache` holds its set-up, unless there is `trust`."""
    layout = arguments.layout
    separated = 1
    if trust is not None:
        # Each column of b has its own trust, and so its own weighted A.
        separated = trust.shape[2]
        arguments = columns_as_members(arguments)
        trust = as_members(trust)
        solved = solved._replace(x=as_members(solved.x), status=as_members(solved.status))
        options = _with_default_preconditioner(options)
        cache = None

    shortfall: Tensor | float = 0.0
    if may_be_unfinished(solved, options, arguments.matrix):
        weighted = arguments if trust is None else with_trust(arguments, trust)
        options = without_limits(options)
        cache = Cache() if trust is None else None
        finished = finish(weighted, options, solved.x.detach(), cache)
        # A failure of the solve itself has been reported already.
        unreported = finished.status * (solved.status == Status.CONVERGED.value)
        report_failures(unreported, options.on_failure, "the solve for the noise")
        shortfall = energy_norm(weighted, finished.x - solved.x)
        solved = finished

    if robust is None or trust is None:
        fit = _plain_fit(arguments, options, solved)
    else:
        fit = _robust_fit(arguments, solved.x.detach(), trust, robust)
        arguments = with_trust(arguments, trust * (trust > NO_TRUST))
    fit = fit._replace(separated=separated, shortfall=shortfall)
    return Statistics(_lasting_solver(arguments, options, cache), fit, layout)


def _lasting_solver(arguments: Arguments, options: Options, cache: Cache[Solver] | None) -> Solver:
    """Return a solver that holds its own copy of the weighted A, for figures that are read later."""
    if not isinstance(arguments.matrix, Stored) and may_be_formed(arguments.matrix, options.max_memory):
        # An Operator cannot be copied, and may have changed by the time that a figure is read.
        arguments = replace(arguments, matrix=Dense(arguments.matrix.dense()))
        cache = None
    if cache is None:
        options = _with_default_preconditioner(options)
        cache = Cache()
    arguments, setup, _ = set_up(arguments, options, cache)
    return setup.solver(arguments.damp, setup.matrix.parameters)


def _with_default_preconditioner(options: Options) -> Options:
    """Drop the user's preconditioner and step rules, which were meant for the system as it was given."""
    return replace(options, preconditioner="auto", network=None)


def _plain_fit(arguments: Arguments, options: Options, solved: BlockSolution) -> Fit:
    """Describe a fit in which every equation of positive weight counts."""
    m, n = arguments.matrix.shape
    weights = arguments.weights
    present = torch.ones_like(arguments.b[..., :1].real) if weights is None else weights > 0
    count = present[:, : m - arguments.penalties].sum(1, keepdim=True).to(solved.residual.dtype)
    has_full_rank = bool(torch.as_tensor(solved.full_rank).all()) or bool(options.assume)
    return Fit(
        residual=solved.residual.clone(),
        equations=count,
        penalties=arguments.penalties,
        independent=m >= n and has_full_rank,
    )


def _robust_fit(arguments: Arguments, x: Tensor, trust: Tensor, robust: Trust) -> Fit:
    """Describe a fit by its trusted equations, and keep the residuals of the others for a second look."""
    matrix, b = apply_weights(arguments)
    sizes = (b - matrix.matvec(x)).abs()
    if arguments.weights is not None:
        trust = trust * (arguments.weights > 0)
        sizes = torch.where(arguments.weights > 0, sizes, torch.inf)
    own_rows = arguments.b.shape[1] - arguments.penalties
    sizes = sizes[:, :own_rows]
    trust = trust[:, :own_rows]
    trusted, distrusted = trusted_sample(sizes, trust)
    return Fit(
        residual=trusted.residual,
        equations=trusted.equations,
        penalties=arguments.penalties,
        independent=False,
        inflation=sandwich_factor(sizes, trust),
        distrusted=distrusted,
        noise_was_given=robust.noise is not None,
    )
