"""A converged, differentiable solve of  min Σ w |b - A x|² + λ²‖x‖²,  on blocks."""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.implicit import BlockSolution, solve_pair
from nfnet.autodiff.lease import Setup
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.probes import seeded_normal
from nfnet.operators.sharded import ShardedMatrix
from nfnet.solver.algebra.scaling import VERY_UNEVEN
from nfnet.solver.reporting.route import Stage
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support.modes import concrete, needs_gradient, transformed


def roots_of(weights: Tensor) -> Tensor:
    """√w, with a gradient of zero at w = 0, where the true one is infinite."""
    return torch.where(weights > 0, weights, 1.0).sqrt() * (weights > 0)


def apply_weights(arguments: Arguments) -> tuple[Matrix, Tensor]:
    """√w A and √w b. A weight of zero gets no gradient from these."""
    weights = arguments.weights
    if weights is None:
        return arguments.matrix, arguments.b
    root = roots_of(weights)
    return arguments.matrix.scaled(root), arguments.b * root


def _widened(arguments: Arguments, options: Options) -> tuple[Arguments, Options]:
    """In double precision, if rounding the heavy rows in single would outweigh the light ones."""
    matrix, weights = arguments.matrix, arguments.weights
    if (
        weights is None
        or weights.dtype != torch.float32
        or not (isinstance(matrix, Stored) and weights.is_cpu)
    ):
        return arguments, options
    values = concrete(weights).detach()
    if values.numel() == 0 or not ((values > 0) & (values * VERY_UNEVEN < values.max())).any():
        return arguments, options
    return arguments.widened(), replace(options, precision=matrix.dtype)


def set_up(
    arguments: Arguments, options: Options, cache: Cache[Solver] | None
) -> tuple[Arguments, Setup, Tensor]:
    """The arguments as they are worked on, the set-up for the weighted A, and the weighted b."""
    arguments, options = _widened(arguments, options)
    matrix, b = apply_weights(arguments)
    options = options.for_system(matrix.source is None, arguments.weights is not None)
    return arguments, Setup(matrix, options, arguments.batch, cache), b


def solve_weighted(
    arguments: Arguments, options: Options, cache: Cache[Solver] | None = None, needs_alpha: bool = False
) -> tuple[BlockSolution, list[Stage]]:
    dtype = arguments.b.dtype
    arguments, setup, b = set_up(arguments, options, cache)
    matrix, weights = setup.matrix, arguments.weights
    dropped = (
        weights is not None
        and (needs_gradient(weights) or transformed())
        and matrix.anywhere(bool((concrete(weights) == 0).any()))
    )
    guess = None if arguments.guess is None else arguments.guess.detach()
    solved, route = solve_pair(setup, b, None, arguments.damp, guess, needs_alpha or dropped)
    if weights is not None and dropped:
        solved = solved._replace(x=_with_zero_weights(arguments, weights * (weights == 0), setup, solved))
    if isinstance(matrix, ShardedMatrix):
        solved = solved._replace(x=matrix.peers.released(solved.x))
    if b.dtype != dtype:
        real = dtype.to_real()
        solved = solved._replace(
            x=solved.x.to(dtype), residual=solved.residual.to(real), history=solved.history.to(real)
        )
    return solved, route


def _with_zero_weights(arguments: Arguments, zeros: Tensor, setup: Setup, solved: BlockSolution) -> Tensor:
    """The same x, with derivatives in the weights that are zero, where √w has none.

    Their equations add N⁺ Aᴴ w (b - A x) to x, which is zero. Each round makes one more order right.
    """
    matrix, damp, x = arguments.matrix, arguments.damp, solved.x
    is_wide = matrix.shape[0] < matrix.shape[1]
    if damp is None and (is_wide or not concrete(torch.as_tensor(solved.full_rank)).all()):
        # An equation that raises the rank moves x by a jump, which has no derivative.
        smooth = (arguments.weights == 0) & _lies_in_row_space(matrix, setup)
        if not matrix.anywhere(bool(concrete(smooth).any())):
            return x
        zeros = zeros * smooth
    for _ in range(2):
        pull = matrix.rmatvec(zeros * (arguments.b - matrix.matvec(x)))
        x = solved.x + _solve_normal(setup, pull, damp, solved.alpha)
    return x


def _solve_normal(setup: Setup, v: Tensor, damp: Tensor | None, alpha: Tensor) -> Tensor:
    """Return N⁺ v, for N = AᴴA + λ² and the weighted A."""
    solved, _ = solve_pair(setup, None, v, damp)
    if not setup.flipped:
        return -solved.x / alpha
    if damp is None:
        return solve_pair(setup, solved.u, None, None)[0].x  # N⁺ is A⁺ A⁺ᴴ.
    return solved.x * alpha * (damp > 0) / torch.where(damp > 0, damp, 1.0).square()


@torch.no_grad()
def _lies_in_row_space(matrix: Matrix, setup: Setup) -> Tensor:
    """Mark the rows that are combinations of the weighted rows. They are orthogonal to every null vector."""
    shape = (setup.matrix.members, matrix.shape[1], 2)
    probes = seeded_normal(shape, matrix.dtype, matrix.device)
    solved, _ = solve_pair(setup, setup.matrix.matvec(probes), None, None)
    overlaps = matrix.matvec(probes - solved.x).abs().amax(2, keepdim=True)
    return overlaps <= torch.finfo(overlaps.dtype).eps ** 0.25 * matrix.row_sizes
