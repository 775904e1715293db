"""The builder of MINRES or BiCGStab."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nfnet.solver.algebra.arithmetic import as_block
from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.interfaces.method import Method
from nfnet.solver.krylov.square import AdjointSteps, SquareSteps
from nfnet.solver.selection.costs import FactorCost
from nfnet.solver.selection.traits import Traits
from nfnet.solver.tolerances.thresholds import anchor_margin
from nfnet.solver.wrappers.square import Square

_FEWEST_UNKNOWNS = 2000  # below which a factor is quick
_MANY_UNKNOWNS = 10_000  # from which even asking for a factor's cost may take longer than the steps
_FEWEST_STEPS = 200  # a smaller `max_iter` asks for a rough answer, which these steps would not give
_FIRM = 0.05  # of its row's sizes, from which a diagonal entry is a good scale


def square_steps(traits: Traits, cost: Callable[[], FactorCost], symmetric: bool) -> Method | None:
    """MINRES for a `symmetric` A, and BiCGStab for another whose diagonal is firm."""
    A: Any = traits.A
    rough = traits.options.max_iter is not None and traits.options.max_iter < _FEWEST_STEPS
    if traits.name != "auto" or A.dtype.is_complex or A.shape[0] < _FEWEST_UNKNOWNS or rough:
        return None
    _, diagonal, largest, sizes, _ = A.line_sums
    if largest.min() == 0 or symmetric != traits.symmetric:
        return None
    if symmetric:
        rows = columns = 1 / np.sqrt(sizes)
    elif (abs(diagonal) > _FIRM * sizes).all():
        rows, columns = 1 / abs(diagonal), np.ones(len(sizes))
    else:
        return None
    dominant = bool((sizes < (2 - anchor_margin(traits.criterion)) * abs(diagonal)).all())
    if not dominant and A.shape[0] < _MANY_UNKNOWNS and cost().at_once():
        return None
    form = SquareForm(A, as_block(rows), as_block(columns))
    signs, invertible = 1.0 if symmetric else np.sign(diagonal), dominant or traits.criterion.assumed
    steps = SquareSteps(form, symmetric, signs, invertible)
    return Square(steps, AdjointSteps(steps))
