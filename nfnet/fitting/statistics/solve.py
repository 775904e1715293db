"""From a solve to its `Statistics`."""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments, as_members, columns_as_members
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.row_weights import apply_weights, set_up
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
    """`cache` holds the solve's set-up, unless there is `trust`."""
    layout = arguments.layout
    separated = 1
    if trust is not None:
        separated = trust.shape[2]
        arguments = columns_as_members(arguments)
        trust = as_members(trust)
        solved = solved._replace(x=as_members(solved.x), status=as_members(solved.status))
        options = replace(options, preconditioner="auto", network=None)
        cache = None

    shortfall: Tensor | float = 0.0
    if may_be_unfinished(solved, options, arguments.matrix):
        weighted = arguments if trust is None else with_trust(arguments, trust)
        options = without_limits(options)
        cache = Cache() if trust is None else None
        finished = finish(weighted, options, solved.x.detach(), cache)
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
    if not isinstance(arguments.matrix, Stored) and may_be_formed(arguments.matrix, options.max_memory):
        # An Operator cannot be copied, and may have changed by the time that a figure is read.
        arguments, cache = replace(arguments, matrix=Dense(arguments.matrix.dense())), None
    if cache is None:
        options, cache = replace(options, preconditioner="auto", network=None), Cache()
    arguments, setup, _ = set_up(arguments, options, cache)
    return Statistics(setup.solver(arguments.damp, setup.matrix.parameters), fit, layout)


def _plain_fit(arguments: Arguments, options: Options, solved: BlockSolution) -> Fit:
    m, n = arguments.matrix.shape
    weights = arguments.weights
    present = torch.ones_like(arguments.b[..., :1].real) if weights is None else weights > 0
    count = present[:, : m - arguments.penalties].sum(1, keepdim=True).to(solved.residual.dtype)
    independent = m >= n and bool(torch.as_tensor(solved.full_rank).all() or options.assume)
    return Fit(solved.residual.clone(), count, arguments.penalties, independent)


def _robust_fit(arguments: Arguments, x: Tensor, trust: Tensor, robust: Trust) -> Fit:
    matrix, b = apply_weights(arguments)
    sizes = (b - matrix.matvec(x)).abs()
    if arguments.weights is not None:
        trust = trust * (arguments.weights > 0)
        sizes = torch.where(arguments.weights > 0, sizes, torch.inf)
    own = arguments.b.shape[1] - arguments.penalties
    sizes = sizes[:, :own]
    trust = trust[:, :own]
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
