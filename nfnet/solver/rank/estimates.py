"""Cheap evidence of how near a matrix is to singular, from its damping or from a factor."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from nfnet.operators.probes import seeded_normal
from nfnet.solver.algebra.arithmetic import Vector, everywhere, larger, norm
from nfnet.solver.algebra.forms import BlockForm, Form
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion

# A matrix has full rank if ‖A⁻¹‖ lies below this share of 1 / cut. One round of inverse iteration may fall
# short of that norm, which the margin allows for.
_LARGEST_INVERSE = 0.25
# A factor may be this many times further from its matrix than the backward error of one solve shows.
_BACKWARD_ERROR_MARGIN = 4.0


def random_vectors(form: BlockForm, count: int = 1) -> Tensor:
    """Return seeded normal vectors of B's width, the same for every member."""
    matrix = form.matrix
    vectors = seeded_normal((1, form.shape[1], count), matrix.dtype, matrix.device, seed=2)
    return vectors.expand(matrix.members, -1, -1)


def damping_fixes_rank(form: Form) -> bool:
    """Whether damping alone keeps x out of B's null space, where rounding puts about eps ‖r‖ / λ²."""
    if form.damping is None:
        return False
    return bool((form.damping > thresholds.faint_damping(form.damping.dtype) * form.diagonal).all())


def is_invertible(
    solve: Callable[[Vector, bool], Vector],
    probe: Vector,
    criterion: Criterion,
    growth: float = 0.0,
    product: Callable[[Vector], Vector] | None = None,
) -> bool:
    """Whether an equilibrated matrix has full rank, by one round of inverse iteration with its LU factor.

    `solve(v, adjoint)` solves with the factor, and `probe` is a random vector. A factor whose entries have
    grown is the exact factor of a matrix `growth` roundings away. Where the growth is unknown, the matrix's
    `product` shows it.
    """
    cut = max(thresholds.cut(criterion), growth * thresholds.resolution(criterion))
    with np.errstate(all="ignore"):
        image = solve(probe, False)
        size = norm(image)
        if not everywhere(size < math.inf):
            return False
        inverse_norm = norm(solve(image / size, True))
        if product is None:
            return everywhere(inverse_norm * cut < _LARGEST_INVERSE)
        distance = _BACKWARD_ERROR_MARGIN * norm(probe - product(image)) / size
        return everywhere(inverse_norm * larger(distance, cut) < _LARGEST_INVERSE)
