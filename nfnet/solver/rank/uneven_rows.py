"""What uneven rows do to the rank and to the condition.

A direction that only light rows fix looks null beside the heavy rows, but is not. The *stiffness* says how
much weaker B is in its weakest direction than it would be with even rows. It is large where heavy rows leave
a direction to light ones, and near 1 where light rows do not matter.
"""

import math

import torch
from torch import Tensor

from nfnet.solver.algebra.arithmetic import Mask, anywhere, hypot, larger, norm, relative, smaller, where
from nfnet.solver.algebra.forms import BlockForm, Form
from nfnet.solver.algebra.scaling import extremes, spread
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion


def _gain_with_even_rows(form: BlockForm, v: Tensor) -> Tensor:
    """Return ‖B v‖ / ‖v‖ in the units of the form's balance."""
    balance = form.balance
    assert balance is not None
    return relative(form.long_norm(form.forward(v) * balance.rows), norm(v * balance.columns))


def fixed_by_light_rows(form: BlockForm, basis: Tensor, criterion: Criterion) -> Mask:
    """Mark the members for which one of these directions is not null once the rows are even."""
    if form.balance is None:
        return False
    limit = thresholds.null_with_even_rows(criterion)
    return _gain_with_even_rows(form, basis).amax(-1, keepdim=True) > limit


def is_clearly_null(form: BlockForm, v: Tensor, criterion: Criterion) -> bool:
    """Whether v lies well within the null space, whatever the sizes of the rows."""
    limit = thresholds.clearly_null(criterion)
    if not norm(form.forward(v)) < limit * norm(v * form.scale):
        return False
    return form.balance is None or bool(_gain_with_even_rows(form, v) < thresholds.EVEN_SLACK * limit)


def stiffness_bound(form: BlockForm) -> Tensor | float:
    """Return the most that the stiffness can be."""
    if form.square or form.balance is None:
        return 1.0
    if form.damping is None:
        return form.balance.spread
    _, longest_column = extremes(form.scale)
    damp = form.damping.sqrt()
    return smaller(longest_column / damp.clamp_min(torch.finfo(damp.dtype).tiny), form.balance.spread)


def stiffness_matters(form: BlockForm, criterion: Criterion) -> bool:
    """Whether the stiffness could make the test of convergence any stricter."""
    if form.square or form.balance is None:
        return False
    harmless = (criterion.backward.forward / criterion.null_level) ** 0.5
    return anywhere(form.balance.spread > harmless) and anywhere(stiffness_bound(form) > harmless)


def stiffness_along(form: BlockForm, v: Tensor, energy: Tensor | None = None) -> Tensor:
    """Estimate the stiffness from vectors v that are rich in B's weakest directions.

    `energy` is √(vᴴN v), if that is known more accurately than a product would give it.
    """
    if energy is None:
        penalty = None if form.damping is None else form.damping.sqrt() * norm(v)
        energy = hypot(form.long_norm(form.forward(v)), penalty)
    gain = relative(energy, norm(v * form.scale))
    even_gain = _gain_with_even_rows(form, v)
    found = relative(even_gain, gain).nan_to_num(math.inf).amax(-1, keepdim=True)
    return smaller(larger(found, 1.0), stiffness_bound(form))


def too_uneven_to_project(form: Form, unmet: Tensor | float, criterion: Criterion) -> Mask:
    """Mark the vectors for which projecting a null space out of the equations may spoil x.

    What is projected out of heavy equations leaves its rounding in the light ones. `unmet` is the share of
    the right-hand side that no x can meet.
    """
    rows = spread(form.scale * form.nonzero_columns) if form.balance is None else form.balance.spread
    amplified = rows * unmet
    error = criterion.eps * rows * where(amplified < 1, 1.0, amplified)
    return error > criterion.backward.forward
