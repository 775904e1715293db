"""The ordinary solve: a converged, differentiable solve of  min Σ w |b - A x|² + λ²‖x‖²."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.implicit import solve_pair
from nfnet.autodiff.lease import Setup
from nfnet.autodiff.zero_weights import has_learned_zero_weights, with_derivative_in_zero_weights
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.sharded import ShardedMatrix
from nfnet.solution import BlockFigures, Solution
from nfnet.solver.algebra.balance import VERY_UNEVEN
from nfnet.solver.reporting.route import Stage
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import concrete, full_precision


def roots_of(weights: Tensor) -> Tensor:
    """Return √w, with a gradient of zero at w = 0, where the true one is infinite."""
    return torch.where(weights > 0, weights, 1.0).sqrt() * (weights > 0)


def apply_weights(arguments: Arguments) -> tuple[Matrix, Tensor]:
    """Return √w A and √w b. A weight of zero gets no gradient from these."""
    if arguments.weights is None:
        return arguments.matrix, arguments.b
    roots = roots_of(arguments.weights)
    return arguments.matrix.scaled(roots), arguments.b * roots


def _weights_need_double(arguments: Arguments) -> bool:
    """Whether rounding the heavy rows to single precision would outweigh the light ones."""
    weights = arguments.weights
    if weights is None or weights.dtype != torch.float32:
        return False
    if not (isinstance(arguments.matrix, Stored) and weights.is_cpu):
        return False
    values = concrete(weights).detach()
    return values.numel() > 0 and bool(((values > 0) & (values * VERY_UNEVEN < values.max())).any())


class Weighted(NamedTuple):
    #: The arguments, in the precision that their weights need.
    arguments: Arguments
    #: The set-up for √w A.
    setup: Setup
    #: √w b.
    b: Tensor


def set_up(arguments: Arguments, options: Options, cache: Cache[Solver] | None) -> Weighted:
    """Apply the weights. The set-up does its work only when it is first asked for its solver."""
    if _weights_need_double(arguments):
        options = replace(options, precision=arguments.matrix.dtype)
        arguments = arguments.widened()
    matrix, b = apply_weights(arguments)
    options = options.for_system(stored=matrix.source is None, weighted=arguments.weights is not None)
    return Weighted(arguments, Setup(matrix, options, arguments.batch, cache), b)


def solve_weighted(
    arguments: Arguments, options: Options, cache: Cache[Solver] | None = None, needs_alpha: bool = False
) -> tuple[BlockSolution, list[Stage]]:
    """Solve on blocks, and return the route too."""
    dtype = arguments.b.dtype
    arguments, setup, b = set_up(arguments, options, cache)
    learns_zero_weights = has_learned_zero_weights(arguments)
    guess = None if arguments.guess is None else arguments.guess.detach()
    solved, route = solve_pair(setup, b, None, arguments.damp, guess, needs_alpha or learns_zero_weights)
    if learns_zero_weights:
        solved = solved._replace(x=with_derivative_in_zero_weights(arguments, setup, solved))
    if isinstance(setup.matrix, ShardedMatrix):
        solved = solved._replace(x=setup.matrix.peers.released(solved.x))
    if b.dtype != dtype:
        real = dtype.to_real()
        solved = solved._replace(
            x=solved.x.to(dtype), residual=solved.residual.to(real), history=solved.history.to(real)
        )
    return solved, route


def as_solution(
    arguments: Arguments, solved: BlockSolution, route: Sequence[Stage], trust: Tensor | None = None
) -> Solution:
    """Return the blocks in the user's shapes and dtype, and the trust without a regularizer's rows."""
    layout = arguments.layout
    x = layout.like_x(solved.x)
    if x.dtype != arguments.result:
        x = x.to(arguments.result)
    if trust is not None:
        trust = layout.like_b(trust[:, : trust.shape[1] - arguments.penalties])
    figures = BlockFigures(solved.status, solved.steps, solved.residual, solved.history)
    return Solution(x, trust, route, layout, figures)


def ordinary_solution(arguments: Arguments, options: Options, cache: Cache[Solver] | None) -> Solution:
    """Solve, and leave it to the caller to report a failure."""
    options.check_shape(arguments.matrix.shape)
    with full_precision(arguments.matrix.device):
        solved, route = solve_weighted(arguments, options, cache)
    return as_solution(arguments, solved, route)
