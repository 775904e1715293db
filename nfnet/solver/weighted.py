"""A converged, differentiable solve of  min Σ w |b - A x|² + λ²‖x‖²,  on blocks."""

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, needs_gradient, transformed
from nfnet.operators.sharded import ShardedMatrix
from nfnet.solver.answer import Plan
from nfnet.solver.derivatives import Solved, solve_pair
from nfnet.solver.layout import Arguments
from nfnet.solver.modes import concrete
from nfnet.solver.options import Options
from nfnet.solver.setup import Cache, Setup


def apply_weights(arguments: Arguments) -> tuple[Matrix, Tensor]:
    """√w A and √w b. A weight of zero gets no gradient from these."""
    weights = arguments.weights
    if weights is None:
        return arguments.matrix, arguments.b
    root = torch.where(weights > 0, weights, 1.0).sqrt() * (weights > 0)
    return arguments.matrix.scaled(root), arguments.b * root


def set_up(arguments: Arguments, matrix: Matrix, options: Options, cache: Cache[Plan] | None) -> Setup:
    return Setup(
        matrix,
        options.for_system(matrix.source is None, arguments.weights is not None),
        arguments.batch,
        cache,
    )


def solve_weighted(
    arguments: Arguments, options: Options, cache: Cache[Plan] | None = None
) -> tuple[Solved, str]:
    """The solve, and the name of the preconditioner that finished it."""
    matrix, b = apply_weights(arguments)
    setup = set_up(arguments, matrix, options, cache)
    solved = solve_pair(setup, b, None, arguments.damp, matrix.parameters, arguments.guess)
    weights = arguments.weights
    if (
        weights is not None
        and (needs_gradient(weights) or transformed())
        and matrix.anywhere(bool((concrete(weights) == 0).any()))
    ):
        solved = solved._replace(x=_with_zero_weights(arguments, weights * (weights == 0), setup, solved))
    if isinstance(matrix, ShardedMatrix):
        solved = solved._replace(x=matrix.peers.released(solved.x))
    return solved, setup.name


def _with_zero_weights(arguments: Arguments, zeros: Tensor, setup: Setup, solved: Solved) -> Tensor:
    """The same x, with derivatives in the weights that are zero, where √w has none.

    Their equations add N⁻¹ Aᴴ w (b - A x) to x, which is zero. Each round makes one more order right.
    """
    matrix, damp, x = arguments.matrix, arguments.damp, solved.x
    if damp is None and matrix.shape[0] < matrix.shape[1]:
        return x  # a new equation would move an underdetermined x by a jump, which has no derivative
    factor = -1 / solved.alpha
    if setup.flipped and damp is not None:
        factor = solved.alpha * (damp > 0) / torch.where(damp > 0, damp, 1.0).square()
    for _ in range(2):
        pull = matrix.rmatvec(zeros * (arguments.b - matrix.matvec(x)))
        x = solved.x + factor * solve_pair(setup, None, pull, damp, setup.matrix.parameters).x
    return x
