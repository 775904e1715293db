"""Cheap evidence of how near a matrix is to singular: from its damping or a factor."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from nfnet.operators.probes import seeded_normal
from nfnet.solver.algebra.arithmetic import (
    Scalar,
    Vector,
    anywhere,
    everywhere,
    hypot,
    larger,
    norm,
    relative,
    smaller,
)
from nfnet.solver.algebra.forms import BlockForm, Form
from nfnet.solver.algebra.scaling import extremes
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion

_LARGEST_INVERSE = 0.25  # of a matrix of full rank, in units of 1 / cut
_ROUNDINGS = 4.0  # times the backward error that one solve shows


def random_vectors(form: BlockForm, count: int = 1) -> Tensor:
    """Seeded normal vectors of B's width."""
    matrix = form.matrix
    vectors = seeded_normal((1, form.shape[1], count), matrix.dtype, matrix.device, seed=2)
    return vectors.expand(matrix.members, -1, -1)


def firmly_damped(form: Form) -> bool:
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
    """Whether an equilibrated matrix has full rank, by a round of inverse iteration with its LU factor.

    A factor that has grown is that of a matrix so many roundings away. Where the growth is unknown, the
    matrix's `product` shows it.
    """
    cut = max(thresholds.cut(criterion), growth * thresholds.resolution(criterion))
    with np.errstate(all="ignore"):
        image = solve(probe, False)
        size = norm(image)
        if product is not None:
            cut = larger(_ROUNDINGS * norm(probe - product(image)) / size, cut)
        return everywhere(size < math.inf) and everywhere(
            norm(solve(image / size, True)) * cut < _LARGEST_INVERSE
        )


def with_even_rows(form: BlockForm, v: Tensor) -> Tensor:
    """‖B v‖ / ‖v‖, in the units of the form's balance."""
    balance = form.balance
    assert balance is not None
    return relative(form.long_norm(form.forward(v) * balance.rows), norm(v * balance.columns))


def fixed_by_light_rows(form: BlockForm, basis: Tensor, criterion: Criterion) -> Tensor | bool:
    """The members for which one of these directions is not null once the rows are even."""
    if form.balance is None:
        return False
    limit = thresholds.EVEN_SLACK * max(thresholds.cut(criterion), criterion.null_level)
    return with_even_rows(form, basis).amax(-1, keepdim=True) > limit


def is_clearly_null(form: BlockForm, v: Tensor, criterion: Criterion) -> bool:
    limit = thresholds.clearly_null(criterion)
    if not norm(form.forward(v)) < limit * norm(v * form.scale):
        return False
    return form.balance is None or bool(with_even_rows(form, v) < thresholds.EVEN_SLACK * limit)


def stiffness_bound(form: BlockForm) -> Scalar:
    """The most that the stiffness can be."""
    if form.square or form.balance is None:
        return 1.0
    bound = form.balance.spread
    return (
        bound
        if form.damping is None
        else smaller(bound, relative(extremes(form.scale)[1], form.damping.sqrt()))
    )


def stiffness_matters(form: BlockForm, criterion: Criterion) -> bool:
    """Whether the stiffness could make the test of convergence any stricter."""
    if form.square or form.balance is None:
        return False
    harmless = (criterion.backward.forward / criterion.null_level) ** 0.5
    return anywhere(form.balance.spread > harmless) and anywhere(stiffness_bound(form) > harmless)


def stiffness_along(form: BlockForm, v: Tensor, criterion: Criterion, energy: Tensor | None = None) -> Tensor:
    """The stiffness: how much weaker B is along v than it would be with even rows.

    It is large where heavy rows leave a direction to light ones, and near 1 where light rows do not matter.
    v should be rich in B's weakest directions. `energy` is √(vᴴN v), if that is known exactly.
    """
    if energy is None:
        penalty = None if form.damping is None else form.damping.sqrt() * norm(v)
        energy = hypot(form.long_norm(form.forward(v)), penalty)
    even = with_even_rows(form, v)
    even = even * (even > 4 * thresholds.EVEN_SLACK * criterion.null_level)  # a null direction has none
    found = relative(even, relative(energy, norm(v * form.scale))).nan_to_num(math.inf)
    return smaller(larger(found.amax(-1, keepdim=True), 1.0), stiffness_bound(form))
