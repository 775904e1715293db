"""The derivative of a solve in weights that are zero, where √w has none."""

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.implicit import solve_pair
from nfnet.autodiff.lease import Setup
from nfnet.operators.base import Matrix
from nfnet.operators.probes import seeded_normal
from nfnet.torch_support.modes import concrete, needs_gradient, transformed


def has_learned_zero_weights(arguments: Arguments) -> bool:
    weights = arguments.weights
    if weights is None or not (needs_gradient(weights) or transformed()):
        return False
    return arguments.matrix.anywhere(bool((concrete(weights) == 0).any()))


def with_derivative_in_zero_weights(arguments: Arguments, setup: Setup, solved: BlockSolution) -> Tensor:
    """Return the same x, with first and second derivatives in the weights that are zero.

    Their equations add N⁺ Aᴴ w (b - A x) to x, which is zero. Each round makes one more order right.
    """
    assert arguments.weights is not None and solved.alpha is not None
    matrix = arguments.matrix
    is_zero = arguments.weights == 0
    is_wide = matrix.shape[0] < matrix.shape[1]
    if arguments.damp is None and (is_wide or not concrete(torch.as_tensor(solved.full_rank)).all()):
        # An equation that raises the rank moves x by a jump, which has no derivative.
        is_zero = is_zero & _lies_in_row_space(matrix, setup)
        if not matrix.anywhere(bool(concrete(is_zero).any())):
            return solved.x
    zero_weights = arguments.weights * is_zero
    x = solved.x
    for _ in range(2):
        descent = matrix.rmatvec(zero_weights * (arguments.b - matrix.matvec(x)))
        x = solved.x + _solve_normal(setup, descent, arguments.damp, solved.alpha)
    return x


def _solve_normal(setup: Setup, v: Tensor, damp: Tensor | None, alpha: Tensor) -> Tensor:
    """Return N⁺ v, for N = AᴴA + λ² and the weighted A."""
    solved, _ = solve_pair(setup, None, v, damp)
    if not setup.flipped:
        return -solved.x / alpha
    if damp is None:
        twice, _ = solve_pair(setup, solved.u, None, None)  # N⁺ is A⁺ A⁺ᴴ.
        return twice.x
    return solved.x * alpha * (damp > 0) / torch.where(damp > 0, damp, 1.0).square()


@torch.no_grad()
def _lies_in_row_space(matrix: Matrix, setup: Setup) -> Tensor:
    """Mark the rows that are combinations of the weighted rows. They are orthogonal to every null vector."""
    probes = seeded_normal((setup.matrix.members, matrix.shape[1], 2), matrix.dtype, matrix.device)
    solved, _ = solve_pair(setup, setup.matrix.matvec(probes), None, None)
    overlaps = matrix.matvec(probes - solved.x).abs().amax(2, keepdim=True)
    return overlaps <= torch.finfo(overlaps.dtype).eps ** 0.25 * matrix.row_sizes
